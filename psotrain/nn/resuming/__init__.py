"""A run's identity, and what older formats need in order to prove it."""
