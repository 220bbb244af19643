"""Reads the user's bounds, and explains those that would be misread."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns.entry.inputs.layout import Layout, as_float

_FORMS = (
    "`bounds` must be a pair (lower, upper), each a number, a pytree like `x0`, or None; or have "
    "one pair (low, high) for each entry of `x0`."
)


def box_leaves(bounds: Any, layout: Layout) -> tuple[list[Any], list[Any]] | None:
    """The lower and upper bound for each leaf of x."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = tuple(_from_flat(np.asarray(side), layout) for side in (bounds.lb, bounds.ub))
    elif _are_pairs(bounds, layout):
        sides = zip(*map(_closed, bounds), strict=True)
        bounds = tuple(_from_flat(_stacked(side), layout) for side in sides)
    elif getattr(bounds, "shape", ())[:1] == (2,):
        bounds = tuple(bounds)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(_FORMS)
    lower, upper = (
        _side(side, far, layout) for side, far in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    for low, high in zip(lower, upper, strict=True):
        if _is_traced(low, high):
            continue
        low, high = np.asarray(low), np.asarray(high)
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(
                "`bounds` are crossed or NaN: every lower bound must be at most its upper bound."
            )
    return lower, upper


def _is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _stacked(values: Sequence[Any]) -> Any:
    return jnp.asarray(values) if _is_traced(*values) else np.asarray(values)


def _closed(pair: Sequence[Any]) -> tuple[Any, Any]:
    return -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]


def _room(pairs: list[tuple[Any, Any]]) -> int:
    """1 if every variable may have some, 0 if one is fixed, and −1 if one's bounds are crossed."""
    return min(int(a is not b) if _is_traced(a, b) else int(a < b) - int(a > b) for a, b in pairs)


def _are_pairs(bounds: Any, layout: Layout) -> bool:
    """Whether they are SciPy's. With two variables, the reading that leaves more room is taken."""

    def is_pair(item: Any) -> bool:
        is_two = isinstance(item, tuple | list) and len(item) == 2
        return is_two and all(a is None or _is_number(a) for a in item)

    size = layout.flat.size
    if not (isinstance(bounds, tuple | list) and len(bounds) == size and all(map(is_pair, bounds))):
        return False
    if size != 2 or len(layout.shapes) == 2:  # Two leaves make two pairs pytrees like x0.
        return size != 2
    pairs, sides = list(map(_closed, bounds)), list(map(_closed, zip(*bounds, strict=True)))
    inner = pairs[0][1], sides[0][1], pairs[1][0], sides[1][0]
    if not _is_traced(*inner) and inner[::2] == inner[1::2]:
        return False
    if _room(pairs) == _room(sides) >= 0:
        raise ValueError(f"`bounds` can be read in two ways. {_spelled(pairs)} {_spelled(sides)}")
    return _room(pairs) > _room(sides)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def _spelled(pairs: list[tuple[Any, Any]]) -> str:
    (a, b), (c, d) = (["..." if _is_traced(v) else f"{float(v):g}" for v in pair] for pair in pairs)
    written = f"bounds=(jnp.array([{a}, {c}]), jnp.array([{b}, {d}]))".replace("inf", "jnp.inf")
    return f"For {a} ≤ x[0] ≤ {b} and {c} ≤ x[1] ≤ {d}, write `{written}`."


def _from_flat(side: Any, layout: Layout) -> Any:
    """A side as SciPy gives it, in the structure of x."""
    if side.size == 1 or side.shape != layout.flat.shape:
        return side.reshape(()) if side.size == 1 else side
    ends = np.cumsum([int(np.prod(shape)) for shape in layout.shapes])
    parts = zip([0, *ends], ends, layout.shapes, strict=False)
    return layout.tree.unflatten([side[a:b].reshape(shape) for a, b, shape in parts])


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
