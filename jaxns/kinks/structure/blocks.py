"""Finds a model with several outputs: its data matrix A multiplies a matrix X of variables.

If f is a sum over the rows of AX, the Hessian in them has a small block Gᵢ for each row. That in X
is Σ aᵢaᵢᵀ ⊗ Gᵢ, which takes one product for each output, and not one for each variable.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxns.kinks.graph import Node, Program
from jaxns.kinks.structure import linearity
from jaxns.kinks.structure.dependence import TooDense
from jaxns.kinks.structure.hessian import split


class Blocks(NamedTuple):
    product: Node
    side: int  # Which of its operands is A. The data's rows lie along that axis of the product.
    pairs: np.ndarray  # The outputs that some block joins, each pair once.
    pattern: sparse.csr_array  # Of the Hessian in x, with the product held still.
    joined: np.ndarray  # The entries of x that meet the product in a curved term, as offsets do.

    @property
    def outputs(self) -> int:
        return self.product.shape[1 - self.side]

    @property
    def summed(self) -> tuple[int, int]:
        """The axes of A and of X that the product sums over."""
        axes = self.product.params["dimension_numbers"][0]
        return axes[self.side][0], axes[1 - self.side][0]


def _is_product(node: Node, straight: set[Node]) -> bool:
    if node.name != "dot_general" or node not in straight:
        return False
    shapes = {len(n.shape) for n in (node, *node.inputs)}
    alike = len({n.dtype for n in (node, *node.inputs)}) == 1 and node.real
    return alike and shapes == {2} and not node.params["dimension_numbers"][1][0]


def blocks(program: Program) -> Blocks | None:
    """Of the largest such product."""
    straight, n = linearity.affine(program), program.inputs[0].size
    products = [node for node in linearity.shaping_hessian(program) if _is_product(node, straight)]
    if (product := max(products, key=lambda node: node.size, default=None)) is None:
        return None
    try:
        found = split(program, lifted=[product])
    except TooDense:
        return None
    if found is None or found.rank:
        return None
    side, within = int(product.inputs[0].live), found.pattern[n:, n:].tocoo()
    first, second = (np.unravel_index(index, product.shape) for index in (within.row, within.col))
    if np.any(first[side] != second[side]):
        return None
    meet = np.zeros((product.shape[1 - side],) * 2, bool)
    meet[first[1 - side], second[1 - side]] = True
    joined = np.flatnonzero(np.diff(found.pattern[:n, n:].tocsr().indptr))
    return Blocks(product, side, np.argwhere(np.triu(meet)), found.pattern[:n, :n], joined)
