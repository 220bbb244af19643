"""Centrality correctors save interior steps, and leave the answer as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from benchmarks.constrained_models import CONSTRAINED
from jaxns.inner import interior, routes
from jaxns.inner.interior import correctors
from jaxns.inner.interior.cone import Block, Iterate
from jaxns.inner.interior.polyhedral import IntervalCone


def test_only_products_that_stray_are_corrected():
    slacks, ones = jnp.array([-1, 0.05, 1, 15, 1000]), jnp.ones(5)
    block, still = Block(Iterate((slacks,), (ones,)), ones, ones), Iterate((0 * ones,), (0 * ones,))
    terms = correctors.recentred(IntervalCone(), block, still, still, ones[0], ones[0])
    np.testing.assert_allclose(terms.slacks[0] * terms.duals[0], [-1.1, -0.05, 0, 5, 10])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_they_save_steps_on_basis_pursuit(dtype, monkeypatch):
    steps, step = [], interior.step

    def counted(*arguments):
        jax.debug.callback(lambda: steps.append(1))
        return step(*arguments)

    def solved():
        steps.clear()
        routes.choose.cache_clear()
        jax.clear_caches()
        with jax.enable_x64(dtype == np.float64):
            model = CONSTRAINED["basis_pursuit_with_noise"]()
            result = jaxns.solve(model.f, model.x0, constraints=model.constraints, jit=False)
        assert result.success
        return len(steps), float(result.fun)

    monkeypatch.setattr(interior, "step", counted)
    with monkeypatch.context() as patch:
        patch.setattr(routes, "_MAX_CORRECTORS", 0)
        plain = solved()
    corrected = solved()
    assert corrected[0] < 0.85 * plain[0]
    np.testing.assert_allclose(corrected[1], plain[1], rtol=1e-4 if dtype == np.float32 else 1e-8)
