"""A warm start saves passes, and can never change the answer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from tests.constraints.references import budgeted_lad
from tests.helpers import assert_certified, error, lad, lad_data, lad_reference

slow = pytest.mark.slow
A, B = lad_data(0, 200, 30)
ZEROS, WEIGHTS = np.zeros(30), 400 * np.logspace(0, -2, 20)


def lasso(weight, last=None, **options):
    f = lambda x: jnp.sum((A @ x - B) ** 2) / 2 + weight * jnp.abs(x).sum()
    return jaxns.solve(f, ZEROS if last is None else last.x, warm_start=last, **options)


@pytest.mark.parametrize("scanned", [False, pytest.param(True, marks=slow)])
def test_a_path_takes_half_the_passes(scanned):
    cold, warm = [lasso(weight) for weight in WEIGHTS], []
    if scanned:
        path = jax.lax.scan(lambda last, w: (lasso(w, last),) * 2, cold[0], WEIGHTS)[1]
        warm = [jax.tree.map(lambda a, i=i: a[i], path) for i in range(len(WEIGHTS))]
    for weight in WEIGHTS[len(warm) :]:
        warm.append(lasso(weight, (warm or cold[:1])[-1]))
    assert all(result.success for result in warm)
    assert max(abs(error(w.fun, c.fun)) for w, c in zip(warm, cold, strict=True)) < 1e-8
    assert sum(result.nfev for result in warm) < sum(result.nfev for result in cold) / 2


@slow
def test_a_batch_of_warm_starts():
    first = jax.vmap(lasso)(WEIGHTS)
    warm, cold = jax.vmap(lasso)(0.9 * WEIGHTS, first), jax.vmap(lasso)(0.9 * WEIGHTS)
    assert warm.success.all()
    np.testing.assert_allclose(warm.fun, cold.fun, rtol=1e-8)


@slow
@pytest.mark.parametrize("rows", [200, 2000])
def test_nonsense_costs_only_time(rows):
    a, b = lad_data(1, rows, 5)
    other = jaxns.solve(lad, np.zeros(5), args=(a, -1e3 * b[::-1]))
    for spoil in (
        lambda v: v,
        lambda v: 1e30 * v,
        jnp.zeros_like,
        lambda v: v * np.nan,
        jnp.negative,
    ):
        spoilt = dataclasses.replace(other, warm=jax.tree.map(spoil, other.warm))
        result = jaxns.solve(lad, np.zeros(5), args=(a, b), warm_start=spoilt)
        assert result.success
        assert abs(error(result.fun, lad_reference(a, b)[1])) < 1e-8
        assert_certified(lambda x: lad(x, a, b), result)


@slow
def test_with_constraints():
    def solve(radius, last=None):
        size = jaxns.Constraint(lambda x: jnp.abs(x).sum(), upper=radius)
        rules, x0 = [jaxns.Constraint(jnp.sum, 1, 1), size], ZEROS if last is None else last.x
        return jaxns.solve(lad, x0, args=(A, B), constraints=rules, warm_start=last)

    cold = solve(5.0)
    again, moved = solve(5.0, cold), solve(5.1, cold)
    assert again.success
    assert again.nfev < cold.nfev / 2
    assert moved.success
    assert abs(error(moved.fun, budgeted_lad(A, B, 1, 5.1)[0])) < 1e-8


@slow
def test_between_methods():
    region = lasso(10.0, lasso(11.0), algo="lipschitz_tr")
    result = lasso(9.0, region)
    assert region.success
    assert result.success
    assert abs(error(result.fun, lasso(9.0).fun)) < 1e-8


def test_one_that_does_not_fit():
    earlier = lasso(WEIGHTS[0])
    with pytest.raises(ValueError, match="does not fit: its `x`"):
        jaxns.solve(lambda x: jnp.abs(x).sum(), np.zeros(3), warm_start=earlier)
    with pytest.raises(ValueError, match="does not fit.*other kinks"):
        jaxns.solve(lad, ZEROS, args=(A, B), warm_start=earlier)
    with pytest.raises(ValueError, match="does not fit.*other kinks or constraints"):
        lasso(1.0, earlier, constraints=jaxns.Constraint(jnp.sum, 1))
    with pytest.raises(TypeError, match="pass it as `x0`"):
        jaxns.solve(lad, ZEROS, args=(A, B), warm_start=earlier.x)


def test_a_result_from_before_warm_starts_starts_cold():
    assert lasso(1.0, dataclasses.replace(lasso(2.0), warm=None)).success
