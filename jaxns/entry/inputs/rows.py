"""Lays the constraints out as the rows of a penalty function, and reads their multipliers back."""

from __future__ import annotations

import dataclasses
import enum
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns.entry.inputs.constraints import Constraint, are_sound
from jaxns.entry.inputs.layout import Layout
from jaxns.kinks import Form, Limit, kink

# This many of the largest constraints keep their own sites, and so their own sparsity. The others
# share theirs, since each site adds its own code to the compiled solve...
_APART = 3
# ...and so does any with no more entries than this.
_FEW = 4

Analyse = Callable[..., tuple[Form, list[Any]]]


class _Kind(enum.IntEnum):
    EQUAL = 0
    UPPER = 1
    LOWER = 2


class _Side(NamedTuple):
    """Rows that hold one kind of limit on some constraints."""

    kind: _Kind
    members: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Rows:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    sides: tuple[_Side, ...]
    parting: tuple[int, ...]  # The constraints whose two limits may meet, and yet move apart.

    def leaning(self, numbers: list[Any], slopes: Array) -> list[Any]:
        """For derivatives. Between two limits that meet, a row follows the one that it pushes."""
        pushes = self.tree.flatten_up_to(self.multipliers(slopes))
        signs = [jnp.sign(pushes[i]) for i in self.parting]
        return [*numbers[:2], *signs, *numbers[2 + len(signs) :]]

    def _gathered(self, rows: Array, lower: int) -> Any:
        """In the structure of the constraints, with this sign for the rows of lower limits."""
        found, start = [jnp.zeros(shape, rows.dtype) for shape in self.shapes], 0
        for kind, members in self.sides:
            for i in members:
                own = rows[start : (start := start + found[i].size)].reshape(self.shapes[i])
                found[i] += lower * own if kind is _Kind.LOWER else own
        return self.tree.unflatten(found)

    def multipliers(self, rows: Array) -> Any:
        return self._gathered(rows, -1)

    def violations(self, rows: Array) -> Any:
        return self._gathered(rows, 1)


def _is_known(mask: Any, value: bool) -> bool:
    """Whether every entry is `value`, as far as can be told while tracing."""
    return isinstance(mask, np.ndarray | np.generic) and bool(np.all(mask == value))


def _mask(constraint: Constraint, kind: _Kind) -> Any:
    """Where it has this kind of limit."""
    lower, upper = constraint.lower, constraint.upper
    closed = {_Kind.UPPER: upper != np.inf, _Kind.LOWER: lower != -np.inf}
    if lower is upper or any(_is_known(side, False) for side in closed.values()):
        equal = np.bool_(lower is upper)
    else:
        equal = lower == upper
    if kind is _Kind.EQUAL:
        return equal
    return np.False_ if _is_known(equal, True) else closed[kind] & ~equal


def _sides(constraints: list[Constraint], sizes: list[int]) -> Iterator[_Side]:
    order = sorted((i for i, size in enumerate(sizes) if size), key=lambda i: -sizes[i])
    apart = [[i] for i in order[:_APART] if sizes[i] > _FEW]
    for group, kind in itertools.product([*apart, order[len(apart) :]], _Kind):
        if members := tuple(i for i in group if not _is_known(_mask(constraints[i], kind), False)):
            yield _Side(kind, members)


def _may_part(constraint: Constraint) -> bool:
    limits = constraint.lower, constraint.upper
    may_meet = limits[0] is not limits[1] and not _is_known(_mask(constraint, _Kind.EQUAL), False)
    return may_meet and any(isinstance(a, jax.core.Tracer) for a in limits)


def _leant(constraint: Constraint, value: Array, leaning: Array | None) -> Array:
    """The value, as an equation sets it against the middle of its limits. Only tangents differ."""
    if leaning is None:
        return value
    lower, upper = (jnp.asarray(a, value.dtype) for a in (constraint.lower, constraint.upper))
    return value - leaning * jnp.where(lower == upper, upper - lower, 0) / 2


def _penalty(kind: _Kind, start: int, constraints: list[Constraint], values: list[Array]) -> Array:
    """Of each row of a side. Traced limits that are crossed or NaN make it NaN."""

    def flat(arrays: list[Any]) -> Array:
        parts = zip(arrays, values, strict=True)
        return jnp.concatenate([jnp.ravel(jnp.broadcast_arrays(a, v)[0]) for a, v in parts])

    value, masks = flat(values), [_mask(c, kind) for c in constraints]
    lower = flat([jnp.asarray(c.lower, value.dtype) for c in constraints])
    upper = flat([jnp.asarray(c.upper, value.dtype) for c in constraints])
    limit = (lower / 2 + upper / 2, upper, lower)[kind]
    limit += jnp.where(are_sound(lower, upper), 0, jnp.nan)
    a = limit - value if kind is _Kind.LOWER else value - limit
    rule = Limit(start, kind is _Kind.EQUAL)
    if all(_is_known(mask, True) for mask in masks):
        return kink(rule, a)
    return jnp.where(mask := flat(masks), kink(rule, jnp.where(mask, a, 0)), 0)


def penalised(
    f: Callable[..., Array],
    arrays: list[Any],
    constraints: list[Constraint],
    tree: Any,
    layout: Layout,
    analyse: Analyse,
) -> tuple[Form, list[Any], Rows]:
    """The model of the penalty function. Its first array is the weight of f.

    The next are zeros, which `Rows.leaning` replaces.
    """
    dtype = layout.flat.dtype
    parting = tuple(i for i, c in enumerate(constraints) if _may_part(c))
    types = (
        jax.eval_shape(lambda x, i=i: constraints[i].fun(layout.unravel(x)), layout.flat)
        for i in parting
    )
    arrays = [*(np.zeros(t.shape, dtype) for t in types), *arrays]

    def trace(constant: set[_Side | None]) -> tuple[Form, list[Any], Rows]:
        shapes: list[tuple[int, ...]] = []
        starts: dict[_Side, int] = {}

        def function(x: Array, weight: Array, *arrays: Array) -> Array:
            def tied(value: Array, part: _Side | None) -> Array:
                """What ignores x would be worked out once, before there are any weights."""
                return value + 0 * x[0] if part in constant else value

            leanings = dict(zip(parting, arrays, strict=False))
            total, start = weight * tied(f(x, *arrays[len(parting) :]).astype(dtype), None), 0
            values = [c.fun(layout.unravel(x)).astype(dtype) for c in constraints]
            shapes[:] = [value.shape for value in values]
            for side in _sides(constraints, [value.size for value in values]):
                own = [tied(values[i], side) for i in side.members]
                members = [constraints[i] for i in side.members]
                if side.kind is _Kind.EQUAL:
                    own = list(map(_leant, members, own, map(leanings.get, side.members)))
                rows = _penalty(side.kind, start, members, own)
                starts[side], start, total = start, start + rows.size, total + jnp.sum(rows)
            return total

        form, numbers = analyse(function, layout.flat, np.ones((), dtype), *arrays)
        seen = {site.rule.start for site in form.sites if isinstance(site.rule, Limit)}
        missing: set[_Side | None] = {side for side, start in starts.items() if start not in seen}
        if form.setup.outputs[:1] != form.setup.inputs[len(numbers[0]) :][:1]:
            missing.add(None)
        if missing - constant:
            return trace(constant | missing)
        return form, numbers, Rows(tree, tuple(shapes), tuple(starts), parting)

    return trace(set())
