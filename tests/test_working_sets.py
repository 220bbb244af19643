"""Wide and tall models are solved on a few of their kinks, and certified on all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.linear_model import ElasticNet, Lasso

import jaxns
from jaxns.driver import working_set
from jaxns.kinks import restriction
from tests.helpers import assert_certified, error, lad

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(40, 7000))
SIGNAL = WIDE[:, :5] @ np.array([3, -2, 2, 1, -1]) + 0.1 * RNG.normal(size=40)
TALL = RNG.normal(size=(55_000, 5)) * RNG.lognormal(0, 0.5, (55_000, 1))
TARGETS = TALL @ np.arange(5) + RNG.standard_t(2, len(TALL))
ZEROS = np.zeros(WIDE.shape[1])


def lasso(x, b=SIGNAL, weight=12.0):
    return jnp.sum((WIDE @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()


def fitted(b=SIGNAL, weight=12.0, **options):
    options = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**5, **options}
    return Lasso(weight / len(b), **options).fit(WIDE, b)


def least_deviations(a, b):
    """The minimiser and minimum, from the dual program."""
    found = linprog(-b, A_eq=a.T, b_eq=np.zeros(a.shape[1]), bounds=(-1, 1), method="highs-ipm")
    return -found.eqlin.marginals, -found.fun


@pytest.fixture(scope="module", autouse=True)
def watched():
    """It also lets data as small as these have a working set."""
    seen, solve = [], working_set.solve

    def watching(*given):
        run, solved = solve(*given)
        jax.debug.callback(lambda flag: seen.append(bool(flag)), solved)
        return run, solved

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(working_set, "solve", watching)
        patch.setattr(restriction, "_LEAST_SECONDS", restriction._LEAST_IF_WARM)
        yield seen


@pytest.fixture
def sufficed(watched):
    """For each solve that had a working set, whether that led to its success."""
    watched.clear()
    return watched


def test_a_wide_lasso(sufficed):
    result, expected = jaxns.solve(lasso, ZEROS), fitted().coef_
    assert (bool(result.success), sufficed) == (True, [True])
    assert abs(error(result.fun, lasso(expected))) < 1e-8
    np.testing.assert_array_equal(result.x != 0, expected != 0)
    assert_certified(lasso, result, also=[expected])
    assert "working set of 80 variables" in " ".join(str(jaxns.explain(lasso, ZEROS)).split())


def test_a_tall_fit(sufficed):
    result = jaxns.solve(lad, np.zeros(5), args=(TALL, TARGETS))
    x, minimum = least_deviations(TALL, TARGETS)
    assert (bool(result.success), sufficed) == (True, [True])
    assert abs(error(result.fun, minimum)) < 1e-8
    assert_certified(lambda x: lad(x, TALL, TARGETS), result, also=[x])


@slow
def test_a_loss_written_with_where(sufficed):
    def f(x):
        residuals = TARGETS - TALL @ x
        return jnp.where(residuals > 0, residuals, -residuals).mean()

    result = jaxns.solve(f, np.zeros(5))
    assert (bool(result.success), sufficed) == (True, [True])
    assert abs(error(result.fun, least_deviations(TALL, TARGETS)[1] / len(TALL))) < 1e-8


@slow
def test_an_intercept_and_bounds(sufficed):
    def f(x):
        return lasso(x["slopes"], SIGNAL + 3 - x["level"])

    lower = {"level": -np.inf, "slopes": 0.0}
    result = jaxns.solve(f, {"level": 0.0, "slopes": ZEROS}, bounds=(lower, None))
    peer = fitted(SIGNAL + 3, fit_intercept=True, positive=True)
    assert (bool(result.success), sufficed) == (True, [True])
    assert abs(error(result.fun, f({"level": peer.intercept_, "slopes": peer.coef_}))) < 1e-8


@slow
def test_bounds_that_leave_out_zero(sufficed):
    result = jaxns.solve(lasso, ZEROS, bounds=(1e-4, None))
    shifted = fitted(SIGNAL - 1e-4 * WIDE.sum(1), positive=True).coef_ + 1e-4
    assert (bool(result.success), sufficed) == (True, [False])
    assert result.x.min() >= 1e-4
    assert abs(error(result.fun, lasso(shifted))) < 1e-8


@slow
def test_an_answer_that_outgrows_the_set(sufficed):
    def f(x):
        return lasso(x, weight=0.4) + 18 * jnp.sum(x**2)

    result = jaxns.solve(f, ZEROS)
    peer = ElasticNet(
        36.4 / 40, l1_ratio=0.4 / 36.4, fit_intercept=False, tol=1e-12, max_iter=10**5
    )
    assert (bool(result.success), sufficed) == (True, [False])
    assert abs(error(result.fun, f(peer.fit(WIDE, SIGNAL).coef_))) < 1e-8


@slow
def test_rows_that_a_sample_misses(sufficed):
    """One column is zero in all rows but a few."""
    a = TALL * np.c_[np.ones((len(TALL), 4)), np.arange(len(TALL)) < 3]
    result = jaxns.solve(lad, np.zeros(5), args=(a, TARGETS))
    assert (bool(result.success), len(sufficed)) == (True, 1)
    assert abs(error(result.fun, least_deviations(a, TARGETS)[1])) < 1e-8


@slow
@pytest.mark.parametrize("change", [1e-3, 30.0])
def test_warm_starts_from_near_and_far(change, sufficed):
    old = jaxns.solve(lad, np.zeros(5), args=(TALL, TARGETS))
    b = TARGETS + change * TALL[:, 0]
    result = jaxns.solve(lad, old.x, args=(TALL, b), warm_start=old)
    assert (bool(result.success), sufficed) == (True, [True, True])
    assert abs(error(result.fun, float(old.fun))) < 1e-8
    assert (result.nfev < 0.7 * old.nfev) == (change < 1)


@slow
def test_float32(sufficed):
    minima = least_deviations(TALL, TARGETS)[1], float(lasso(fitted().coef_))
    with jax.enable_x64(False):
        results = jaxns.solve(lad, np.zeros(5), args=(TALL, TARGETS)), jaxns.solve(lasso, ZEROS)
    assert sufficed == [True, True]
    for result, minimum in zip(results, minima, strict=True):
        assert result.success
        assert abs(error(result.fun, minimum)) < 1e-4


@slow
@pytest.mark.parametrize("batching", ["sequential", "lockstep"])
def test_under_jit_and_vmap(batching):
    def solve(weight):
        return jaxns.solve(lasso, ZEROS, args=(SIGNAL, weight), batching=batching)

    weights = np.array([6.0, 30.0, 500.0])
    results = (jax.jit(jax.vmap(solve)) if batching == "lockstep" else jax.vmap(solve))(weights)
    assert results.success.all()
    for fun, weight in zip(results.fun, weights, strict=True):
        assert abs(error(fun, lasso(fitted(weight=weight).coef_, weight=weight))) < 1e-8


@slow
def test_the_derivative_is_that_of_least_squares_on_the_support():
    support = np.flatnonzero(fitted().coef_)
    found = jax.grad(lambda b: jaxns.solve(lasso, ZEROS, args=(b,)).x.sum())(SIGNAL)
    np.testing.assert_allclose(found, np.linalg.pinv(WIDE[:, support]).sum(0), atol=1e-7)


@slow
def test_limits_and_bad_starts_keep_their_statuses():
    assert jaxns.solve(lasso, ZEROS + np.nan).status == jaxns.Status.NONFINITE
    assert jaxns.solve(lasso, ZEROS, time_limit=0.0).status == jaxns.Status.TIME_LIMIT
    falling = jaxns.solve(lambda x: lad(x, TALL, TARGETS) + 1e6 * x[0], np.zeros(5))
    assert falling.status == jaxns.Status.UNBOUNDED
