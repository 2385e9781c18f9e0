"""The versions of a fleet's model, and which one is in use."""
