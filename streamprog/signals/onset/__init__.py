"""Detecting when degradation sets in, and the fleet's distribution of that age."""
