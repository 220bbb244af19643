"""Finds `jnp.hypot` by its arithmetic, which holds tests against overflow.

Its name would not do: that survives `vmap` and `jvp`, which change what it computes.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxns.kinks.graph import Graph, Node, post_order, repeated
from jaxns.kinks.reading.trace import emit, kink, read
from jaxns.kinks.rules.basic import Ball


@functools.cache
def _pattern(dtype: Any) -> Node:
    """As this JAX spells it."""
    pair = jax.ShapeDtypeStruct((2,), dtype)
    return read(lambda x: jnp.hypot(x[0], x[1]), pair).program.outputs[0]


@repeated
def _unbroadcast(node: Node) -> Node | None:
    return node.inputs[0] if node.name == "broadcast_in_dim" else None


def _match(root: Node) -> dict[Node, Node] | None:
    """What stands for each node of the pattern, if the two are alike but for broadcasts.

    A `squeeze` in the pattern stands for any node.
    """
    found: dict[Node, Node] = {}
    pending = [(root, _pattern(root.dtype))]
    while pending:
        node, pattern = map(_unbroadcast, pending.pop())
        if pattern in found:
            alike = found[pattern] is node
        elif pattern.number is not None:
            alike = node.number == pattern.number
        elif pattern.name == "squeeze":
            alike = True
        else:
            alike = node.name == pattern.name and len(node.inputs) == len(pattern.inputs)
            pending += zip(node.inputs, pattern.inputs, strict=False)
        if not alike:
            return None
        found[pattern] = node
    return found


def mark_hypot(graph: Graph, node: Node, new: dict[Node, Node]) -> Node | None:
    if node.name != "select_n" or (found := _match(node)) is None:
        return None

    def signed(side: Node) -> Node:
        magnitude, *broadcasts = post_order([side], lambda n: () if n.name == "abs" else n.inputs)
        result = new[magnitude.inputs[0]]
        for broadcast in broadcasts:
            result = graph.rebuild(broadcast, [result])
        return result

    larger = next(match for pattern, match in found.items() if pattern.name == "max")
    sides = map(signed, larger.inputs)
    return emit(graph, lambda *ab: kink(Ball(), jnp.stack(jnp.broadcast_arrays(*ab), -1)), *sides)
