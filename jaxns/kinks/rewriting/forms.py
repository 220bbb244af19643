"""Finds norms that are spelled as the root of a quadratic form, such as √(wᵀCw).

With y = (w, 1) the form is yᵀMy, and if M = RᵀR its root is ‖Ry‖. Only the data can tell whether
there is such an R, so the model holds the plain root too, and switches to it if there is none.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import change, decomposed
from jaxns._tolerances import CANCELLATION, EIGENVALUE_ULPS
from jaxns.kinks.graph import Graph, Node, Program, inductive, power_of
from jaxns.kinks.interpret import run
from jaxns.kinks.reading.trace import emit, kink
from jaxns.kinks.rewriting.norms import is_norm
from jaxns.kinks.rules.basic import Ball
from jaxns.kinks.structure.linearity import PRODUCTS, curved

# The matrices of all of one root's forms have at most this many entries.
_MAX_ENTRIES = 2**22


def _degree(node: Node, degrees: dict[Node, float]) -> float:
    """As a polynomial, given those of the live inputs."""
    own = [degrees[child] for child in node.inputs if child.live]
    if not node.real or node.name in ("reduce_max", "reduce_min"):
        return jnp.inf
    if node.name in PRODUCTS:
        return sum(own)
    if (power := power_of(node)) and power[1] == 2:
        return 2 * own[0]
    return jnp.inf if curved(node) else max(own)


@inductive(lambda node: node.inputs if node.live else ())
def _follows_product(node: Node, inputs: list[bool]) -> bool:
    return any(inputs) or (node.live and "dot_general" in node.name)


def _form(root: Node) -> Program | None:
    """What is under the root, from the last value in which that is quadratic, and from data."""
    has_open_exponent = root.name == "pow" and not root.inputs[1].live and not power_of(root)
    is_root = has_open_exponent or (power_of(root) or (root, 0))[1] == 0.5
    if not (is_root and _follows_product(root)) or is_norm(root):
        return None
    squares = root.inputs[0]
    frontier, inside = {squares}, list[Node]()
    for node in reversed(Program((), (squares,)).nodes):
        if len(frontier) == 1 and any(map(curved, inside)):
            break
        if node in frontier and node.inputs:
            inside.insert(0, node)
            frontier = frontier - {node} | {child for child in node.inputs if child.live}
    if len(frontier) != 1 or not (base := frontier.pop()).real:
        return None
    degrees: dict[Node, float] = {base: 1}
    for node in inside:
        degrees[node] = _degree(node, degrees)
    has_matrix = any("dot_general" in node.name and not curved(node) for node in inside)
    if degrees[squares] != 2 or not has_matrix or root.size * base.size**2 > _MAX_ENTRIES:
        return None
    data = dict.fromkeys(child for node in inside for child in node.inputs if not child.live)
    return Program((base, *data), (squares,)) if root.shape == squares.shape else None


class _Factored(NamedTuple):
    is_norm: Array
    image: Array  # Ry, or zeros if it is no norm.
    rest: Array  # What the form adds to ‖Ry‖². For a norm that is zero, but for its derivatives.
    is_noise: Array  # Rounding is much of the form's own value.


def _factored(form: Program, exponent: Array, w: Array, *data: Array) -> _Factored:
    def squares(w: Array) -> Array:
        return run(form, [w.reshape(form.inputs[0].shape), *data])[0][0]

    zero = jnp.zeros(w.size, w.dtype)
    constant, linear = squares(zero)[..., None, None], jax.jacfwd(squares)(zero)[..., None] / 2
    matrix = jnp.block([[jax.hessian(squares)(zero) / 2, linear], [linear.mT, constant]])

    fixed, eps = lax.stop_gradient(matrix), jnp.finfo(matrix.dtype).eps
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(fixed, axis1=-2, axis2=-1)))[..., None]
    units = jnp.where(sizes > 0, sizes, 1)
    values, vectors = decomposed(jnp.linalg.eigh, fixed / units / units.mT)
    rounding = EIGENVALUE_ULPS * eps * values[..., -1:]
    is_norm = jnp.all(values >= -rounding, axis=-1) & (exponent == 0.5)
    kept = ((values > rounding) & is_norm[..., None])[..., None]
    roots = jnp.sqrt(jnp.where(kept, values[..., None], 1))
    # Eigenvectors have no derivatives where eigenvalues tie. Any R will do that keeps RᵀR = M.
    moves = vectors.mT @ (change(matrix) / units / units.mT) @ vectors
    factor = roots * vectors.mT + (moves * jnp.where(kept.mT, 0.5, 1) / roots) @ vectors.mT
    factor = jnp.where(kept, factor * units.mT, 0)
    rest = matrix - factor.mT @ factor
    rest = jnp.where(is_norm[..., None, None], change(rest), rest)

    y = jnp.append(w.ravel(), 1).astype(matrix.dtype)
    image, terms = factor @ y, jnp.sum((sizes[..., 0] * y) ** 2, axis=-1)
    is_noise = is_norm & (jnp.sum(image**2, axis=-1) <= eps**CANCELLATION * terms)
    return _Factored(is_norm, image, rest @ y @ y, is_noise)


def _emitted(
    graph: Graph, root: Node, new: dict[Node, Node], value: Callable[..., Array], *more: Node
) -> Node | None:
    """`value(factored form, exponent, *more)`, if the root is that of a form."""
    if not root.live or not root.real or (form := _form(root)) is None:
        return None

    def build(exponent: Array, *inputs: Array) -> Array:
        return value(
            _factored(form, exponent, *inputs[len(more) :]), exponent, *inputs[: len(more)]
        )

    exponent = new[root.inputs[1]] if root.name == "pow" else graph.literal(0.5, root.dtype)
    return emit(graph, build, exponent, *more, *(new[node] for node in form.inputs))


def mark_form(graph: Graph, root: Node, new: dict[Node, Node]) -> Node | None:
    def value(form: _Factored, exponent: Array) -> Array:
        squares = jnp.where(form.is_noise, 1, jnp.sum(form.image**2, axis=-1))
        plain = (squares + jnp.where(form.is_noise, 0, form.rest)) ** exponent
        same = jnp.where(form.is_norm, squares, 1) ** exponent.dtype.type(0.5) * form.is_norm
        return kink(Ball(), form.image) + (plain - same)

    return _emitted(graph, root, new, value)


def has_form(program: Program) -> bool:
    return any(node.live and node.real and _form(node) for node in program.nodes)


def without_noise(program: Program) -> Program:
    """Near a singular matrix's null space, a form is all rounding, and its root is often NaN.

    Where it is, and only there, this program has the norm's value.
    """
    graph, new = Graph(), {node: node for node in program.inputs}

    def value(form: _Factored, _: Array, written: Array) -> Array:
        is_lost = form.is_noise & jnp.isnan(written)
        return jnp.where(is_lost, jnp.linalg.norm(form.image, axis=-1), written)

    def replace(node: Node, inputs: list[Node]) -> Node:
        written = graph.rebuild(node, inputs)
        new[node] = _emitted(graph, node, new, value, written) or written
        return new[node]

    return program.map(replace)
