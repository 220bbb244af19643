"""Which operations of a program are linear in x, and which bend it."""

from __future__ import annotations

import collections
from collections.abc import Collection

from jaxns.kinks.graph import Node, Program, power_of, repeated
from jaxns.kinks.interpret import site_nodes
from jaxns.kinks.rules.limits import Limit

# Each entry of the result is one entry of an operand.
MOVES = {
    *("slice", "broadcast_in_dim", "pad", "reshape", "squeeze", "transpose", "rev", "concatenate"),
    *("stack", "unstack", "split", "tile", "gather", "dynamic_slice", "dynamic_update_slice"),
    "scatter",
}
ENTRYWISE = {"add", "add_any", "sub", "neg", "convert_element_type", "select_n", "guard"}
SCATTER_SUMS = {"scatter-add", "scatter_add", "scatter-sub", "scatter_sub"}
SUMS = {"reduce_sum", "cumsum", "reduce_window_sum", *SCATTER_SUMS}
SPARSE_PRODUCTS = {"sparse_product", "bcoo_dot_general", "bcsr_dot_general"}
# Linear in each operand while the others are held.
PRODUCTS = {"mul", "dot_general", "conv_general_dilated", *SPARSE_PRODUCTS}
LINEAR = {*MOVES, *ENTRYWISE, *SUMS, "pick", "fft", "real", "imag", "conj", "complex"}
# Curved, entry by entry.
ELEMENTARY = {
    *("mul", "div", "pow", "integer_pow", "square", "one_minus_square", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log2", "log1p", "logistic", "tanh", "sin", "cos", "tan"),
    *("sinh", "cosh", "asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "erf", "erfc"),
    *("erf_inv", "lgamma", "digamma", "polygamma", "igamma", "igammac", "sinpi", "cospi", "fma"),
    *("fmuladd", "polynomial", "elementwise"),
}


def moves(node: Node) -> bool:
    """Whether the node has a derivative in x."""
    return node.live and node.name != "stop_gradient" and (node.dtype is None or node.inexact)


def may_lose_digits(node: Node) -> bool:
    """Whether x has no part in it, and it could magnify the rounding of its inputs, or overflow."""
    keeps = {"mul", "div", "neg", "abs", "sqrt", "convert_element_type"}
    on_floats = all(child.inexact for child in node.inputs)
    return not (node.live or node.name in MOVES or (on_floats and node.name in keeps))


def curved(node: Node) -> bool:
    """Whether the operation has a second derivative, or a kink."""
    live = [moves(child) for child in node.inputs]
    if node.name in PRODUCTS:
        return sum(live) > 1
    if node.name == "div":
        return live[1]
    return node.name not in {*LINEAR, "reduce_max", "reduce_min"}


def _differentiated(program: Program) -> list[Node]:
    """The nodes through which a derivative reaches the outputs, in order. A test passes none."""
    found = set(program.outputs)
    for node in filter(moves, reversed(program.nodes)):
        if node in found:
            found.update(node.inputs)
    return [node for node in program.nodes if moves(node) and node in found]


def reaching_curvature(program: Program) -> set[Node]:
    """The nodes that feed a kink, or any operation that is not linear."""
    found: set[Node] = set()
    for node in reversed(_differentiated(program)):
        if node in found or curved(node):
            found.update(node.inputs)
    return found


def nested_sites(program: Program, bent: Collection[Node] = ()) -> list[bool]:
    """For each site, also inside loops, whether it feeds curvature or one of the `bent` outputs."""
    feeding, found = _feeding(program, bent), []
    for node in program.nodes:
        if node.name == "kink":
            found.append(node in feeding)
        elif node.name == "loop":
            body, carries = node.params["body"], node.params["body"].inputs[node.params["consts"] :]
            picks = (pick for pick in program.users[node] if pick in feeding)
            outputs = {body.outputs[pick.params["index"]] for pick in picks}
            for _ in range(count := node.params["carries"]):  # Each round follows one more step.
                inside = _feeding(body, outputs)
                fed = {body.outputs[i] for i in range(count) if carries[i] in inside}
                if fed <= outputs:
                    break
                outputs |= fed
            found += nested_sites(body, outputs)
    return found


def _feeding(program: Program, bent: Collection[Node]) -> set[Node]:
    return {*reaching_curvature(program), *Program((), tuple(bent)).nodes}


def in_limits(program: Program) -> dict[int, bool]:
    """The positions of the sites that feed a constraint, and whether each feeds nothing curved."""
    limited: set[Node] = set()
    bent: set[Node] = set()
    for node in reversed(program.nodes):
        is_limit = node.name == "kink" and isinstance(node.params["rule"], Limit)
        if moves(node) and (is_limit or node in limited):
            limited.update(node.inputs)
        if moves(node) and (node in bent or (curved(node) and not is_limit)):
            bent.update(node.inputs)
    holders = enumerate(site_nodes(program))
    return {i: n not in bent and n.name != "loop" for i, n in holders if n in limited}


def shaping_hessian(program: Program) -> list[Node]:
    """The nodes that are curved or feed one that is, in order."""
    feeding = reaching_curvature(program)
    return [node for node in _differentiated(program) if node in feeding or curved(node)]


def affine(program: Program) -> set[Node]:
    """The nodes whose Jacobian in x, the program's first input, is constant."""
    found = {program.inputs[0]}
    for node in filter(moves, program.nodes):
        linear = not curved(node) and node.name not in ("reduce_max", "reduce_min")
        if linear and all(child in found for child in node.inputs if child.live):
            found.add(node)
    return found


def may_cancel(program: Program, scalars: bool) -> bool:
    """Whether multiples of x by data are added up, so that its columns may all but cancel.

    A single number counts as data only if `scalars` do.
    """
    scaled: set[Node] = set()
    for node in filter(moves, program.walk()):
        data, live = [n for n in node.inputs if not n.live], list(filter(moves, node.inputs))
        if node.name != "loop" and curved(node):
            continue
        adds = node.name in SUMS or (node.name in ("add", "add_any", "sub") and len(live) > 1)
        if node.name in PRODUCTS - {"mul"} or (adds and not scaled.isdisjoint(live)):
            return True
        has_data = node.name in ("mul", "div") and (scalars or any(n.size > 1 for n in data))
        if has_data or not scaled.isdisjoint(live):
            scaled.add(node)
    return False


def quadratic(program: Program) -> list[Node]:
    """Products of affine values that the outputs depend on linearly. Their Hessian is constant."""
    if any(map(_chooses, program.nodes)):
        return []
    straight, feeding = affine(program), reaching_curvature(program)
    return [
        node
        for node in shaping_hessian(program)
        if (node.name in ("mul", "dot_general") or (power_of(node) or (node, 0))[1] == 2)
        and node.real
        and node not in feeding
        and all(child in straight for child in node.inputs if child.live)
    ]


def is_quadratic_but_for_kinks(program: Program) -> bool:
    terms, bending = set(quadratic(program)), filter(curved, shaping_hessian(program))
    is_seen = all(node in terms or node.name == "kink" for node in bending if node.inputs)
    return is_seen and not any(map(_chooses, program.nodes))


def residuals(program: Program) -> list[Node]:
    """Values that are not affine, and whose squares the outputs depend on linearly."""
    straight, feeding = affine(program), reaching_curvature(program)

    def base(node: Node) -> Node | None:
        if node.name == "dot_general" and node.inputs[0] is node.inputs[1]:
            return node.inputs[0]
        return power[0] if (power := power_of(node)) and power[1] == 2 else None

    bases = (base(node) for node in shaping_hessian(program) if node not in feeding)
    return [node for node in dict.fromkeys(bases) if node and node.real and node not in straight]


def _chooses(node: Node) -> bool:
    """Whether x decides which of its inputs it passes on."""
    is_extreme = node.name in ("reduce_max", "reduce_min", "guard") and node.live
    return is_extreme or (
        node.name in ("select_n", *MOVES) and any(c.live and not c.inexact for c in node.inputs)
    )


def last_affine(program: Program, apart: Collection[Node] = ()) -> list[Node]:
    """The affine nodes through which x reaches all curvature but that of the nodes `apart`.

    The Hessian of the rest is JᵀGJ, and J is theirs.
    """
    straight, apart = affine(program), set(apart)
    bending = [n for n in shaping_hessian(program) if n not in straight and n not in apart]
    last = dict.fromkeys(n for node in bending for n in node.inputs if n in straight)
    origins = {node: _origin(node) for node in last}
    copies = collections.Counter(origin for origin in origins.values() if origin.inputs)
    return list(dict.fromkeys(o if copies[o] > 1 else node for node, o in origins.items()))


@repeated
def _origin(node: Node) -> Node | None:
    """What an affine node only shifts, scales or masks, as both limits on some rows do."""
    live = [child for child in node.inputs if child.live]
    by_entry = node.name in (*ENTRYWISE, "mul", "div") and len(live) == 1
    return live[0] if by_entry and live[0].shape == node.shape else None
