"""Whether a program looks convex, by the rules of disciplined convex programming.

It is a guess, which only chooses between solvers: data are taken to be positive, and an unknown
function of an affine value to bend whichever way suits.
"""

from __future__ import annotations

import enum
import functools
import operator

from jaxns.kinks.graph import Node, Program, power_of
from jaxns.kinks.interpret import site_nodes
from jaxns.kinks.rules.limits import Limit
from jaxns.kinks.structure.linearity import ENTRYWISE, MOVES, curved, moves


class _Bend(enum.Flag):
    """How a value may bend. An affine one has no flag, and one with both signs is not convex."""

    AFFINE = 0
    UP = enum.auto()
    DOWN = enum.auto()
    EITHER = enum.auto()


_NEITHER = _Bend.UP | _Bend.DOWN
_RISING = {"max", "reduce_max", "cummax", "reduce_window_max", "exp", "exp2", "expm1"}
_FALLING = {"min", "reduce_min", "cummin", "reduce_window_min"}
_KEEPING = {"sort", "top_k", "select_n", "clamp"}


def _negated(bend: _Bend) -> _Bend:
    return bend ^ _NEITHER if (bend & _NEITHER) in (_Bend.UP, _Bend.DOWN) else bend


def _is_power(node: Node) -> bool:
    if node.name == "pow":
        return (node.inputs[1].number or 0) > 1
    squares = node.name in ("mul", "dot_general") and node.inputs[0] is node.inputs[1]
    return squares or node.name == "square" or (node.name == "integer_pow" and node.params["y"] > 1)


def _sums_of_exponentials(program: Program) -> set[Node]:
    """Their logarithms are convex."""
    found: set[Node] = set()
    for node in filter(moves, program.nodes):
        adds = (node.name == "abs" or not curved(node)) and node.name != "sub"
        terms = set(filter(moves, node.inputs))
        if node.name == "exp" or (adds and terms and terms <= found):
            found.add(node)
    return found


def _bend(node: Node, inputs: list[_Bend], exponentials: set[Node]) -> _Bend:
    if node.name == "sub":
        return inputs[0] | _negated(inputs[1])
    joined, first = _Bend(0), node.inputs[0]
    for bend in inputs:
        joined |= bend
    if node.name == "kink" and isinstance(rule := node.params["rule"], Limit):
        return _NEITHER if rule.equation and joined else joined | _Bend.UP
    if node.name in _RISING | _FALLING:
        return joined | (_Bend.UP if node.name in _RISING else _Bend.DOWN)
    if node.name in _KEEPING:
        return joined | _Bend.EITHER if node.name != "select_n" or first.live else joined
    if not curved(node):
        factors = node.inputs if node.name in ("mul", "div") else ()
        flips = node.name == "neg" or any((factor.number or 0) < 0 for factor in factors)
        return _negated(joined) if flips else joined
    if node.name == "abs" or _is_power(node):
        nonnegative = first.name in ("abs", "max", "sqrt") or first in exponentials
        nonnegative |= first.name == "reduce_sum" and _is_power(first.inputs[0])
        return joined | _Bend.UP if nonnegative or not joined else _NEITHER
    is_root = node.name == "sqrt" or (node.name == "pow" and node.inputs[1].number == 0.5)
    if is_root or (node.name in ("log", "log1p") and first in exponentials):
        return joined or _Bend.DOWN
    return _NEITHER if joined else _Bend.EITHER


def _through_loop(loop: Node, inputs: list[_Bend]) -> _Bend:
    """One for all its results. Each round takes the carries one step further."""
    body, first = loop.params["body"], loop.params["consts"]
    bends, carries = dict(zip(body.inputs, inputs, strict=True)), body.inputs[first:]
    for _ in range(loop.params["carries"] + 2):
        before, outputs = dict(bends), _bends(body, bends)
        for carry, bend in zip(carries[: loop.params["carries"]], outputs, strict=False):
            bends[carry] |= bend
        if bends == before:
            break
    return functools.reduce(operator.or_, outputs)


def _bends(program: Program, given: dict[Node, _Bend]) -> list[_Bend]:
    """Those of its outputs, from those of its inputs."""
    bends, exponentials = dict(given), _sums_of_exponentials(program)
    for node in filter(moves, program.nodes):
        inputs = [bends.get(child, _Bend.AFFINE) for child in node.inputs]
        is_loop = node.name == "loop"
        bends[node] = _through_loop(node, inputs) if is_loop else _bend(node, inputs, exponentials)
    return [bends.get(node, _Bend.AFFINE) for node in program.outputs]


def looks_convex(program: Program) -> bool:
    return not any(_Bend.DOWN in bend for bend in _bends(program, {}))


def _signs(node: Node) -> list[int]:
    """For each input, 1 if the node rises with it, −1 if it falls, and 0 if that is not known."""
    if node.name in ("sub", "neg"):
        return [1, -1][-len(node.inputs) :]
    if node.name in ("mul", "div"):
        left, right = ((n > 0) - (n < 0) for n in (child.number or 0 for child in node.inputs))
        return [right, left * (node.name == "mul")]
    return [int(node.name in {*ENTRYWISE, *MOVES, "reduce_sum", "pick"})] * len(node.inputs)


def weight_signs(program: Program) -> dict[Node, set[int]]:
    """For each node, the signs that its weight may have. 0 stands for one that is not known."""
    signs = {output: {1} for output in program.outputs}
    for node in reversed(program.nodes):
        for child, sign in zip(node.inputs, _signs(node), strict=True):
            signs.setdefault(child, set()).update(sign * above for above in signs[node])
    return signs


def may_curve_down(program: Program) -> bool:
    """Whether the Hessian may have a negative eigenvalue. A no is a proof."""
    signs = weight_signs(program)

    def is_safe(node: Node) -> bool:
        if node.name == "loop" or (node.name == "kink" and node.params["rule"].polyhedral):
            return True
        is_square = (power_of(node) or (node, 0))[1] == 2 or (
            node.name == "dot_general" and node.inputs[0] is node.inputs[1] and not node.shape
        )
        return (is_square or node.name in ("kink", "exp")) and signs.get(node) == {1}

    return not all(
        is_safe(node) for node in program.walk() if moves(node) and node.inputs and curved(node)
    )


def may_be_concave(program: Program) -> bool:
    """Whether a kink may have a negative weight. Unlike `looks_convex`, a no is a proof."""
    signs = weight_signs(program)
    return any(node.name == "loop" or signs[node] != {1} for node in site_nodes(program))
