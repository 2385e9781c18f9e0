"""The mathematics: the families, their shared filter, RUL distributions and fitting tools."""
