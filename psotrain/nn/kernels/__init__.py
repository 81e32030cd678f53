"""Quicker kernels for torch's functions, which serve all particles at once."""
