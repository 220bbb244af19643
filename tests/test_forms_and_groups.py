"""Roots of quadratic forms, and norms and maxima over uneven groups, against plainer spellings."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from tests.helpers import error

RNG = np.random.default_rng(0)
FULL, THIN, Y = RNG.normal(size=(9, 6)), RNG.normal(size=(2, 6)), RNG.normal(size=6)
both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def risk(w, cov, weight):
    return weight * jnp.sqrt(w @ cov @ w) + jnp.sum((w - Y) ** 2)


def conic_risk(factor, weight):
    w = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(weight * cp.norm2(factor @ w) + cp.sum_squares(w - Y)))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)


FORMS = {
    "plain": lambda w, cov: jnp.sqrt(w @ cov @ w),
    "power": lambda w, cov: jnp.dot(w, cov @ w) ** 0.5,
    "scaled": lambda w, cov: jnp.sqrt(4 * w @ cov @ w) / 2,
    "einsum": lambda w, cov: jnp.sqrt(jnp.einsum("i,ij,j", w, cov, w)),
    "sum": lambda w, cov: jnp.sqrt(jnp.sum(w * (cov @ w))),
    "triangle": lambda w, cov: jnp.sqrt(w @ (jnp.triu(cov) + jnp.triu(cov, 1)) @ w),
    "rows": lambda w, cov: jnp.sqrt(((v := jnp.stack([w, -w])) @ cov * v).sum(1)).mean(),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_spelling_of_a_form_is_a_kink(name):
    f = lambda w: 5 * FORMS[name](w, THIN.T @ THIN) + jnp.sum((w - Y) ** 2)
    report = jaxns.explain(f, np.ones(6))
    assert (len(report.kinks), report.fallbacks) == (1, [])
    result = jaxns.solve(f, np.ones(6))
    assert result.success
    assert abs(error(result.fun, conic_risk(THIN, 5))) < 1e-8


@both_precisions
@pytest.mark.parametrize("factor", [FULL, THIN], ids=["regular", "singular"])
@pytest.mark.parametrize("weight", [0.1, 9.0], ids=["off the kink", "on it"])
def test_a_form_and_its_derivative(x64, factor, weight):
    """A norm has the same minimiser, and is known to have the right derivative."""

    def by_form(factor):
        result = jaxns.solve(risk, jnp.ones(6), args=(factor.T @ factor, weight))
        return result.fun + result.x @ Y, result

    def by_norm(factor):
        f = lambda w: weight * jnp.linalg.norm(factor @ w) + jnp.sum((w - Y) ** 2)
        return (result := jaxns.solve(f, jnp.ones(6))).fun + result.x @ Y

    expected = jax.grad(by_norm)(factor)
    with jax.enable_x64(x64):
        gradient, result = jax.grad(by_form, has_aux=True)(jnp.asarray(factor))
    assert result.success
    # On the kink, f itself is too high by the root of its rounding, and `bound` says so.
    x, minimum = np.asarray(result.x, float), conic_risk(factor, weight)
    true = weight * np.linalg.norm(factor @ x) + np.sum((x - Y) ** 2)
    assert abs(error(true, minimum)) < (1e-8 if x64 else 1e-4)
    assert abs(error(result.fun, minimum)) < (1e-8 if x64 else 1e-4) + result.bound / minimum
    share = 1e-6 if x64 else 1e-3
    np.testing.assert_allclose(gradient, expected, atol=share * (1 + np.linalg.norm(expected)))


def test_the_derivative_in_a_singular_matrix_that_gains_rank():
    cov = THIN.T @ THIN
    value = lambda cov: jaxns.solve(risk, jnp.ones(6), args=(cov, 0.1)).fun
    w = np.asarray(jaxns.solve(risk, jnp.ones(6), args=(cov, 0.1), tol=1e-13).x)
    expected = 0.1 * np.outer(w, w) / (2 * np.sqrt(w @ cov @ w))
    np.testing.assert_allclose(jax.grad(value)(cov), expected, atol=1e-6)


@pytest.mark.parametrize(
    "shift, exponent", [(0.0, 0.5), (0.0, 0.8), (0.05, 0.5)], ids=["root", "power", "indefinite"]
)
def test_the_data_decide_whether_it_is_a_norm(shift, exponent):
    f = lambda w, cov, p: 0.1 * (w @ cov @ w) ** p + jnp.sum((w - Y) ** 2)
    args = THIN.T @ THIN - shift * np.eye(6), exponent
    result = jaxns.solve(f, Y, args=args, tol=1e-12)
    assert result.success
    np.testing.assert_allclose(result.fun, f(result.x, *args), rtol=1e-13)
    assert np.linalg.norm(jax.grad(f)(result.x, *args)) < 1e-5
    slope = jax.grad(lambda p: jaxns.solve(f, Y, args=(args[0], p)).fun)(exponent)
    np.testing.assert_allclose(slope, jax.grad(f, 2)(result.x, *args), rtol=1e-5)


def test_a_gap_in_gathered_squares_is_not_squared_again():
    size = lambda x: jnp.sqrt((x**2).at[np.array([0, 9])].get(mode="fill", fill_value=4.0).sum())
    result = jaxns.solve(lambda x: size(x) + x[1] ** 2, np.ones(2))
    assert result.success
    assert abs(error(result.fun, 2.0)) < 1e-8


def grouped(size, count):
    """The last group is empty, and some values belong to none."""
    rng = np.random.default_rng(1)
    groups = np.r_[: count - 1, (count - 1) * rng.random(size - count + 1) ** 2].astype(int)
    groups[-2:] = -1, count
    return rng.permutation(groups), rng.normal(size=size)


@both_precisions
@pytest.mark.parametrize("size, count", [(30, 8), (1500, 300)])
def test_a_group_lasso_has_its_closed_form(x64, size, count):
    groups, y = grouped(size, count)

    def shrunk(y):
        def f(x):
            return 1.5 * jnp.sqrt(jax.ops.segment_sum(x**2, groups, count)).sum()

        return jaxns.solve(lambda x: f(x) + jnp.sum((x - y) ** 2) / 2, jnp.zeros(size))

    def closed_form(y):
        norms = jnp.sqrt((groups[:, None] == groups) @ y**2)
        return y * jnp.where((groups < 0) | (groups >= count), 1, jnp.maximum(1 - 1.5 / norms, 0))

    x, change = jax.jvp(closed_form, (y,), (np.ones(size),))
    with jax.enable_x64(x64):
        result, tangent = jax.jvp(shrunk, (jnp.asarray(y),), (jnp.ones(size),))
    share = 1e-6 if x64 else 1e-3
    assert result.success
    np.testing.assert_array_equal(np.asarray(result.x) == 0, x == 0)
    assert np.linalg.norm(np.asarray(tangent.x) - change) < share * np.linalg.norm(change)


@pytest.mark.parametrize("size, count", [(30, 8), (1500, 300)])
@pytest.mark.parametrize("how", ["max", "min", "at"])
def test_maxima_over_groups(how, size, count):
    groups, y = grouped(size, count)
    groups = np.abs(groups) % (count - 1)
    tops = {
        "max": lambda x: jax.ops.segment_max(x, groups, count)[:-1],
        "min": lambda x: -jax.ops.segment_min(-x, groups, count - 1),
        "at": lambda x: jnp.full(count - 1, -9.0).at[groups].max(x),
    }[how]
    f = lambda x: tops(x).sum() + jnp.sum((x - y) ** 2)
    assert not jaxns.explain(f, y).fallbacks
    x, top = cp.Variable(size), cp.Variable(count - 1)
    problem = cp.Problem(cp.Minimize(cp.sum(top) + cp.sum_squares(x - y)), [x <= top[groups]])
    result = jaxns.solve(f, np.zeros(size))
    assert result.success
    assert abs(error(result.fun, problem.solve(cp.CLARABEL))) < 2e-8


def test_traced_groups_and_the_derivative_of_their_maxima():
    y, groups = np.array([3.0, 2.9, 0.0, 1.0, -1.0]), np.array([[0, 0, 0, 1, 1], [1, 0, 1, 0, 0]])

    def lowered(y, groups):
        f = lambda x: jax.ops.segment_max(x, groups, 2).sum() + jnp.sum((x - y) ** 2) / 2
        return jaxns.solve(f, jnp.zeros(5)).x

    tied = np.eye(5)
    tied[:2, :2] = 0.5
    jacobians = jax.vmap(jax.jacfwd(lowered), (None, 0))(y, groups)
    np.testing.assert_allclose(jacobians, [tied, np.eye(5)], atol=1e-7)
