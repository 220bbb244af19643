"""The dense matrix, with its constant parts formed apart, against JAX's own Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxns.inner import Box, ProxProblem
from jaxns.inner.hessian import constants, matrix
from jaxns.inner.routes import choose
from jaxns.inner.subproblem import Subproblem
from jaxns.kinks import Model, Smoothing, analyse

RNG = np.random.default_rng(0)
P, A, G, X = (RNG.normal(size=shape) for shape in ((6, 6), (9, 6), (7, 6), 6))
UNITS = 2.0 ** np.arange(-3, 3)

# Each function, and how many of its terms have a constant Hessian.
CASES = {
    "a quadratic form and rows": (lambda x: 3 * x @ P @ P.T @ x + jnp.abs(A @ x).sum(), 1),
    "least squares": (lambda x: jnp.sum((A @ x - 1) ** 2) + jnp.abs(x).sum(), 1),
    "two sets of rows": (lambda x: jnp.abs(A @ x).sum() + jnp.exp(G @ x / 9).sum(), 0),
    "coupled rows": (lambda x: jnp.linalg.norm(A @ x) + jnp.sum((G @ x) ** 2) + x @ x, 1),
    "a square that feeds a logarithm": (lambda x: jnp.log1p((A @ x) ** 2).sum() + 9 * x @ x, 0),
    "a square that x switches off": (lambda x: jnp.where(A @ x > 0, (A @ x) ** 2, 0).sum(), 0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_factorised_matrix_is_the_hessian(name):
    f, quadratic_terms = CASES[name]
    model = Model.of(*analyse(f, jax.ShapeDtypeStruct((6,), float))).in_units(UNITS, Box())
    route = choose(model.form, batched=True)
    assert len(route.quadratic) == quadratic_terms
    wide = [
        Smoothing(jnp.zeros(site.shape), *jnp.array([2.0, 0.5, 0.0])) for site in model.form.sites
    ]
    problem = Subproblem(model, Box(), wide, ProxProblem(0 * X, jnp.asarray(0.01)))

    @jax.jit
    def both(z):
        hessian = problem.linearise(z).hessian
        found = matrix(model, route, constants(model, route), hessian)
        solution = found.solve(found.factor(jnp.zeros(6))[0], X)
        return jax.hessian(lambda z: problem.value(z)[0])(z) @ solution

    np.testing.assert_allclose(both(X / 4), X, rtol=1e-10)


def test_a_sparse_matrix_is_assembled_from_its_elements():
    """Some terms read one entry twice, or one that is out of range, and some entries are pinned."""
    size = 600
    i = RNG.integers(size, size=9000)
    j = np.r_[i[:5], i[5:] // 30 * 30 + RNG.integers(30, size=8995)]
    j[5] = size

    def f(x):
        other = x.at[j].get(mode="fill", fill_value=0.5)
        return jnp.sum(jnp.exp(x[::-1][size - 1 - i] * other)) + jnp.sum(jnp.diff(x) ** 4)

    units, (z, b) = 2.0 ** RNG.integers(-1, 2, size), 0.1 * RNG.normal(size=(2, size))
    model = Model.of(*analyse(f, jax.ShapeDtypeStruct((size,), float))).in_units(units, Box())
    route = choose(model.form)
    assert route.products <= 3 < 20 < route.plan.products
    problem = Subproblem(model, Box(), [], ProxProblem(0 * z, jnp.asarray(0.01)))

    @jax.jit
    def both(z):
        hessian = problem.linearise(z).hessian.pin(jnp.arange(size) % 9 == 0, 2.0)
        found = matrix(model, route, constants(model, route), hessian)
        return hessian.times(found.solve(found.factor(jnp.zeros(size))[0], b))

    np.testing.assert_allclose(both(z), b, atol=1e-12)
