"""Linear operations with their coefficients squared, which carry a Hessian's diagonal back to x.

If a = Jx and the curvature in a is diag(g), the diagonal in x is (J∘J)ᵀg. Squaring each operation
gives J∘J exactly wherever an entry of a reads an entry of x along one path.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxns.kinks.graph import Node, Program
from jaxns.kinks.structure.linearity import PRODUCTS, SCATTER_SUMS


def can_square(program: Program) -> bool:
    """Whether it is real, and mixes entries by a matrix or by indices."""
    live = [node for node in program.nodes if node.live]
    mixing = {*PRODUCTS, *SCATTER_SUMS, "gather"} - {"mul"}
    return all(n.real or n.dtype is None for n in live) and any(n.name in mixing for n in live)


def _squared(node: Node, values: list[Any]) -> Any:
    if node.live and node.name in ("sub", "neg"):
        return jnp.broadcast_to(sum(values), node.shape)
    if node.live and node.name in (*PRODUCTS, "div"):
        parts = zip(values, node.inputs, strict=True)
        values = [a * a if child.real and not child.live else a for a, child in parts]
    assert node.op.call is not None
    return node.op.call(*values)


def run_squared(program: Program, inputs: Sequence[Any]) -> list[Array]:
    """The outputs of an affine program, up to constants, with its coefficients squared."""
    env = dict(zip(program.inputs, inputs, strict=True))
    for node in program.nodes:
        env[node] = _squared(node, [env[child] for child in node.inputs])
    return [env[node] for node in program.outputs]
