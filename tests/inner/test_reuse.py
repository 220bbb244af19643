"""Old factors serve while the matrix hardly changes, and never spoil a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxns
from jaxns.inner import linear, reuse, routes
from jaxns.linalg import dense
from jaxns.linalg.krylov import conjugate_gradients
from jaxns.linalg.matrix import invert

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(40, 60)), jnp.asarray(RNG.normal(size=40))
ROUTE = routes.Route("dense", reuse=6)


@jax.jit
def step(kept, weights):
    matrix = A * weights @ A.T

    def use(factors):
        x, steps, residual, _ = conjugate_gradients(matrix.dot, B, factors.inverse, 1e-7, 6)
        return x, steps, jnp.linalg.norm(residual) <= 1e-7 * jnp.linalg.norm(B)

    factorise = lambda: invert(dense.dense(matrix), 0 * B[0], 1.0, True)
    x, _, kept = reuse.solved(kept, factorise, use, B)
    return kept, jnp.linalg.norm(matrix @ x - B)


def reused(weights, kept=None):
    """Whether each step kept the factors that it was given."""
    kept, found = kept or reuse.Kept.none(ROUTE, B), []
    for own in weights:
        kept, residual = step(kept, own)
        assert residual < 1e-6
        found.append(int(kept.factors.is_old))
    return found


def test_factors_are_kept_through_slight_changes_and_a_few_large_ones():
    ones = np.ones(60)
    slightly, few = ones + 0.02 * np.cos(np.arange(60)), np.r_[100, 0.01, ones[2:]]
    assert reused([ones, slightly, few]) == [0, 1, 1]


def test_each_miss_doubles_the_wait():
    one, two, three = np.exp(3 * np.random.default_rng(1).normal(size=(3, 60)))
    assert reused([one, two, two, two]) == [0, 0, 0, 1]
    assert reused([one, two, two, three, three, three, three]) == [0, 0, 0, 0, 0, 0, 1]


def test_a_step_that_checks_a_claim_gets_fresh_factors():
    kept = step(reuse.Kept.none(ROUTE, B), np.ones(60))[0]
    memory = linear.Memory(0 * B[0], jnp.int32(0), jnp.int32(9), kept)
    for far in (False, True):
        new = memory.forgotten(jnp.asarray(far))
        assert reused([np.ones(60)], new.kept) == [not far]
        assert (new.untested == 0) == far


@pytest.mark.parametrize("garbage", [0.0, 1e200, np.nan])
def test_factors_of_another_layout_are_replaced(garbage):
    """A solve that changes over from interpreting has such."""
    kept = step(reuse.Kept.none(ROUTE, B), np.ones(60))[0]
    factors = kept.factors._replace(
        inverse=jax.tree.map(lambda a: garbage * a, kept.factors.inverse)
    )
    assert reused([np.ones(60)], kept._replace(factors=factors)) == [0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_ranking_takes_fewer_factorisations_than_steps(dtype, monkeypatch):
    rng, n, pairs = np.random.default_rng(0), 1000, 8000
    i = rng.integers(n, size=pairs)
    j, skill = (i + rng.integers(1, n, size=pairs)) % n, rng.normal(size=n)
    b, eye = skill[i] - skill[j] + rng.standard_t(2, pairs), sparse.eye_array(n, format="csr")
    dual = optimize.linprog(
        -b, A_eq=(eye[i] - eye[j]).T, b_eq=np.zeros(n), bounds=(-1, 1), method="highs-ipm"
    )
    old, solved = [], reuse.solved

    def recorded(*arguments):
        found = solved(*arguments)
        jax.debug.callback(old.append, found[2].factors.is_old)
        return found

    monkeypatch.setattr(reuse, "solved", recorded)
    monkeypatch.setattr(routes, "_FEWEST_IF_REUSED", 4)  # It would take 3,000 players otherwise.
    f = lambda x: jnp.abs(x[i] - x[j] - b.astype(dtype)).sum()
    result = jaxns.solve(f, np.zeros(n, dtype), jit=False)
    assert result.success
    assert 0 < sum(old) < len(old)
    np.testing.assert_allclose(result.fun, -dual.fun, rtol=1e-4 if dtype == np.float32 else 1e-8)
