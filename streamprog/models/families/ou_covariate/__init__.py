"""A drift driven by an Ornstein-Uhlenbeck covariate (Zhang, Zhai, Shi and Liu 2023)."""
