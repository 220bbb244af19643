"""Entries that a kink pins come back exactly on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxns
from tests.helpers import assert_certified, soft

slow = pytest.mark.slow


def lasso(x, a, b, weight):
    return jnp.mean((a @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()


def data(rows, columns):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(rows, columns))
    return a, a[:, :7] @ rng.normal(size=7) + 0.3 * rng.normal(size=rows)


@pytest.mark.parametrize(
    ("shape", "algo"),
    [
        ((100, 400), "scg_mbfgs"),
        pytest.param((100, 3000), "scg_mbfgs", marks=slow),
        pytest.param((60, 40), "lipschitz_tr", marks=slow),
    ],
)
def test_a_lasso_has_the_support_that_scikit_learn_finds(shape, algo):
    a, b = data(*shape)
    for weight in (0.02, 0.05, 0.1, 0.2, 0.5, 5.0):
        result = jaxns.solve(lasso, np.zeros(shape[1]), algo, args=(a, b, weight))
        theirs = Lasso(weight, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(a, b).coef_
        assert result.success
        np.testing.assert_array_equal(result.x != 0, theirs != 0)
    assert_certified(lambda x: lasso(x, a, b, weight), result)


@slow
def test_float32():
    y = np.linspace(-2, 2, 50, dtype="f")
    with jax.enable_x64(False):
        result = jaxns.solve(lambda x: jnp.sum((x - y) ** 2) / 2 + jnp.abs(x).sum(), y)
    np.testing.assert_array_equal(result.x != 0, np.abs(y) > 1)


@slow
def test_groups_hinges_and_kinks_away_from_zero():
    rng = np.random.default_rng(0)
    y, held, groups = rng.normal(size=12), rng.normal(size=12), rng.permutation(12).reshape(4, 3)

    def f(p):
        kinks = 1.2 * jnp.linalg.norm(p["group"][groups], axis=1).sum()
        kinks += jnp.abs(p["held"] - held).sum() + jax.nn.relu(3 * p["hinge"]).sum() / 3
        return kinks + sum(jnp.sum((x - y) ** 2) for x in p.values()) / 2

    result = jaxns.solve(f, dict.fromkeys(("group", "held", "hinge"), y))
    dropped = np.linalg.norm(y[groups], axis=1) < 1.2
    assert 0 < dropped.sum() < 4
    np.testing.assert_array_equal(result.x["group"][groups] == 0, np.tile(dropped, (3, 1)).T)
    np.testing.assert_array_equal(result.x["held"] == held, soft(y - held, 1) == 0)
    np.testing.assert_array_equal(result.x["hinge"] == 0, (y > 0) & (y < 1))
    assert float(result.fun) == pytest.approx(float(f(result.x)), rel=1e-15)


@slow
def test_under_constraints():
    a, _ = data(40, 120)
    x = np.r_[1.0, -2, 0.5, np.zeros(117)]
    fit = jaxns.Constraint(lambda z: a @ z, a @ x, a @ x)
    result = jaxns.solve(lambda z: jnp.abs(z).sum(), 0 * x, constraints=fit)
    np.testing.assert_array_equal(result.x != 0, x != 0)
    assert result.violation < 1e-10
