"""Grids and direction finding on any array, for `ml` and for the paper's methods."""
