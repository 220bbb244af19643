"""Whole solves, interpreted and compiled, on the random programs that test the rewrites."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from tests.kinks import programs


def both_ways(seed):
    """The squares keep the minimiser near their centre, however the program bends."""
    (program, dtype), rng = programs.program(seed), np.random.default_rng([seed, 2])
    centre = rng.normal(size=programs.SIZE).astype(dtype)
    f = lambda x: program(x) + 20 * jnp.sum((x - centre) ** 2)
    return [jaxns.solve(f, centre, max_steps=50, jit=jit) for jit in (False, True)]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 40))]
)
def test_both_ways_agree(seed):
    interpreted, compiled = both_ways(seed)
    assert interpreted.status == compiled.status
    assert jax.tree.map(jax.typeof, interpreted) == jax.tree.map(jax.typeof, compiled)
    allowed = (interpreted.bound + compiled.bound) if compiled.success else 0
    eps = np.finfo(compiled.fun.dtype).eps
    np.testing.assert_allclose(interpreted.fun, compiled.fun, 100 * eps, float(allowed))
