"""The built-in transmission grids and their feeders."""
