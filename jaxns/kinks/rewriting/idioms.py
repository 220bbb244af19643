"""Turns roundabout idioms into the plain operations that they compute."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxns.kinks.graph import Graph, Node, Program, fitting, repeated
from jaxns.kinks.reading.trace import emit

_RESHAPES = {"reshape", "squeeze", "broadcast_in_dim"}
# The maximum of two values is quicker as it is.
_LONG_CHAIN = 3


def _wraps_negatives(node: Node) -> bool:
    if node.name != "select_n" or node.inputs[0].name != "lt":
        return False
    tested, zero = node.inputs[0].inputs
    return tested is node.inputs[1] and zero.number == 0


@repeated
def _plain_index(index: Node) -> Node | None:
    same = index.name in (*_RESHAPES, "convert_element_type") or _wraps_negatives(index)
    return index.inputs[index.name == "select_n"] if same else None


@repeated
def _unreshaped(node: Node) -> Node | None:
    return node.inputs[0] if node.name in _RESHAPES and node.size == node.inputs[0].size else None


def _index_of(node: Node) -> Node | None:
    """Where the index comes from, if `node` reads one entry of a row for each index."""
    if node.name not in ("dynamic_slice", "gather") or len(node.inputs) != 2:
        return None
    array, index = node.inputs[0], _plain_index(node.inputs[1])
    if node.size != index.size:
        return None
    if len(array.shape) == 1:
        return index
    # Of the ways to index a matrix, only `take_along_axis` pairs each row with its own index.
    numbers = node.params.get("dimension_numbers")
    if numbers is None or index.name not in ("argmax", "argmin") or numbers.offset_dims:
        return None
    return index if tuple(numbers.start_index_map) == tuple(index.params["axes"]) else None


def _lookup(graph: Graph, node: Node) -> Node | None:
    """a[argmax(a)] is max(a), |a[argmax(|a|)]| is max(|a|), and a[argsort(a)] is sort(a)."""
    read = _unreshaped(node.inputs[0]) if node.name == "abs" else node
    index = _index_of(read)
    if index is None:
        return None
    array = read.inputs[0]
    if index.name in ("argmax", "argmin"):
        key = index.inputs[0]
        if key is array if read is node else (key.name == "abs" and key.inputs[0] is array):
            extreme = jnp.max if index.name == "argmax" else jnp.min
            return emit(graph, lambda a: extreme(a, index.params["axes"]).reshape(node.shape), key)
    elif read is node and index.name == "pick" and index.inputs[0].name == "sort":
        keys = index.inputs[0].inputs
        if len(keys) == 2 and keys[0] is array and keys[1].name == "iota":
            return emit(graph, lambda a: jnp.sort(a).reshape(node.shape), array)
    return None


def _first_true(graph: Graph, node: Node) -> Node | None:
    """`jnp.select`, which picks a case by the `argmax` of its conditions, as nested `where`s."""
    if node.name != "select_n" or node.inputs[0].name != "argmax":
        return None
    index, *cases = node.inputs
    stack = index.inputs[0]
    if stack.name != "stack" or stack.dtype != bool or len(stack.inputs) != len(cases):
        return None

    def nested(*values: Array) -> Array:
        result = values[len(cases)]
        for condition, case in reversed(list(zip(values, values[len(cases) :], strict=False))):
            result = jnp.where(condition, case, result)
        return result

    along = (stack.params["axis"],) == tuple(index.params["axes"])
    return emit(graph, nested, *stack.inputs, *cases) if along else None


def _transposed(graph: Graph, node: Node) -> Node | None:
    """A BCOO matrix's transpose has the same data, and indices that do not depend on them."""
    if node.name != "pick" or node.inputs[0].name != "bcoo_transpose":
        return None
    (data, indices), order = node.inputs[0].inputs, node.inputs[0].params["permutation"]
    if len(data.shape) != 1 or tuple(order) != (1, 0):
        return None
    return emit(graph, lambda a: jnp.flip(a, 1), indices) if node.params["index"] else data


def _chain(graph: Graph, program: Program, node: Node, inputs: list[Node]) -> Node | None:
    """max(a, max(b, max(c, d))) as one maximum, which is one kink. `inputs` replace its own."""
    if node.name not in ("max", "min") or not node.real:
        return None
    if [user.name for user in program.users[node]] == [node.name]:  # The chain goes on.
        return None
    leaves, pending = [], list(zip(node.inputs, inputs, strict=True))
    while pending:
        link, new = pending.pop()
        if link.name == new.name == node.name and len(program.users[link]) == 1:
            pending += zip(link.inputs, new.inputs, strict=True)
        else:
            leaves.append(new)
    extreme = jnp.max if node.name == "max" else jnp.min
    if len(leaves) < _LONG_CHAIN:
        return None
    return emit(
        graph, lambda *parts: extreme(jnp.stack(jnp.broadcast_arrays(*parts), -1), -1), *leaves
    )


def simplify(graph: Graph, program: Program) -> Program:
    def plain(old: Node, inputs: list[Node]) -> Node:
        graph.origin = old.origin
        node = graph.add(old.op, inputs, old.shape, old.dtype)
        if not node.live:
            return _transposed(graph, node) or node
        return _lookup(graph, node) or _first_true(graph, node) or node

    program = program.map(plain)

    def unchained(node: Node, inputs: list[Node]) -> Node:
        graph.origin = node.origin
        chain = fitting(_chain(graph, program, node, inputs), node) if node.live else None
        return chain or graph.rebuild(node, inputs)

    return program.map(unchained)
