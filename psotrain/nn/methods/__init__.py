"""The ways in which weights move."""
