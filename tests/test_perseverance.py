"""A solve goes on for as long as it gains."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxns
from jaxns.driver import stages
from tests.helpers import error, soft

slow = pytest.mark.slow


def test_a_slow_but_steady_fall_of_the_bound():
    weights, centre = np.logspace(-2, 0, 50), 5 * np.random.default_rng(0).normal(size=50)
    f = lambda x: jnp.sum(weights * (x - centre) ** 2) / 2 + jnp.abs(x).sum() / 100
    result = jaxns.solve(f, np.zeros(50), "proximal_point", lam=1.0)
    assert result.success
    assert result.nit > 1000
    assert abs(error(result.fun, f(soft(centre, 0.01 / weights)))) < 1e-8


@pytest.mark.parametrize(("gain", "stuck"), [(1e-9, True), (1e-2, False)])
def test_a_crawl_far_below_the_bound_is_a_stall(gain, stuck):
    """Or else the run would never start again with a fresh λ."""
    first, stage = jnp.asarray(100.0), stages.Stage.first(jnp.asarray(1.0))
    for _ in range(6):
        best = SimpleNamespace(fun=stage.fun - gain)
        incumbent = SimpleNamespace(best=best, bound=jnp.asarray(10.0), resolution=1e-12)
        stage = stages.review(stage, first, incumbent, automatic=True)
    assert stage.stuck == stuck


# Models, predictors, parameters and far starts, after NIST's hardest nonlinear regressions.
CURVES = {
    "meyer": (
        lambda b, t: b[0] * jnp.exp(b[1] / (t + b[2])),
        np.linspace(50, 125, 16),
        [5.61e-3, 6181.3, 345.2],
        [2, 4e5, 25000],
    ),
    "bennett": (
        lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]),
        np.linspace(7.4, 12.3, 154),
        [-2523.5, 46.74, 0.932],
        [-2000, 50, 0.8],
    ),
    "hahn": (
        lambda b, t: jnp.polyval(b[:4], t) / (1 + t * jnp.polyval(b[4:], t)),
        np.linspace(14, 850, 100),
        [-1.426e-6, 4.086e-3, -0.1227, 1.078, -1.231e-7, 2.405e-4, -5.76e-3],
        [-1e-6, 0.005, -0.1, 1, -1e-7, 1e-4, -0.005],
    ),
}
LOSSES = {"squares": lambda r: jnp.sum(r**2), "l1": lambda r: jnp.abs(r).sum()}


@slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", CURVES)
def test_a_badly_scaled_curve(name, loss):
    curve, t, truth, start = CURVES[name]
    y = np.asarray(curve(np.array(truth), t))
    y = y + 1e-4 * y.std() * np.random.default_rng(0).normal(size=t.size)
    residuals = lambda b: curve(b, t) - y
    near = least_squares(residuals, truth, x_scale=np.abs(truth), xtol=1e-15, ftol=1e-15).x
    result = jaxns.solve(lambda b: LOSSES[loss](residuals(b)), np.array(start, float))
    assert result.success
    assert error(result.fun, LOSSES[loss](residuals(near))) < 1e-8


@pytest.mark.parametrize("loss", ["l1", pytest.param("squares", marks=slow)])
def test_a_long_curved_valley(loss):
    f = lambda x, steep: LOSSES[loss](
        jnp.r_[steep * (x[1:] - 2 * x[:-1] ** 2 + 1), (x[:1] - 1) / 2]
    )
    result = jaxns.solve(f, np.r_[-1.0, np.ones(4)], args=(3.0,))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@slow
def test_exact_proxes_do_not_leave_the_smoothing_too_narrow_for_a_certificate():
    problem = jaxns.problems.get("chained_mifflin2", 300)
    # As users compile it. Without XLA's optimisations, this rounding does not arise.
    optimised = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    solve = lambda x0: jaxns.solve(problem.f, x0, lam=1.0, history=True)
    result = jax.jit(solve, compiler_options=optimised)(problem.x0)
    assert result.success
    first_flat = np.flatnonzero(result.history.grad_norm < 1e-6)[0]
    assert result.nit <= first_flat + 10
