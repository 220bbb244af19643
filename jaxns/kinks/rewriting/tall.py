"""Stores a tall, thin matrix by columns, where XLA then multiplies by it quickly both ways."""

from __future__ import annotations

import jax.numpy as jnp

from jaxns._compat import PREFERS_COLUMNS
from jaxns.kinks.graph import Graph, Node, Op, Program
from jaxns.kinks.reading.trace import emit

# A wider matrix has rows that are long enough as they are, and a smaller one stays in the cache.
_THIN, _LARGE = 64, 2**18


def _by_columns(graph: Graph, node: Node) -> Node | None:
    if node.name != "dot_general" or not node.live or len(node.shape) != 1:
        return None
    side = int(node.inputs[0].live)
    matrix, x = node.inputs[side], node.inputs[1 - side]
    summed = node.params["dimension_numbers"][0][side]
    if matrix.live or (len(matrix.shape), len(x.shape), len(summed)) != (2, 1, 1):
        return None
    if x.size > _THIN or matrix.size < _LARGE or not matrix.dtype == x.dtype == node.dtype:
        return None
    # XLA would undo a transposition, but it has no choice of layout for a flat array.
    flat, shape = (
        emit(graph, lambda a: jnp.moveaxis(a, summed[0], 0).ravel(), matrix),
        (x.size, node.size),
    )
    columns = graph.add(
        Op("view", shape, {}, lambda a: a.reshape(shape)), [flat], shape, flat.dtype
    )
    return emit(graph, jnp.matmul, x, columns)


def with_columns(program: Program) -> Program:
    graph = Graph()

    def replace(old: Node, inputs: list[Node]) -> Node:
        node = graph.rebuild(old, inputs)
        return _by_columns(graph, node) or node

    return program.map(replace) if PREFERS_COLUMNS else program
