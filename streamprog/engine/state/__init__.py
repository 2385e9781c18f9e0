"""How units are held in memory: one row of floats each, found by name."""
