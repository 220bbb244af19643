"""JAX's common primitives in NumPy, with XLA's meaning wherever the two differ."""

from jaxns.interpreter.rules import algebra, callbacks, elementwise, indexing, moves, reductions

__all__ = ["algebra", "callbacks", "elementwise", "indexing", "moves", "reductions"]
