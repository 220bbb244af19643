"""`solve` under JAX's transformations, and what it compiles."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Status
from tests.helpers import compilations, lad, lad_data

A, B = (np.stack(part) for part in zip(*map(lad_data, range(6)), strict=True))


def fit(a, b, **options):
    return jaxns.solve(lad, np.zeros(4), args=(a, b), **options)


@pytest.fixture(scope="module")
def singles():
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(fit, A, B))


def assert_agree(results, singles):
    assert np.all(results.success)
    np.testing.assert_allclose(results.fun, singles.fun, rtol=1e-8)
    np.testing.assert_allclose(results.x, singles.x, atol=1e-5)


def test_scan_under_jit(singles):
    assert_agree(jax.jit(lambda a, b: jax.lax.map(lambda ab: fit(*ab), (a, b)))(A, B), singles)


@pytest.mark.slow
def test_nested_vmap(singles):
    results = jax.jit(jax.vmap(jax.vmap(fit)))(A.reshape(2, 3, 40, 4), B.reshape(2, 3, 40))
    chex.assert_shape(results.x, (2, 3, 4))
    assert repr(results) == "Result(batch of (2, 3): CONVERGED=6)"
    assert_agree(jax.tree.map(lambda leaf: leaf.reshape(6, *leaf.shape[2:]), results), singles)


def test_lockstep_agrees_and_a_nan_problem_fails_alone(singles):
    results = jax.jit(jax.vmap(lambda a, b: fit(a, b, batching="lockstep")))(
        np.r_[A, A[:1]], np.r_[B, np.nan * B[:1]]
    )
    assert (results.status[-1], results.nit[-1]) == (Status.NONFINITE, 0)
    assert "6 of 7: Converged" in results.message
    assert_agree(jax.tree.map(lambda leaf: leaf[:-1], results), singles)


@pytest.mark.usefixtures("compiled")
def test_new_data_and_new_lambdas_compile_nothing():
    def solve(a, b, weight, steps):
        return jaxns.solve(
            lambda x: lad(x, a, b) + weight * jnp.maximum(x, 0).sum(), np.zeros(4), max_steps=steps
        )

    with compilations() as seen:
        first = solve(A[0], B[0], 0.3, 50)
    assert seen
    with compilations() as seen:
        others = [
            solve(A[1], B[1], 0.3, 50),
            solve(A[0], B[0], 0.5, 60),
            solve(A[0], B[0], 40.0, 50),
        ]
    assert not seen
    assert first.fun < others[1].fun < others[2].fun


def test_data_changed_in_place_is_seen():
    b = B[0].copy()
    f = lambda x: lad(x, A[0], b)
    before = jaxns.solve(f, np.zeros(4)).fun.item()
    b *= 2
    assert jaxns.solve(f, np.zeros(4)).fun == pytest.approx(2 * before)


def test_the_solve_is_one_program_with_no_callback():
    text = jax.jit(fit).lower(A[0], B[0]).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


def test_history_and_progress(capsys):
    result = fit(A[0], B[0], history=True, progress=True)
    jax.effects_barrier()
    history, last = result.history, int(result.nit)
    assert history.fun[0] == pytest.approx(np.abs(B[0]).sum())
    assert (history.fun[last], history.nfev[last], history.bound[last]) == (
        result.fun,
        result.nfev,
        result.bound,
    )
    assert np.all(np.diff(history.fun[: last + 1]) <= 0)
    assert history.lam[last] > history.lam[0]
    for column in (history.fun, history.envelope, history.grad_norm, history.gap, history.lam):
        assert np.all(np.isfinite(column[: last + 1]))
        assert np.all(np.isnan(column[last + 1 :]))
    shown = capsys.readouterr()
    assert shown.out == ""
    assert shown.err.count("\n") == 1
    assert f"step {last:5d}" in shown.err.split("\r")[-1]
    assert "CONVERGED" in repr(result)
    assert len(repr(result)) < 160


def test_progress_under_vmap_is_still_one_line(capsys, singles):
    assert_agree(jax.vmap(lambda a, b: fit(a, b, progress=True))(A, B), singles)
    jax.effects_barrier()
    assert capsys.readouterr().err.count("\n") == 1
