"""Success means the same in any units, and for a minimiser far down a gentle valley."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Status
from tests.helpers import assert_certified, error, lad, lad_data, lad_reference

slow = pytest.mark.slow
SCALES = [1e-14, 1e12, np.logspace(-14, 12, 4), np.logspace(12, -14, 4)]


def fit_data(rows=40):
    a, b = lad_data(0, rows)
    a[:, 0] = 1
    return a, b


def offset(a, size):
    return a + size * np.array([0, 1, -0.5, 0])


def squares(x, a, b):
    return jnp.sum((a @ x - b) ** 2)


def small(a, b, c=(0, 0)):
    """Minimises ‖Ax − b‖₁ + c·x, for two variables and three rows."""
    data = tuple(np.array(part, float) for part in (a, b, c))
    return jaxns.solve(lambda x, a, b, c: lad(x, a, b) + c @ x, np.zeros(2), args=data)


def test_timestamps_as_a_predictor():
    y = np.arange(3.0)
    result = small(np.c_[np.ones(3), 1e9 + y], y)
    assert result.success
    assert result.fun < 1e-6  # Floats near the intercept are 1e-7 apart.


@pytest.mark.parametrize("origin", [1e11, 1e12, 1e13])
def test_timestamps_that_float64_cannot_resolve(origin):
    y = np.arange(3.0)
    result = small(np.c_[np.ones(3), origin + y], y)
    assert result.status == Status.STALLED or (result.success and result.fun < 1e-6)


def test_a_variable_in_tiny_units():
    result = small([[1, 0], [0, 1e-10], [0, 0]], [1, 1, 0])
    assert result.success
    assert result.fun < 1e-8
    assert result.units[1] / result.units[0] > 1e8


def test_a_gentle_slope_without_end():
    assert small([[1, 0], [0, 0], [0, 0]], [1, 0, 0], [0, -1e-10]).status == Status.UNBOUNDED


def test_a_gentle_valley_that_no_scaling_widens():
    result = small([[1, -1], [1e-10, 0], [0, 0]], [0, 1, 0])
    assert result.success
    assert result.fun < 1e-8


def test_a_gentle_slope_beyond_a_steep_hinge():
    result = small([[0.5, 0], [1e-10, 0], [0, 1]], [0, 1, 0], [-0.5, 0])
    assert not result.success or result.fun < 1e-5
    assert result.x[0] > 0.99e10


def test_a_cubic_in_raw_units():
    a, b = np.vander(np.linspace(0, 12000, 8), 4), np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
    result = jaxns.solve(lad, np.zeros(4), args=(a, b))
    assert result.success
    assert abs(error(result.fun, lad_reference(a / a.max(0), b)[1])) < 1e-8
    assert_certified(lambda x: lad(x, a, b), result)


def test_ordinary_units_are_kept():
    np.testing.assert_array_equal(jaxns.solve(lad, np.zeros(4), args=fit_data()).units, 1)


def minimum(loss, a, b):
    return lad_reference(a, b)[1] if loss is lad else np.linalg.lstsq(a, b)[1][0]


@pytest.mark.parametrize(
    ("loss", "rows", "algo"),
    [
        (lad, 40, "scg_mbfgs"),
        (squares, 40, "scg_mbfgs"),
        pytest.param(lad, 3000, "scg_mbfgs", marks=slow),
        pytest.param(lad, 40, "nonmonotone_tr", marks=slow),
        pytest.param(lad, 40, "lipschitz_tr", marks=slow),
        pytest.param(squares, 40, "lipschitz_tr", marks=slow),
    ],
)
def test_a_fit_is_certified_with_columns_scaled_or_offset(loss, rows, algo):
    a, b = fit_data(rows)
    least = minimum(loss, a, b)
    for design in [*(a * s for s in SCALES), offset(a, 1e6), offset(a, 1e6) * SCALES[2]]:
        result = jaxns.solve(loss, np.zeros(4), algo, args=(design, b))
        assert result.success
        assert abs(error(result.fun, least)) < 1e-8
    for size in (1e8, 1e10, 1e12):
        result = jaxns.solve(loss, np.zeros(4), algo, args=(offset(a, size), b))
        assert not result.success or error(result.fun, least) < 1e-6


def test_a_fit_with_a_redundant_column_stays_near():
    a, b = fit_data()
    a[:, 3] = 0.1 * a[:, 1] + 0.3 * a[:, 2]
    for loss in (lad, squares):
        result = jaxns.solve(loss, np.zeros(4), args=(a, b))
        assert result.success
        assert abs(error(result.fun, minimum(loss, a[:, :3], b))) < 1e-8
        assert np.abs(result.x).max() < 100


@slow
def test_bounds_are_exact_in_any_units():
    (a, b), lower = fit_data(), np.array([-np.inf, 0.3, -0.1, 0.7])
    x, least = lad_reference(a, b, lower)
    for design, scale in [(a, s) for s in SCALES] + [(offset(a, 1e6), SCALES[2])]:
        bound = lower / scale
        result = jaxns.solve(lad, np.zeros(4), args=(design * scale, b), bounds=(bound, None))
        assert result.success
        assert abs(error(result.fun, least)) < 1e-8
        np.testing.assert_array_equal(result.x == bound, x == lower)


@slow
def test_a_fixed_lam_is_in_the_users_units_and_its_claim_is_checked_in_others():
    f = lambda x: jnp.abs(x[0] - 1) + jnp.abs(1e-14 * x[1] - 1)
    result = jaxns.solve(f, np.array([-2.5, 0]), "proximal_point", lam=1.0, history="x")
    np.testing.assert_allclose(result.history.x[:3, 0], [-2.5, -1.5, -0.5], atol=1e-6)
    assert result.success
    assert result.fun < 1e-8
    assert result.history.fun[result.nit] == result.fun


@slow
def test_an_oracle_in_any_units():
    f = jaxns.oracle(lambda x, a, b: (np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a))
    a, b = fit_data()
    least = lad_reference(a, b)[1]
    for scale in SCALES:
        result = jaxns.solve(f, np.zeros(4), args=(a * scale, b))
        assert result.success
        assert abs(error(result.fun, least)) < 1e-8
    for size in 10.0 ** np.arange(6, 13):
        result = jaxns.solve(f, np.zeros(4), args=(offset(a, size), b))
        assert not result.success or error(result.fun, least) < 1e-6


@jax.custom_vjp
def hidden_lad(x, a, b):
    """The loop hides the kinks, as an oracle would, but needs no callback."""
    return jax.lax.while_loop(lambda v: v < 0, lambda _: lad(x, a, b), 0 * x[0] - 1)


hidden_lad.defvjp(
    lambda x, a, b: (hidden_lad(x, a, b), jnp.sign(a @ x - b) @ a),
    lambda slope, weight: (weight * slope, None, None),
)


@slow
@pytest.mark.parametrize(
    ("loss", "seeds"),
    [(lad, [42, 158, 205, 271]), (squares, [254]), (hidden_lad, [49, 59, 62, 76, 157, 189])],
    ids=["absolute", "squares", "by cuts"],
)
def test_a_valley_near_the_rounding_of_the_slopes_gives_no_false_success(loss, seeds):
    """Rounding decides which data are hard. These hid the valley from the second look."""
    solve = jax.jit(lambda a, b: jaxns.solve(loss, np.zeros(4), args=(a, b), max_steps=60))
    for seed in [*seeds, *range(20)]:
        a, b = lad_data(seed, 40)
        a[:, 0] = 1
        least = minimum(squares if loss is squares else lad, a, b)
        assert solve(a, b).success
        for size in (1e10, 1e11, 1e12, 1e13):
            result = solve(offset(a, size), b)
            assert not result.success or error(result.fun, least) < 1e-6, (seed, size)


@slow
def test_derivatives_in_any_units():
    (a, b), scale = fit_data(), SCALES[2]
    fit = lambda b: jaxns.solve(squares, np.zeros(4), args=(a * scale, b)).x * scale
    np.testing.assert_allclose(jax.jacfwd(fit)(b), np.linalg.pinv(a), atol=1e-9)


@slow
def test_float32_in_any_units():
    a, b = fit_data()
    least = lad_reference(a, b)[1]
    with jax.enable_x64(False):
        for size in (0, 1e2, 1e4):
            design = (a + size * np.array([0, 1, 0, 0])) * np.logspace(-10, 10, 4)
            result = jaxns.solve(lad, np.zeros(4), args=(design, b))
            assert result.success or size > 1e3
            assert not result.success or error(result.fun, least) < (1e-4 if size < 1e3 else 1.6e-3)
