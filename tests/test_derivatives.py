import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from tests.helpers import lad, lad_data, lad_reference, soft

Y = np.array([3.0, -0.4, 0.2, -2.0, 1.1])


def test_soft_thresholding_in_reverse_through_a_closure():
    def solved(y, weight):
        result = jaxns.solve(
            lambda x: jnp.sum((x - y) ** 2) / 2 + weight * jnp.abs(x).sum(), np.zeros(5), tol=1e-12
        )
        return result.x, result.fun

    (x_y, x_weight), (fun_y, fun_weight) = jax.jit(jax.jacrev(solved, (0, 1)))(Y, 0.7)
    kept = np.abs(Y) > 0.7
    np.testing.assert_allclose(x_y, np.diag(kept), atol=1e-7)
    np.testing.assert_allclose(x_weight, -np.sign(Y) * kept, atol=1e-7)
    np.testing.assert_allclose(fun_y, Y - soft(Y, 0.7), atol=1e-7)
    assert fun_weight == pytest.approx(np.abs(soft(Y, 0.7)).sum())


@pytest.mark.slow
def test_a_kink_that_is_all_but_active_is_told_apart():
    """One residual of this fit is 2e-6, and the default `tol` leaves it in doubt."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(2000, 10))
    b = a @ rng.normal(size=10) + rng.laplace(size=2000)
    residuals = b - a @ lad_reference(a, b)[0]
    *fitted, nearest = np.argsort(np.abs(residuals))[:11]
    b[nearest] += 2e-6 * np.sign(residuals[nearest]) - residuals[nearest]
    fit = lambda b: jaxns.solve(lad, np.zeros(10), args=(a, b)).x
    change = jax.jvp(fit, (b,), (np.cos(b),))[1]
    np.testing.assert_allclose(change, np.linalg.solve(a[fitted], np.cos(b[fitted])), atol=1e-8)


def test_the_vertex_of_an_l1_fit_under_grad_of_vmap():
    a, b = (np.stack(part) for part in zip(lad_data(0), lad_data(1), strict=True))
    weights = np.array([1.0, -2.0, 0.5, 3.0])
    fit = lambda a, b: jaxns.solve(lad, np.zeros(4), args=(a, b), batching="sequential").x @ weights
    grads = jax.grad(lambda a, b: jax.vmap(fit)(a, b).sum(), (0, 1))(a, b)
    for i in range(2):
        x = lad_reference(a[i], b[i])[0]
        rows = np.abs(a[i] @ x - b[i]) < 1e-9
        expected = np.zeros(40)
        expected[rows] = np.linalg.solve(a[i][rows].T, weights)
        np.testing.assert_allclose(grads[1][i], expected, atol=1e-6)
        np.testing.assert_allclose(grads[0][i], -np.outer(expected, x), atol=1e-6)


A, B = lad_data(2, rows=30, columns=6)
SIGNAL = np.repeat([0.0, 2.0, -1.0], 60) + 0.3 * np.random.default_rng(0).normal(size=180)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "size"),
    [
        (
            lambda x, w: (
                jnp.sum((A @ x - w * B) ** 2)
                + 40 * w**2 * jnp.linalg.norm(x.reshape(3, 2), axis=1).sum()
            ),
            6,
        ),
        (lambda x, w: jnp.maximum(jnp.abs(A @ x - B) - w, 0).max() + w * jnp.exp(x).sum(), 6),
        (lambda x, w: jnp.sum((x - SIGNAL) ** 2) + 3 * w * jnp.abs(jnp.diff(x)).sum(), 180),
    ],
    ids=["group lasso", "nested kinks", "banded"],
)
def test_forward_derivatives_match_finite_differences(f, size):
    def solved(w):
        result = jaxns.solve(f, np.zeros(size), args=(w,), tol=1e-12)
        return jnp.append(result.x, result.fun)

    both = jax.jit(lambda w: jax.jvp(solved, (w,), (1.0,)))
    difference = (both(0.9 + 1e-3)[0] - both(0.9 - 1e-3)[0]) / 2e-3
    np.testing.assert_allclose(both(0.9)[1], difference, atol=1e-5, rtol=1e-5)


def test_derivatives_with_respect_to_bounds():
    def solved(upper):
        result = jaxns.solve(
            lambda x: jnp.abs(x[0] - 3) + (x[1] - x[0] / 2) ** 2, np.zeros(2), bounds=(None, upper)
        )
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jacrev(solved)(1.0), [1, 0.5, -1], atol=1e-7)


def test_prox_and_the_envelopes_second_derivative():
    f = lambda x, w: w * jnp.abs(x).sum()

    def everything(y, lam, w):
        point = jax.jacfwd(lambda *v: jaxns.prox(f, v[0], v[1], args=v[2:]).point, (0, 1, 2))(
            y, lam, w
        )
        return *point, jax.hessian(jaxns.envelope(f, lam))(y, w)

    by_y, by_lam, by_w, hessian = jax.jit(everything)(Y, 0.5, 1.4)
    kept = np.abs(Y) > 0.7
    np.testing.assert_allclose(by_y, np.diag(kept), atol=1e-7)
    np.testing.assert_allclose(by_lam, -1.4 * np.sign(Y) * kept, atol=1e-7)
    np.testing.assert_allclose(by_w, -0.5 * np.sign(Y) * kept, atol=1e-7)
    np.testing.assert_allclose(hessian, np.diag(~kept) / 0.5, atol=1e-7)


def test_an_oracle_has_no_derivative_and_says_so():
    f = jaxns.oracle(lambda x, c: (np.abs(x - c).sum(), np.sign(x - c)))
    with pytest.raises(TypeError, match="No derivative.*oracle"):
        jax.grad(lambda c: jaxns.solve(f, [0.0], args=(c,)).x[0])(1.0)


def test_a_kink_that_only_the_bundle_method_saw_gives_nan_not_zero():
    f = lambda x, c: jnp.where(jnp.tanh(x - c) > 0, x - c, c - x).sum()
    x, change = jax.jvp(lambda c: jaxns.solve(f, [0.0, 5.0], args=(c,)).x, (1.0,), (1.0,))
    np.testing.assert_allclose(x, 1, atol=1e-7)
    assert np.all(np.isnan(change))


def group_shrinkage(y):
    rows = y.reshape(2, 2)
    return (rows * jnp.maximum(1 - 1 / jnp.linalg.norm(rows, axis=1, keepdims=True), 0)).ravel()


def singular_value_shrinkage(y):
    left, values, right = jnp.linalg.svd(y.reshape(2, 2), full_matrices=False)
    return ((left * jnp.maximum(values - 1, 0)) @ right).ravel()


def norms_by_scan(x):
    return jax.lax.scan(
        lambda total, row: (total + jnp.linalg.norm(row), None), 0.0, x.reshape(2, 2)
    )[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "exact"),
    [
        (lambda x: jnp.linalg.norm(x.reshape(2, 2), axis=1).sum(), group_shrinkage),
        (norms_by_scan, group_shrinkage),
        (
            lambda x: jnp.maximum(jnp.linalg.norm(x.reshape(2, 2), axis=1), -1).sum(),
            group_shrinkage,
        ),
        (lambda x: jnp.linalg.norm(x.reshape(2, 2), "nuc"), singular_value_shrinkage),
    ],
    ids=["norms", "in a scan", "nested", "nuclear"],
)
def test_second_derivatives_of_x(penalty, exact):
    y, d = np.array([2.0, -1.0, 0.3, 0.2]), np.array([0.5, 1.0, -0.4, 0.7])
    solved = lambda y: (
        jaxns.solve(lambda x: jnp.sum((x - y) ** 2) / 2 + penalty(x), 0 * d, tol=1e-13).x
    )
    ours, theirs = (
        jax.jacfwd(jax.jacfwd(lambda t, g=g: g(y + t * d)))(0.0) for g in (solved, exact)
    )
    assert np.abs(theirs).max() > 0.05
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
