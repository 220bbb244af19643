"""Centrality correctors lengthen interior steps, and leave the answer as it was."""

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


def solved(name, dtype, count, monkeypatch):
    """The lengths of the interior steps, and the minimum, with up to so many correctors."""
    lengths, step = [], interior.step

    def noted(problem, start, d, direction):
        jax.debug.callback(
            lambda length, used: lengths.extend([float(length)] * int(used)),
            direction.length,
            start.is_interior,
        )
        return step(problem, start, d, direction)

    routes.choose.cache_clear()
    jax.clear_caches()
    with monkeypatch.context() as patch, jax.enable_x64(dtype == np.float64):
        patch.setattr(interior, "step", noted)
        patch.setattr(routes, "_MAX_CORRECTORS", count)
        model = CONSTRAINED[name]()
        result = jaxns.solve(model.f, model.x0, constraints=model.constraints, jit=False)
    assert result.success
    return lengths, float(result.fun)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["basis_pursuit", "basis_pursuit_with_noise"])
def test_they_lengthen_steps_and_keep_the_answer(name, dtype, monkeypatch):
    (plain, least), (corrected, found) = (solved(name, dtype, n, monkeypatch) for n in (0, 3))
    # Until their lengths first differ, the two runs stand at the same point.
    short, long = next(pair for pair in zip(plain, corrected, strict=False) if np.ptp(pair) > 0.01)
    assert long > short
    np.testing.assert_allclose(found, least, rtol=1e-4 if dtype == np.float32 else 1e-8)
    if name == "basis_pursuit":  # With a norm, rounding alone changes the count by a half.
        assert len(corrected) < len(plain)
