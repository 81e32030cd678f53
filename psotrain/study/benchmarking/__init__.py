"""Grids of algorithms and functions, for `bench`."""
