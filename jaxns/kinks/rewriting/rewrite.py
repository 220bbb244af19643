"""Rewrites a program so that each kink it can prove is a `kink` node. Values do not change."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._hardware import Range
from jaxns.kinks.graph import Graph, Node, Program, fitting, inductive, loop_op, power_of
from jaxns.kinks.reading.smoothness import is_smooth, is_test, tests_for_mask
from jaxns.kinks.reading.trace import emit, extreme, kink
from jaxns.kinks.rewriting import norms, order, sites
from jaxns.kinks.rewriting.forms import mark_form
from jaxns.kinks.rewriting.hypot import mark_hypot
from jaxns.kinks.rewriting.idioms import simplify
from jaxns.kinks.rewriting.piecewise import mark_switches, with_kink
from jaxns.kinks.rules.basic import Ball, Interval

_MOVES = {"reduce_sum", "broadcast_in_dim", "reshape", "squeeze", "slice", "transpose"}
# Added to the base of a fractional power, for finite curvature at zero. Its root is far below
# rounding, and its reciprocal can be raised to the power 3/2. The keys are the largest exponents.
_POWER_OFFSET = {1024: 1e-76, 128: 1e-22}


class Rewritten(NamedTuple):
    program: Program
    kinks: list[Node]  # As they were found, in loops too.
    unmodelled: list[Node]  # Operations that may hold a kink which no rule has claimed.


def rewrite(program: Program, keep_nonnegative: bool = False, nested: bool = False) -> Rewritten:
    """For a loop's body, the flags are set on every kink in it."""
    graph = Graph()
    program, smooth = mark_switches(graph, simplify(graph, program))

    new = {node: node for node in program.inputs}
    exact = dict(new)
    unmodelled: set[Node] = set()
    bodies: dict[Node, Rewritten] = {}
    magnitudes: dict[Node, Node] = {}
    tested: set[Node] = set()  # Discontinuous values, and the branches that they choose between.
    masks: set[Node] = set()  # These only follow where values are missing, or a switch.
    feeds_restricted = sites.reaching_restricted(program)
    for node in program.nodes:
        inputs, graph.origin = node.inputs, node.origin
        frozen = node.live and node.name == "stop_gradient"  # It is the value that is minimised.
        exact[node] = (
            exact[inputs[0]] if frozen else graph.rebuild(node, (exact[n] for n in inputs))
        )
        reads_test = any(child in tested for child in inputs)
        if node.live and not reads_test and _is_mask(node, masks):
            masks.add(node)
            new[node] = graph.rebuild(node, (new[n] for n in inputs))
            continue
        if node.live and (is_test(node) or (reads_test and _is_constant(node, tested))):
            tested.add(node)
        if not node.live or frozen:
            new[node] = exact[node]
            continue
        if node.name == "loop":
            body = rewrite(
                node.params["body"], keep_nonnegative or node in feeds_restricted, nested=True
            )
            op = loop_op(**{**node.params, "body": body.program})
            new[node], kinked = graph.add(op, (new[n] for n in inputs), (), None), False
            bodies[new[node]] = body
        elif node.real and (marked := fitting(_mark(graph, node, new, magnitudes), node)):
            new[node], kinked = marked, False
        elif node in tested or reads_test:
            new[node], kinked = exact[node], node not in smooth
        else:
            new[node], kinked = (
                graph.rebuild(node, (new[n] for n in inputs)),
                not is_smooth(node),
            )
        if kinked:
            unmodelled.add(new[node])

    marked_program = Program(program.inputs, tuple(new[node] for node in program.outputs))
    frozen_nodes = [new[n] for n in program.nodes if n.name == "stop_gradient" or n in smooth]
    frozen_nodes += [n for n in marked_program.nodes if n.name == "stop_gradient"]
    visible = Program((*program.inputs, *frozen_nodes), marked_program.outputs).nodes
    kinks = [node for node in marked_program.nodes if node.name == "kink"]
    kinks += [
        kink for node in marked_program.nodes if node in bodies for kink in bodies[node].kinks
    ]
    unproved = [node for node in visible if node in unmodelled]
    unproved += [n for node in visible if node in bodies for n in bodies[node].unmodelled]
    flagged = sites.flag(graph, marked_program, keep_nonnegative, nested)
    return Rewritten(sites.with_signs(graph, sites.gather(graph, flagged)), kinks, unproved)


def _is_mask(node: Node, masks: set[Node]) -> bool:
    follows = node.name != "loop" and all(n in masks or not n.live for n in node.inputs)
    return follows or tests_for_mask(node)


def _is_constant(node: Node, tested: set[Node]) -> bool:
    """Whether `node` is still piecewise constant."""
    return not node.real or all(child in tested or not child.live for child in node.inputs)


