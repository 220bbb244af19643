"""Finds 2-norms: square roots of sums of squares."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns.kinks.graph import Graph, Node, power_of
from jaxns.kinks.reading.trace import emit, kink
from jaxns.kinks.rules.basic import Ball, Interval

_RESHAPES = {"reshape", "squeeze", "expand_dims"}


class _Condition(NamedTuple):
    """What data must satisfy for a root to be a norm."""

    data: Node
    holds: Callable[[Array], Array]


class _Piece(NamedTuple):
    """Entries under the root. `build` gives them, on a last axis, from the values of `nodes`."""

    nodes: tuple[Node, ...]
    build: Callable[..., Array]
    positive: bool = False
    conditions: tuple[_Condition, ...] = ()

    def then(self, step: Callable[[Array], Array]) -> _Piece:
        return self._replace(build=lambda *values: step(self.build(*values)))


def positive_part_of(node: Node) -> Node | None:
    """a, if `node` is max(a, 0)."""
    if node.name == "max":
        for a, zero in (node.inputs, reversed(node.inputs)):
            if zero.number == 0 and a.shape == node.shape:
                return a
    return None


def fold(a: Array, axes: tuple[int, ...]) -> Array:
    """Moves `axes` to the end and merges them."""
    kept = [size for axis, size in enumerate(a.shape) if axis not in axes]
    moved = jnp.moveaxis(a, axes, range(len(kept), a.ndim))
    return moved.reshape(*kept, math.prod(moved.shape[len(kept) :]))


def _entry(base: Node) -> list[_Piece]:
    if base.name == "abs" and base.inputs[0].real:
        base = base.inputs[0]
    part = positive_part_of(base)
    return [_Piece((part or base,), lambda a: a[..., None], positive=part is not None)]


def _pieces(node: Node) -> list[_Piece] | None:
    """Entries whose squares sum to `node`."""
    name, inputs = node.name, node.inputs
    if not node.live:
        return [
            _Piece((node,), lambda c: jnp.sqrt(jnp.abs(c))[..., None], conditions=_unsure(node))
        ]
    if (power := power_of(node)) and power[1] == 2:
        return _entry(power[0])
    if name == "dot_general" and inputs[0] is inputs[1]:
        summed, batch = node.params["dimension_numbers"]
        order = (*batch[0], *summed[0], len(inputs[0].shape))
        if summed[0] != summed[1] or batch[0] != batch[1] or len(order) <= len(inputs[0].shape):
            return None
        return [
            p.then(lambda a: a.transpose(order).reshape(*node.shape, -1)) for p in _entry(inputs[0])
        ]
    if name == "add":
        a, b = (_broadcast(child, node) for child in inputs)
        return a + b if a and b else None
    # A value that fills a gap must be its own square, as 0 and NaN are.
    if name == "gather" and not inputs[1].live and not abs(node.params["fill_value"] or 0) > 0:
        return [_gathered(p, node) for p in _pieces(inputs[0]) or []] or None
    if name == "select_n" and not inputs[0].live and [n.number for n in inputs[1:]] == [0, None]:
        return [_masked(p, inputs[0]) for p in _pieces(inputs[2]) or []] or None
    if name == "select_n" and not inputs[0].live:
        # `jnp.var` selects between its result and NaN.
        cases = [i for i, case in enumerate(inputs[1:]) if not math.isnan(case.number or 0)]
        pieces = (len(cases) == 1 and _pieces(inputs[1 + cases[0]])) or []
        chosen = _Condition(inputs[0], lambda index: index == cases[0])
        return [p._replace(conditions=(*p.conditions, chosen)) for p in pieces] or None
    if name == "reduce_sum" or name in _RESHAPES:
        axes = (*node.params.get("axes", ()), len(inputs[0].shape))
        pieces = _pieces(inputs[0]) or []
        return [p.then(lambda a: fold(a, axes).reshape(*node.shape, -1)) for p in pieces] or None
    if name == "transpose":
        axes = (*node.params["permutation"], len(node.shape))
        return [p.then(lambda a: a.transpose(axes)) for p in _pieces(inputs[0]) or []] or None
    if name == "broadcast_in_dim" and node.size == inputs[0].size:
        pieces = _pieces(inputs[0]) or []
        return [p.then(lambda a: a.reshape(*node.shape, -1)) for p in pieces] or None
    if name in ("mul", "div"):
        squares, weight = inputs if name == "div" or inputs[0].live else reversed(inputs)
        if not weight.live:
            pieces = _broadcast(squares, node) or []
            return [_weigh(p, weight, 0.5 if name == "mul" else -0.5) for p in pieces] or None
    return None


def _unsure(weight: Node) -> tuple[_Condition, ...]:
    sure = weight.number is not None and weight.number >= 0
    return () if sure else (_Condition(weight, lambda w: ~(w < 0)),)


def _broadcast(child: Node, parent: Node) -> list[_Piece] | None:
    def widen(a: Array) -> Array:
        return jnp.broadcast_to(a, (*parent.shape, a.shape[-1]))

    return [piece.then(widen) for piece in _pieces(child) or []] or None


def _gathered(piece: _Piece, gather: Node) -> _Piece:
    def build(index: Array, *values: Array) -> Array:
        assert gather.op.call is not None
        return jax.vmap(gather.op.call, (-1, None), -1)(piece.build(*values), index)

    return piece._replace(nodes=(gather.inputs[1], *piece.nodes), build=build)


def _masked(piece: _Piece, mask: Node) -> _Piece:
    def build(kept: Array, *values: Array) -> Array:
        return jnp.where(kept[..., None], piece.build(*values), 0)

    return piece._replace(nodes=(mask, *piece.nodes), build=build)


def _weigh(piece: _Piece, weight: Node, power: float) -> _Piece:
    def build(w: Array, *values: Array) -> Array:
        return piece.build(*values) * (jnp.abs(w) ** power)[..., None]

    conditions = piece.conditions + _unsure(weight)
    return _Piece((weight, *piece.nodes), build, piece.positive, conditions)


def is_norm(node: Node) -> bool:
    power = power_of(node)
    return power is not None and power[1] == 0.5 and _pieces(power[0]) is not None


def mark_norm(graph: Graph, node: Node, new: dict[Node, Node]) -> Node:
    """The norm `node` as a kink. Should its data break a condition, it is a plain root again."""
    pieces = _pieces(node.inputs[0]) or []
    positive = all(piece.positive for piece in pieces)

    def norm(*values: Array) -> Array:
        feed, parts = iter(values), []
        for piece in pieces:
            part = piece.build(*(next(feed) for _ in piece.nodes))
            parts.append(jnp.maximum(part, 0) if piece.positive and not positive else part)
        a = jnp.concatenate(parts, axis=-1)
        if a.shape[-1] == 1 and not positive:
            return kink(Interval(), a[..., 0])
        return kink(Ball(positive), a)

    marked = emit(graph, norm, *(new[child] for piece in pieces for child in piece.nodes))
    conditions = [condition for piece in pieces for condition in piece.conditions]

    def checked(marked: Array, squares: Array, *data: Array) -> Array:
        parts = zip(conditions, data, strict=True)
        sound = jnp.all(jnp.array([jnp.all(condition.holds(a)) for condition, a in parts]))
        return jnp.where(sound, marked, jnp.sqrt(jnp.where(sound, 1, squares)))

    data = [new[condition.data] for condition in conditions]
    return emit(graph, checked, marked, new[node.inputs[0]], *data) if data else marked
