"""A history through the engine, with no broker."""
