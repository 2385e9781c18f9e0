"""Refitting a running fleet's model, and watching whether it still fits."""
