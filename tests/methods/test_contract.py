"""What every `algo` promises."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Status
from tests.helpers import assert_certified, error, lad, lad_data, lad_reference

LOWER, UPPER = np.array([-np.inf, -0.1, -9, -9]), np.array([0.2, np.inf, 9, 9])
DATA = [lad_data(seed) for seed in range(3)]
A, B = (np.stack(part) for part in zip(*DATA, strict=True))
RIVALS = "msbfgs_cg", "mprp", "mhs"  # They differ from `scg_mbfgs` only in their directions.
ALGOS = [
    pytest.param(a, marks=pytest.mark.slow) if a in RIVALS else a for a in jaxns.methods.names()
]


@pytest.mark.parametrize("algo", ALGOS)
def test_contract(algo):
    """One program: jit of vmap of a bounded solve with its history and its derivative."""

    def solve(a, b, steps):
        def run(b):
            result = jaxns.solve(
                lad,
                jnp.zeros(4),
                algo,
                args=(a, b),
                bounds=(LOWER, UPPER),
                max_steps=steps,
                batching="sequential",
            )
            return result.x, result

        return jax.jvp(run, (b,), (jnp.cos(b),), has_aux=True)[1:]

    a, b = np.r_[A, A[:2]], np.r_[B, B[:1], np.nan * B[:1]]
    changes, results = jax.jit(jax.vmap(solve))(a, b, np.array([99, 99, 99, 1, 99]))
    assert results.status.tolist() == [Status.CONVERGED] * 3 + [Status.MAX_STEPS, Status.NONFINITE]
    for i in range(4):
        result = jax.tree.map(lambda leaf, i=i: leaf[i], results)
        x, minimum = lad_reference(a[i], b[i], LOWER, UPPER)
        assert np.all((result.x >= LOWER) & (result.x <= UPPER))
        assert result.fun == pytest.approx(float(lad(result.x, a[i], b[i])), rel=1e-14)
        assert result.fun <= np.abs(b[i]).sum()
        assert 0 < result.nit < result.nfev
        assert_certified(lambda x, i=i: lad(x, a[i], b[i]), result, LOWER, UPPER, also=[x])
        if result.success:
            assert abs(error(result.fun, minimum)) < 1e-8
            assert result.bound <= 1e-8 * (1 + result.fun)
            moved = lad_reference(a[i], b[i] + 1e-6 * np.cos(b[i]), LOWER, UPPER)[0]
            np.testing.assert_allclose(changes[i], (moved - x) / 1e-6, atol=1e-5)


@pytest.mark.parametrize("algo", ALGOS)
def test_a_float32_batch_lowers_for_accelerators(algo):
    with jax.enable_x64(False):
        solve = jax.jit(jax.vmap(lambda a, b: jaxns.solve(lad, jnp.zeros(4), algo, args=(a, b)).x))
        text = jax.export.export(solve, platforms=["cuda", "tpu"])(
            A.astype("f"), B.astype("f")
        ).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert "callback" not in text
    assert "xf64>" not in text