def _mark(
    graph: Graph, node: Node, new: dict[Node, Node], magnitudes: dict[Node, Node]
) -> Node | None:
    inputs = [new[child] for child in node.inputs]
    if norms.is_norm(node):
        return norms.mark_norm(graph, node, new)
    if node.name == "abs":
        if not inputs[0].real:
            return emit(graph, lambda z: kink(Ball(), jnp.stack([z.real, z.imag], -1)), *inputs)
        if _nonnegative(node.inputs[0]):
            return inputs[0]
        return _magnitude(graph, inputs[0], magnitudes)
    if node.name in ("max", "min"):
        return _extreme(graph, node, inputs[0], inputs[1], 1 if node.name == "max" else -1)
    if node.name == "clamp":
        return _extreme(graph, node, _extreme(graph, node, inputs[0], inputs[1], 1), inputs[2], -1)
    if (power := power_of(node)) and power[1] > 1:
        return _smooth_power(graph, *power, new)
    marked = mark_hypot(graph, node, new) or mark_form(graph, node, new)
    return marked or order.mark_order(graph, node, new)


@inductive(lambda node: node.inputs if node.name in _MOVES or node.name == "add" else ())
def _nonnegative(node: Node, terms: list[bool]) -> bool:
    if terms:
        return all(terms)
    return node.name == "exp" or (node.number is not None and node.number >= 0)


def _scaled(a: Node) -> tuple[float, Node] | None:
    if a.name == "neg":
        return 1, a.inputs[0]
    for factor, rest in (a.inputs, a.inputs[::-1]) if a.name == "mul" else ():
        if factor.number is not None and rest.shape == a.shape:
            return abs(factor.number), rest
    return None


def _magnitude(graph: Graph, a: Node, known: dict[Node, Node]) -> Node:
    """|a|, with signs and factors outside, so that |x|, |−x| and |2x| are one kink."""
    scalings: list[tuple[Node, float]] = []
    while a not in known and (found := _scaled(a)):
        scalings.append((a, found[0]))
        a = found[1]
    marked = known.get(a) or emit(graph, lambda a: kink(Interval(), a), a)
    for scaled, factor in reversed(scalings):
        if scaled.name == "mul":
            marked = emit(graph, lambda k, factor=factor: k * factor, marked)
        known[scaled] = marked
    return marked


def _extreme(graph: Graph, node: Node, p: Node, q: Node, sign: int) -> Node:
    """max(p, q) or min(p, q): a choice, with the kink ±|p − q|/2."""
    if not p.live:
        p, q = q, p
    number = q.number
    if number == -sign * math.inf and p.shape == node.shape:
        return p
    if number == 0 and sign > 0 and p.shape == node.shape and order.is_magnitude(p):
        return p

    def chosen_side(p: Array, q: Array) -> Array:
        gap = p if number == 0 else p - q
        above = gap > 0
        chosen = jnp.where(above, p, q) if sign > 0 else jnp.where(above, q, p)
        chosen = jnp.where(jnp.isnan(p) | jnp.isnan(q), jnp.nan, chosen)
        return jnp.broadcast_to(with_kink(chosen, sign, gap, above, one_sided=True), node.shape)

    return emit(graph, chosen_side, p, q)


def _power_offset(floats: Range) -> float:
    return _POWER_OFFSET.get(floats.maxexp, floats.tiny)


def _smooth_power(graph: Graph, base: Node, power: float, new: dict[Node, Node]) -> Node | None:
    """A power above 1 of a magnitude, a positive part or a norm, which has no kink."""

    def raised(a: Array, power: float) -> Array:
        if power == int(power):
            return a ** int(power)
        offset = extreme(_power_offset, a.dtype)
        value = (a + offset) ** power - offset**power
        if power < 1:
            return value
        # At zero itself the offset would leave a slope.
        parabola = power * (power - 1) / 2 * offset ** (power - 2) * jnp.where(a == 0, a, 0) ** 2
        return jnp.where(a == 0, parabola, value)

    if base.name == "abs" and base.inputs[0].real:
        return emit(
            graph, lambda a: raised(a if power == 2 else jnp.abs(a), power), new[base.inputs[0]]
        )
    if part := norms.positive_part_of(base):
        return emit(graph, lambda a: raised(jnp.where(a < 0, 0, a), power), new[part])
    if norms.is_norm(base):
        squares = new[base.inputs[0]]  # Negative data can make them negative, and the root NaN.
        return emit(graph, lambda a: raised(jnp.where(a < 0, jnp.nan, a), power / 2), squares)
    return emit(graph, lambda a: raised(a, power), new[base]) if base.real and power < 2 else None
