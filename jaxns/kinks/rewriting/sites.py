"""Turns marked kinks into sites: flags each, and gathers many small ones into one."""

from __future__ import annotations

import collections
from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array

from jaxns.kinks.graph import Graph, Node, Op, Program
from jaxns.kinks.reading.trace import emit
from jaxns.kinks.rules.basic import Interval
from jaxns.kinks.structure.convexity import weight_signs
from jaxns.kinks.structure.linearity import reaching_curvature

# Operations that are undefined or singular below zero.
_RESTRICTED = {"pow", "log", "log1p", "sqrt", "rsqrt", "div"}
# Up to this many sites of one kind stay apart, each with its own μ. More come from a Python loop,
# and each would add its own code to the compiled solve.
_MAX_APART = 4


def reaching_restricted(program: Program) -> set[Node]:
    """The nodes that reach such an operation: its first operand, or a divisor."""
    found: set[Node] = set()
    for node in reversed(program.nodes):
        if node in found:
            found.update(node.inputs)
        elif node.name in _RESTRICTED:
            found.add(node.inputs[node.name == "div"])
    return found


def flag(graph: Graph, program: Program, keep_nonnegative: bool, nested: bool) -> Program:
    """Sets each kink's flags (see `Site`), and merges those that then agree."""
    feeds_restricted, feeds_curved = reaching_restricted(program), reaching_curvature(program)

    def flagged(node: Node, inputs: list[Node]) -> Node:
        op = node.op
        if node.name == "kink":
            rule, lift = node.params["rule"], keep_nonnegative or node in feeds_restricted
            rule = Interval() if isinstance(rule, Interval) and not lift else rule
            flags = {"keep_nonnegative": lift, "nested": nested or node in feeds_curved}
            op = Op(
                "kink", (rule, lift, node.params["bare"]), {**node.params, "rule": rule, **flags}
            )
        return graph.add(op, inputs, node.shape, node.dtype)

    return program.map(flagged)


def with_signs(graph: Graph, program: Program) -> Program:
    """Flags the kinks that are subtracted, since the numbers that show it will become data."""
    signs = weight_signs(program)

    def signed(node: Node, inputs: list[Node]) -> Node:
        if node.name != "kink" or -1 not in signs[node]:
            return graph.rebuild(node, inputs)
        op = Op("kink", (node.op.key, "subtracted"), {**node.params, "subtracted": True})
        return graph.add(op, inputs, node.shape, node.dtype)

    return program.map(signed)


def gather(graph: Graph, program: Program) -> Program:
    """Kinks with equally many kinks behind them are independent, and can share a site."""
    depth = dict.fromkeys(program.inputs, 0)
    groups: dict[Hashable, list[Node]] = collections.defaultdict(list)
    for node in program.nodes:
        depth[node] = max((depth[n] + (n.name == "kink") for n in node.inputs), default=0)
        if node.name == "kink" and node.params["rule"].uniform:
            groups[
                depth[node], node.op, node.dtype, node.inputs[0].shape[len(node.shape) :]
            ].append(node)
    crowds = {group[0]: group for group in groups.values() if len(group) > _MAX_APART}
    if not crowds:
        return program

    new = {node: node for node in program.inputs}
    # In this order, all the arguments of a crowd come before its first kink.
    for node in sorted(program.nodes, key=lambda node: (depth[node], node.name == "kink")):
        if node in crowds:
            new.update(_one_site(graph, crowds[node], new))
        elif node not in new:
            new[node] = graph.rebuild(node, (new[child] for child in node.inputs))
    return Program(program.inputs, tuple(new[node] for node in program.outputs))


def _one_site(graph: Graph, crowd: list[Node], new: dict[Node, Node]) -> dict[Node, Node]:
    """Each of these kinks as a part of one site."""
    own = crowd[0].inputs[0].shape[len(crowd[0].shape) :]

    def joined(*arguments: Array) -> Array:
        return jnp.concatenate([a.reshape(-1, *own) for a in arguments])

    argument = emit(graph, joined, *(new[node.inputs[0]] for node in crowd))
    op = max((node.op for node in crowd), key=lambda op: op.params["nested"])
    site, parts, start = graph.add(op, [argument], argument.shape[:1], argument.dtype), {}, 0
    for node in crowd:
        parts[node] = emit(
            graph, lambda k, i=start, n=node: k[i : i + n.size].reshape(n.shape), site
        )
        start += node.size
    return parts
