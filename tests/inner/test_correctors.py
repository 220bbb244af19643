"""Centrality correctors save interior steps, and leave the answer as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxns
from jaxns.inner import routes
from jaxns.inner.interior import correctors
from jaxns.inner.interior.cone import Block, Iterate
from jaxns.inner.interior.polyhedral import IntervalCone


def test_only_products_that_stray_are_corrected():
    slacks, ones = jnp.array([-1, 0.05, 1, 15, 1000]), jnp.ones(5)
    block, still = Block(Iterate((slacks,), (ones,)), ones, ones), Iterate((0 * ones,), (0 * ones,))
    terms = correctors.recentred(IntervalCone(), block, still, still, ones[0], ones[0])
    np.testing.assert_allclose(terms.slacks[0] * terms.duals[0], [-1.1, -0.05, 0, 5, 10])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_they_save_passes_on_an_extreme_quantile(dtype, monkeypatch):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(1500, 130)).astype(dtype), rng.standard_t(1, 1500).astype(dtype)
    minimum = -optimize.linprog(-b, A_eq=a.T, b_eq=np.zeros(130), bounds=(-0.02, 0.98)).fun

    def passes(most):
        monkeypatch.setattr(routes, "_MAX_CORRECTORS", most)
        monkeypatch.setattr(routes, "_SOLVES_FOR_CORRECTOR", 1)
        routes.choose.cache_clear()
        jax.clear_caches()
        f = lambda x: jnp.maximum(0.98 * (r := b - a @ x), -0.02 * r).sum()
        result = jaxns.solve(f, np.zeros(130, dtype), jit=False)
        routes.choose.cache_clear()
        assert result.success
        np.testing.assert_allclose(result.fun, minimum, rtol=1e-4 if dtype == np.float32 else 1e-8)
        return int(result.nfev)

    assert passes(3) < 0.85 * passes(0)
