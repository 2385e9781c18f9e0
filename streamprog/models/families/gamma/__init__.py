"""A gamma process, for wear that only grows (Lawless and Crowder 2004)."""
