"""The job that refits the population from the workers' states or from the archive."""
