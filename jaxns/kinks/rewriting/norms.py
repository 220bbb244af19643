"""Finds 2-norms: square roots of sums of squares."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns.kinks.graph import Graph, Node, inductive, post_order, power_of
from jaxns.kinks.reading.trace import emit, kink
from jaxns.kinks.rules.basic import Ball, Interval

_RESHAPES = {"reshape", "squeeze", "expand_dims"}
# A sum is left as it is if its nodes are moved in more ways than this, on average.
_MOST_USES = 64


class _Condition(NamedTuple):
    """What data must satisfy for a root to be a norm."""

    data: Node
    holds: Callable[[Array], Array]


class _Link(NamedTuple):
    """From a sum of squares to one of its terms.

    The term is multiplied entry by entry, if at all, by this power of the `data`. Or else `move`
    takes its entries, on a last axis, and the data, and gives those of the sum.
    """

    term: Node
    data: tuple[Node, ...] = ()
    power: int = 0
    move: Callable[..., Array] | None = None
    condition: _Condition | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Frame:
    """A node that a move reads, and how its entries reach the root."""

    shape: tuple[int, ...]
    link: _Link | None = None
    above: _Use | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Use:
    """A node within a frame. It has one weight there, however many sums lead to it."""

    node: Node
    frame: _Frame
    parents: list[tuple[_Use, _Link]] = dataclasses.field(default_factory=list)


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


def _squared(node: Node) -> Node | None:
    """a, if the node is a², or a product of a with itself that sums over all its other axes."""
    if (power := power_of(node)) and power[1] == 2:
        return power[0]
    if node.name != "dot_general" or node.inputs[0] is not node.inputs[1]:
        return None
    summed, batch = node.params["dimension_numbers"]
    is_whole = len(batch[0]) + len(summed[0]) == len(node.inputs[0].shape)
    return node.inputs[0] if is_whole and summed[0] == summed[1] and batch[0] == batch[1] else None


def _base(node: Node) -> tuple[Node, bool]:
    """What gives the entries of a term that has no links, and whether it is a positive part."""
    if not node.live or (base := _squared(node)) is None:
        return node, False
    base = base.inputs[0] if base.name == "abs" and base.inputs[0].real else base
    part = positive_part_of(base)
    return part or base, part is not None


def _entries(node: Node, base: Array) -> Array:
    if not node.live:
        return jnp.sqrt(jnp.abs(base))[..., None]
    if node.name != "dot_general":
        return base[..., None]
    summed, batch = node.params["dimension_numbers"]
    return base.transpose(*batch[0], *summed[0]).reshape(*node.shape, -1)


def _links(node: Node) -> list[_Link]:
    """None for a square, for data, and for whatever is no sum."""
    name, inputs, shape = node.name, node.inputs, node.shape
    if not node.live or _squared(node):
        return []
    if name == "add":
        return [_Link(term) for term in inputs]
    if name in ("mul", "div"):
        term, weight = inputs if name == "div" or inputs[0].live else reversed(inputs)
        link = _Link(term, (weight,), 1 if name == "mul" else -1, condition=_unsure(weight))
        return [] if weight.live else [link]
    # A value that fills a gap must be its own square, as 0 and NaN are.
    if name == "gather" and not inputs[1].live and not abs(node.params["fill_value"] or 0) > 0:
        assert node.op.call is not None
        return [_Link(inputs[0], inputs[1:], move=jax.vmap(node.op.call, (-1, None), -1))]
    if name == "select_n" and not inputs[0].live and [n.number for n in inputs[1:]] == [0, None]:
        return [_Link(inputs[2], inputs[:1], move=lambda a, kept: jnp.where(kept[..., None], a, 0))]
    if name == "select_n" and not inputs[0].live:
        # `jnp.var` selects between its result and NaN.
        cases = [i for i, case in enumerate(inputs[1:]) if not math.isnan(case.number or 0)]
        chosen = _Condition(inputs[0], lambda index: index == cases[0])
        return [_Link(inputs[1 + cases[0]], condition=chosen)] if len(cases) == 1 else []
    if name == "transpose":
        axes = (*node.params["permutation"], len(shape))
        return [_Link(inputs[0], move=lambda a: a.transpose(axes))]
    keeps_size = name in _RESHAPES or (name == "broadcast_in_dim" and node.size == inputs[0].size)
    if name == "reduce_sum" or keeps_size:
        axes = (*node.params.get("axes", ()), len(inputs[0].shape))
        return [_Link(inputs[0], move=lambda a: fold(a, axes).reshape(*shape, -1))]
    return []


def _unsure(weight: Node) -> _Condition | None:
    sure = weight.number is not None and weight.number >= 0
    return None if sure else _Condition(weight, lambda w: ~(w < 0))


@inductive(lambda node: [link.term for link in _links(node)])
def _adds_squares(node: Node, terms: list[bool]) -> bool:
    return all(terms) if terms else not node.live or _squared(node) is not None


def _uses(squares: Node) -> list[_Use] | None:
    """Those of all the nodes in a sum of squares, each after its parents, if it is one."""
    if not _adds_squares(squares):
        return None
    links = functools.cache(_links)
    nodes = post_order([squares], lambda node: [link.term for link in links(node)])
    frames: dict[Node, dict[_Frame, _Use]] = {node: {} for node in nodes}
    top = _Frame(squares.shape)
    frames[squares][top] = _Use(squares, top)
    found: list[_Use] = []
    for node in reversed(nodes):
        found += frames[node].values()
        if len(found) > _MOST_USES * len(nodes):
            return None
        for use, link in itertools.product(frames[node].values(), links(node)):
            frame = _Frame(link.term.shape, link, use) if link.move else use.frame
            own = frames[link.term].setdefault(frame, _Use(link.term, frame))
            own.parents.extend([] if link.move else [(use, link)])
    return found


def _weights(uses: list[_Use], values: Mapping[Node, Array]) -> dict[_Use, Array | None]:
    """Of each use in its frame. None stands for 1."""
    weights: dict[_Use, Array | None] = {}

    def passed_on(parent: _Use, link: _Link) -> Array | None:
        if not link.power:
            return weights[parent]
        own, above = jnp.abs(values[link.data[0]]) ** link.power, weights[parent]
        return own if above is None else above * own

    for use in uses:
        shares = [passed_on(*parent) for parent in use.parents] or [None]
        several: Any = (1 if share is None else share for share in shares)
        weights[use] = shares[0] if len(shares) == 1 else functools.reduce(jnp.add, several)
    return weights


def is_norm(node: Node) -> bool:
    power = power_of(node)
    return power is not None and power[1] == 0.5 and _uses(power[0]) is not None


def mark_norm(graph: Graph, node: Node, new: dict[Node, Node]) -> Node:
    """The norm `node` as a kink. Should its data break a condition, it is a plain root again."""
    uses = _uses(node.inputs[0]) or []
    links = [link for own in dict.fromkeys(use.node for use in uses) for link in _links(own)]
    leaves = {use: _base(use.node) for use in reversed(uses) if not _links(use.node)}
    positive = all(is_part for _, is_part in leaves.values())
    bases, data = (base for base, _ in leaves.values()), (n for link in links for n in link.data)
    read = list(dict.fromkeys([*bases, *data]))

    def norm(*arrays: Array) -> Array:
        values, parts = dict(zip(read, arrays, strict=True)), []
        weights = _weights(uses, values)
        for leaf, (base, is_part) in leaves.items():
            a = _carried_up(_entries(leaf.node, values[base]), leaf, weights, values)
            parts.append(jnp.maximum(a, 0) if is_part and not positive else a)
        a = jnp.concatenate(parts, axis=-1)
        if a.shape[-1] == 1 and not positive:
            return kink(Interval(), a[..., 0])
        return kink(Ball(positive), a)

    marked = emit(graph, norm, *(new[child] for child in read))
    constants = (_unsure(leaf.node) for leaf in leaves if not leaf.node.live)
    conditions = list(filter(None, [*(link.condition for link in links), *constants]))

    def checked(marked: Array, squares: Array, *data: Array) -> Array:
        parts = zip(conditions, data, strict=True)
        sound = jnp.all(jnp.array([jnp.all(condition.holds(a)) for condition, a in parts]))
        return jnp.where(sound, marked, jnp.sqrt(jnp.where(sound, 1, squares)))

    tested = [new[condition.data] for condition in conditions]
    return emit(graph, checked, marked, new[node.inputs[0]], *tested) if tested else marked


def _carried_up(
    a: Array, use: _Use, weights: Mapping[_Use, Array | None], values: Mapping[Node, Array]
) -> Array:
    """A use's entries, as entries of the root."""
    while True:
        frame, weight = use.frame, weights[use]
        a = jnp.broadcast_to(a, (*frame.shape, a.shape[-1]))
        a = a if weight is None else a * jnp.sqrt(weight).astype(a.dtype)[..., None]
        if frame.above is None:
            return a
        assert frame.link is not None and frame.link.move is not None
        a, use = frame.link.move(a, *(values[node] for node in frame.link.data)), frame.above
