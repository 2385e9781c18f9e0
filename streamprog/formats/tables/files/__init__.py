"""From files and frames of any kind to grids of cells."""
