"""The `unit-curve` family: several channels, and a curve of its own for each unit."""
