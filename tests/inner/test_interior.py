"""Interior steps, on models too large for the method of multipliers to start on."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns.inner import interior
from tests.helpers import assert_certified, error

N, RNG = 1300, np.random.default_rng(0)
Y = np.repeat(RNG.normal(size=10), 130) + 0.3 * RNG.normal(size=N)
SEEN = RNG.random(N) < 0.7
GAPS = np.where(SEEN, Y, np.nan)
COUNTS = RNG.poisson(20 * np.exp(Y))


def tv(x):
    return jnp.abs(jnp.diff(x)).sum()


def minimum(objective, *limits):
    x = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(objective(x)), [limit(x) for limit in limits])
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


@pytest.fixture
def steps(monkeypatch):
    """Collects one entry for each interior step of the programs that a test compiles."""
    taken, step = [], interior.step

    def counted(problem, start, *rest):
        jax.debug.callback(
            lambda is_interior: taken.extend([1] * int(is_interior)), start.is_interior
        )
        return step(problem, start, *rest)

    monkeypatch.setattr(interior, "step", counted)
    return taken


CONES = {
    "interval, masked": (
        lambda x: jnp.where(SEEN, jnp.abs(x - GAPS), 0).sum() + 2 * tv(x),
        lambda x: cp.norm1(x[SEEN] - Y[SEEN]) + 2 * cp.tv(x),
    ),
    "ball": (
        lambda x: (
            jnp.sum((x - Y) ** 2)
            + jnp.linalg.norm(jnp.diff(x.reshape(-1, 2), axis=0), axis=1).sum()
        ),
        lambda x: (
            cp.sum_squares(x - Y)
            + cp.sum(cp.norm(cp.diff(cp.reshape(x, (N // 2, 2), "C")), axis=1))
        ),
    ),
    "simplices": (
        lambda x: 30 * jnp.abs(x - Y).max() + jax.lax.top_k(jnp.diff(x), 20)[0].sum() + x @ x / 99,
        lambda x: 30 * cp.norm_inf(x - Y) + cp.sum_largest(cp.diff(x), 20) + cp.sum_squares(x) / 99,
    ),
    "nested": (
        lambda x: jnp.maximum(jnp.abs(x - Y) - 0.2, 0).sum() + 3 * tv(x),
        lambda x: cp.sum(cp.pos(cp.abs(x - Y) - 0.2)) + 3 * cp.tv(x),
    ),
    "exponential": (
        lambda x: jnp.sum(jnp.exp(x) - COUNTS * x) + 10 * tv(x),
        lambda x: cp.sum(cp.exp(x)) - COUNTS @ x + 10 * cp.tv(x),
    ),
}


@pytest.mark.parametrize("name", CONES)
@pytest.mark.slow
def test_each_cone_finishes_in_tens_of_steps(name, steps):
    f, conic = CONES[name]
    result = jaxns.solve(f, np.zeros(N), history=True, max_steps=20)
    assert result.success
    assert abs(error(result.fun, minimum(conic))) < 1e-8
    assert_certified(f, result)
    assert 3 <= len(steps) <= (50 if name == "simplices" else 30)
    assert np.all(result.history.lam[: result.nit + 1] > 1e20)  # They never handed over.
    assert 2 <= result.nit <= 8


def test_units_hardly_change_the_steps(steps):
    f = lambda x, unit: jnp.sum((x - unit * Y) ** 2) + unit * tv(x)
    least = minimum(lambda x: cp.sum_squares(x - Y) + cp.tv(x))
    for unit in (1e-6, 1.0, 1e6):
        steps.clear()
        result = jaxns.solve(f, np.zeros(N), args=(unit,))
        assert result.success
        assert result.fun / unit**2 == pytest.approx(least, rel=1e-8)
        assert 3 <= len(steps) <= 25


def test_bounds_are_met_exactly_and_have_their_derivatives():
    lower = np.where(np.arange(N) % 50 == 0, 0.2, -np.inf)
    upper = np.where(np.arange(N) % 100 == 0, 0.2, 0.6)
    solve = lambda y: jaxns.solve(
        lambda x: jnp.sum((x - y) ** 2) / 2 + 0.3 * jnp.abs(x).sum(), 0 * y, bounds=(lower, upper)
    )
    y = np.round(Y, 1) + 0.05  # No entry is just reaching a kink or a bound.
    result, change = jax.jvp(solve, (y,), (np.ones(N),))
    free = np.sign(y) * np.maximum(np.abs(y) - 0.3, 0)
    exact = np.clip(free, lower, upper)
    assert result.success
    np.testing.assert_allclose(result.x, exact, atol=1e-5)
    np.testing.assert_array_equal(result.x[exact != free], exact[exact != free])
    np.testing.assert_allclose(change.x, (exact == free) & (free != 0), atol=1e-6)


def test_weights_that_turn_out_concave_and_masks_that_are_infinite():
    f = lambda x, w, floor: jnp.sum((x - Y) ** 2 / 2 + w * jnp.abs(x) + jnp.maximum(x, floor))
    for weight, floor in ((-0.1, 99.0), (0.1, np.where(SEEN, -np.inf, -99.0))):
        result = jaxns.solve(f, Y, args=(np.full(N, weight), np.broadcast_to(floor, N)))
        centre = Y - (weight > 0)
        assert result.success
        exact = np.sign(centre) * np.maximum(np.abs(centre) - weight, 0)
        assert abs(error(result.fun, f(exact, weight, floor))) < 1e-8
        if weight < 0:  # The method of multipliers has taken over, and finds x to more digits.
            np.testing.assert_allclose(result.x, exact, atol=1e-4)


def test_a_start_at_the_answer_and_a_model_without_one():
    f = lambda x, slope: tv(x) + slope * x.sum()
    assert jaxns.solve(f, np.ones(N), args=(0.0,)).success
    assert jaxns.solve(f, Y, args=(1.0,)).status == jaxns.Status.UNBOUNDED
    assert jaxns.solve(f, GAPS, args=(0.0,)).status == jaxns.Status.NONFINITE


def test_a_fixed_lambda_gives_the_proximal_iterates_themselves():
    f = lambda x: jnp.sum((x - Y) ** 2) / 2 + 0.3 * jnp.abs(x).sum()
    result = jaxns.solve(f, np.zeros(N), "proximal_point", lam=1.0, history="x", max_steps=60)
    x = np.zeros(N)
    for iterate in result.history.x[1:6]:
        x = np.sign(x + Y) * np.maximum(np.abs(x + Y) - 0.3, 0) / 2
        np.testing.assert_allclose(iterate, x, atol=1e-5)
    assert result.success
