"""After a success a derivative is right or NaN, however near the next active set is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxns
from jaxns import Constraint
from jaxns.driver import polishing
from tests.generated import reference
from tests.helpers import lad, lad_reference

slow = pytest.mark.slow


def assert_close(found, exact, share):
    assert np.linalg.norm(found - exact) <= share * np.linalg.norm(exact)


def median_fit(seed):
    rng = np.random.default_rng(seed)
    a, noise, db = (rng.normal(size=size).astype("f4") for size in ((300, 6), 300, 300))
    return a, a.sum(1) + noise, db


def test_a_float32_fit_moves_with_the_rows_that_it_passes_through():
    for a, b, db in map(median_fit, range(100, 112)):
        with jax.enable_x64(False):
            fit = lambda b, a=a: jaxns.solve(lad, np.zeros(6, "f4"), args=(a, b)).x
            x, change = jax.jvp(fit, (b,), (db,))
        exact = lad_reference(a.astype(float), b.astype(float))[0]
        rows = np.argsort(np.abs(a @ exact - b))[:6]
        assert_close(change, np.linalg.solve(a[rows], db[rows]), 1e-3)
        assert_close(x, exact, 1e-5)  # A loss that is not linear needs that too.


@slow
def test_an_active_set_that_is_not_found_gives_nan(monkeypatch):
    monkeypatch.setattr(polishing, "MAX_PASSES", 1)
    monkeypatch.setattr(polishing, "FEW_PASSES", 1)
    jax.clear_caches()
    a, b, _ = median_fit(100)
    fit = lambda b: jaxns.solve(lad, np.zeros(6), args=(a, b), tol=1e-2)
    result, change = jax.jvp(fit, (b.astype(float),), (np.ones(300),))
    jax.clear_caches()
    assert result.success and np.isnan(change.x).all() and np.isnan(change.fun)


@slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_trend_moves_along_the_lines_that_bend_where_it_does(seed):
    rng = np.random.default_rng(seed)
    y, dy = np.sin(np.linspace(0, 9, 2000)) + 0.3 * rng.normal(size=2000), rng.normal(size=2000)

    def trend(y):
        return jaxns.solve(
            lambda x: ((x - y) ** 2).sum() / 2 + 5000 * abs(jnp.diff(x, 2)).sum(), y
        ).x

    steps = sparse.diags_array(
        [1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(1998, 2000), format="csr"
    )
    high = np.full(1998, 5000.0)
    program = reference.Program(sparse.eye_array(2000), -y, steps, 0 * high, -high, high)
    knots, t = 1 + np.flatnonzero(~reference.solution(program).active), np.arange(2000.0)
    lines = np.column_stack([np.ones(2000), *(np.maximum(t - k, 0) for k in (0, *knots))])
    assert_close(jax.jvp(trend, (y,), (dy,))[1], lines @ np.linalg.lstsq(lines, dy)[0], 1e-6)


def test_a_small_variable_beside_a_huge_one():
    def solved(h):
        rules = [Constraint(lambda x: x[0], upper=1e7), Constraint(lambda x: x[1] + x[2], upper=h)]
        f = lambda x: -(3 * x[0] + 2 * x[1] + x[2])
        return jaxns.solve(f, np.zeros(3), bounds=(0, None), constraints=rules).x

    np.testing.assert_allclose(jax.jacrev(solved)(5.0), [0, 1, 0], atol=1e-9)


@pytest.mark.parametrize(("target", "slopes"), [(3.0, (0, -6)), (-3.0, (6, 0))])
def test_between_equal_bounds_the_one_that_binds_has_the_derivative(target, slopes):
    least = lambda *bounds: jaxns.solve(lambda x: (x - target) ** 2, 0.0, bounds=bounds).fun
    np.testing.assert_allclose(jax.grad(least, (0, 1))(0.0, 0.0), slopes, atol=1e-9)


def test_a_branch_that_is_not_taken_leaves_no_nan():
    def solved(a):
        shift = lambda: jax.lax.cond(a > 0, lambda: jnp.sqrt(a), lambda: 2 * a)
        return jaxns.solve(lambda x: (x - shift()) ** 2, 0.0).x

    assert jax.grad(solved)(-1.0) == pytest.approx(2)
    assert jax.grad(solved)(4.0) == pytest.approx(0.25)


@slow
def test_ties_have_a_derivative_only_along_changes_that_keep_them():
    median = lambda b: jaxns.solve(lambda x: jnp.abs(x - b).sum(), 0.0).x
    b = np.array([1.0, 2, 2, 2, 5])
    together, apart = np.array([7.0, 1, 1, 1, 9]), np.array([0.0, 1, 0, 0, 0])
    assert jax.jvp(median, (b,), (together,))[1] == pytest.approx(1)
    assert jax.grad(median)(b) @ together == pytest.approx(1)
    assert np.isnan(jax.jvp(median, (b,), (apart,))[1])


@slow
def test_a_minimiser_among_many_stays_where_it_is():
    median = lambda b: jaxns.solve(lambda x: jnp.abs(x - b).sum(), 2.5).x
    np.testing.assert_array_equal(jax.grad(median)(np.array([1.0, 2, 3, 5])), 0)


@slow
def test_the_trust_region_has_the_same_derivative():
    a, b, db = (part.astype(float) for part in median_fit(101))
    fit = lambda b: jaxns.solve(lad, np.zeros(6), "lipschitz_tr", args=(a, b)).x
    rows = np.argsort(np.abs(a @ lad_reference(a, b)[0] - b))[:6]
    assert_close(jax.jvp(fit, (b,), (db,))[1], np.linalg.solve(a[rows], db[rows]), 1e-6)


def test_a_move_that_only_the_slope_of_a_pinned_entry_follows():
    def shrunk(y):
        return jaxns.solve(lambda x: jnp.sum((x - y) ** 2) / 2 + jnp.abs(x).sum(), np.zeros(3)).x

    for y in np.random.default_rng(0).normal(size=(12, 3)):
        np.testing.assert_allclose(jax.jacfwd(shrunk)(y), np.diag(np.abs(y) > 1), atol=1e-8)
