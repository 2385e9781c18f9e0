"""Learning a forest from the histories, and how far to trust it."""
