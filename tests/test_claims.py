"""Plain models that tempt a false status, value or derivative, with their right ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxns
from jaxns import Status
from tests.helpers import error, lad_data, lad_reference

BOTH_PRECISIONS = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def assert_solved(result, minimum):
    assert result.success
    assert abs(error(result.fun, minimum)) < (1e-8 if result.fun.dtype == np.float64 else 1e-4)


@BOTH_PRECISIONS
@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("held", [[1.0], [0.0, 0.3, -40.0]], ids=["one", "three"])
@pytest.mark.parametrize(
    "algo", ["scg_mbfgs", pytest.param("lipschitz_tr", marks=pytest.mark.slow)]
)
def test_a_power_below_two_from_the_zero_of_its_base(algo, held, power, x64):
    held, gains = np.array(held), np.array([1.0, -0.9, 1.2])[: len(held)]
    trades = np.sign(gains) * (np.abs(gains) / power) ** (1 / (power - 1))
    with jax.enable_x64(x64):
        result = jaxns.solve(lambda w: jnp.sum(jnp.abs(w - held) ** power - gains * w), held, algo)
    assert_solved(result, np.sum(np.abs(trades) ** power - gains * (held + trades)))


M = np.outer([1.0, 2, 3], [2.0, 1, 1, 4])
SADDLES = {
    "product": (lambda v: (v[0] * v[1] - 1) ** 2, np.zeros(2), None),
    "large product": (lambda v: (v[0] * v[1] / 1e4 - 1e4) ** 2 / 1e8, np.zeros(2), None),
    "three factors": (lambda v: (v[0] * v[1] * v[2] - 1) ** 2, np.zeros(3), None),
    "reached by symmetry": (lambda v: (v[0] - 2) ** 2 + (v[1] ** 2 - 1) ** 2, np.zeros(2), None),
    "robust factors": (lambda v: jnp.abs(jnp.outer(v[:3], v[3:]) - M).sum(), np.zeros(7), None),
    "nonnegative": (lambda v: jnp.sum((jnp.outer(v[:3], v[3:]) - M) ** 2), np.zeros(7), (0, None)),
}


@BOTH_PRECISIONS
@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_is_left(name, x64):
    f, x0, bounds = SADDLES[name]
    with jax.enable_x64(x64):
        assert_solved(jaxns.solve(f, x0, bounds=bounds), 0)


def test_a_saddle_with_no_steps_left_is_no_success():
    f, x0, _ = SADDLES["product"]
    result = jaxns.solve(f, x0, max_steps=0)
    assert result.status == Status.MAX_STEPS
    assert result.fun == pytest.approx(float(f(result.x)))


def test_fun_is_f_where_a_form_is_too_ill_conditioned_for_its_model():
    c, w0 = np.float32(1e6 + 3 * np.eye(50)), np.float32(np.r_[1, -1, np.zeros(48)])
    f = lambda w: jnp.sqrt(w @ c @ w) + 50 * jnp.sum((w - w0) ** 2)
    with jax.enable_x64(False):
        result = jaxns.solve(f, 0 * w0)
        assert result.fun == pytest.approx(float(f(result.x)), rel=0.02)
    assert result.status == Status.STALLED


@pytest.mark.parametrize(
    "mean", [lambda d: d.mean(0), lambda d: d.T.mean(1), lambda d: d.cumsum(0)[-1] / len(d)]
)
@BOTH_PRECISIONS
def test_long_sums_keep_their_digits_along_any_axis(mean, x64):
    with jax.enable_x64(x64):
        data = jnp.tile(jnp.array([0.1, 0.7]), (10**6, 1))
        result = jaxns.solve(lambda x, d: jnp.abs(x - mean(d)).sum(), [0, 0], args=(data,))
        np.testing.assert_allclose(result.x, [0.1, 0.7], rtol=50 * np.finfo(data.dtype).eps)


@pytest.mark.parametrize("hold", [sparse.csr_array, BCOO.fromdense, pd.DataFrame])
def test_complex_data_keep_their_imaginary_part(hold):
    f = lambda x, a: jnp.abs(a @ x - np.array([1 + 2j, 3j])).sum()
    assert_solved(jaxns.solve(f, [0, 0], args=(hold(np.diag([1 + 2j, 1j])),)), 0)


def test_series_that_align_by_label_are_refused():
    a = pd.Series([1.0, 2, 3])
    with pytest.raises(TypeError, match="aligns labels"):
        jaxns.solve(lambda x, a, b: jnp.abs(b - a * x).sum(), 0.0, args=(a, (2 * a)[::-1]))


def test_a_series_of_integers_serves_as_an_index():
    f = lambda x, group, y: jnp.abs(x[group] - y).sum()
    assert_solved(jaxns.solve(f, [0, 0], args=(pd.Series([0, 1, 1, 1]), np.arange(4.0))), 2)


def test_a_sparse_matrix_with_unsigned_indices():
    a = BCOO((jnp.ones(300), jnp.tile(jnp.arange(300, dtype="uint64"), (2, 1)).T), shape=(300,) * 2)
    assert_solved(jaxns.solve(lambda x, a: jnp.abs(a @ x - 1).sum(), np.zeros(300), args=(a,)), 0)


def test_a_choice_among_seventy_cases():
    pick = lambda x: jax.lax.select_n(np.arange(70, dtype="i4"), *(x - i for i in range(70)))
    result = jaxns.solve(lambda x: jnp.abs(pick(jnp.full(70, x))).sum(), 0.0)
    assert_solved(result, 35**2)


@pytest.mark.parametrize(
    "of",
    [
        lambda m: jnp.linalg.norm(m, "nuc"),
        lambda m: jnp.linalg.eigvalsh(m)[-1],
        lambda m: jnp.linalg.svd(m)[0].sum(),
        lambda m: jnp.linalg.pinv(m).sum(),
    ],
    ids=["nuclear", "eigenvalue", "vectors", "pinv"],
)
def test_a_matrix_that_is_not_finite_is_not_decomposed(of):
    data = np.where(np.arange(9).reshape(3, 3), 1, np.inf)
    assert jaxns.solve(lambda x: of(x - data), np.eye(3)).status == Status.NONFINITE


@pytest.mark.slow
def test_the_root_of_a_python_sum_of_many_squares():
    f = lambda x: jnp.sqrt(sum((x - i) ** 2 for i in range(400)))
    assert_solved(jaxns.solve(f, 0.0), np.linalg.norm(np.arange(400) - 199.5))


def test_the_root_of_sums_that_feed_each_other():
    def squares(x):
        a = b = (x - 1) ** 2
        for i in range(40):
            a, b = 0.9 * a + 0.1 * b + (x - i) ** 2, (a + b) / 2
        return a + b

    f = lambda x: jnp.sqrt(squares(x))
    a, b, c = np.polyfit([0, 10, 20], squares(np.array([0.0, 10, 20])), 2)
    assert_solved(jaxns.solve(f, 0.0), np.sqrt(c - b**2 / (4 * a)))
    assert not jaxns.explain(f, 0.0).fallbacks


def test_a_model_too_large_for_memory_is_refused_with_its_line():
    def pairs(x):
        predictions = x * np.arange(500_000.0)
        return jnp.abs(predictions[:, None] - predictions - 1).sum()

    line = pairs.__code__.co_firstlineno + 2
    with pytest.raises(MemoryError, match=rf"GB, and the device has .* GB.*test_claims.py:{line}"):
        jaxns.solve(pairs, 0.0)


@pytest.mark.slow
def test_a_wide_lasso_with_some_free_columns_has_exact_zeros():
    rng, weights = np.random.default_rng(0), 10.0 * (np.arange(12_000) >= 20)
    a, b = rng.normal(size=(100, weights.size)), rng.normal(size=100)
    f = lambda x: jnp.sum((a @ x - b) ** 2) / 2 + weights @ jnp.abs(x)
    x = np.asarray(jaxns.solve(f, 0 * weights).x)
    np.testing.assert_array_equal(x != 0, np.abs((a @ x - b) @ a) > weights - 1e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
@BOTH_PRECISIONS
def test_a_row_between_limits_that_meet_follows_the_one_that_it_pushes(wrap, x64):
    def outputs(lower, upper):
        rows = jaxns.Constraint(lambda x: x, lower, upper)
        result = jaxns.solve(
            lambda x: jnp.sum((x - np.array([2, -3])) ** 2), [0, 0], constraints=rows
        )
        return jnp.append(result.x, result.fun)

    with jax.enable_x64(x64):
        found = wrap(jax.jacrev(outputs, (0, 1)))(1.0, 1.0)
    np.testing.assert_allclose(found, [[0, 1, 8], [1, 0, -2]], atol=1e-7 if x64 else 1e-3)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("loss", [jnp.square, jnp.abs])
@pytest.mark.parametrize(
    ("x64", "offset"), [(False, 100), (False, 2015), (True, 2015), (True, 1e7), (True, 1.7e9)]
)
def test_the_slope_of_a_line_through_a_column_that_is_not_centred(x64, offset, loss, mode):
    t = np.arange(10.0)
    a, y = np.c_[np.ones(10), offset + t], t + np.random.default_rng(0).normal(size=10)
    exact = (t - t.mean()) / (10 * t.var())
    if loss is jnp.abs:
        i, j = np.argsort(np.abs(np.c_[t**0, t] @ lad_reference(np.c_[t**0, t], y)[0] - y))[:2]
        exact = (np.eye(10)[i] - np.eye(10)[j]) / (i - j)
    with jax.enable_x64(x64):
        slope = lambda y: jaxns.solve(lambda x: loss(a @ x - y).sum(), [0, 0]).x[1]
        found = np.asarray(mode(slope)(jnp.asarray(y)))
    assert np.linalg.norm(found - exact) < (1e-6 if x64 else 1e-3) * np.linalg.norm(exact)


@pytest.mark.parametrize("power", [1.2, 1.5])
def test_an_entry_on_the_zero_of_a_power_gives_the_others_no_false_derivative(power):
    f = lambda x, t: jnp.sum(jnp.abs(x) ** power + (x - t * np.array([1, 0])) ** 2 / 2)
    first = lambda t, x0: jaxns.solve(f, x0, args=(t,)).x[0]
    exact = pytest.approx(1 / (1 + power * (power - 1)), rel=1e-6)
    assert jax.grad(first)(1 + power, np.ones(2)) == exact
    found = jax.grad(first)(1 + power, np.zeros(2))
    assert np.isnan(found) or found == exact


def test_a_minimiser_without_curvature_has_no_false_derivative():
    minimiser = lambda p, x0: jaxns.solve(lambda x: (x - p) ** 4, x0).x
    assert np.isnan(jax.grad(minimiser)(1.0, 1.0))
    assert jax.grad(minimiser)(1.0, 0.0) == pytest.approx(1, rel=1e-6)


@BOTH_PRECISIONS
def test_predictions_have_derivatives_where_the_minimisers_are_many(x64):
    a, b = lad_data(0)
    a = np.c_[a, a[:, 0] + a[:, 1]]
    with jax.enable_x64(x64):
        fitted = lambda b: a @ jaxns.solve(lambda x: jnp.sum((a @ x - b) ** 2), np.zeros(5)).x
        found = jax.jacfwd(fitted)(jnp.asarray(b))
    np.testing.assert_allclose(found, a @ np.linalg.pinv(a), atol=1e-9 if x64 else 1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_derivative_in_a_weight_that_is_zero(mode):
    y = np.array([0.01, 0.02, -0.01])
    f = lambda x, w: jnp.sum((x - y) ** 2) / 2 + w * jnp.abs(jnp.diff(x)).sum()
    found = mode(lambda w: jaxns.solve(f, np.zeros(3), args=(w,)).x)(0.0)
    np.testing.assert_allclose(found, [1, -2, 1], rtol=1e-6)
