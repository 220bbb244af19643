"""Kinds of input that have broken other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Status
from tests.helpers import assert_certified, error, lad, lad_data, lad_reference

A, B = lad_data(0)
X_STAR, F_STAR = lad_reference(A, B)


def affine_lad(x, a, b, scale, offset):
    return scale * lad(x, a, b) + offset


def fit(x0=None, a=A, b=B, scale=1.0, offset=0.0, **options):
    return jaxns.solve(
        affine_lad, np.zeros(4) if x0 is None else x0, args=(a, b, scale, offset), **options
    )


@pytest.mark.parametrize("pull", [0.5, 3.0])
def test_two_norm_started_at_zero(pull):
    target = pull * np.array([0.6, 0.8])
    result = jaxns.solve(lambda x: jnp.linalg.norm(x) + jnp.sum((x - target) ** 2) / 2, np.zeros(2))
    assert result.success
    np.testing.assert_allclose(result.x, target * max(1 - 1 / pull, 0), atol=1e-7)


@pytest.mark.parametrize(("x0", "b"), [(X_STAR, B), (X_STAR, A @ X_STAR), (np.zeros(4), 0 * B)])
def test_started_at_the_minimiser(x0, b):
    result = fit(x0, b=b)
    assert result.success
    np.testing.assert_allclose(result.x, x0, atol=1e-9)


def test_zero_at_the_start_is_not_the_minimum():
    result = fit(offset=-float(np.abs(B).sum()))
    assert result.success
    np.testing.assert_allclose(result.x, X_STAR, atol=1e-6)


def test_constant_function():
    result = jaxns.solve(lambda x: 3, np.ones(2))
    assert result.success
    assert result.fun == 3
    np.testing.assert_array_equal(result.x, 1)


def test_smooth_function():
    result = jaxns.solve(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1])
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 1e6), (1e-12, 0.0), (1e6, -1e6 * F_STAR)]
)
def test_scaling_or_shifting_f_keeps_the_minimiser(scale, offset):
    result = fit(scale=scale, offset=offset)
    assert result.success
    np.testing.assert_allclose(result.x, X_STAR, atol=1e-5)


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e-12])
def test_a_far_minimiser_on_a_gentle_slope(scale):
    result = fit(b=B + A @ np.full(4, 1e6), scale=scale)
    assert result.success
    np.testing.assert_allclose(result.x, X_STAR + 1e6, rtol=1e-7)


def test_a_far_minimiser_with_curvature():
    """No float near the minimiser has a gradient small enough to certify it."""
    f = lambda x: jnp.sum((x - 1e6) ** 2) + jnp.abs(x - 2e6).sum() / 3 - 1e6
    result = jaxns.solve(f, np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, 1e6 + 1 / 6, atol=1e-6, rtol=0)
    assert result.bound <= 1e-8 * (1 + abs(result.fun))


def test_kinks_whose_weights_vanish_where_they_are():
    def huber(x):
        c = jnp.clip(A @ x - B, -0.5, 0.5)
        return jnp.sum(c * (A @ x - B - c / 2))

    result = jaxns.solve(huber, np.zeros(4))
    assert result.success
    np.testing.assert_allclose(A.T @ np.clip(A @ result.x - B, -0.5, 0.5), 0, atol=1e-6)


def test_missing_data_behind_a_mask():
    seen = np.arange(40) % 7 > 0
    result = jaxns.solve(
        lambda x: jnp.nansum(jnp.abs(A @ x - np.where(seen, B, np.nan))), np.zeros(4)
    )
    assert result.success
    assert abs(error(result.fun, lad_reference(A[seen], B[seen])[1])) < 1e-8


@pytest.mark.parametrize("x0", [50.0, 1e-3])
def test_a_step_into_nan_backs_off(x0):
    result = jaxns.solve(lambda x: jnp.abs(x) - jnp.log(x), x0)
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-6)


def test_a_concave_kink_with_the_same_argument():
    result = jaxns.solve(lambda x: 2 * jnp.abs(x) - jnp.abs(x) + 1.5 * x + x**2 / 2, 0.0)
    assert result.success
    assert (result.x, result.fun) == (pytest.approx(-0.5), pytest.approx(-0.125))


@pytest.mark.parametrize("slope", [1.5, -1.5, 0.5])
def test_a_concave_kink_that_cannot_be_merged(slope):
    f = lambda x: jnp.sum(
        2 * jnp.abs(x) - jnp.abs(np.eye(3) @ x) + np.array([1, -1, 1]) * slope * x + x**2 / 2
    )
    result = jaxns.solve(f, np.zeros(3))
    assert result.success
    assert result.fun == pytest.approx(-1.5 * max(abs(slope) - 1, 0) ** 2, abs=1e-8)
    assert_certified(f, result)


def test_a_nonconvex_penalty_ends_at_a_local_minimum():
    f = lambda x: jnp.sum((A @ x - B) ** 2) + 30 * jnp.minimum(jnp.abs(x), 0.5).sum()
    result = jaxns.solve(f, np.zeros(4))
    assert result.success
    nearby = result.x + 1e-4 * np.random.default_rng(0).normal(size=(200, 4))
    assert jax.vmap(f)(nearby).min() >= result.fun - 1e-7


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nonfinite_start(bad):
    for result in (fit(np.array([0, bad, 0, 0])), fit(offset=bad)):
        assert result.status == Status.NONFINITE
        assert result.nit == 0
        assert result.nfev < 5
        assert "finite" in result.message


@pytest.mark.parametrize("f", [lambda x: jnp.abs(x) - 2 * x, lambda x: -jnp.log(1 + jnp.abs(x))])
def test_unbounded(f):
    result = jaxns.solve(f, 1.0)
    assert result.status == Status.UNBOUNDED
    assert result.nit < 50


def test_too_few_steps():
    result = fit(max_steps=1)
    assert (result.status, result.nit) == (Status.MAX_STEPS, 1)
    assert F_STAR <= result.fun < np.abs(B).sum()
    assert "max_steps" in result.message
    assert_certified(lambda x: lad(x, A, B), result, also=[X_STAR])


def test_a_tolerance_that_rounding_forbids():
    result = fit(tol=1e-20)
    assert result.status == Status.STALLED
    assert abs(error(result.fun, F_STAR)) < 1e-12
    assert "tol" in result.message


def test_float32_start_with_x64_on():
    result = fit(np.zeros(4, np.float32))
    assert result.success
    assert result.x.dtype == result.fun.dtype == result.certificate.gap.dtype == np.float32
    assert abs(error(result.fun, F_STAR)) < 1e-4


def test_f_returning_another_dtype():
    result = jaxns.solve(lambda x: lad(x, A, B).astype(jnp.float32), np.zeros(4))
    assert result.success
    assert result.x.dtype == result.fun.dtype == np.float64
    np.testing.assert_allclose(result.x, X_STAR, atol=1e-6)


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0.0), (1e-6, 0.0), (1e6, 0.0), (1.0, 1e3)])
def test_float32_with_x64_off(scale, offset):
    with jax.enable_x64(False):
        result = fit(scale=scale, offset=offset)
        assert not jax.config.jax_enable_x64
    assert result.success
    assert result.x.dtype == np.float32
    assert error(lad(np.asarray(result.x, float), A, B), F_STAR) < 1e-4


def test_a_jump_in_f_is_not_mistaken_for_rounding():
    """Descent ends on the edge of the jump, from where x[1] could still fall."""
    f = lambda x: jnp.where(x[0] > 1, 50.0, -x[0]) + jnp.abs(x[1] - 9)
    for x0 in ([0.0, 0.0], [1.0, 0.0], [0.3, 2.0]):
        result = jaxns.solve(f, x0)
        assert result.status == (Status.CONVERGED if result.fun < -1 + 1e-6 else Status.STALLED)
        assert result.x[0] == pytest.approx(1, abs=1e-3)
        assert result.fun == pytest.approx(float(f(result.x)))


def test_a_gradient_that_lies_on_a_guarded_point():
    """At 0 the branch taken is constant, so JAX's gradient there is 0."""
    result = jaxns.solve(lambda x: jnp.where(x == 0, 0, jnp.abs(x) + 2 * x) + x**2, 0.0)
    assert result.success
    assert result.fun == pytest.approx(-0.25)


def test_terms_over_no_entries():
    empty = lambda x: jnp.max(x[:0], initial=0.0) + jnp.linalg.norm(x[:0]) + jnp.sort(x[3:]).sum()
    result = jaxns.solve(lambda x: empty(x) + jnp.abs(x - 1).sum() + 2, np.zeros(3))
    assert result.success and result.fun == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_one_model_in_both_of_jaxs_modes(jit):
    y = np.random.default_rng(0).normal(size=12).astype("f4")
    f = lambda x: jnp.sum((x - y) ** 2) + jnp.max(jax.lax.cummax(x) - x)
    results = []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            results.append(jax.device_get(jaxns.solve(f, y, jit=jit)))
    assert all(result.success for result in results)
    assert results[0].fun == pytest.approx(results[1].fun, rel=1e-4)
