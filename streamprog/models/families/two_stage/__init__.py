"""A healthy stage in front of any family."""
