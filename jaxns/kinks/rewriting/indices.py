"""Builds index arrays into a program, so that its sparsity can be read and planned for."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns.interpreter import evaluate
from jaxns.kinks.graph import Graph, Node, Op, Program
from jaxns.kinks.interpret import run
from jaxns.kinks.reading.keys import Known
from jaxns.kinks.reading.trace import emit
from jaxns.kinks.structure.linearity import SPARSE_PRODUCTS, shaping_hessian
from jaxns.kinks.structure.routing import index_operands
from jaxns.linalg.products import IS_AVAILABLE, Slices, product


def _is_whole(node: Node) -> bool:
    return jnp.issubdtype(node.dtype, jnp.integer) or node.dtype == bool


def _fixed_indices(program: Program) -> list[Node]:
    """The indices that shape the Hessian or a sparse product, and come from integers alone."""
    products = [node for node in program.nodes if node.live and node.name in SPARSE_PRODUCTS]
    indices = (n for node in (*shaping_hessian(program), *products) for n in index_operands(node))
    inexact = program.depending_on(lambda source: not _is_whole(source))
    return [index for index in dict.fromkeys(indices) if not index.live and index not in inexact]


def index_inputs(program: Program) -> list[int]:
    """The positions of the inputs whose values `with_indices` can use."""
    wanted = set(Program((), tuple(_fixed_indices(program))).nodes)
    return [position for position, node in enumerate(program.inputs) if node in wanted]


@functools.lru_cache(maxsize=32)
def _slices(indices: tuple[Op, ...], shape: tuple[int, ...], summed: int) -> tuple[Slices, Slices]:
    """From BCOO's or BCSR's indices. Equal ones get the same objects, and so share a program."""
    arrays = [index.params["value"].astype(np.int64) for index in indices]
    if len(arrays) == 1:
        places = list(arrays[0].T)
    else:
        columns, starts = arrays
        places = [np.searchsorted(starts, np.arange(columns.size), side="right") - 1, columns]
    rows, columns = (places[i] + shape[i] * (places[i] < 0) for i in (1 - summed, summed))
    shape = shape[1 - summed], shape[summed]
    return Slices.of(rows, columns, shape), Slices.of(columns, rows, shape[::-1])


def _sparse_product(graph: Graph, node: Node, inputs: list[Node]) -> Node | None:
    """A BCOO or BCSR matrix times a dense array, in the format that multiplies fastest."""
    data, *indices, x = inputs
    (summed, along), batch = node.params["dimension_numbers"]
    shape = tuple(node.params["lhs_spinfo"].shape)
    plain = (len(shape), len(data.shape), len(summed), len(batch[0])) == (2, 1, 1, 0)
    if not (IS_AVAILABLE and plain and data.size) or any(
        index.name != "known" for index in indices
    ):
        return None
    slices = _slices(tuple(index.op for index in indices), shape, summed[0])

    def times(data: Array, x: Array) -> Array:
        data, x = data.astype(node.dtype), jnp.moveaxis(x, along, 0).astype(node.dtype)
        return product(slices[0].arrange(data), slices[1].arrange(data), x, slices)

    return emit(graph, times, data, x)


def _known(graph: Graph, value: Any, like: Node) -> Node:
    known = Known(value)
    op = Op("known", known, {"value": known.value}, lambda: known.value)
    return graph.add(op, [], like.shape, like.dtype)


def with_indices(program: Program, given: dict[int, Known]) -> Program:
    """The program with each index that follows from the `given` inputs as a `known` node."""
    graph, values = Graph(), {program.inputs[i]: known.value for i, known in given.items()}
    unknown = program.depending_on(lambda source: source not in values)
    indices = [index for index in _fixed_indices(program) if index not in unknown]
    if not indices:
        return program
    compute = Program(tuple(values), tuple(indices))
    results = evaluate(lambda arrays: run(compute, arrays)[0], list(values.values()))
    known = {n: _known(graph, result, n) for n, result in zip(indices, results, strict=True)}

    def replace(node: Node, inputs: list[Node]) -> Node:
        if not node.live:
            return graph.rebuild(node, inputs)
        own = index_operands(node)
        inputs = [
            known.get(old, new) if old in own else new
            for old, new in zip(node.inputs, inputs, strict=True)
        ]
        is_matrix = node.name in ("bcoo_dot_general", "bcsr_dot_general") and not inputs[0].live
        return (is_matrix and _sparse_product(graph, node, inputs)) or graph.rebuild(node, inputs)

    def built_in(node: Node, inputs: list[Node]) -> Node:
        if node in graph.constants:
            return _known(graph, graph.constants[node], node)
        return graph.rebuild(node, inputs)

    return program.map(replace).map(built_in)
