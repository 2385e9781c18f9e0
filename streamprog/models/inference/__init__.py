"""What the families' fits share: searches, standard errors and checks of the data."""
