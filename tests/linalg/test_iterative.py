import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxns.linalg.krylov import conjugate_gradients
from jaxns.linalg.products import Slices, product


def test_low_rank_takes_one_step_for_each_eigenvalue():
    rng = np.random.default_rng(0)
    basis, b = np.linalg.qr(rng.normal(size=(200, 12)))[0], jnp.asarray(rng.normal(size=200))
    matrix = basis * np.logspace(1, 10, 12) @ basis.T + np.eye(200)
    found = conjugate_gradients(lambda p: matrix @ p, b, lambda r: r, 1e-4, 32, 1.0)
    assert found.steps <= 15
    np.testing.assert_allclose(found.x, np.linalg.solve(matrix, b), atol=1e-3)


def test_low_rank_resolves_singular_values_down_to_rounding():
    hilbert, x = jnp.asarray(scipy.linalg.hilbert(1000)), jnp.arange(1000.0)

    @jax.jit
    def improved(x, ridge):
        normal = lambda p: hilbert @ (hilbert @ p) + ridge * p
        b = -hilbert @ (hilbert @ x)
        return x + conjugate_gradients(normal, b, lambda r: r, 0.05, 32, ridge).x

    for ridge in np.logspace(-12, -26, 8):
        x = improved(x, ridge)
    assert jnp.abs(hilbert @ x).max() < 1e-13


def test_another_linear_function_is_carried_along():
    d, b = jnp.arange(1.0, 6), jnp.ones(5)
    found = conjugate_gradients(lambda p: (d * p, p.sum()), b, lambda r: r, 1e-12, 9, has_aux=True)
    np.testing.assert_allclose(found.aux, np.sum(1 / d))


def test_a_sparse_product_with_repeats_padding_and_empty_rows():
    rng, shape = np.random.default_rng(0), (9, 14)
    rows, columns = np.r_[rng.integers(7, size=90), 9], np.r_[rng.integers(14, size=90), 14]
    slices = Slices.of(rows, columns, shape), Slices.of(columns, rows, shape[::-1])
    data, xs = rng.normal(size=(3, 91)), rng.normal(size=(3, 14))

    def fast(data, x):
        return product(slices[0].arrange(data), slices[1].arrange(data), x, slices)

    def plain(data, x):
        return jnp.zeros(shape).at[rows, columns].add(data, mode="drop") @ x

    def everything(times):
        loss = lambda data, x: jnp.sin(times(data, x)).sum()
        return jax.vmap(times)(data, xs), jax.hessian(loss, (0, 1))(data[0], xs[0])

    ours, theirs = (
        jax.tree.leaves(jax.jit(everything, static_argnums=0)(f)) for f in (fast, plain)
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
