"""The Newton matrix of a model with several outputs, against products with its Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxns.inner import Box, ProxProblem
from jaxns.inner.blocks import entries
from jaxns.inner.routes import choose
from jaxns.inner.subproblem import Subproblem
from jaxns.kinks import Model, Smoothing, analyse, blocks
from jaxns.linalg.colouring import Reading

A = np.random.default_rng(0).normal(size=(30, 4))
MODELS = {
    "margins": lambda w, b: jnp.max(A @ w, axis=1).sum() + jnp.sum(w**2) + b @ b,
    "offsets": lambda w, b: jax.nn.logsumexp(A @ w + b, axis=1).sum() + jnp.abs(w).sum(),
    "softmax": lambda w, b: jnp.sum(jax.nn.softmax(A @ w, axis=1) ** 2) + jnp.abs(b).sum(),
    "transposed": lambda w, b: jnp.linalg.norm((2 * w.T) @ A.T - 1, axis=0).sum() + b.sum(),
    "neighbours": lambda w, b: jnp.abs(jnp.diff(A @ w, axis=1)).sum() + jnp.sum((w[0] - b) ** 4),
}


def flat(f):
    return lambda x: f(x[:12].reshape(4, 3), x[12:])


@pytest.mark.parametrize("name", MODELS)
def test_the_entries_are_the_hessians(name):
    x = jnp.asarray(np.random.default_rng(1).normal(size=15))
    model = Model.of(*analyse(flat(MODELS[name]), x)).in_units(2.0 ** (np.arange(15) % 3), Box())
    wide = jnp.asarray(9.0), jnp.asarray(1 / 9), jnp.asarray(0.0)
    smoothings = [Smoothing(s.rule.centre(s.shape, s.dtype), *wide) for s in model.form.sites]
    hessian = Subproblem(model, Box(), smoothings, ProxProblem(x, 2.0)).linearise(x).hessian
    found = blocks(model.form.main)
    assert found.joined.tolist() == [12, 13, 14] * (name == "offsets")
    whole = entries(model, found, Reading(found.pattern), hessian)
    np.testing.assert_allclose(whole, jax.vmap(hessian.times)(jnp.eye(15)), atol=1e-10)


def test_rows_that_interact_have_no_blocks():
    f = flat(lambda w, b: jnp.abs(jnp.diff(A @ w, axis=0)).sum())
    assert blocks(analyse(f, np.zeros(15))[0].main) is None


def test_tall_data_take_this_route():
    a = np.ones((2000, 30))
    form = analyse(lambda x: jnp.max(a @ x.reshape(30, 5), axis=1).sum(), np.zeros(150))[0]
    assert choose(form).blocks is not None
