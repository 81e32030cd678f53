"""Gauss-Newton steps in a subspace, from the outputs of a few particles.

To first order, a mixture of the particles' offsets gives the same mixture of the changes in their
outputs. So the best mixture is a small least-squares problem (Cartis and Roberts, 2023).
"""
