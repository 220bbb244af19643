"""Lays the constraints out as the rows of a penalty function, and reads their multipliers back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns._constraints import Constraint, are_sound
from jaxns._layout import Layout
from jaxns.kinks import Form, Limit, analyse, kink

# This many of the largest constraints keep their own sites, and so their own sparsity. The others
# share theirs, since each site adds its own code to the compiled solve...
_APART = 3
# ...and so does any with no more entries than this.
_FEW = 4


class _Side(NamedTuple):
    """Rows that hold one side of some constraints, or their equations."""

    members: tuple[int, ...]
    start: int
    sign: int


@dataclasses.dataclass(frozen=True)
class Rows:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    sides: tuple[_Side, ...]

    def multipliers(self, rows: Array) -> Any:
        """From those of the rows, in the structure of the constraints."""
        found = [jnp.zeros(shape, rows.dtype) for shape in self.shapes]
        for members, start, sign in self.sides:
            for i in members:
                found[i] += sign * rows[start : start + found[i].size].reshape(self.shapes[i])
                start += found[i].size
        return self.tree.unflatten(found)


def _groups(sizes: list[int]) -> list[tuple[int, ...]]:
    order = sorted((i for i, size in enumerate(sizes) if size), key=lambda i: -sizes[i])
    apart = [i for i in order[:_APART] if sizes[i] > _FEW]
    return [group for group in (*((i,) for i in apart), tuple(order[len(apart) :])) if group]


def _kinds(constraint: Constraint) -> tuple[Any, Any, Any]:
    """Where it is an equation, and where else it has an upper and a lower limit.

    Each is a NumPy array if that is known while tracing.
    """
    lower, upper = constraint.lower, constraint.upper
    closed = upper != np.inf, lower != -np.inf
    if lower is upper:
        return np.True_, np.False_, np.False_
    if any(_is_none(side) for side in closed):
        return np.False_, *closed
    return lower == upper, closed[0] & (lower != upper), closed[1] & (lower != upper)


def _is_none(mask: Any) -> bool:
    return isinstance(mask, np.ndarray | np.generic) and not mask.any()


def _is_all(mask: Any) -> bool:
    return isinstance(mask, np.ndarray | np.generic) and bool(mask.all())


def _residuals(
    constraints: list[Constraint], values: list[Array]
) -> Iterator[tuple[int, bool, Array, Any]]:
    """For each side that a group has: its sign, whether it is equations, its rows and a mask."""

    def flat(arrays: Any) -> Array:
        parts = zip(arrays, values, strict=True)
        return jnp.concatenate(
            [jnp.broadcast_to(a, (1,) * (jnp.ndim(a) - v.ndim) + v.shape).ravel() for a, v in parts]
        )

    value = flat(values)
    lower = flat(jnp.asarray(c.lower, value.dtype) for c in constraints)
    upper = flat(jnp.asarray(c.upper, value.dtype) for c in constraints)
    spoilt = jnp.where(are_sound(lower, upper), 0, jnp.nan)
    limits = lower + (upper - lower) / 2, upper, lower
    for kind, masks in enumerate(zip(*map(_kinds, constraints), strict=True)):
        if all(map(_is_none, masks)):
            continue
        limit, mask = limits[kind] + spoilt, None if all(map(_is_all, masks)) else flat(masks)
        a = limit - value if kind == 2 else value - limit
        yield -1 if kind == 2 else 1, kind == 0, a if mask is None else jnp.where(mask, a, 0), mask


def penalised(
    f: Callable[..., Array],
    arrays: list[Any],
    constraints: list[Constraint],
    tree: Any,
    layout: Layout,
) -> tuple[Form, list[Any], Rows]:
    """The model of the penalty function. Its first array is the weight of f."""
    dtype, found = layout.flat.dtype, {}

    def function(x: Array, weight: Array, *arrays: Array) -> Array:
        # A part that ignored x would be worked out once, before there are any weights.
        nothing = 0 * x[0]
        total = weight * (f(x, *arrays).astype(dtype) + nothing)
        values = [c.fun(layout.unravel(x)).astype(dtype) for c in constraints]
        sides, start = [], 0
        for group in _groups([value.size for value in values]):
            own = [values[i] + nothing if group in constant else values[i] for i in group]
            for sign, equation, a, mask in _residuals([constraints[i] for i in group], own):
                penalty = kink(Limit(start, equation), a)
                total += jnp.sum(penalty if mask is None else jnp.where(mask, penalty, 0))
                sides.append(_Side(group, start, sign))
                start += a.size
        found["rows"] = Rows(tree, tuple(value.shape for value in values), tuple(sides))
        return total

    constant: set[tuple[int, ...]] = set()
    while True:
        form, numbers = analyse(function, layout.flat, np.ones((), dtype), *arrays)
        seen = {site.rule.start for site in form.sites if isinstance(site.rule, Limit)}
        constant = {side.members for side in found["rows"].sides if side.start not in seen}
        if not constant:
            return form, numbers, found["rows"]
