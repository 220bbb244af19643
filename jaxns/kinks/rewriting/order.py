"""Finds order statistics: maxima, sorted values, eigenvalues and singular values.

With S_k the sum of the k largest values, which is a kink, the k-th largest is S_k − S_(k−1).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._hardware import Range
from jaxns.kinks.graph import Graph, Node, Origin, inductive, repeated
from jaxns.kinks.reading.trace import emit, extreme, kink
from jaxns.kinks.rewriting.norms import fold
from jaxns.kinks.rules.ranking import Top
from jaxns.kinks.rules.spectral import Singular, Spectral

# A full sort or a running maximum of d values takes d² multipliers: 32 MB of them at most.
MAX_MULTIPLIERS = 2**22
# Up to this many S_k are separate kinks, which lets them merge with others.
_SEPARATE_SUMS = 3


def _huge(floats: Range) -> float:
    return floats.max / 8


def _finite(a: Array) -> Array:
    """Replaces infinities, which users put in to mask entries, with huge numbers."""
    huge = extreme(_huge, a.dtype)
    return jnp.where(jnp.isinf(a), jnp.where(a > 0, huge, -huge), a)


def _restored(top: Array) -> Array:
    """Puts back an infinity that reached the result."""
    half = extreme(_huge, top.dtype) / 2
    return jnp.where(top > half, jnp.inf, jnp.where(top < -half, -jnp.inf, top))


@repeated
def _unrestored(node: Node) -> Node | None:
    restores = node.name == "select_n" and node.inputs[2].number in (math.inf, -math.inf)
    return node.inputs[1] if restores else None


def is_magnitude(node: Node) -> bool:
    """Whether the node is a marked sum of the largest magnitudes."""
    node = _unrestored(node)
    return node.name == "kink" and getattr(node.params["rule"], "signed", False)


class _Ranked(NamedTuple):
    """Along `axis`, the values of `source` that have these ranks; 0 is the largest."""

    source: Node
    kind: str  # "values", "eigenvalues" or "singular"
    axis: int
    ranks: Sequence[int]
    origin: Origin | None


@inductive(lambda node: node.inputs if node.name in ("rev", "slice") else ())
def _ranked(node: Node, below: list[_Ranked | None]) -> _Ranked | None:
    if node.name == "pick":
        group, index = node.inputs[0], node.params["index"]
        source, last = group.inputs[0], len(node.shape) - 1
        if not (source.real and node.real and node.shape):
            return None
        if group.name == "top_k":
            axis = group.params.get("axis", last)
            return _Ranked(source, "values", axis, range(group.params["k"]), node.origin)
        if group.name == "sort" and index == 0:
            axis = group.params["dimension"]
            return _Ranked(source, "values", axis, range(node.shape[axis])[::-1], node.origin)
        if group.name == "eigh" and index == 1 and group.params["lower"]:
            if not group.params["sort_eigenvalues"]:
                return None
            return _Ranked(source, "eigenvalues", last, range(node.shape[-1])[::-1], node.origin)
        if group.name == "svd" and index == 0:
            return _Ranked(source, "singular", last, range(node.shape[-1]), node.origin)
    elif below and (view := below[0]):
        axis, params = view.axis, node.params
        if node.name == "rev":
            only = tuple(params["dimensions"]) == (axis,)
            return view._replace(ranks=view.ranks[::-1]) if only else None
        if node.size * len(view.ranks) == node.inputs[0].size * node.shape[axis]:
            stride = params["strides"][axis] if params["strides"] else 1
            window = slice(params["start_indices"][axis], params["limit_indices"][axis], stride)
            return view._replace(ranks=view.ranks[window])
    return None


def _sums(view: _Ranked, a: Array, counts: Sequence[int], signed: bool, bare: bool) -> Array:
    """S_k for each of `counts`, on the last axis."""
    if view.kind == "values":
        a = fold(a, (view.axis,))
        a = _finite(jnp.where(jnp.isnan(a), jnp.inf, a) if bare else a)  # NaN is sorted last.
    elif view.kind == "eigenvalues":
        a = jnp.tril(a) + jnp.tril(a, -1).mT
    elif a.shape[-2] < a.shape[-1]:
        a = a.mT
    axes = 1 if view.kind == "values" else 2

    def marked(ks: Sequence[int], a: Array) -> Array:
        top = Top(tuple(ks), signed)
        return kink(top if axes == 1 else Singular(top) if signed else Spectral(top), a, bare)

    def one(k: int) -> Array:
        if k == 0:
            return jnp.zeros(a.shape[:-axes], a.dtype)
        if k == a.shape[-1] and not signed:
            terms = a - lax.stop_gradient(a) if bare else a
            return jnp.sum(terms, axis=-1) if axes == 1 else jnp.trace(a, axis1=-2, axis2=-1)
        return marked([k], a)

    if len(counts) <= _SEPARATE_SUMS:
        return jnp.stack([one(k) for k in counts], axis=-1)
    ends = [k for k in counts if k == 0 or (k == a.shape[-1] and not signed)]
    middle = [k for k in counts if k not in ends]
    rows_of_a = jnp.repeat(jnp.expand_dims(a, -axes - 1), len(middle), axis=-axes - 1)
    parts = [marked(middle, rows_of_a)]
    for k in ends:
        parts.insert(len(parts) if k else 0, one(k)[..., None])
    return jnp.concatenate(parts, axis=-1)


def _mark_ranked(graph: Graph, node: Node, new: dict[Node, Node]) -> Node | None:
    reduces = node.name in ("reduce_sum", "reduce_max", "reduce_min")
    view = _ranked(node.inputs[0] if reduces else node)
    if view is None or not view.ranks or (reduces and tuple(node.params["axes"]) != (view.axis,)):
        return None
    ranks = view.ranks
    if node.name in ("reduce_max", "reduce_min"):
        ranks = [min(ranks) if node.name == "reduce_max" else max(ranks)]
    low, high = min(ranks), max(ranks) + 1
    counts = [low, high] if reduces else range(low, high + 1)
    source, signed = (
        _unsigned(view.source) if view.kind == "values" else (view.source, view.kind == "singular")
    )
    if high - low != len(ranks) or source.size * (len(counts) - 1) > MAX_MULTIPLIERS:
        return None

    # A difference of two sums would lose the digits of values that are small beside the largest.
    bare = view.kind == "values" and high > 1 and not (reduces and low == 0)

    def statistics(a: Array) -> Array:
        values = jnp.diff(_sums(view, a, counts, signed, bare), axis=-1)
        if bare:
            heights = fold(jnp.abs(a) if signed else a, (view.axis,))
            exact = jnp.flip(jnp.sort(heights, axis=-1), -1)[..., low:high]
            values += lax.stop_gradient(exact.sum(-1, keepdims=True) if reduces else exact)
        elif view.kind == "values":
            values = _restored(values)
        if reduces:
            return values[..., 0]
        return jnp.moveaxis(values if ranks[0] == low else jnp.flip(values, -1), -1, view.axis)

    graph.origin = view.origin
    return emit(graph, statistics, new[source])


def _unsigned(node: Node) -> tuple[Node, bool]:
    """(a, True) for |a|, whose largest entries are one kink and not two."""
    signed = node.name == "abs" and node.inputs[0].real
    return (node.inputs[0] if signed else node), signed


def _mark_extreme(graph: Graph, node: Node, new: dict[Node, Node]) -> Node:
    largest, axes = node.name == "reduce_max", tuple(node.params["axes"])
    source, signed = _unsigned(node.inputs[0]) if largest else (node.inputs[0], False)
    return emit(graph, lambda a: _extreme(a, largest, lambda a: fold(a, axes), signed), new[source])


def _extreme(
    a: Array, largest: bool, arrange: Callable[[Array], Array], signed: bool = False
) -> Array:
    """The largest or smallest entry along the last axis of `arrange(a)`."""
    top = _restored(kink(Top(signed=signed), _finite(arrange(a if largest else -a))))
    return top if largest else -top


def _windows(a: Array, params: Any) -> Array:
    """The entries of each window of a `reduce_window`, on a last axis."""
    padding = [
        (*ends, gap - 1)
        for ends, gap in zip(params["padding"], params["base_dilation"], strict=True)
    ]
    a = lax.pad(a, jnp.asarray(-jnp.inf, a.dtype), padding)
    steps = zip(
        params["window_dimensions"],
        params["window_strides"],
        params["window_dilation"],
        strict=True,
    )
    rank = a.ndim
    for axis, (size, stride, gap) in enumerate(steps):
        starts = jnp.arange(0, a.shape[axis] - (size - 1) * gap, stride)
        a = jnp.take(a, starts[:, None] + gap * jnp.arange(size)[None], axis=axis, mode="clip")
        a = jnp.moveaxis(a, axis + 1, -1)
    return fold(a, tuple(range(rank, 2 * rank)))


def _as_windows(node: Node) -> Any:
    """The parameters of the `reduce_window` that computes `node`."""
    if node.name.startswith("reduce_window"):
        return node.params
    sizes = [d if axis == node.params["axis"] else 1 for axis, d in enumerate(node.shape)]
    padding = [(0, d - 1) if node.params["reverse"] else (d - 1, 0) for d in sizes]
    ones = dict.fromkeys(("window_strides", "window_dilation", "base_dilation"), [1] * len(sizes))
    return {"window_dimensions": sizes, "padding": padding, **ones}


def mark_order(graph: Graph, node: Node, new: dict[Node, Node]) -> Node | None:
    """`node` in terms of kinks, if it is an order statistic."""
    name = node.name
    if marked := _mark_ranked(graph, node, new):
        return marked
    if name in ("reduce_max", "reduce_min"):
        return _mark_extreme(graph, node, new)
    if name in ("cummax", "cummin", "reduce_window_max", "reduce_window_min"):
        params = _as_windows(node)
        if node.size * math.prod(params["window_dimensions"]) > MAX_MULTIPLIERS:
            return None
        largest = name.endswith("max")
        return emit(
            graph,
            lambda a: _extreme(a, largest, lambda a: _windows(a, params)),
            new[node.inputs[0]],
        )
    return None
