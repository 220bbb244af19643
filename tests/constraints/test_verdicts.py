"""A status is proved on the user's own functions, or it is not given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Constraint, Status

slow = pytest.mark.slow


def test_a_ray_of_infeasible_points_is_not_unbounded():
    rules = [Constraint(lambda x: x[0] * x[1], upper=1), Constraint(lambda x: x[0], lower=0.5)]
    result = jaxns.solve(lambda x: -x[1], [1, 0.5], bounds=(0, None), constraints=rules)
    assert result.success and result.fun == pytest.approx(-2)


@slow
def test_a_feasible_set_that_begins_far_away():
    rules = [Constraint(lambda x: x[1:] - 3 * x[:-1], lower=0), Constraint(lambda x: x[0], lower=1)]
    result = jaxns.solve(lambda x: x[-1], np.zeros(30), constraints=rules)
    assert result.status in (Status.CONVERGED, Status.STALLED)
    assert result.fun == pytest.approx(3.0**29, rel=1e-6)


@slow
@pytest.mark.parametrize(("dtype", "angle"), [("f8", 1e-9), ("f8", 1e-11), ("f4", 1e-4)])
def test_rows_that_are_all_but_parallel(dtype, angle):
    a = np.array([[1, -1], [-1, 1 + angle]], dtype)
    with jax.enable_x64(dtype == "f8"):
        solve = lambda f, upper: jaxns.solve(
            f, np.zeros(2, dtype), constraints=Constraint(lambda x: a @ x, upper=upper)
        )
        far, wedge = solve(lambda x: abs(x).sum(), [-1, 0]), solve(lambda x: -x[0], [0, 1])
    assert far.status != Status.INFEASIBLE and wedge.status != Status.UNBOUNDED


@pytest.mark.parametrize("dtype", ["f4", pytest.param("f8", marks=slow)])
def test_a_small_coefficient_is_not_lost_beside_the_others(dtype):
    s = np.array([[1, -2, 0, -1], [0, 1, -1, 0], [0, 0, 1, -1e-5]], dtype)
    bounds = np.array([0.0, 0, -1000, 0]), np.array([10.0, 0, 1000, 1000])
    with jax.enable_x64(dtype == "f8"):
        balance = Constraint(lambda v: s @ v, 0, 0)
        result = jaxns.solve(
            lambda v: -v[3], np.zeros(4, dtype), bounds=bounds, constraints=balance
        )
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-7)


@slow
@pytest.mark.parametrize(
    "entropy", [lambda p: p * jnp.log(p), lambda p: jax.scipy.special.xlogy(p, p)]
)
def test_a_function_that_is_not_finite_on_its_bounds(entropy):
    t = np.linspace(0, 10, 41)
    moments = Constraint(lambda p: t ** np.arange(3)[:, None] @ p, [1, 2, 4.05], [1, 2, 4.05])
    f = lambda p: entropy(p).sum()
    result = jaxns.solve(f, np.full(41, 1 / 41), bounds=(0, 1), constraints=moments)
    assert result.success and result.fun == pytest.approx(-1.3073670, abs=1e-7)


@slow
def test_moments_that_no_distribution_has_although_f_is_nan_on_the_bounds():
    t = np.linspace(0, 10, 41)
    moments = Constraint(lambda p: t ** np.arange(3)[:, None] @ p, [1, 2, 3.9], [1, 2, 3.9])
    f = lambda p: p @ jnp.log(p)
    result = jaxns.solve(f, np.full(41, 1 / 41), bounds=(0, 1), constraints=moments)
    assert result.status == Status.INFEASIBLE


@slow
def test_totals_that_differ_by_the_rounding_of_float32():
    cost, supply = np.random.default_rng(0).random((5, 4)), np.full(5, 0.2, "f4").astype(float)
    rules = {
        "supply": Constraint(lambda p: p.sum(1), supply, supply),
        "demand": Constraint(lambda p: p.sum(0), 0.25, 0.25),
    }
    result = jaxns.solve(lambda p: (cost * p).sum(), 0 * cost, bounds=(0, None), constraints=rules)
    assert result.status == Status.INFEASIBLE
    assert "`constraints['demand']` and `constraints['supply']`" in result.message


def test_the_rows_and_bounds_of_a_conflict_are_named():
    lower, a = np.array([-9, 3, -9]), np.array([[1.0, 0, 0, 1], [1, 0, -1, 0], [0, 1, 0, 0]])
    rules = {"least": Constraint(lambda x: a @ x, lower)}
    result = jaxns.solve(lambda x: x @ x, np.zeros(4), bounds=(-1, 1), constraints=rules)
    assert result.status == Status.INFEASIBLE
    assert result.message.endswith(
        "`constraints['least']` at 1; the lower bound on `x` at 2; the upper bound on `x` at 0."
    )
    np.testing.assert_allclose(result.multipliers["least"], [0, -1, 0])
    np.testing.assert_allclose(result.bounds_multipliers, [1, 0, -1, 0])
    np.testing.assert_allclose(result.violations["least"], [0, 1, 0], atol=1e-8)
    assert result.violation == result.violations["least"].max()


@pytest.mark.parametrize("algo", ["scg_mbfgs", pytest.param("lipschitz_tr", marks=slow)])
def test_the_multipliers_of_bounds_balance_the_gradient(algo):
    y = {"a": np.array([3.0, 0.5]), "b": np.array(-2.0)}
    f = lambda x: jnp.sum((x["a"] - y["a"]) ** 2) + jnp.abs(x["b"] - y["b"])
    result = jaxns.solve(f, jax.tree.map(np.zeros_like, y), algo, bounds=(-1, 1))
    np.testing.assert_allclose(result.bounds_multipliers["a"], [4, 0], atol=1e-6)
    assert result.bounds_multipliers["a"][1] == 0 and result.violations is None
    assert result.bounds_multipliers["b"] == pytest.approx(-1)
    assert jaxns.solve(f, y, max_steps=0).bounds_multipliers is None


@slow
def test_a_point_far_down_a_ray_keeps_the_rows_that_the_ray_leaves_alone():
    rules = [Constraint(lambda x: x[1] + x[2], 1, 1), Constraint(lambda x: x[0] - x[3], 0, 0)]
    result = jaxns.solve(lambda x: x[1] ** 2 - x[0], np.zeros(4), constraints=rules)
    assert result.status == Status.UNBOUNDED and result.fun < -1e19
    assert result.x[1] + result.x[2] == pytest.approx(1, abs=1e-8)
