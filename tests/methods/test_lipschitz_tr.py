import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxns
from jaxns import methods
from jaxns.driver.local_model import LocalModel
from jaxns.inner.base import Dual
from jaxns.kinks import Model, analyse
from tests.helpers import assert_certified, error, lad, lad_data, lad_reference
from tests.methods import papers

PARAMETERS = dict(radius=1.3, min_radius=0.3, c1=0.75, c2=0.25, c3=0.25, c4=2.0)
X0 = np.array([0.5, 0.4])


def circle(x):
    return (x @ x - 1) * (x @ x + 0.5) + x[0] / 2


def slope(x):
    return (4 * (x @ x) - 1) * x + np.array([0.5, 0])


def subproblem(x, radius):
    """min |c + gᵀd| over the ball: along g, to the kink or the boundary."""
    c, g = circle(x), slope(x)
    length = min(radius, abs(c) / np.linalg.norm(g))
    return -np.sign(c) * length * g / np.linalg.norm(g), length * np.linalg.norm(g)


def history_of(c0, steps):
    method = methods.LipschitzTr(c0=c0, curvature=False, **PARAMETERS)
    result = jaxns.solve(
        lambda x: jnp.abs(circle(x)), X0, method, lam=1.0, history="x", max_steps=steps
    )
    return np.asarray(result.history.x[: result.nit + 1]), np.asarray(
        result.history.lam[: result.nit + 1]
    )


def test_steps_and_radii_are_the_papers():
    xs, radii = history_of(1 - 1e-9, 5)
    expected_xs, expected_radii = papers.lipschitz_tr(
        lambda x: abs(circle(x)), subproblem, X0, 5, **PARAMETERS
    )
    # Rejected for a rise and for a small fall, then raised to the floor, kept, and doubled.
    np.testing.assert_allclose(expected_radii, [1.3, 1.3 / 4, 1.3 / 16, 0.3, 0.3, 0.6])
    np.testing.assert_allclose(xs, expected_xs, atol=1e-6)
    np.testing.assert_allclose(radii, expected_radii)


def test_condition_1_3_and_the_radius_floor():
    xs, radii = history_of(0.3, 40)
    moved = np.flatnonzero(np.any(np.diff(xs, axis=0) != 0, axis=1))
    assert len(moved) > 2
    for k in moved:
        x, d = xs[k], xs[k + 1] - xs[k]
        assert np.linalg.norm(d) <= radii[k] * (1 + 1e-12)
        assert (
            abs(circle(x)) - abs(circle(x) + slope(x) @ d)
            >= 0.3 * subproblem(x, radii[k])[1] - 1e-8
        )
        assert radii[k + 1] >= PARAMETERS["min_radius"]


def test_the_model_has_the_lagrangians_curvature_made_convex():
    """f = |c| with c = x₀² − 2x₁² + 9 > 0, so that B = ∇²c, shifted by about 4."""
    x, d = jnp.array([1.0, 2.0]), jnp.array([0.1, -0.2])
    c = lambda x: x[0] ** 2 - 2 * x[1] ** 2 + 9
    f = Model.of(*analyse(lambda x: jnp.abs(c(x)), x))

    @jax.jit
    def curvature(d):
        local = LocalModel(f, f.iteration_function, x, curved=True)
        model = local.at(x, [Dual(*jnp.ones(4).reshape(4, *f.form.sites[0].shape))])[0]
        return 2 * (model.value(x + d) - c(x) - jax.grad(c)(x) @ d) / (d @ d)

    most, least = (float(curvature(d * axis)) for axis in np.eye(2))
    assert 0 <= least < 1
    assert most - least == pytest.approx(6)


def test_a_nonlinear_l1_fit_ignores_outliers():
    t = np.linspace(0, 3, 30)
    y = 2 * np.exp(-1.3 * t) + 5 * (np.arange(30) % 7 == 3)
    f = jaxns.composite(lambda r: jnp.abs(r).sum(), lambda x, y: x[0] * jnp.exp(-x[1] * t) - y)
    result = jaxns.solve(f, [1.0, 0.0], "lipschitz_tr", args=(y,))
    assert result.success
    np.testing.assert_allclose(result.x, [2, 1.3], atol=1e-6)


@pytest.mark.slow
def test_a_minimax_fit():
    problem = jaxns.problems.get("madsen")
    result = jaxns.solve(problem.f, problem.x0, "lipschitz_tr")
    assert result.success
    assert abs(error(result.fun, problem.f_star)) < 1e-7


@pytest.mark.slow
def test_a_nonlinear_complementarity_problem():
    def excess(x):
        return jnp.stack([x[0] ** 3 + x[0] + x[1] - 3, x[1] + jnp.exp(x[0]) - 1])

    result = jaxns.solve(
        lambda x: jnp.abs(jnp.minimum(x, excess(x))).sum(), [2.0, 2.0], "lipschitz_tr"
    )
    assert result.success
    np.testing.assert_allclose(result.x, [brentq(lambda a: a**3 + a - 3, 0, 2), 0], atol=1e-7)


@pytest.mark.parametrize("honest", [1.0, 0.0])
def test_a_users_iteration_function_never_earns_a_false_success(honest):
    a, b = lad_data(0)
    phi = lambda x, d, a, b: jnp.asarray(honest) * (lad(x + d, a, b) - lad(x, a, b))
    result = jaxns.solve(lad, np.zeros(4), methods.LipschitzTr(phi=phi), args=(a, b))
    assert result.success or not honest
    assert not result.success or abs(error(result.fun, lad_reference(a, b)[1])) < 1e-8
    assert_certified(lambda x: lad(x, a, b), result)
