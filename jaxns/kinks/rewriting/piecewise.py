"""Finds the kinks that are spelled with `where`, `cond`, `sign` or a mask.

An elementwise expression is expanded as a polynomial in steps [c > 0]. Where its jump across
c = 0 is κ·c, it is continuous and has the kink κ·|c|/2, which is added as a kink and taken away
as plain arithmetic: the value cannot change. Where the jump is a multiple of c², it is smooth.
"""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Container
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns.kinks.graph import Graph, Node, Op, Program, fitting, post_order
from jaxns.kinks.reading.trace import emit, kink
from jaxns.kinks.rewriting.polynomial import ONE, ZERO, Polynomial
from jaxns.kinks.rules.basic import Interval

# Larger expansions are left alone: real losses have a few dozen terms, of a few factors each.
_MAX_TERMS, _MAX_DEGREE = 120, 64
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# c > 0, for a c that may be smoothed because the expression around it is continuous.
SWITCH = Op("switch", call=lambda c: c > 0)


@dataclasses.dataclass(frozen=True)
class _Step:
    """1 where `boundary` is positive, else 0."""

    boundary: Polynomial
    serial: int = dataclasses.field(compare=False)
    live: bool = dataclasses.field(compare=False)


def _steps(p: Polynomial) -> list[_Step]:
    return [atom for atom in p.atoms if isinstance(atom, _Step) and atom.live]


class _Expansion:
    """The polynomial of every node of a program."""

    def __init__(self, program: Program) -> None:
        self._known: dict[Polynomial, _Step] = {}
        self.of: dict[Node, Polynomial] = {node: Polynomial.of(node) for node in program.inputs}
        for node in program.nodes:
            p = self._expand(node, [self.of[child] for child in node.inputs])
            if p is None or len(p.terms) > _MAX_TERMS or p.degree > _MAX_DEGREE:
                p = Polynomial.of(node)
            self.of[node] = p

    def expanded(self, node: Node) -> bool:
        return self.of[node] != Polynomial.of(node)

    def step(self, c: Polynomial) -> Polynomial:
        """[c > 0], through the one step that stands for every multiple of c."""
        if not c.atoms:
            return ONE if c.sign > 0 else ZERO
        lead = c.ordered()[0][1]
        c *= Polynomial.number(1 / lead)
        step = self._known.setdefault(c, _Step(c, -1 - len(self._known), c.live))
        return Polynomial.of(step) if lead > 0 else ONE - Polynomial.of(step)

    def _expand(self, node: Node, args: list[Polynomial]) -> Polynomial | None:
        name, number = node.name, node.number
        if number is not None and math.isfinite(number):
            return Polynomial.number(number, float(jnp.finfo(node.dtype).eps) if node.real else 0)
        if name in ("guard", "stop_gradient"):
            return args[0]
        if name == "broadcast_in_dim" and not node.inputs[0].shape:
            return args[0]
        if name == "convert_element_type" and node.live:
            source = node.inputs[0].dtype
            return args[0] if jnp.can_cast(source, node.dtype, "same_kind") else None
        if name in ("add", "sub", "mul") and (node.real or node.live):
            a, b = args
            return a + b if name == "add" else a - b if name == "sub" else a * b
        if name == "neg":
            return -args[0]
        if name == "div" and node.real and (reciprocal := args[1].reciprocal()):
            return args[0] * reciprocal
        if name == "square" or (name == "integer_pow" and node.params["y"] == 2):
            return args[0] ** 2
        if not node.live:
            return None
        if name in _COMPARISONS or name == "sign":
            c = args[0] if name == "sign" else args[0] - args[1]
            if not node.inputs[0].real or _steps(c) or not c.live:
                return None
            if name == "sign":
                return self.step(c) - self.step(-c)
            return self.step(c if _COMPARISONS[name] > 0 else -c)
        if name == "eq" and node.inputs[0].name == "convert_element_type":  # A `cond` under `vmap`.
            truth = node.inputs[0].inputs[0].dtype == bool and _steps(args[0])
            return {ZERO: ONE - args[0], ONE: args[0]}.get(args[1]) if truth else None
        if name in ("and", "or", "not") and node.dtype == bool:
            a, b = args[0], args[-1]
            return ONE - a if name == "not" else a * b if name == "and" else a + b - a * b
        if name == "select_n" and len(args) == 3 and _steps(args[0]):
            return args[1] + args[0] * (args[2] - args[1])
        return None

    def jumps(self, p: Polynomial) -> dict[_Step, Polynomial] | None:
        """The κ of each step at which `p` has a kink, or None if it is not provably continuous."""
        kinks = {}
        for step in _steps(p):
            c = step.boundary
            rests = {other: divmod(other.boundary, c)[1] for other in _steps(p) if other != step}
            settled = {other: self.step(r) for other, r in rests.items() if r and not r.live}
            jump = p.substitute({**settled, step: ONE}) - p.substitute({**settled, step: ZERO})
            kappa, rest = divmod(jump, c)
            if rest or _steps(kappa):
                return None
            if divmod(kappa, c)[1]:
                kinks[step] = kappa
        return kinks

    def smooth_in_magnitude(self, p: Polynomial) -> bool:
        """Whether `p` switches on |r| and yet is smooth in r, as a Huber loss is."""
        atoms = {atom for step in _steps(p) for atom in step.boundary.atoms if atom.live}
        magnitude = next(iter(atoms))
        if len(atoms) > 1 or magnitude.name != "abs":
            return False

        def at(value: Polynomial, assume_positive: bool) -> Polynomial:
            moved = {s: s.boundary.substitute({magnitude: value}) for s in _steps(p)}
            if assume_positive:
                moved = {s: Polynomial.number(c.sign) if c.sign else c for s, c in moved.items()}
            return p.substitute({s: self.step(c) for s, c in moved.items()})

        r = self.of[magnitude.inputs[0]]
        if _steps(r) or not r.live:
            return False
        near = at(ZERO, assume_positive=True)
        corner = near.substitute({magnitude: r}) - near.substitute({magnitude: -r})
        sides = (at(side, assume_positive=False).substitute({magnitude: side}) for side in (r, -r))
        return not divmod(corner, r**2)[1] and all(self.jumps(side) == {} for side in sides)


