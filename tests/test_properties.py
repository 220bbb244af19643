"""Random convex programs, composed from every rule, in JAX and in CVXPY side by side."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns.kinks import Model, analyse
from tests.helpers import assert_certified, error

SIZE, ROWS = 5, 6

# Convex functions of a vector.
LOSSES = [
    (lambda r: jnp.abs(r).sum(), cp.norm1),
    (lambda r: jnp.where(r > 0, r, 0).sum(), lambda r: cp.sum(cp.pos(r))),
    (lambda r: jnp.abs(r).max(), cp.norm_inf),
    (lambda r: -r.min(), lambda r: -cp.min(r)),
    (jnp.linalg.norm, cp.norm),
    (lambda r: jnp.linalg.norm(jax.nn.relu(r)), lambda r: cp.norm(cp.pos(r))),
    (lambda r: jax.lax.top_k(r, 3)[0].sum(), lambda r: cp.sum_largest(r, 3)),
    (lambda r: jnp.sort(r) @ jnp.arange(ROWS), lambda r: cp.dotsort(r, np.arange(ROWS))),
    (lambda r: jax.lax.cummax(r).sum(), lambda r: cp.sum(cp.cummax(r))),
    (
        lambda r: jnp.linalg.norm(r.reshape(2, 3), "nuc"),
        lambda r: cp.normNuc(cp.reshape(r, (2, 3), "C")),
    ),
    (
        lambda r: jnp.where(jnp.abs(r) < 1, r * r, 2 * jnp.abs(r) - 1).sum(),
        lambda r: cp.sum(cp.huber(r)),
    ),
    (jax.nn.logsumexp, cp.log_sum_exp),
]
# Convex, nondecreasing functions of two values.
JOINS = [
    (jnp.add, lambda p, q: p + q),
    (jnp.maximum, cp.maximum),
    (lambda p, q: jax.nn.relu(p - 1) + q, lambda p, q: cp.pos(p - 1) + q),
    (lambda p, q: jax.nn.relu(p) ** 2 / 9 + q, lambda p, q: cp.pos(p) ** 2 / 9 + q),
    (jnp.logaddexp, lambda p, q: cp.log_sum_exp(cp.hstack([p, q]))),
]


def compose(seed):
    """A program of (x, a, b), for side 0 (JAX) or 1 (CVXPY). Four seeds in a row use every loss."""
    losses = [
        LOSSES[i] for i in np.random.default_rng(seed // 4).permutation(12).reshape(4, 3)[seed % 4]
    ]
    first, second = (JOINS[i] for i in np.random.default_rng(seed).integers(len(JOINS), size=2))

    def program(x, a, b, side=0):
        p, q, r = (loss[side](a[i] @ x + b[i]) for i, loss in enumerate(losses))
        return second[side](first[side](p, q), r) + (jnp.sum, cp.sum)[side](x**2) / 10

    return program


@pytest.mark.parametrize("seed", range(4))
def test_random_convex_programs(seed):
    program, rng = compose(seed), np.random.default_rng(seed)
    for trial in range(8):
        a, b = rng.normal(size=(3, ROWS, SIZE)), rng.normal(size=(3, ROWS))
        f, x0 = (lambda x, a=a, b=b: program(x, a, b)), rng.normal(size=SIZE) * (trial % 3)
        x = cp.Variable(SIZE)
        cp.Problem(cp.Minimize(program(x, a, b, side=1))).solve(cp.CLARABEL)
        result = jaxns.solve(program, x0, args=(a, b), max_steps=1 if trial == 0 else 500)
        assert result.success or trial == 0
        assert not result.success or error(result.fun, float(f(x.value))) < 1e-8
        if trial < 2:
            assert_certified(f, result, also=[x.value])

    form, numbers = analyse(program, jax.ShapeDtypeStruct((SIZE,), float), a, b)
    values = jax.jit(jax.vmap(lambda x: (f(x), Model.of(form, numbers).value(x))))(
        3 * rng.normal(size=(50, SIZE))
    )
    np.testing.assert_allclose(*values, rtol=1e-12)
    assert not form.has_unmodelled_kink


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_change_of_scale_or_origin_brings_a_false_success(seed):
    program, rng = compose(seed), np.random.default_rng(seed)
    f = lambda z, a, b, matrix, origin: program(matrix @ z - origin, a, b)
    successes = 0
    for trial in range(30):
        if trial % 6 == 0:
            a, b = rng.normal(size=(3, ROWS, SIZE)), rng.normal(size=(3, ROWS))
            x = cp.Variable(SIZE)
            cp.Problem(cp.Minimize(program(x, a, b, side=1))).solve(cp.CLARABEL)
            least = float(program(x.value, a, b))
        matrix = np.eye(SIZE)
        matrix[0, 1:] = rng.normal(size=SIZE - 1) * 10 ** rng.uniform(0, 6) * (trial % 2)
        matrix *= 10 ** rng.uniform(-14, 12, SIZE)
        origin = rng.normal(size=SIZE) * 10 ** rng.uniform(0, 6) * (trial % 3 == 0)
        result = jaxns.solve(f, np.zeros(SIZE), args=(a, b, matrix, origin))
        assert not result.success or error(result.fun, least) < 1e-8
        successes += result.success
    assert successes >= 20


@pytest.mark.slow
def test_every_direction_of_a_real_run_meets_lemma_1():
    program, rng = compose(0), np.random.default_rng(0)
    for _ in range(3):
        args = rng.normal(size=(3, ROWS, SIZE)), rng.normal(size=(3, ROWS))
        result = jaxns.solve(
            program, 9 * rng.normal(size=SIZE), args=args, lam=1.0, history="x", max_steps=12
        )
        xs = np.asarray(result.history.x[: result.nit + 1])
        assert len(xs) > 8
        for x, s in zip(xs[:-1], np.diff(xs, axis=0), strict=True):
            g = np.asarray(jaxns.prox(program, x, args=args).grad)
            # s = αd for a power α of 0.6, and one such α must satisfy both bounds.
            ds = s / 0.6 ** np.arange(30)[:, None]
            assert np.any(
                (ds @ g <= -0.999 * g @ g) & (np.linalg.norm(ds, axis=1) <= 5 * np.linalg.norm(g))
            )
