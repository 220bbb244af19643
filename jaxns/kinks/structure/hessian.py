"""Splits a program's Hessian into a sparse part, some dense rows, and a remainder of low rank.

A small value that depends on much of x is cut: the curvature that flows through it has rank at most
its size. A larger affine one can be set aside as dense rows C, which add CᵀMC for some M.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxns.kinks.graph import Node, Program
from jaxns.kinks.structure import linearity
from jaxns.kinks.structure.dependence import Pair, Sets, TooDense, propagate, through_steps

# A value that depends on more entries of x than this is wide.
_WIDE = 12
# Conjugate gradients need about one iteration for each unit of rank that is left to them...
_MAX_RANK = 24
# ...so affine values larger than this are also tried as dense rows.
_FEW_ROWS = 4
# A pattern with more entries than this, in all and for each variable, takes too long to order.
_MAX_ENTRIES, _MAX_DEGREE = 3e6, 100


class Structure(NamedTuple):
    """With the nodes at the positions `cuts` and `rows` held fixed, the Hessian has `pattern`."""

    pattern: sparse.csr_array
    cuts: frozenset[int]
    rank: int  # Of what is in neither the pattern nor the rows.
    rows: tuple[int, ...]
    reads: Any = None  # With loops unrolled: the variables that each of their stages follows from.

    @property
    def bandwidth(self) -> int:
        entries = self.pattern.tocoo()
        return int(np.max(entries.row - entries.col))


def split(
    program: Program, with_rows: bool = False, lifted: Sequence[Node] = ()
) -> Structure | None:
    """The variables are x, and then the entries of the `lifted` nodes.

    Those may be loops of one length instead, whose carries are one variable at each stage.
    """
    x, feeding = program.inputs[0], linearity.reaching_curvature(program)
    positions, is_lifted = program.positions, set(lifted).__contains__
    straight = linearity.affine(program)
    last = set(linearity.last_affine(program)) if with_rows else set()
    stages = {n.params["length"] + 1 for n in lifted if n.name == "loop"}
    size, first = x.size + sum(stages or (node.size for node in lifted)), x.size + 1
    sets = Sets(size + 1)  # The last variable stands for the dense rows and any other input.
    found: dict[Node, Any] = {
        n: np.full(n.shape, size + 1, np.int32) for n in program.inputs if n.live
    }
    found[x] = np.arange(1, x.size + 1, dtype=np.int32).reshape(x.shape)
    pairs: list[Pair] = []
    cuts, rows, reads, rank = set(), [], [], 0
    for node in linearity.shaping_hessian(program):
        if not node.size or not any(child in found for child in node.inputs):
            continue
        operands = [found.get(n, np.broadcast_to(np.int32(0), n.shape)) for n in node.inputs]
        if is_lifted(node) and not stages:
            found[node] = np.arange(first, first := first + node.size).reshape(node.shape)
            continue
        if is_lifted(node):
            found[node], read = through_steps(sets, node, operands, np.arange(first, size + 1))
            pairs.append((read, read))
            reads.append(sets.members(read)[:, :-1])
            continue
        result, pair = propagate(sets, node, operands)
        wide = node.real and sets.sizes(result).max(initial=0) > _WIDE
        room = _FEW_ROWS if with_rows and node in straight else _MAX_RANK
        if wide and node in last and node.size < x.size:
            rows.append(positions[node])
            found[node] = np.full(node.shape, size + 1, np.int32)
            continue
        if wide and node.size <= min(room, _MAX_RANK - rank):
            if node.name == "kink" and node.params["rule"].ndim == 1:
                pair = operands[0], operands[0]  # Its curvature is diagonal, but for rank one.
            if node in feeding or node.name == "kink":
                cuts.add(positions[node])
                rank += node.size
        else:
            found[node] = result
        if linearity.curved(node):
            pairs.append(pair)
    pattern = sets.pattern(pairs, max(_MAX_ENTRIES, _MAX_DEGREE * size))
    coupled = pattern[[size]].nnz - 1
    rank += 2 * min(coupled, sum(program.nodes[position].size for position in rows) or 1)
    if rank > _MAX_RANK:
        return None
    return Structure(pattern[:-1, :-1], frozenset(cuts), rank, tuple(rows), sum(reads))


def structures(program: Program) -> list[Structure]:
    """The ways to split the Hessian in x, the program's first input: without rows, and with."""
    found: list[Structure] = []
    for with_rows in (False, True):
        try:
            one = split(program, with_rows)
        except TooDense:
            continue
        if one is not None and bool(one.rows) == with_rows:
            found.append(one)
            if one.rank <= _FEW_ROWS and np.diff(one.pattern.indptr).max() <= _WIDE:
                break
    return found
