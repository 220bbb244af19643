"""Splits a sparse Hessian into elements: small blocks in the entries that f gathers from x.

A variable in many terms has a long row, and reading that takes as many products. The gathered
copies of it are each in one term, so their Hessian takes few products, and adds up to that in x.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxns.kinks.graph import Node, Program
from jaxns.kinks.structure import linearity, routing
from jaxns.kinks.structure.dependence import TooDense
from jaxns.kinks.structure.hessian import Structure, split


class Elements(NamedTuple):
    """Their variables are x, and then the entries of the nodes at `positions`."""

    positions: tuple[int, ...]
    pattern: sparse.csr_array
    sources: np.ndarray  # The entry of x that each copies, or −1 for a constant.


def _moved(program: Program, nodes: list[Node]) -> tuple[dict[Node, Any], dict[Node, np.ndarray]]:
    """The nodes that only rearrange x, and its first gathers. Their entries are x's, from 1."""
    x, gathers = program.inputs[0], dict[Node, np.ndarray]()
    copies: dict[Node, Any] = {x: np.arange(1, x.size + 1, dtype=np.int32).reshape(x.shape)}
    for node in nodes:
        if node.size and all(child in copies for child in node.inputs if child.live):
            operands = [copies.get(n, np.broadcast_to(np.int32(0), n.shape)) for n in node.inputs]
            if node.name == "pick":
                copies[node] = operands[0][node.params["index"]]
            elif node.name in linearity.MOVES and (new := routing.move(node, operands)) is not None:
                (gathers if node.name == "gather" else copies)[node] = new
    return copies, gathers


def copies_of_x(program: Program) -> dict[Node, Any]:
    """The nodes that only rearrange x, with the entries that they read, counted from 1."""
    return _moved(program, [node for node in program.nodes if node.live])[0]


def elements(program: Program, whole: Structure) -> Elements | None:
    """Those that add up to the pattern of `whole`, if f gathers any."""
    if whole.rows or not (gathered := _moved(program, linearity.shaping_hessian(program))[1]):
        return None
    try:
        found = split(program, lifted=list(gathered))
    except TooDense:
        return None
    if found is None or found.cuts != whole.cuts:
        return None
    sources = [np.arange(program.inputs[0].size), *(a.ravel() - 1 for a in gathered.values())]
    positions = tuple(program.positions[node] for node in gathered)
    return Elements(positions, found.pattern, np.concatenate(sources))
