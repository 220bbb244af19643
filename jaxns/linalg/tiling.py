"""Plans a sparse Cholesky factorisation in small square tiles, which suits a CPU's registers."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxns.linalg import costs, dense
from jaxns.linalg.ordering import Tree

# A tile's side. Larger ones hold more zeros, and XLA multiplies them no faster.
SIDE = 4
# For the product of two tiles, and for all else that a factorisation does with one.
_PRODUCT, _TILE = 7 * costs.CPU.entry, 20 * costs.CPU.entry
# LAPACK is the quicker on a full triangle of so many columns of tiles.
_DENSE = 128


class Tiling(NamedTuple):
    """The factor's tiles, column by column. Each column begins with its diagonal tile."""

    places: np.ndarray  # Of the matrix's columns, in the order of elimination.
    starts: np.ndarray  # The first tile of each column, and then their number.
    rows: np.ndarray  # Of each tile.

    @property
    def columns(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @property
    def stored(self) -> int:
        return len(self.rows) * SIDE**2

    @property
    def corner(self) -> int:
        """The last columns, which are full and are left to LAPACK."""
        lengths = np.diff(self.starts)[::-1]
        count = int(np.cumprod(lengths == np.arange(1, len(lengths) + 1)).sum())
        return count if count >= _DENSE else 0

    @property
    def seconds(self) -> float:
        """For one factorisation."""
        below = np.diff(self.starts)[: -self.corner or None] - 1.0
        products = _PRODUCT * float(below @ (below + 1)) / 2
        return products + _TILE * len(self.rows) + dense.seconds(SIDE * self.corner)


def _order(graph: sparse.csr_array, tree: Tree) -> np.ndarray:
    """Each supernode fills whole tiles, and passes what is left over to its parent.

    Its columns go by their earliest neighbours, so that each subtree meets few of its tiles.
    """
    earliest = np.minimum.reduceat(np.argsort(tree.order)[graph.indices], graph.indptr[:-1])
    owners = np.repeat(np.arange(len(tree.sizes)), tree.sizes)
    columns = iter(tree.order[np.lexsort((earliest[tree.order], owners))].tolist())
    waiting: list[list[int]] = [[] for _ in range(len(tree.sizes) + 1)]
    order = []
    for own, size, parent in zip(waiting, tree.sizes.tolist(), tree.parents.tolist(), strict=False):
        own += itertools.islice(columns, size)
        whole = len(own) - len(own) % SIDE
        order += own[:whole]
        waiting[parent] += own[whole:]
    return np.asarray(order + waiting[-1])


def tiling(pattern: sparse.csr_array, tree: Tree) -> Tiling:
    """The plan for a symmetric pattern, which includes the diagonal."""
    places, entries = np.argsort(_order(pattern, tree)), pattern.tocoo()
    tiles = sparse.coo_array((entries.data, tuple(places[a] // SIDE for a in entries.coords)))
    upper = sparse.triu(tiles, format="csr")
    given = upper.indices.tolist()
    filled = [set(given[a:b]) for a, b in itertools.pairwise(upper.indptr.tolist())]
    starts, rows = [0], []
    for column in filled:  # What lies below its diagonal fills the first column that it reaches.
        rows += (found := sorted(column))
        starts.append(len(rows))
        column.clear()
        if len(found) > 1:
            filled[found[1]].update(found[1:])
    return Tiling(places, np.asarray(starts, np.int32), np.asarray(rows, np.int32))
