"""What is read from a program, against the Hessian that JAX computes from the function itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from jax.scipy.signal import convolve2d
from scipy import sparse

import jaxns
from jaxns.kinks import Model, analyse

N, RNG = 144, np.random.default_rng(0)
X = RNG.normal(size=N)
FROM, TO = RNG.integers(N, size=(2, 200))
SPARSE = sparse.random_array((100, N), density=0.03, random_state=0, format="csr")
WIDE, TALL, BLOCK = RNG.normal(size=(30, N)), RNG.normal(size=(200, 3)), RNG.normal(size=(4, 4))


def form_of(f, *data):
    return analyse(f, jax.ShapeDtypeStruct((N,), float), *data)[0]


def image(x):
    return x.reshape(12, 12)


def bend(a):
    return jnp.sum(jnp.exp(a / 9))


LINEAR = {
    "differences": lambda x: jnp.diff(x, 2),
    "image": lambda x: jnp.diff(image(x), axis=0, append=image(x)[-1:]),
    "volume": lambda x: jnp.diff(x.reshape(4, 6, 6).transpose(2, 0, 1)[::-1, :, ::2], axis=1),
    "roll": lambda x: x - jnp.roll(x, 5),
    "pad": lambda x: jnp.pad(x[3:], (0, 3)) + jnp.pad(x[:-2], (2, 0), "edge"),
    "split": lambda x: jnp.subtract(*jnp.split(x, 2)),
    "tile": lambda x: x + jnp.tile(x[:12], 12) + jnp.repeat(x[-12:], 12),
    "indices": lambda x: x[FROM] - x[TO - N],
    "rows by index": lambda x: x.reshape(-1, 2)[FROM // 2] - jnp.take(x.reshape(-1, 2), TO // 2, 0),
    "indices that fill": lambda x: x[TO] + x.at[2 * FROM].get(mode="fill", fill_value=0),
    "computed indices": lambda x: x - x[(7 * jnp.arange(N)) % N],
    "set": lambda x: x.at[:50].set(x[50:100] - x[:50]),
    "add": lambda x: x.at[FROM].add(x[TO]),
    "segment_sum": lambda x: jax.ops.segment_sum(x, FROM[:N] // 2, 60),
    "dynamic slices": lambda x: (
        x + lax.dynamic_update_slice(x, lax.dynamic_slice(x, [9], [50]), [3])
    ),
    "blocks": lambda x: x.reshape(-1, 4)[1:] - x.reshape(-1, 4)[:-1] @ BLOCK,
    "einsum": lambda x: jnp.einsum("ij,tjk->kti", BLOCK, x.reshape(-1, 4, 3)),
    "dense columns": lambda x: TALL @ x[:3] + x[FROM],
    "convolve": lambda x: jnp.convolve(x, BLOCK[0], "same"),
    "convolve2d": lambda x: convolve2d(image(x), BLOCK[:2, :3], "valid"),
    "windows": lambda x: lax.reduce_window(x, 0.0, lax.add, (5,), (2,), "SAME"),
    "BCOO": lambda x: BCOO_ @ x,
    "BCOO transposed": lambda x: BCOO_.T @ x[:100] + x[44:] @ BCOO_,
    "BCOO by a matrix": lambda x: SMALL_BCOO @ x.reshape(-1, 3),
    "BCSR": lambda x: BCSR_ @ x,
    "bilinear": lambda x: jnp.einsum("ij,ij->i", x[:72].reshape(-1, 3), x[72:].reshape(-1, 3)),
}
BCOO_, BCSR_ = BCOO.from_scipy_sparse(SPARSE), BCSR.from_scipy_sparse(SPARSE)
SMALL_BCOO = BCOO.from_scipy_sparse(SPARSE[:, :48])


@pytest.mark.parametrize("name", LINEAR)
def test_the_pattern_is_that_of_the_hessian(name):
    f = lambda x: bend(LINEAR[name](x))
    form, numbers = analyse(f, jax.ShapeDtypeStruct((N,), float))
    theirs, ours = jax.jit(
        lambda x: [jax.hessian(g)(x) for g in (f, Model.of(form, numbers).value)]
    )(X)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    structure = form.structures[0]
    assert (structure.rank, structure.rows) == (0, ())
    np.testing.assert_array_equal(
        structure.pattern.toarray(), (theirs != 0) | np.eye(N, dtype=bool)
    )


@pytest.mark.parametrize(
    ("f", "width", "rank"),
    [
        (lambda x: jnp.abs(x).sum() + x @ x, 0, 0),
        (lambda x: jnp.abs(jnp.diff(x, 2)).sum(), 2, 0),
        (lambda x: jax.nn.softplus(jnp.diff(x)).sum(), 1, 0),
        (lambda x: jnp.linalg.norm(x.reshape(-1, 4), axis=1).sum(), 3, 0),
        (lambda x: jnp.linalg.norm(x - 1) + jnp.abs(x.sum()), 0, 2),
        (lambda x: jnp.abs(x - x.mean()).sum(), 0, 1),
        (jaxns.problems.get("chained_cb3_2").f, 1, 3),
    ],
)
def test_a_band_beside_a_part_of_low_rank(f, width, rank):
    structure = form_of(f).structures[0]
    assert (structure.bandwidth, structure.rank) == (width, rank)


def test_dense_rows_are_set_aside_with_their_intercept():
    form = form_of(lambda x: bend(WIDE[:, 1:] @ x[1:] + x[0]) + jnp.abs(jnp.diff(x)).sum())
    structure = form.structures[-1]
    assert (form.count(structure.rows), structure.bandwidth, structure.rank) == (30, 1, 0)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.linalg.slogdet(1 + jnp.diag(x))[1],
        lambda x: bend(jnp.cumsum(x)),
        lambda x: bend(x[jnp.argsort(X)] - x),
        jaxns.problems.get("mxhilb").f,
    ],
    ids=["matrix function", "cumsum", "indices from floats", "FFT"],
)
def test_no_sparsity_is_claimed_through_what_is_not_understood(f):
    assert all(structure.pattern.nnz == N**2 for structure in form_of(f).structures)


KEY = jax.random.key(0)
ODD = {
    "empty": lambda x: jnp.r_[x[:0] ** 2, x[np.zeros(0, int)], x[:0] @ np.ones((0, 3)), x],
    "indices from a key": lambda x: x - x[jax.random.permutation(KEY, N)],
    "indices from x": lambda x: x[jnp.argsort(x)] * x,
    "bfloat16": lambda x: jnp.pad(x.astype(jnp.bfloat16), 1).astype(float),
    "complex": lambda x: jnp.pad(x[1:] + 1j * x[:-1], 1).real,
    "cropped": lambda x: lax.pad(x, 0.0, [(-2, 3, 1)]),
    "cropped windows": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (1,), [(-1, 0)]),
    "scalar pad": lambda x: lax.pad(x[1:], x[0], [(1, 1, 0)]),
    "kernel": lambda x: jnp.convolve(X, x[:5]) + jnp.convolve(x, x[5:10]),
    "channels": lambda x: lax.conv(x.reshape(2, 4, 18), BLOCK.reshape(2, 4, 2), (2,), "SAME"),
    "products": lambda x: x.reshape(-1, 3).prod(1) + jnp.outer(x[:6], x[6:14]).ravel(),
    "scaled at": lambda x: x.at[np.arange(9)].mul(x[9:18], unique_indices=True),
    "unstack": lambda x: jnp.unstack(x.reshape(3, -1))[2] * jnp.unstack(x.reshape(3, -1))[0],
    "diagonals": lambda x: jnp.diag(image(x)) @ jnp.tril(image(x)) + jnp.trace(image(x)),
    "batched gather": lambda x: jnp.take_along_axis(image(x), FROM[:24].reshape(12, 2) % 12, 1),
    "scan": lambda x: lax.scan(lambda c, v: (c + v, c * v), 0.0, x)[1],
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.flip, x),
    "solve": lambda x: jnp.linalg.solve(image(x) + 9 * jnp.eye(12), x[:12]),
    "sparse data": lambda x: BCOO((x[:50], BCOO_.indices[:50]), shape=SPARSE.shape) @ X,
}


@pytest.mark.parametrize("name", ODD)
def test_the_pattern_covers_the_hessian_of_odd_programs(name):
    f = lambda x: bend(ODD[name](x))
    hessian = jax.jit(jax.hessian(f))(X)
    for structure in form_of(f).structures:
        if not structure.rows:
            outside = np.where(structure.pattern.toarray(), 0, hessian)
            assert structure.rank or not outside.any()


def test_only_indices_that_shape_the_hessian_make_a_new_form():
    f = lambda x, i, j: bend(x[i]) + x[j].sum()
    assert form_of(f, FROM, TO) is form_of(f, FROM.copy(), FROM)
    assert form_of(f, FROM, TO) != form_of(f, TO, TO)


def test_a_new_constant_beside_a_sparse_matrix_makes_no_new_form():
    assert form_of(lambda x: bend(BCOO_ @ x - 2.0)) is form_of(lambda x: bend(BCOO_ @ x - 3.0))


def test_the_diagonal_of_a_product():
    form, numbers = analyse(lambda x: bend(2 * X[:100] - 3 * (BCOO_ @ x)), X)
    (position,), g = form.last_affine, RNG.random(100)
    diagonal = Model.of(form, numbers).diagonal(jnp.asarray(X), {position: jnp.asarray(g)})
    np.testing.assert_allclose(diagonal, g @ (SPARSE.toarray() / 3) ** 2)


def running_cost(dynamics, x):
    step = lambda carry, u: ((dynamics(carry[0], u), carry[1] + carry[0] ** 2 + jnp.abs(u)), None)
    return jax.lax.scan(step, (0.0, 0.0), x)[0][1]


@pytest.mark.parametrize(
    ("f", "convex"),
    [
        (lambda x: jnp.maximum(jnp.abs(x) - 1, 0).sum() - jnp.log(x).sum(), True),
        (lambda x: jax.nn.logsumexp(WIDE @ x) + jnp.linalg.norm(x) - x.min(), True),
        (jaxns.problems.get("chained_cb3_1").f, True),
        (lambda x: x @ x - 2 * jnp.abs(x).sum(), False),
        (lambda x: jnp.log1p(jnp.abs(x)).sum(), False),
        (lambda x: jnp.abs(jnp.exp(x) - 2).sum(), False),
        (lambda x: jnp.sum((image(x) @ image(x).T - 1) ** 2), False),
        (jaxns.problems.get("chained_crescent_2").f, False),
        (lambda x: running_cost(lambda s, u: s - u, x), True),
        (lambda x: running_cost(lambda s, u: jnp.sin(s) - u, x), False),
    ],
)
def test_the_guess_at_convexity(f, convex):
    assert form_of(f).looks_convex == convex


@pytest.mark.parametrize(
    "f, concave",
    [
        (lambda x: 2 * jnp.abs(x).sum() / 3 - x.sum(), False),
        (lambda x: -(-jnp.maximum(x, 0)[::2]).sum() - jnp.minimum(x[0], x[1]), False),
        (lambda x: jnp.abs(x).sum() - 2 * jnp.abs(x[0] - 1), True),
        (lambda x: jnp.abs(x).sum() / -3, True),
        (lambda x: jnp.abs(x) @ X, True),
        (lambda x: jnp.abs(jnp.abs(x) - 1).sum(), True),
        (lambda x: jnp.abs(x[0]) * x[1], True),
    ],
)
def test_only_weights_that_are_spelled_out_prove_that_no_kink_is_concave(f, concave):
    assert form_of(f).may_be_concave == concave
