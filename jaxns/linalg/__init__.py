"""Solves linear equations, given products with their matrix. Knows nothing of optimisation."""
