import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxns.kinks.rules.basic import Ball, Interval
from jaxns.kinks.rules.ranking import Top
from jaxns.kinks.rules.spectral import Singular, Spectral

# Each rule, its argument's shape, its value in NumPy and its set in CVXPY.
RULES = {
    "interval": (Interval(), (), np.abs, lambda s: [cp.abs(s) <= 1]),
    "ball": (Ball(), (6,), np.linalg.norm, lambda s: [cp.norm(s) <= 1]),
    "positive ball": (
        Ball(True),
        (6,),
        lambda a: np.linalg.norm(a.clip(0)),
        lambda s: [cp.norm(s) <= 1, s >= 0],
    ),
    "simplex": (Top(), (6,), np.max, lambda s: [s >= 0, cp.sum(s) == 1]),
    "capped": (
        Top((3,)),
        (6,),
        lambda a: np.sort(a)[-3:].sum(),
        lambda s: [s >= 0, s <= 1, cp.sum(s) == 3],
    ),
    "signed": (
        Top((2,), True),
        (6,),
        lambda a: np.sort(np.abs(a))[-2:].sum(),
        lambda s: [cp.abs(s) <= 1, cp.norm1(s) <= 2],
    ),
    "spectral": (
        Spectral(Top()),
        (4, 4),
        lambda a: np.linalg.eigvalsh(a)[-1],
        lambda s: [s == s.T, s >> 0, cp.trace(s) == 1],
    ),
    "spectral norm": (
        Singular(Top(signed=True)),
        (5, 3),
        lambda a: np.linalg.norm(a, 2),
        lambda s: [cp.normNuc(s) <= 1],
    ),
    "nuclear norm": (
        Singular(Top((3,), True)),
        (5, 3),
        lambda a: np.linalg.norm(a, "nuc"),
        lambda s: [cp.sigma_max(s) <= 1],
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_rule_is_the_support_function_of_its_set(name):
    rule, shape, value, constraints = RULES[name]
    rng = np.random.default_rng(1)

    def draw():
        a = rng.normal(size=shape)
        return jnp.asarray((a + a.T) / 2 if a.shape == a.T.shape else a)

    @jax.jit
    def project(u, a, t):
        projection = rule.project(u, a, jnp.asarray(1.0))
        return projection.slope, projection.derivative(t)

    u = rule.slope(draw())
    for scale in (0.1, 1.0, 10.0):
        a, t = scale * draw(), draw()
        np.testing.assert_allclose(rule.value(a), value(np.asarray(a)), atol=1e-12)
        np.testing.assert_allclose(jnp.vdot(rule.slope(a), a), value(np.asarray(a)), atol=1e-12)
        s, change = project(u, a, t)
        nearest = cp.Variable(shape)
        cp.Problem(
            cp.Minimize(cp.sum_squares(nearest - np.asarray(u + a))), constraints(nearest)
        ).solve(cp.CLARABEL)
        np.testing.assert_allclose(s, nearest.value, atol=2e-4)
        np.testing.assert_allclose(change, (project(u, a + 1e-7 * t, t)[0] - s) / 1e-7, atol=1e-5)
        np.testing.assert_allclose(
            rule.excess(a, s), value(np.asarray(a)) - jnp.vdot(s, a), atol=1e-12
        )


def test_simplex_projection_survives_a_large_offset_and_a_narrow_width():
    a = 1e6 + jnp.array([0.0, 1e-9, -1.0, -5.0])
    s = Top().project(jnp.full(4, 0.25), a, jnp.asarray(1e8)).slope
    assert abs(s.sum() - 1) < 1e-15
    assert s[1] > s[0] > 0 == s[2] == s[3]


@pytest.mark.parametrize("signed", [False, True])
def test_a_sum_of_the_largest_has_its_slope_as_derivative_even_at_a_tie(signed):
    a = jnp.array([[5.0, -4.5, 2, 1, 3], [2, 4, 2, -1, 2]])
    first = [1, -1, 0, 0, 0] if signed else [1, 0, 0, 0, 1]
    found = jax.grad(lambda a: Top((2,), signed).value(a).sum())(a)
    np.testing.assert_allclose(found, [first, [1 / 3, 1, 1 / 3, 0, 1 / 3]], atol=1e-15)
