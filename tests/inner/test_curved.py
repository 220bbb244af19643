"""The primal-dual loop on models whose `f` or rows are curved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy import optimize, special

import jaxns
from jaxns import Constraint, Status
from jaxns.driver import polishing
from jaxns.inner import semismooth

slow = pytest.mark.slow
precisions = pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])
GRID = np.linspace(-3, 3, 41)
POWERS = GRID ** np.arange(3)[:, None]


def entropy(p):
    return -xlogy(p, p).sum()


def most_entropy(mean, variance):
    moments = jnp.array([1, mean, variance + mean**2])
    rows = Constraint(lambda p: POWERS @ p, moments, moments)
    return jaxns.solve(lambda p: -entropy(p), np.ones(41) / 41, bounds=(0, None), constraints=rows)


def test_a_softmax_is_exact_without_a_semismooth_step_or_a_polish(monkeypatch):
    monkeypatch.delattr(semismooth, "step")
    monkeypatch.delattr(polishing, "find_active_set")
    jax.clear_caches()

    def softmax(gains):
        f, total = lambda p: -gains @ p - entropy(p), Constraint(jnp.sum, 1, 1)
        return jaxns.solve(f, np.ones(5), bounds=(0, None), constraints=total).x

    direction = np.arange(5.0)
    for gains in np.array([[1.0, 0, -2, 3, 0.5], [40, 39, -20, 0, 41]]):
        found, right = (jax.jvp(f, (gains,), (direction,)) for f in (softmax, jax.nn.softmax))
        np.testing.assert_allclose(found, right, atol=1e-10, rtol=0)


@precisions
def test_moments_give_a_bell_curve_unless_their_variance_is_negative(x64):
    with jax.enable_x64(x64):
        for width in 1.0, 0.2:  # The tails of the second fall to 1e-67.
            p = special.softmax(-(((GRID - 0.5) / width) ** 2) / 2)
            result = most_entropy(p @ GRID, p @ GRID**2 - (p @ GRID) ** 2)
            assert result.success
            assert -result.fun == pytest.approx(special.entr(p).sum(), abs=3e-8 if x64 else 3e-4)
        result = most_entropy(1.0, -0.5)
    assert result.status == Status.INFEASIBLE
    proof = np.asarray(result.multipliers, float)
    assert np.min(proof @ POWERS) > -1e-6 and proof @ [1, 1, 0.5] < -1e-3


@precisions
@pytest.mark.parametrize("radius", [1e-5, 1.0, 1e5])
def test_a_ball_of_any_size_as_a_limit_on_a_square(radius, x64):
    """At the start, the row's gradient says nothing of its multiplier."""
    costs = np.random.default_rng(0).normal(size=6)
    with jax.enable_x64(x64):
        ball = Constraint(lambda x: x @ x, upper=radius**2)
        result = jaxns.solve(lambda x: costs @ x, np.zeros(6), constraints=ball)
    assert result.success
    assert result.fun == pytest.approx(-radius * np.linalg.norm(costs), rel=1e-8 if x64 else 1e-4)


def test_a_minimiser_far_along_an_exponential_row():
    row = Constraint(lambda x: jnp.exp(x[0]) - x[1], upper=0)
    result = jaxns.solve(lambda x: 1e-5 * x[1] - x[0], np.zeros(2), constraints=row)
    assert result.success
    np.testing.assert_allclose(result.x, [np.log(1e5), 1e5], rtol=1e-8)


@slow
def test_a_far_budget_is_not_taken_for_a_hidden_valley():
    budget = Constraint(jnp.sum, upper=1e15)
    f = lambda x: -jnp.log(x).sum()
    result = jaxns.solve(f, np.ones(2), bounds=(1e-3, None), constraints=budget)
    assert result.success
    assert result.fun == pytest.approx(-2 * np.log(5e14), rel=1e-8)


@slow
@precisions
def test_a_batch_of_logistic_lassos_from_starts_where_the_loss_is_straight(x64):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(40, 8))
    a *= np.sign(a @ rng.normal(size=8) + 2 * rng.normal(size=40))[:, None]
    starts = 10 ** rng.uniform(0, 3, (16, 1)) * rng.normal(size=(16, 8))
    split = lambda y: np.logaddexp(0, a @ (y[8:] - y[:8])).sum() + y.sum()
    least = optimize.minimize(split, np.zeros(16), bounds=[(0, None)] * 16, tol=1e-14).fun
    with jax.enable_x64(x64):
        f = lambda x: jax.nn.softplus(-a @ x).sum() + jnp.abs(x).sum()
        result = jax.vmap(lambda x0: jaxns.solve(f, x0))(starts)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, least, rtol=2e-8 if x64 else 2e-4)


def test_a_warm_start_whose_entries_have_all_but_vanished():
    def solve(costs, x0, **options):
        f, total = lambda p: costs @ p - entropy(p), Constraint(jnp.sum, 1, 1)
        return jaxns.solve(f, x0, bounds=(0, None), constraints=total, **options)

    costs = np.arange(3.0)
    first = solve(1000 * costs, np.ones(3) / 3)
    result = solve(costs, first.x, warm_start=first)
    assert result.success
    np.testing.assert_allclose(result.x, special.softmax(-costs), rtol=1e-9)


@slow
def test_terms_that_the_data_make_concave_do_not_carry_x_off_its_rows():
    """Every local minimum spends the whole budget."""
    budget = Constraint(lambda x: jnp.abs(x).sum(), upper=6)
    for rng in map(np.random.default_rng, range(6)):
        signs, x0 = np.append(rng.normal(size=7), -1), rng.normal(size=8)
        result = jaxns.solve(lambda x, c: c @ jnp.exp(x), x0, args=(signs,), constraints=budget)
        slopes, moved = np.abs(signs * np.exp(result.x)), np.abs(result.x) > 1e-6
        assert result.success and np.abs(result.x).sum() == pytest.approx(6)
        np.testing.assert_allclose(slopes[moved], result.multipliers, rtol=1e-5)
        assert np.all(slopes[~moved] <= result.multipliers * (1 + 1e-6))


@slow
def test_a_power_that_is_nan_beyond_the_bounds_that_bind():
    costs = np.array([1.0, -1, 2, -3])
    f = lambda x: jnp.sum(x**1.5 + costs * x)
    result = jaxns.solve(f, np.ones(4), bounds=(0, 1), constraints=Constraint(jnp.sum, upper=3))
    assert result.success
    np.testing.assert_allclose(result.x, [0, 4 / 9, 0, 1], atol=1e-9)
