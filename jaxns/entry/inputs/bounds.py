"""Reads the user's bounds, and explains those that would be misread."""

from __future__ import annotations

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns.entry.inputs.layout import Layout, as_float

_SIDES = "`bounds` must be a pair (lower, upper), each a number, a pytree like `x0`, or None."
_PAIRS = (
    "`bounds` is (lower, upper), not SciPy's list of one pair for each variable. "
    "For those, pass `bounds=tuple(zip(*pairs))` or a `scipy.optimize.Bounds`."
)


def box_leaves(bounds: Any, layout: Layout) -> tuple[list[Any], list[Any]] | None:
    """The lower and upper bound for each leaf of x."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = tuple(_from_scipy(side, layout) for side in (bounds.lb, bounds.ub))
    is_sequence = isinstance(bounds, tuple | list)
    pairs = is_sequence and len(bounds) == layout.flat.size and all(map(_is_pair, bounds))
    if not is_sequence or len(bounds) != 2:
        raise TypeError(_PAIRS if pairs else _SIDES)
    lower, upper = (
        _side(side, far, layout) for side, far in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    pins = False
    for low, high in zip(lower, upper, strict=True):
        if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
            continue
        low, high = np.asarray(low), np.asarray(high)
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(
                "`bounds` are crossed or NaN: every lower bound must be at most its upper bound."
                + (f" {_PAIRS}" if pairs else "")
            )
        pins |= bool(np.any(low == high))
    if pairs and isinstance(bounds, list) and pins:
        raise ValueError(f"{_PAIRS} These would fix a variable; to mean that, pass arrays.")
    if pairs and (isinstance(bounds, list) or pins):
        warnings.warn(f"{_PAIRS} These were read as (lower, upper).", stacklevel=3)
    return lower, upper


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and not any(map(np.ndim, item))


def _from_scipy(side: Any, layout: Layout) -> Any:
    """A side of `scipy.optimize.Bounds`, which is flat."""
    side = np.asarray(side)
    if side.size == 1 or side.shape != layout.flat.shape:
        return side.reshape(()) if side.size == 1 else side
    ends = np.cumsum([int(np.prod(shape)) for shape in layout.shapes])
    parts = zip(np.split(side, ends[:-1]), layout.shapes, strict=True)
    return layout.tree.unflatten([part.reshape(shape) for part, shape in parts])


def _side(side: Any, far: float, layout: Layout) -> list[Any]:
    mismatch = "Each side of `bounds` must be a number, None, or a pytree shaped like `x0`."
    if side is None or isinstance(side, numbers.Number | Array | np.ndarray):
        leaves = [side] * len(layout.shapes)
    else:
        try:
            leaves = layout.tree.flatten_up_to(side)
        except ValueError as error:
            raise ValueError(mismatch) from error
    sides = []
    for leaf, shape, dtype in zip(leaves, layout.shapes, layout.dtypes, strict=True):
        if isinstance(leaf, list | tuple):
            leaf = jax.tree.map(
                lambda b: far if b is None else b, leaf, is_leaf=lambda b: b is None
            )
            leaf = jnp.asarray(leaf)
        array = as_float(far if leaf is None else leaf, "bounds")
        if array.ndim > len(shape) or any(
            a not in (1, b) for a, b in zip(array.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"{mismatch} Got shape {array.shape} for {shape}.")
        sides.append(array if array.dtype == dtype else _round_inwards(array, dtype, far))
    return sides


def _round_inwards(bound: Any, dtype: Any, far: float) -> Any:
    rounded = bound.astype(dtype)
    outside = rounded < bound if far < 0 else rounded > bound
    fixed = jax.lax.stop_gradient(rounded) if isinstance(rounded, Array) else rounded
    xp: Any = jnp if isinstance(rounded, Array) else np
    finite = xp.where(outside, fixed, 0).astype(dtype)
    return rounded + xp.where(
        outside, xp.nextafter(finite, np.asarray(-far, dtype)) - finite, 0
    ).astype(dtype)
