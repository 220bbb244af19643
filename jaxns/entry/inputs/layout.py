"""Turns the user's x and bounds, which are pytrees, into flat vectors and back."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _is_plain(tree: Any) -> bool:
    """Whether `tree` is a nest of lists of plain numbers, which stands for one array."""
    if not isinstance(tree, list | tuple) or hasattr(tree, "_fields") or not tree:
        return False
    if all(isinstance(item, numbers.Number) for item in tree):
        return True
    return all(map(_is_plain, tree)) and len({np.shape(item) for item in tree}) == 1


def as_float(leaf: Any, name: str) -> Any:
    if callable(leaf) or (
        isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    ):
        raise TypeError(
            f"`{name}` holds a {type(leaf).__name__}, as a whole model would. Pass only its "
            "parameters, from `eqx.partition(model, eqx.is_inexact_array)` or Flax's "
            "`nnx.split(model, nnx.Param, ...)`, and put the model together again inside `f`."
        )
    array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must be real. Pass its real and imaginary parts as two arrays.")
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return array.astype(jnp.result_type(float))
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"`{name}` must be a number, an array or a pytree of arrays; it holds {leaf!r}."
        )
    if jnp.finfo(array.dtype).bits < 32:
        raise TypeError(f"`{name}` is {array.dtype}, too coarse to certify. Convert it to float32.")
    return (
        array
        if isinstance(array, Array)
        else array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    )


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of x lie in one flat vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @property
    def flat(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (sum(map(math.prod, self.shapes)),), np.result_type(*self.dtypes)
        )

    def ravel(self, leaves: list[Any]) -> Array:
        """Scalars are repeated to fill their leaf."""
        filled = (
            jnp.broadcast_to(leaf, shape) for leaf, shape in zip(leaves, self.shapes, strict=True)
        )
        return jnp.concatenate([leaf.ravel().astype(self.flat.dtype) for leaf in filled])

    def unravel(self, x: Array) -> Any:
        """Leading axes are kept."""
        if self.shapes == (x.shape,) and self.dtypes == (x.dtype,):  # Each step is slow to trace.
            return self.tree.unflatten([x])
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            size = math.prod(shape)
            leaf = x[..., start : start + size]
            leaves.append(leaf.reshape((*x.shape[:-1], *shape)).astype(dtype))
            start += size
        return self.tree.unflatten(leaves)


def flatten(x: Any, name: str) -> tuple[Layout, list[Any]]:
    leaves, tree = jax.tree.flatten(x, is_leaf=_is_plain)
    leaves = [as_float(leaf, name) for leaf in leaves]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"`{name}` is empty. Pass at least one number.")
    return Layout(tree, tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves)), leaves
