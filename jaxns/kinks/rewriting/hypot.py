"""Finds `jnp.hypot` by its arithmetic, which holds tests against overflow.

Its name would not do: that survives `vmap` and `jvp`, which change what it computes.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxns.kinks.graph import Graph, Node
from jaxns.kinks.reading.trace import emit, kink, read
from jaxns.kinks.rules.basic import Ball


@functools.cache
def _pattern(dtype: Any) -> Node:
    """As this JAX spells it."""
    pair = jax.ShapeDtypeStruct((2,), dtype)
    return read(lambda x: jnp.hypot(x[0], x[1]), pair).program.outputs[0]


def _unbroadcast(node: Node) -> Node:
    return _unbroadcast(node.inputs[0]) if node.name == "broadcast_in_dim" else node


def _matches(node: Node, pattern: Node, found: dict[Node, Node]) -> bool:
    """Whether the two are alike but for broadcasts. A `squeeze` in the pattern stands for any."""
    node, pattern = _unbroadcast(node), _unbroadcast(pattern)
    if pattern in found:
        return found[pattern] is node
    found[pattern] = node
    if pattern.number is not None:
        return node.number == pattern.number
    alike = node.name == pattern.name and len(node.inputs) == len(pattern.inputs)
    pairs = zip(node.inputs, pattern.inputs, strict=False)
    return pattern.name == "squeeze" or (alike and all(_matches(*pair, found) for pair in pairs))


def mark_hypot(graph: Graph, node: Node, new: dict[Node, Node]) -> Node | None:
    found: dict[Node, Node] = {}
    if node.name != "select_n" or not _matches(node, _pattern(node.dtype), found):
        return None

    def signed(side: Node) -> Node:
        if side.name == "abs":
            return new[side.inputs[0]]
        return graph.rebuild(side, [signed(side.inputs[0])])

    larger = next(match for pattern, match in found.items() if pattern.name == "max")
    sides = map(signed, larger.inputs)
    return emit(graph, lambda *ab: kink(Ball(), jnp.stack(jnp.broadcast_arrays(*ab), -1)), *sides)
