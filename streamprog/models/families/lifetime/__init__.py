"""Weibull or lognormal lives, for units with no useful signal."""
