"""Nested dissection, against the fill of SuperLU's minimum degree."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from jaxns.linalg.ordering import dissect
from jaxns.linalg.symbolic import schedule
from tests.linalg.test_direct import path

RNG, K = np.random.default_rng(0), np.arange(3999)


def graph(i, j):
    edges = sparse.csr_array((np.ones(len(i)), (i, j)), (max(*i, *j) + 1,) * 2)
    return edges + edges.T + sparse.eye_array(edges.shape[0])


def neighbours(points):
    return graph(np.repeat(np.arange(len(points)), 7), KDTree(points).query(points, 7)[1].ravel())


GRAPHS = {
    "grid": sparse.kronsum(path(90), path(70)),
    "cube": sparse.kronsum(sparse.kronsum(path(15), path(15)), path(15)),
    "strip": sparse.kronsum(path(500), path(12)),
    "neighbours": neighbours(RNG.random((4000, 2))),
    "seasons": graph(np.r_[K, K], np.r_[K + 1, 4000 + K % 52]),
    "long edges": graph(*np.c_[[K, K + 1], [K[60:], K[:-60]], RNG.integers(4000, size=(2, 60))]),
    "tree": graph(K + 1, (K * RNG.random(K.size)).astype(int)),
    "two effects": graph(RNG.integers(4000, size=9000), 4000 + RNG.integers(100, size=9000)),
    "random": graph(*RNG.integers(1500, size=(2, 5000))),
}


def fill(pattern, order):
    matrix = sparse.csc_array(sparse.diags_array(pattern.sum(1) + 1.0) - pattern.astype(float))
    return splu(matrix, order, diag_pivot_thresh=0, options={"SymmetricMode": True}).L.nnz


@pytest.mark.parametrize("name", GRAPHS)
def test_the_tree_is_low_and_the_factor_has_little_fill(name):
    shuffled = RNG.permutation(n := GRAPHS[name].shape[0])
    pattern = sparse.csr_array(GRAPHS[name] != 0)[shuffled][:, shuffled]
    tree = dissect(pattern)
    assert sorted(tree.order) == list(range(n))
    assert schedule(pattern, tree).heights.max() <= 1.5 * np.log2(n)
    ours = fill(pattern[tree.order][:, tree.order], "NATURAL")
    assert ours < (1 if name in ("grid", "cube") else 1.6) * fill(pattern, "MMD_AT_PLUS_A")


def test_a_part_with_nothing_far_from_its_cut_is_still_split():
    """The routes of a transport problem, which meet in their sources and their destinations."""
    routes = np.arange(600)
    ends = np.r_[routes % 30, 30 + routes // 75]
    rows = sparse.csr_array((np.ones(ends.size), (ends, np.tile(routes, 2))))
    pattern = sparse.csr_array(rows.T @ rows != 0)
    order = dissect(pattern).order
    assert sorted(order) == list(routes)
    assert fill(pattern[order][:, order], "NATURAL") < 1.6 * fill(pattern, "MMD_AT_PLUS_A")
