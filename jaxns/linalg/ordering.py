"""Orders a sparse matrix by nested dissection, and groups its columns into a tree of supernodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pymetis
from scipy import sparse

# A subtree of up to this many columns is one supernode: LAPACK's calls would cost more than zeros.
_LEAF = 4
# A child that holds this share of its parent's subtree joins it, so the depth is logarithmic.
_HEAVY = 0.75
# As in AMD, a row with this many times √n entries is dense. It goes last, unseen by METIS.
_DENSE_ROW = 10


class Tree(NamedTuple):
    """Supernodes, numbered so that each comes before its parent."""

    order: np.ndarray  # The columns, supernode by supernode.
    sizes: np.ndarray
    parents: np.ndarray  # −1 for a root.

    def merge(self, tops: np.ndarray) -> Tree:
        """The tree in which each supernode has joined the ancestor that `tops` names."""
        kept, numbers = np.unique(tops, return_inverse=True)
        owners, above = np.repeat(numbers, self.sizes), self.parents[kept]
        return Tree(
            self.order[np.argsort(owners, kind="stable")],
            np.bincount(owners),
            np.where(above < 0, -1, numbers[above]),
        )


def _nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    dense = np.diff(graph.indptr) > _DENSE_ROW * graph.shape[0] ** 0.5
    rest = np.flatnonzero(~dense)
    graph = graph[rest][:, rest]
    linked = np.diff(graph.indptr) > 0
    graph = graph[linked][:, linked]
    order = np.zeros(0, int)
    if graph.nnz:
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        order = np.asarray(
            pymetis.nested_dissection(adjacency, options=pymetis.Options(compress=0))[0]
        )
    return np.concatenate([rest[~linked], rest[linked][order], np.flatnonzero(dense)])


def _elimination_tree(lower: sparse.csr_array) -> list[int]:
    """Liu's algorithm, with path compression."""
    n = lower.shape[0]
    parents, ancestors = [-1] * n, [-1] * n
    starts, columns = lower.indptr.tolist(), lower.indices.tolist()
    for row in range(n):
        for column in columns[starts[row] : starts[row + 1]]:
            while column != row:
                above, ancestors[column] = ancestors[column], row
                if above < 0:
                    parents[column] = row
                    break
                column = above
    return parents


def dissect(pattern: sparse.csr_array) -> Tree:
    """The tree of a symmetric pattern."""
    upper = sparse.triu(pattern, 1, "csr")
    graph = (upper + upper.T).tocsr()
    order = _nested_dissection(graph)
    parents = _elimination_tree(sparse.tril(graph[order][:, order], format="csr"))
    below = [1] * len(parents)
    for column, parent in enumerate(parents):
        if parent >= 0:
            below[parent] += below[column]
    tops = list(range(len(parents)))  # The last column of each column's supernode.
    for column, parent in reversed(list(enumerate(parents))):
        if parent >= 0 and (below[parent] <= _LEAF or below[column] >= _HEAVY * below[parent]):
            tops[column] = tops[parent]
    return Tree(order, np.ones_like(order), np.asarray(parents)).merge(np.asarray(tops))