def _write(graph: Graph, p: Polynomial, new: dict[Node, Node], dtype: Any) -> Node:
    """This calls itself only one level down, since a boundary holds no step."""
    atoms = [
        graph.add(SWITCH, [c := _write(graph, atom.boundary, new, dtype)], c.shape, jnp.dtype(bool))
        if isinstance(atom, _Step)
        else new[atom]
        for atom in p.atoms
    ]

    def evaluate(*values: Array) -> Array:
        of = {atom: value.astype(dtype) for atom, value in zip(p.atoms, values, strict=True)}
        terms = []
        for monomial, a in p.ordered():
            factors = [of[atom] if power == 1 else of[atom] ** power for atom, power in monomial]
            if a != 1 or not factors:
                factors.append(jnp.asarray(a, dtype))
            terms.append(math.prod(factors[1:], start=factors[0]))
        return sum(terms[1:], start=terms[0])

    return emit(graph, evaluate, *atoms)


def with_kink(
    value: Array, kappa: Any, c: Array, positive: Array, one_sided: bool = False
) -> Array:
    """`value`, with its kink κ·|c|/2 marked. `positive` is the side of c that `value` took.

    An infinite c, which masks an entry, is far from the kink.
    """
    difference = kink(Interval(one_sided), c) - jnp.where(positive, c, -c)
    if isinstance(kappa, Array):
        kappa = jnp.where(jnp.isfinite(kappa), kappa, 0)
    return value + kappa / 2 * jnp.where(jnp.isfinite(c), difference, 0)


def _two_valued(graph: Graph, test: Node, p: Polynomial, step: _Step, switch: Node) -> Node:
    """A comparison or sign whose polynomial is `p`, in terms of the `switch` of its step."""
    on, off = (
        np.asarray(sum(a for _, a in p.substitute({step: side}).terms), test.dtype)
        for side in (ONE, ZERO)
    )
    at_nan = np.asarray(np.nan if test.real else False, test.dtype)

    def value(c: Array, positive: Array) -> Array:
        chosen = jnp.where(jnp.isnan(c), at_nan, jnp.where(positive, on, off))
        return jnp.broadcast_to(chosen, test.shape)

    return emit(graph, value, switch.inputs[0], switch)


def mark_switches(graph: Graph, program: Program) -> tuple[Program, set[Node]]:
    """The program with its provable kinks marked, and its nodes that are provably smooth."""
    if not any(node.live and node.name in (*_COMPARISONS, "sign") for node in program.nodes):
        return program, set()
    expansion = _Expansion(program)
    new = {node: node for node in program.inputs}
    expanded = {node for node in program.nodes if node.live and expansion.expanded(node)}
    # Regions can overlap, so what is done for a node of one is kept for the others.
    in_smooth: set[Node] = set()
    switched: dict[Any, dict[Node, Node]] = collections.defaultdict(dict)  # By the root's dtype.
    last_choice: dict[Node, int] = {}  # The position of the last in each node's region.

    def switch(step: _Step, dtype: Any) -> tuple[Node, Node]:
        c = _write(graph, step.boundary, new, dtype)
        return c, graph.add(SWITCH, [c], c.shape, jnp.dtype(bool))

    def region(root: Node, done: Container[Node]) -> list[Node]:
        """The nodes that were expanded into the polynomial of `root`, down to those `done`."""
        return post_order(
            [root], lambda n: [c for c in n.inputs if c in expanded and c not in done]
        )

    def rewrite(root: Node, kinks: dict[_Step, Polynomial]) -> Node:
        # Every test of one boundary becomes the same switch, so that a tie takes one side.
        local = switched[root.dtype]
        for node in region(root, local):
            if node.name in _COMPARISONS or node.name == "sign":
                (step,) = _steps(p := expansion.of[node])
                local[node] = _two_valued(graph, node, p, step, switch(step, root.dtype)[1])
            else:
                local[node] = graph.rebuild(node, (local.get(n) or new[n] for n in node.inputs))
        result, graph.origin = local[root], program.nodes[last_choice[root]].origin
        for step, kappa in kinks.items():
            parts = (result, _write(graph, kappa, new, root.dtype), *switch(step, root.dtype))
            result = emit(graph, with_kink, *parts)
        return result

    for position, node in enumerate(program.nodes):
        new[node] = graph.rebuild(node, (new[child] for child in node.inputs))
        if node in expanded:
            chooses = node.name in (*_COMPARISONS, "sign", "select_n")
            below = (last_choice.get(child, -1) for child in node.inputs)
            last_choice[node] = position if chooses else max(below)
        p = expansion.of[node]
        is_root = node in program.outputs or not all(map(expansion.expanded, program.users[node]))
        if is_root and node.real and _steps(p):
            if expansion.smooth_in_magnitude(p):
                in_smooth.update(region(node, in_smooth))
            elif (kinks := expansion.jumps(p)) is not None:
                new[node] = fitting(rewrite(node, kinks), node) or new[node]
    smooth = {new[node] for node in in_smooth}
    return Program(program.inputs, tuple(new[node] for node in program.outputs)), smooth
