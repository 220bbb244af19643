"""Lets NumPy's data keep their 64 bits in `f`, for as long as they meet no array of JAX's."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# With these, NumPy would ask a traced array for its values.
_METHODS = "__getitem__", "dot", "take", "clip", "searchsorted"
_IN_PLACE = "add", "sub", "mul", "truediv", "pow"


def is_narrowed(leaf: Any) -> bool:
    """Whether tracing takes digits from it, as it does from NumPy's 64 bits by default."""
    dtype = np.dtype(float) if isinstance(leaf, float) else leaf.dtype
    return not isinstance(leaf, Array) and jax.dtypes.canonicalize_dtype(dtype) != dtype


def fits(array: np.ndarray) -> bool:
    """Whether JAX can hold its values as they are."""
    return np.array_equal(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)), array)


class _Wide(np.ndarray):
    """An array of NumPy's that also does what f may expect of a traced one."""

    @property
    def at(self) -> Any:
        return jnp.asarray(np.asarray(self)).at

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(_Wide)


def _deferring(name: str, by_jax: Callable[..., Any]) -> None:
    def method(self: _Wide, *operands: Any, **options: Any) -> Any:
        if any(isinstance(a, Array) for a in jax.tree.leaves((operands, options))):
            return by_jax(jnp.asarray(np.asarray(self)), *operands, **options)
        return getattr(np.ndarray, name)(self, *operands, **options)

    setattr(_Wide, name, method)


for _name in _METHODS:
    _deferring(_name, lambda a, *rest, name=_name, **options: getattr(a, name)(*rest, **options))
for _name in _IN_PLACE:
    _deferring(f"__i{_name}__", getattr(operator, _name))


def untraced(leaf: Any) -> Any:
    """A copy, which `a -= 1` in f may change. Integers that JAX would wrap round become floats."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    wraps = leaf.dtype.kind in "iu" and not fits(leaf)
    is_float = wraps and np.array_equal(leaf.astype(float).astype(leaf.dtype), leaf)
    return leaf.astype(float if is_float else leaf.dtype).view(_Wide)
