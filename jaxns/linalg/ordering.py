"""Orders a sparse matrix by nested dissection, and groups its columns into a tree of supernodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxns.linalg.separators import to_split_further

# A subtree of up to this many columns is one supernode: LAPACK's calls would cost more than zeros.
_LEAF = 4
# A child that holds this share of its parent's subtree joins it, so the depth is logarithmic.
_HEAVY = 0.75
# As in AMD, a row with this many times √n entries is dense. It goes last.
_DENSE_ROW = 10
# A part of up to this many columns is not dissected.
_WHOLE = 16
# Minimum degree takes seconds on a graph whose first separator is larger than this.
_LARGEST_CORE = 1500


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


def _elimination_tree(graph: sparse.csr_array, order: np.ndarray) -> list[int]:
    """Liu's algorithm, with path compression."""
    n, lower = len(order), sparse.tril(graph[order][:, order], -1, "csr")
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


def _by_subtrees(graph: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """The same elimination, with each subtree together. Cut anywhere, it has few neighbours."""
    parents, n = np.array(_elimination_tree(graph, order), int), len(order)
    tree = sparse.csr_array((np.ones(n), (parents % (n + 1), np.arange(n))), (n + 1, n + 1))
    return order[csgraph.depth_first_order(tree, n, return_predecessors=False)[:0:-1]]


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SuperLU's order, from a factorisation that drops all that it can."""
    matrix = sparse.csc_matrix(sparse.diags_array(np.diff(graph.indptr) + 2.0) - graph)
    options = {"drop_tol": np.inf, "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return np.argsort(linalg.spilu(matrix, permc_spec="MMD_AT_PLUS_A", **options).perm_c)


def _guide(graph: sparse.csr_array) -> np.ndarray:
    """An order whose cuts find what a search misses: the separators of hubs and of long edges."""
    degrees = np.diff(graph.indptr)
    order = _by_subtrees(graph, np.argsort(degrees, kind="stable"))
    core = ~to_split_further(graph[order][:, order], _WHOLE) & (degrees[order] > 3)
    return order if core.sum() > _LARGEST_CORE else _by_subtrees(graph, _minimum_degree(graph))


def _nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    """Each separator comes after the parts that it splits."""
    degrees, n = np.diff(graph.indptr), graph.shape[0]
    left, depths = np.flatnonzero(degrees <= _DENSE_ROW * n**0.5), np.zeros(n, int)
    left = left[_guide(graph[left][:, left])] if len(left) else left
    order, graph = np.r_[left, np.setdiff1d(np.arange(n), left)], graph[left][:, left]
    while len(left):
        depths[left] += 1
        further = to_split_further(graph, _WHOLE)
        left, graph = left[further], graph[further][:, further]
    return order[np.argsort(-depths[order], kind="stable")]


def dissect(pattern: sparse.csr_array) -> Tree:
    """The tree of a symmetric pattern, which includes the diagonal."""
    graph = sparse.csr_array(pattern + pattern.T != 0, dtype=float)
    order = _nested_dissection(graph)
    parents = _elimination_tree(graph, order)
    below = [1] * len(parents)
    for column, parent in enumerate(parents):
        if parent >= 0:
            below[parent] += below[column]
    tops = list(range(len(parents)))  # The last column of each column's supernode.
    for column, parent in reversed(list(enumerate(parents))):
        if parent >= 0 and (below[parent] <= _LEAF or below[column] >= _HEAVY * below[parent]):
            tops[column] = tops[parent]
    return Tree(order, np.ones_like(order), np.asarray(parents)).merge(np.asarray(tops))
