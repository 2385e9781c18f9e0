"""RUL distributions: tabulating them, and reading quantiles and probabilities from the tables."""
