"""Reads from a program where it is linear, and which entries of its Hessian can be nonzero."""
