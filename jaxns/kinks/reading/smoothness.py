"""What is known to be smooth. Any other operation may hold a kink, unless a rule has claimed it."""

from __future__ import annotations

import math

from jaxns.kinks.graph import Node, Program, power_of
from jaxns.kinks.structure.linearity import ELEMENTARY, LINEAR, PRODUCTS, moves

_SMOOTH = {
    *(LINEAR | PRODUCTS | ELEMENTARY) - {"sqrt", "cbrt"},
    *("kink", "library", "stop_gradient", "reduce_prod", "cumprod", "cumlogsumexp"),
    *("scatter-mul", "scatter_mul", "lu", "cholesky", "triangular_solve", "tridiagonal_solve"),
    *("custom_linear_solve", "ragged_dot_general", "bcoo_todense", "bcoo_transpose"),
    *("bcoo_extract", "bcoo_dot_general_sampled", "bcsr_todense"),
}
_PARTIAL = {"log", "log2", "log1p", "div", "sqrt", "rsqrt", "pow", "elementwise"}
_STEPS = {"sign", "floor", "ceil", "round", "rem"}
# Tests in a row, each on what the last one chose, that make a search.
_SEARCH = 3


def is_test(node: Node) -> bool:
    """Whether the operation is discontinuous, so that what it reads must not be smoothed.

    A test for NaN or infinity is none: where a value is either, it is so nearby. Nor is a
    `switch`, which stands where the expression around it is continuous.
    """
    if node.dtype is None or not any(child.inexact for child in node.inputs):
        return False
    if node.name in ("eq", "ne"):
        infinite = any(math.isinf(child.number or 0) for child in node.inputs)
        return not infinite and node.inputs[0] is not node.inputs[1]
    return node.name in _STEPS or not (node.inexact or node.name in ("is_finite", "switch"))


def tests_for_mask(node: Node) -> bool:
    """Whether it is a test for NaN or infinity, or a switch."""
    return node.dtype == bool and not is_test(node) and any(child.inexact for child in node.inputs)


def guards_domain(program: Program) -> bool:
    """Whether it tests for NaN or infinity a value that can become so at the edge of its domain."""
    partial: set[Node] = set()
    for node in program.walk():
        operands = node.inputs[1:] if node.name == "div" else node.inputs
        own = node.name in _PARTIAL and any(child.live for child in operands)
        if own or (node.inexact and any(child in partial for child in node.inputs)):
            partial.add(node)
        elif tests_for_mask(node) and any(child in partial for child in node.inputs):
            return True
    return False


def is_smooth(node: Node) -> bool:
    """For an operation that is no test."""
    power = power_of(node)
    return not moves(node) or (node.name in _SMOOTH and not (power and 0 < power[1] < 1))


def _tests_in_a_row(program: Program) -> int:
    depth = dict.fromkeys(program.inputs, 0)
    for node in program.nodes:
        own = int(node.live and is_test(node))
        if node.name == "loop":
            own = node.params["length"] * _tests_in_a_row(node.params["body"])
        depth[node] = own + max((depth[child] for child in node.inputs), default=0)
    return max(depth.values(), default=0)


def hides_derivative(program: Program) -> bool:
    """Whether it searches, as bisection does, or reads an input through tests alone.

    Differentiating such code says nothing of the function that it stands for.
    """
    reached = set(program.outputs)
    for node in reversed(program.nodes):
        if node in reached and not is_test(node):
            reached.update(node.inputs)
    tested_only = any(
        node.live and program.users[node] and node not in reached for node in program.inputs
    )
    return tested_only or _tests_in_a_row(program) >= _SEARCH
