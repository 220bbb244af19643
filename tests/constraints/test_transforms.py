"""Constraints under JAX's transforms, on several devices, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxns
from benchmarks.constrained_models import CONSTRAINED
from jaxns import Constraint, Status
from tests.constraints.references import onto_l1_ball, onto_simplex
from tests.helpers import compilations, error

slow = pytest.mark.slow
Y = np.array([0.9, -0.3, 0.6, 0.05, -1.2, 0.45])


def distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def simplex(y, total, algo="scg_mbfgs", **options):
    rules = [Constraint(jnp.sum, total, total), Constraint(lambda x: x, lower=0)]
    return jaxns.solve(distance, jnp.zeros_like(y), algo, args=(y,), constraints=rules, **options)


def l1_ball(y, radius, centre=0.0):
    ball = Constraint(lambda x: jnp.abs(x - centre).sum(), upper=radius)
    return jaxns.solve(distance, jnp.zeros_like(y), args=(y,), constraints=ball)


@pytest.mark.parametrize("algo", ["scg_mbfgs", pytest.param("lipschitz_tr", marks=slow)])
def test_derivatives_of_the_projection_onto_a_simplex(algo):
    def outputs(y, total):
        result = simplex(y, total, algo)
        return result.x, result.fun, result.multipliers[0]

    x, level = onto_simplex(Y, 1.0)
    on, count = 1.0 * (x > 0), np.sum(x > 0)
    expected = (
        (np.diag(on) - np.outer(on, on) / count, on / count),
        (Y - x, -level),
        (on / count, -1 / count),
    )
    found = jax.jacfwd(outputs, (0, 1))(Y, 1.0)
    for got, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-6)


@slow
@pytest.mark.parametrize("size", [6, 300])
def test_derivatives_of_the_projection_onto_an_l1_ball_around_closed_over_data(size):
    y, centre = np.random.default_rng(0).normal(size=(2, size)) * [[1], [0.1]]
    radius = size / 6
    step, level = onto_l1_ball(y - centre, radius)
    signs = np.sign(step)
    by_y = np.diag(signs**2) - np.outer(signs, signs) / (signs @ signs)
    weights = np.linspace(1, 2, size)

    def outputs(*inputs):
        result = l1_ball(*inputs)
        return weights @ result.x, result.fun

    x_by, fun_by = jax.jacrev(outputs, (0, 1, 2))(y, radius, centre)
    np.testing.assert_allclose(x_by[0], weights @ by_y, atol=1e-6)
    np.testing.assert_allclose(x_by[1], weights @ signs / (signs @ signs), atol=1e-6)
    np.testing.assert_allclose(x_by[2], weights - weights @ by_y, atol=1e-6)
    np.testing.assert_allclose(fun_by[1], -level, atol=1e-6)
    np.testing.assert_allclose(fun_by[2], centre + step - y, atol=1e-5)


@slow
def test_the_second_derivative_of_the_minimum_in_a_limit():
    count = np.count_nonzero(onto_l1_ball(Y, 1.0)[0])
    assert float(jax.hessian(lambda r: l1_ball(Y, r).fun)(1.0)) == pytest.approx(1 / count)


@slow
def test_each_side_of_a_range_has_its_own_derivative():
    def clipped(lower, upper):
        box = Constraint(lambda x: x, lower, upper)
        return jaxns.solve(distance, 0 * Y, args=(Y,), constraints=box).x

    by_lower, by_upper = jax.jacfwd(clipped, (0, 1))(-0.2, 0.5)
    np.testing.assert_allclose(by_lower, Y < -0.2, atol=1e-6)
    np.testing.assert_allclose(by_upper, Y > 0.5, atol=1e-6)


@slow
@pytest.mark.parametrize("batching", ["auto", "lockstep"])
def test_bad_problems_leave_their_batch_alone(batching):
    totals = jnp.array([1.0, -1.0, 2.5, jnp.nan])
    result = jax.jit(jax.vmap(lambda total: simplex(Y, total, batching=batching)))(totals)
    statuses = [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED, Status.NONFINITE]
    assert result.status.tolist() == statuses
    for i in (0, 2):
        x, level = onto_simplex(Y, float(totals[i]))
        np.testing.assert_allclose(result.x[i], x, atol=1e-7)
        np.testing.assert_allclose(result.multipliers[0][i], level, atol=1e-7)
    assert "1 of 4: Infeasible" in result.message
    assert "1 of 4: NaN or infinity in `constraints[0]` at" in result.message


@slow
def test_traced_limits_may_be_open_equal_or_crossed():
    def solve(lower, upper):
        total = Constraint(jnp.sum, lower, upper)
        return jaxns.solve(distance, 0 * Y, args=(Y,), constraints=total)

    lower, upper = np.array([[-np.inf, np.inf], [2, 2], [2, np.inf], [-3, -1], [1, 0]]).T
    result = jax.vmap(solve)(lower, upper)
    assert result.status.tolist() == [Status.CONVERGED] * 4 + [Status.NONFINITE]
    expected = (Y.sum() - np.clip(Y.sum(), lower, upper)) / Y.size
    np.testing.assert_allclose(result.multipliers[:4], expected[:4], atol=1e-7)


@slow
@pytest.mark.usefixtures("compiled")
def test_new_limits_compile_nothing():
    simplex(Y, 1.0)
    with compilations() as seen:
        result = simplex(Y, 3.0)
    assert not seen
    np.testing.assert_allclose(result.x, onto_simplex(Y, 3.0)[0], atol=1e-7)


@slow
def test_a_constraint_is_a_pytree_of_its_limits():
    @jax.jit
    def project(constraint):
        return jaxns.solve(distance, 0 * Y, args=(Y,), constraints=constraint).x

    np.testing.assert_allclose(project(Constraint(jnp.sum, upper=-1.0)).sum(), -1)


@slow
def test_history_and_progress(capfd):
    result = simplex(Y, 1.0, history="x", max_steps=30, progress=True)
    jax.effects_barrier()
    assert result.success
    assert result.history.fun[result.nit] == result.fun
    assert np.isfinite(result.history.x[: result.nit + 1]).all()
    assert np.isnan(result.history.fun[result.nit + 1 :]).all()
    assert "step" in capfd.readouterr().err


@slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_x(axis_type):
    mesh = jax.make_mesh((4,), ("i",), (axis_type,))
    y = np.random.default_rng(0).normal(size=64)
    result = simplex(jax.device_put(y, NamedSharding(mesh, jax.P("i"))), 3.0)
    assert result.success
    assert not result.x.sharding.is_fully_replicated
    assert abs(error(result.fun, distance(onto_simplex(y, 3.0)[0], y))) < 1e-8
    assert result.violation < 1e-8


@slow
def test_a_sharded_batch():
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Auto,))
    totals = jax.device_put(np.arange(1.0, 9), NamedSharding(mesh, jax.P("i")))
    result = jax.jit(jax.vmap(lambda total: simplex(Y, total)))(totals)
    assert result.success.all()
    np.testing.assert_allclose(result.x.sum(1), totals)


@pytest.mark.parametrize("platform", [pytest.param("cuda", marks=slow), "tpu"])
def test_one_program_without_callbacks_lowers_for_accelerators(platform):
    model = CONSTRAINED["portfolio"](0.25)

    def solve(x0):
        return jaxns.solve(model.f, x0, bounds=model.bounds, constraints=model.constraints)

    text = jax.jit(solve).trace(model.x0).lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
