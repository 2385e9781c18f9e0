"""The versioned formats: model files, checkpoints, state records and the archive."""
