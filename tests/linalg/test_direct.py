"""Each factorisation against NumPy's solution of the same equations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxns.linalg import cyclic, dense, recurrence
from jaxns.linalg.banded import banded
from jaxns.linalg.matrix import invert
from jaxns.linalg.sparse import Sparse
from jaxns.linalg.tiling import SIDE
from jaxns.linalg.woodbury import Rows, woodbury
from tests.helpers import BOTH_WAYS


def path(n):
    return sparse.eye_array(n) + sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1)


def arrow(n, hubs):
    pattern = sparse.lil_array(path(n))
    pattern[:hubs], pattern[:, :hubs] = 1, 1
    return pattern


def scattered(n):
    pattern = sparse.random_array((n, n), density=4 / n, random_state=0)
    return pattern + pattern.T + sparse.eye_array(n)


PATTERNS = {
    "grid": sparse.kronsum(path(40), path(37)),
    "chain of blocks": sparse.kron(path(150), np.ones((5, 5))),
    "arrow": arrow(500, 3),
    "separate parts": sparse.block_diag([path(200), sparse.eye_array(50), np.ones((30, 30))]),
    "diagonal": sparse.eye_array(40),
    "random": scattered(400),
    "dense corner": arrow(601, 520),
}


def plan_of(name):
    return Sparse(sparse.csr_array(PATTERNS[name] != 0))


def positive_definite(pattern, seed=0):
    rng, mask = np.random.default_rng(seed), pattern.toarray() != 0
    matrix = np.triu(rng.normal(size=mask.shape) * mask, 1)
    matrix += matrix.T
    return matrix + np.diag(np.abs(matrix).sum(1) + 0.01), rng.normal(size=len(mask))


def band(n, width):
    return sum(sparse.eye_array(n, k=k) for k in range(-width, min(width, n - 1) + 1) if -k < n)


def solved(matrix, b, extra=0.0):
    factors, positive = matrix.factor(jnp.full_like(b, extra))
    return matrix.solve(factors, b), positive


def assert_solves(way, direct, matrix, b):
    """With a shift, and with those that leave no factor."""
    run = way(lambda m, extra: solved(direct(lambda p: m @ p), b, extra))
    x, positive = run(matrix, 0.5)
    assert positive
    np.testing.assert_allclose(x, np.linalg.solve(matrix + 0.5 * np.eye(b.size), b), atol=1e-11)
    assert not run(matrix, -1.001 * np.linalg.eigvalsh(matrix)[0])[1]
    assert not run(0 * matrix, 0.0)[1]
    assert not run(matrix, np.nan)[1]
    assert run(matrix, 0.0)[1]


@BOTH_WAYS
@pytest.mark.parametrize("name", PATTERNS)
def test_a_sparse_matrix_is_read_off_and_solved(name, way):
    (matrix, b), plan = positive_definite(PATTERNS[name]), plan_of(name)
    assert plan.library.is_dense == (name in ("random", "dense corner"))
    assert_solves(way, lambda product: plan.matrix(plan.values(product, b, b.size)), matrix, b)


@pytest.mark.usefixtures("accelerator_path")
@pytest.mark.parametrize("name", ["grid", "arrow", "separate parts"])
def test_an_accelerators_sparse_factorisation(name):
    (matrix, b), plan = positive_definite(PATTERNS[name]), plan_of(name)
    assert_solves(jax.jit, lambda product: plan.matrix(plan.values(product, b, b.size)), matrix, b)


@pytest.mark.parametrize("name", PATTERNS)
def test_tiles_hold_every_entry_of_the_factor(name):
    matrix, tiles = positive_definite(PATTERNS[name])[0], plan_of(name).tiles
    order = np.argsort(tiles.places)
    rows, columns = np.nonzero(np.linalg.cholesky(matrix[order][:, order]))
    held = set(zip(tiles.rows, tiles.columns, strict=True))
    assert set(zip(rows // SIDE, columns // SIDE, strict=True)) <= held
    assert (tiles.corner > 0) == (name == "dense corner")
    assert tiles.stored <= 3 * len(rows) + 2 * SIDE * len(matrix)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tiles_are_backward_stable_with_stiff_weights(dtype):
    rng, plan, eps = np.random.default_rng(0), plan_of("grid"), np.finfo(dtype).eps
    weights = np.triu(PATTERNS["grid"].toarray() != 0, 1) * eps ** rng.uniform(-0.8, 0, (1480,) * 2)
    weights += weights.T
    matrix, b = (np.diag(weights.sum(1) + 1) - weights).astype(dtype), rng.normal(size=1480)
    x, positive = jax.jit(lambda b: solved(plan.matrix(matrix[plan.entries]), b))(b.astype(dtype))
    assert positive
    assert np.all(abs(matrix @ np.asarray(x, float) - b) <= 30 * eps * (abs(matrix) @ abs(x) + 1))


@pytest.mark.usefixtures("optimised")
def test_tiles_run_as_two_kernels_that_copy_no_array_in_a_loop():
    """One such copy would make them a thousand times as slow."""
    (matrix, b), plan = positive_definite(PATTERNS["grid"]), plan_of("grid")
    run = jax.jit(lambda values: solved(plan.matrix(values), b))
    *inner, entry = run.lower(matrix[plan.entries]).compile().as_text().strip().split("\n\n")
    assert entry.count('xla_cpu_small_call="true"') == 2
    assert " while(" not in entry
    loops = [text for text in inner if re.match(r"%(wide\.)*region", text)]
    assert len(loops) > 10
    assert not any(re.search(r"\[\d{3,}.* copy\(", text) for text in loops)


@BOTH_WAYS
@pytest.mark.parametrize(("n", "width"), [(2, 3), (30, 1), (31, 4)])
def test_a_band_is_solved_or_found_indefinite(n, width, way):
    matrix, b = positive_definite(band(n, width))
    assert_solves(way, lambda product: banded(product, jnp.asarray(b), width), matrix, b)


@BOTH_WAYS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["banded", "sparse"])
def test_batches_of_matrices_and_of_right_hand_sides(kind, dtype, way):
    matrix, b = (a.astype(dtype) for a in positive_definite(band(300, 2)))
    plan, product = Sparse(sparse.csr_array(matrix != 0)), lambda p: matrix @ p
    shifts, sides = np.array([0.5, 2, 7], dtype), np.stack([b, np.cos(b)], 1)

    def run(extra):
        direct = (
            plan.matrix(plan.values(product, b, b.size))
            if kind == "sparse"
            else banded(product, b, 2)
        )
        return jax.vmap(lambda b: solved(direct, b, extra)[0], 1, 1)(sides)

    exact = [np.linalg.solve(matrix + shift * np.eye(300), sides) for shift in shifts]
    found = way(jax.vmap(run))(shifts)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, exact, atol=100 * np.finfo(dtype).eps)


@BOTH_WAYS
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("count", "size"), [(1, 1), (1, 3), (4, 1), (30, 9), (5, 70)])
def test_a_linear_recurrence(count, size, reverse, way):
    rng, order = np.random.default_rng(0), slice(None, None, -1 if reverse else 1)
    matrices, terms = rng.normal(size=(count, size, size)) / size, rng.normal(size=(count, size))
    exact = [rng.normal(size=size)]
    for matrix, term in zip(matrices[order], terms[order], strict=True):
        exact.append(matrix @ exact[-1] + term)
    last, earlier = way(lambda *a: recurrence.sweep(*a, reverse))(matrices, terms, exact[0])
    np.testing.assert_allclose([*earlier[order], last], exact, atol=1e-12)


@pytest.mark.parametrize("apart", range(SIDE))
def test_a_border_leaves_room_for_tiles_however_it_lies_across_them(apart):
    bordered = sparse.lil_array(sparse.eye_array(2010))
    bordered[:10], bordered[:, :10] = 1, 1
    pattern = sparse.block_diag([bordered, sparse.eye_array(SIDE + apart)])
    assert Sparse(sparse.csr_array(pattern != 0)).tiles is not None


def test_a_dense_row_costs_one_colour():
    assert Sparse(sparse.csr_array(arrow(500, 3) != 0)).products == 3 + 3


def test_the_plan_of_a_long_chain_is_shallow_and_lean():
    plan = Sparse(sparse.csr_array(band(50_000, 6) != 0)).schedule
    assert plan.heights.max() <= 2 * np.log2(50_000)
    assert plan.stored <= 80 * 50_000


@pytest.mark.parametrize("width", [0, 1, 3])
def test_a_band_is_read_off_and_solved(width):
    matrix, b = positive_definite(band(30, width))
    inverse, shift, *_ = invert(banded(lambda p: matrix @ p, jnp.asarray(b), width), 0 * b[0], 1.0)
    assert shift == 0
    np.testing.assert_allclose(inverse(b), np.linalg.solve(matrix, b), atol=1e-11)


@pytest.mark.parametrize(("n", "width"), [(1, 1), (8, 1), (31, 2), (100, 3)])
def test_cyclic_reduction(n, width):
    matrix, b = positive_definite(band(n, width))
    rows = np.stack([np.r_[np.zeros(k), np.diag(matrix, -k)] for k in range(width, -1, -1)], 1)
    factors, positive = cyclic.factor(rows)
    assert positive
    np.testing.assert_allclose(cyclic.solve(factors, b), np.linalg.solve(matrix, b), atol=1e-11)
    rows[:, -1] -= 1.001 * np.linalg.eigvalsh(matrix)[0]
    assert not cyclic.factor(rows)[1]


def test_an_indefinite_matrix_is_shifted_until_it_is_positive():
    matrix, b = np.array([[1.0, 3.0], [3.0, 1.0]]), jnp.ones(2)
    entries = dense.entries(lambda p: matrix @ p, b, 2)
    inverse, shift, *_ = invert(dense.dense(entries), 0 * b[0], 1e-3 * b[0])
    assert shift > 2
    np.testing.assert_allclose(inverse(b), np.linalg.solve(matrix + shift * np.eye(2), b))


@pytest.mark.parametrize("shape", [(7, 20_001), (131, 1700)])
def test_a_weighted_gram_matrix(shape):
    rng = np.random.default_rng(0)
    a, weights = rng.normal(size=shape), rng.random(shape[1])
    gram = jax.jit(lambda a: dense.gram(a, weights))(a)
    np.testing.assert_allclose(gram, a * weights @ a.T, atol=1e-9)


@pytest.mark.parametrize(("count", "columns"), [(3, 50), (9, 50), (9, 2501)])
def test_many_gram_matrices(count, columns):
    rng = np.random.default_rng(0)
    a, weights = rng.normal(size=(20, columns)), rng.normal(size=(count, columns))
    exact = np.einsum("ik,wk,jk->wij", a, weights, a)
    np.testing.assert_allclose(jax.jit(dense.grams)(a, weights), exact, atol=1e-10)


@pytest.mark.parametrize(
    ("width", "scale", "free", "rtol"),
    [(2, 1.0, 1.0, 1e-8), (0, 0.01, 1.0, 1e-7), (0, 100.0, 1.0, 1e-3), (0, 1e7, 1e-8, 1e-3)],
    ids=["band", "float64", "float32", "few columns"],
)
def test_woodbury(width, scale, free, rtol):
    """The last two are approximations, which conjugate gradients then refine."""
    rng, (base, b) = np.random.default_rng(1), positive_definite(band(300, width))
    base = scale * (base + np.eye(300))
    base[:5, :5] *= free
    c, root = rng.normal(size=(12, 300)), rng.normal(size=(12, 9))

    @jax.jit
    def run(b):
        s = banded(lambda p: base @ p, b, width)
        return solved(
            woodbury(s, not width, Rows.of(jnp.asarray(c)), root @ root.T, lambda a: a), b
        )

    (x, positive), exact = run(b), np.linalg.solve(base + c.T @ root @ root.T @ c, b)
    assert positive
    assert np.linalg.norm(x - exact) <= rtol * np.linalg.norm(exact)
