"""How much arithmetic a program does, from which a solver can price its routes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxns.kinks.graph import Node, Program, inductive
from jaxns.kinks.structure.linearity import ENTRYWISE, MOVES, SCATTER_SUMS, SPARSE_PRODUCTS, moves


class Work(NamedTuple):
    """For one pass. Many passes at once share the reading of the matrices."""

    entries: float  # Computed one at a time.
    flops: float  # In products of dense matrices.
    matrices: float  # Entries of the constant ones.
    kernels: float = 1  # One after another. What acts entry by entry joins its neighbour's.


def _work(node: Node) -> Work:
    sizes = [child.size for child in node.inputs]
    if node.name == "loop":
        return Work(*(node.params["length"] * part for part in work(node.params["body"])))
    if node.name == "dot_general":
        summed = math.prod(node.inputs[0].shape[i] for i in node.params["dimension_numbers"][0][0])
        constant = sum(child.size for child in node.inputs if not child.live)
        return Work(node.size, 2.0 * node.size * summed, constant)
    if node.name == "conv_general_dilated":
        return Work(node.size * min(sizes), 0, 0)
    if node.name in SPARSE_PRODUCTS:
        return Work(sizes[0] * math.prod(node.shape[1:]), 0, 0)
    if node.name == "fft":
        return Work(node.size * math.log2(node.size + 1), 0, 0)
    if node.name in ("lu", "cholesky", "eigh", "svd", "qr", "triangular_solve") or (
        node.name == "kink" and node.params["rule"].ndim == 2
    ):
        return Work(max(sizes), 4.0 * max(sizes) * node.inputs[0].shape[-1], 0)
    if node.name in ("gather", "scatter", *SCATTER_SUMS):  # Each index is followed on its own.
        moved = node.size if node.name == "gather" else sizes[-1]
        return Work(0.5 * max(node.size, *sizes) + 1.5 * moved, 0, 0)
    fused = node.name in ENTRYWISE | MOVES
    return Work(max(node.size, *sizes) * (0.1 if fused else 0.5), 0, 0, not fused)


@inductive(lambda node: node.inputs if node.live else ())
def reads_matrix(node: Node, inputs: list[bool]) -> bool:
    """Whether a constant dense matrix lies between x and the node."""
    return any(inputs) or (moves(node) and bool(node.inputs) and _work(node).matrices > 0)


def work(program: Program) -> Work:
    parts = map(_work, filter(moves, program.nodes))
    return Work(*np.sum([Work(0, 0, 0), *parts], axis=0).tolist())
