"""Riccati's recursion along a scan, against JAX's own dense Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxns.inner import Box, ProxProblem
from jaxns.inner.chain import matrix
from jaxns.inner.routes import choose
from jaxns.inner.subproblem import Subproblem
from jaxns.kinks import Model, Smoothing, analyse

SIZE = 26


def path(inputs, start=(0.1, 0.2), gain=1.0):
    def step(s, u):
        s = s + 0.2 * jnp.stack([s[1], gain * jnp.sum(u**3 + u) - jnp.sin(s[0])])
        return s, s

    return lax.scan(step, jnp.asarray(start), inputs)[1]


def with_running_cost(x):
    def step(carry, u):
        s, cost, t = carry
        return (jnp.tanh(s + u), cost + jnp.abs(s - t / 9) + jnp.abs(u), t + 1), None

    return lax.scan(step, (0.0, 0.0, 0), x)[0][1]


# Each function, with its chain's controls in a stage, shared variables, and depth.
CASES = {
    "a cost at the end": (lambda x: jnp.sum(path(x)[-1] ** 2), 1, 0, 1),
    "two controls": (lambda x: jnp.abs(path(x.reshape(-1, 2)) - 1).sum(), 2, 0, 1),
    "changes of the controls": (lambda x: path(x).sum() + jnp.abs(jnp.diff(x, 2)).sum(), 1, 0, 2),
    "changes of the states": (lambda x: jnp.abs(jnp.diff(path(x)[:, 0])).sum(), 1, 0, 1),
    "a delay": (lambda x: jnp.sum(path(x[1:] * x[:-1]) ** 2), 2, 0, 2),
    "a parameter and a start": (lambda x: jnp.sum(path(x[3:], x[:2], x[2]) ** 2), 1, 3, 1),
    "two scans": (lambda x: jnp.vdot(path(x), path(jnp.sin(x))), 1, 0, 1),
    "a running cost and a counter": (with_running_cost, 1, 0, 1),
}


def model_of(f, size=SIZE):
    return Model.of(*analyse(f, jax.ShapeDtypeStruct((size,), float)))


@pytest.mark.parametrize("name", CASES)
def test_it_solves_with_the_dense_hessian(name):
    f, *shape = CASES[name]
    rng = np.random.default_rng(0)
    model = model_of(f).in_units(2.0 ** rng.integers(-1, 1, SIZE), Box())
    chain, (z, b) = model.form.chain, 0.3 * rng.normal(size=(2, SIZE))
    assert [chain.controls.shape[1], chain.shared.size, chain.depth] == shape
    wide = [Smoothing(jnp.zeros(s.shape), *jnp.array([2.0, 0.5, 0.0])) for s in model.form.sites]
    problem = Subproblem(model, Box(), wide, ProxProblem(0 * z, jnp.asarray(1.0)))

    @jax.jit
    def both(z, extra):
        hessian = problem.linearise(z).hessian.pin(jnp.arange(SIZE) % 7 == 2, 3.0)
        found = matrix(model, chain, hessian)
        factors, positive = found.factor(jnp.full(SIZE, extra))
        return jax.vmap(hessian.times)(jnp.eye(SIZE)), found.solve(factors, b), positive

    least = np.linalg.eigvalsh(both(z, 0.0)[0])[0]
    dense, solution, positive = both(z, 0.1 - least)
    np.testing.assert_allclose((dense + (0.1 - least) * np.eye(SIZE)) @ solution, b, atol=1e-9)
    assert positive
    assert not both(z, -0.01 - least)[2]


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.sum((path(x) - path(x)[::-1]) ** 2),
        lambda x: jnp.sum(path(x, path(x)[-1]) ** 2),
    ],
    ids=["distant stages are joined", "one scan starts where another ends"],
)
def test_what_is_no_chain(f):
    assert model_of(f).form.chain is None


def test_the_price_is_linear_in_the_horizon():
    short, long = (choose(model_of(CASES["two controls"][0], n).form) for n in (1000, 10_000))
    assert short.factorisation == long.factorisation == "chain"
    assert long.seconds < 10.1 * short.seconds
