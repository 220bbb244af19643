"""Nonconvex models and simulations. An answer is judged by what L-BFGS-B can add to it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxns
from benchmarks.nonconvex import lbfgsb, solve
from benchmarks.nonconvex_models import NONCONVEX
from tests.helpers import error


def assert_local_minimum(model, result, gain=1e-5):
    assert result.success
    assert float(result.fun) - lbfgsb(model, np.asarray(result.x, float)) <= gain
    assert result.fun <= 1.02 * lbfgsb(model, model.x0)


@pytest.mark.parametrize(
    "name, scale, most", [("sensors", 0.25, 1000), ("completion", 0.15, 1500)], ids=str
)
def test_interior_steps_number_in_the_tens(name, scale, most):
    """Semismooth steps take over ten times as many evaluations."""
    model = NONCONVEX[name](scale)
    assert_local_minimum(model, result := solve(model))
    assert result.nfev < most


@pytest.mark.slow
def test_the_pendulum_is_swung_up():
    model = NONCONVEX["pendulum"]()
    assert_local_minimum(model, result := solve(model))
    assert result.fun < 2.45
    assert result.nfev < 2000


@pytest.mark.slow
def test_steps_that_stray_from_a_curved_valley_come_back():
    """From this start their errors pile up. Semismooth steps would then take thousands."""
    model = NONCONVEX["pendulum"]()._replace(x0=0.012 * np.sin(0.0635 * np.arange(400)))
    assert_local_minimum(model, result := solve(model))
    assert result.nfev < 3000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sensors", "epidemic", "pose_graph", "relu_network"])
def test_float32(name):
    model = NONCONVEX[name]()
    with jax.enable_x64(False):
        result = solve(model)
    assert_local_minimum(model, result, gain=1e-4 * (1 + float(result.fun)))


@pytest.mark.slow
def test_a_simulation_in_constraints():
    """Ipopt, with the states as variables, reaches this value."""
    result = solve(NONCONVEX["car"]())
    assert result.success
    assert result.violation < 1e-8
    assert abs(error(result.fun, 2.003698664)) < 1e-7


STEPS = 1250


def tracked(target):
    """A cost that adds up inside the scan. It is convex."""

    def step(carry, given):
        (state, cost), (u, wanted) = carry, given
        state = 0.9 * state + u
        return (state, cost + (state - wanted) ** 2 + 0.3 * jnp.abs(u)), None

    return lambda u: lax.scan(step, (0.0, 0.0), (u, target))[0][1]


@pytest.mark.slow
def test_a_chain_under_vmap_and_grad():
    targets = np.random.default_rng(0).normal(size=(2, STEPS))
    report = str(jaxns.explain(tracked(targets[0]), np.zeros(STEPS)))
    assert "interior" in report and "Riccati" in report

    def states_and_value(target):
        result = jaxns.solve(tracked(target), jnp.zeros(STEPS))
        return result.x.sum(), result.fun

    gradients, values = jax.vmap(jax.grad(states_and_value, has_aux=True))(targets)
    response = np.tril(0.9 ** abs(np.subtract.outer(*[np.arange(STEPS)] * 2)))
    for target, gradient, value in zip(targets, gradients, values, strict=True):
        states = cp.Variable(STEPS)
        u = states - 0.9 * cp.hstack([0, states[:-1]])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(states - target) + 0.3 * cp.norm1(u)))
        minimum = problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert abs(error(value, minimum)) < 1e-8
        used = response[:, abs(u.value) > 1e-7]
        np.testing.assert_allclose(gradient, np.linalg.pinv(used).sum(0), atol=1e-6)


def test_one_added_kink_among_many_nested_ones_takes_no_interior_steps():
    y = np.random.default_rng(0).normal(size=2000)

    def f(x):
        return jnp.maximum(jnp.tanh(jnp.abs(x - y).mean()), jnp.log1p(jnp.abs(x - y)).max())

    assert "interior" not in str(jaxns.explain(f, 0 * y))
    result = jaxns.solve(f, 0 * y)
    assert result.success and result.fun < 1e-8
