"""A forest on running features, and its blend with the family's RUL."""
