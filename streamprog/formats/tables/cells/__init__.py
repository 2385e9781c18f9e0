"""A table as a grid of cells, and reading numbers, dates and names from them."""
