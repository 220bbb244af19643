"""Spells a maximum or a norm over uneven groups as one over the rows of a padded table."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns.interpreter import evaluate
from jaxns.kinks.graph import Graph, Node, Program, power_of
from jaxns.kinks.interpret import run
from jaxns.kinks.reading.trace import emit

_EXTREMES = {"scatter-max": 1, "scatter_max": 1, "scatter-min": -1, "scatter_min": -1}
_UNDER_ROOT = {"add", "mul", "div", "reshape", "squeeze", "reduce_sum"}
# A table with room for every value in every group is used up to this size, whatever the groups.
_ANY_GROUPS = 2**12
# No table is larger than the first figure, unless it has at most the second for each value.
_MAX_ENTRIES, _MAX_PADDING = 2**20, 16


def _is_by_segments(node: Node) -> bool:
    """Whether it combines the rows of its updates, as `jax.ops.segment_sum` does."""
    (_, index, updates), numbers = node.inputs, node.params["dimension_numbers"]
    rows = numbers.inserted_window_dims == numbers.scatter_dims_to_operand_dims == (0,)
    rows &= index.shape == (*updates.shape[:1], 1) and updates.shape[1:] == node.shape[1:]
    return rows and node.real and updates.live and not index.live


@functools.lru_cache(maxsize=128)
def _segments(program: Program) -> list[int]:
    """The positions of the extremes, and of the sums under a root."""
    rooted: set[Node] = set()
    for node in reversed(program.nodes):
        if (power_of(node) or (node, 0))[1] == 0.5 or (node in rooted and node.name in _UNDER_ROOT):
            rooted.update(node.inputs)
    sums = {node for node in rooted if node.name in ("scatter-add", "scatter_add")}
    found = ((i, n) for i, n in enumerate(program.nodes) if n.name in _EXTREMES or n in sums)
    return [i for i, node in found if _is_by_segments(node)]


def _groups(node: Node, index: Any, xp: Any) -> Any:
    """Each value's group. One that is dropped gets the number of groups."""
    index, count = index[:, 0].astype(np.int32), node.shape[0]
    if node.params["mode"] == lax.GatherScatterMode.CLIP:
        return xp.clip(index, 0, count - 1)
    return xp.where((index < 0) | (index >= count), count, index)


def widths(program: Program, arrays: Sequence[Any]) -> tuple[int, ...]:
    """Of each table, or 0 if that would be too large. Traced groups may have any sizes."""
    known = zip(program.inputs[1:], arrays, strict=True)
    values = {node: a for node, a in known if not isinstance(a, jax.core.Tracer)}

    tables = [program.nodes[i] for i in _segments(program)]
    large = [node for node in tables if node.shape[0] * node.inputs[2].shape[0] > _ANY_GROUPS]
    indices = _known_values([node.inputs[1] for node in large], values)

    def width(node: Node) -> int:
        count, (_, index, updates) = node.shape[0], node.inputs
        found = updates.shape[0]
        if count * found > _ANY_GROUPS and index in indices:
            found = int(np.bincount(_groups(node, indices[index], np))[:count].max(initial=1))
        return found * (found * node.size <= max(_MAX_ENTRIES, _MAX_PADDING * updates.size))

    return tuple(map(width, tables))


def _known_values(nodes: list[Node], values: dict[Node, Any]) -> dict[Node, Any]:
    """Of those `nodes` that follow from these values of inputs."""
    unknown = Program((), tuple(nodes)).depending_on(lambda source: source not in values)
    if not (known := tuple(node for node in nodes if node not in unknown)):
        return {}
    given = tuple(node for node in Program((), known).nodes if node.name == "input")
    compute = functools.partial(run, Program(given, known))
    results, _ = evaluate(compute, [values[source] for source in given])
    return dict(zip(known, results, strict=True))


def _by_table(node: Node, width: int, start: Array, index: Array, values: Array) -> Array:
    count, groups = node.shape[0], _groups(node, index, jnp)
    sizes = jnp.zeros(count, np.int32).at[groups].add(1, mode="drop")
    places = lax.iota(np.int32, width)[None]
    present = places < sizes[:, None]
    # A group is padded with its own first member, so that it is joined to no other.
    ranks = (jnp.cumsum(sizes) - sizes)[:, None] + jnp.where(present, places, 0)
    table = values[jnp.argsort(groups).at[ranks].get(mode="clip")]
    present = lax.expand_dims(present, range(2, table.ndim))
    if (sign := _EXTREMES.get(node.name)) is None:
        sums = jnp.sum(jnp.where(present, table, 0), axis=1)
        return sums if node.inputs[0].number == 0 else start + sums
    over, either = (jnp.max, jnp.maximum) if sign > 0 else (jnp.min, jnp.minimum)
    extremes = jnp.where(present[:, 0], over(table, axis=1), -sign * jnp.inf)
    return extremes if node.inputs[0].number == -sign * np.inf else either(start, extremes)


def padded(source: Program, program: Program, sizes: tuple[int, ...]) -> Program:
    """`program`, which is a part of the `source`, with tables of these `widths`."""
    nodes = (source.nodes[i] for i in _segments(source))
    graph, tables = Graph(), dict(zip(nodes, sizes, strict=True))

    def replace(node: Node, inputs: list[Node]) -> Node:
        if not tables.get(node):
            return graph.rebuild(node, inputs)
        graph.origin = node.origin
        return emit(graph, functools.partial(_by_table, node, tables[node]), *inputs)

    return program.map(replace) if any(sizes) else program
