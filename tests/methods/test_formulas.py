"""Each term of each paper's formulas, without a prox: the methods are given a smooth F directly.

That F is not convex, so that the safeguards which a true envelope never needs are reached too.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxns import methods
from jaxns.methods._base import Sample
from jaxns.methods._cg import Secant
from jaxns.methods._lipschitz_tr import reduction_ratio
from jaxns.methods._nonmonotone_tr import Bfgs
from tests.methods import papers

WEIGHTS = np.array([0.1, 0.4, 1.0, 2.5])
STARTS = 4 * np.random.default_rng(0).normal(size=(12, 4))
DIRECTIONS = {
    "scg_mbfgs": {},
    "msbfgs_cg": {"t": 0.3},
    "mprp": {},
    "mhs": {"c": 0.2},
}
update = jax.jit(lambda method, state, there: method.update(state, there), static_argnums=0)


def wavy(x):
    return WEIGHTS @ (x**2 / 2 + 1.5 * np.cos(x)), WEIGHTS * (x - 1.5 * np.sin(x))


def convex(x):
    return WEIGHTS @ (x**2 / 2 + 0.9 * np.cos(x)), WEIGHTS * (x - 0.9 * np.sin(x))


def sample(envelope, x, gap=0.0):
    value, g = envelope(np.asarray(x))
    return Sample(*map(jnp.asarray, (x, g, value - g @ g / 2, np.float64(gap), np.float64(0))))


def states(method, envelope, x, steps):
    """The first, and each after an accepted step."""
    found = [state := method.start(sample(envelope, x))]
    for _ in range(60 * steps):
        state, accepted = update(method, state, sample(envelope, state.trial.x))
        found += [state] * bool(accepted)
        if len(found) > steps:
            break
    return found


def assert_iterates(found, expected):
    np.testing.assert_allclose([state.here.x for state in found], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", DIRECTIONS)
def test_directions_for_any_history(name):
    method, rng = type(methods.get(name))(**DIRECTIONS[name]), np.random.default_rng(1)
    d, g, g_new = rng.normal(size=(3, 200, 3)) * 10 ** rng.uniform(-1, 1, (3, 200, 1))
    histories = d, rng.uniform(size=(200, 1)) * d, g, g_new, rng.normal(size=200)
    formula = getattr(papers, name)
    expected = [formula(*history, **DIRECTIONS[name]) for history in zip(*histories, strict=True)]
    found = jax.jit(jax.vmap(method.direction))(Secant(*histories))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_the_line_search_38():
    parameters, above_mean = dict(memory=3, beta=0.7, sigma=0.3), 0
    for x in STARTS:
        xs = papers.nonmonotone_cg(papers.scg_mbfgs, wavy, x, 15, **parameters)
        assert_iterates(states(methods.ScgMbfgs(**parameters), wavy, x, 15), xs)
        values = np.array([wavy(x)[0] for x in xs])
        above_mean += np.sum(values[2:] > np.convolve(values, np.ones(3) / 3, "valid"))
    assert above_mean  # Only then does the maximum in (38) take F.


def test_the_reference_value_of_38_is_never_below_f():
    method = methods.ScgMbfgs(memory=3)
    state = method.start(sample(wavy, STARTS[0]))
    slope = 0.85 * state.here.g @ state.d
    for earlier, known, above_f in (([0, 4, 2], 3, 2), ([0, -4, -2], 3, 0), ([0, 3, 0], 2, 1.5)):
        ceiling = method.ceiling(state._replace(earlier=jnp.array(earlier, float), known=known))
        assert float(ceiling - slope) == pytest.approx(above_f)


def test_mfr_and_its_schedule_of_epsilon():
    parameters = dict(sigma1=0.3, sigma2=0.4, rho=0.6, eps0=0.2, eps_ratio=0.7)
    for x in STARTS:
        found = states(methods.Mfr(**parameters), wavy, x, 10)
        assert_iterates(found, papers.mfr(wavy, x, 10, **parameters))
        schedule = 0.2 * np.sum(wavy(x)[1] ** 2) * 0.7 ** np.arange(1, 12)
        np.testing.assert_allclose([state.trial.accuracy for state in found], schedule)


def test_nonmonotone_tr():
    parameters, rejections = dict(c=0.4, eta=0.6, mu=0.3), 0
    for x in STARTS:
        xs, rejected = papers.nonmonotone_tr(convex, x, 7, **parameters)
        found, reference = states(methods.NonmonotoneTr(**parameters), convex, x, 7), convex(x)[0]
        assert_iterates(found, xs)
        for state, (value, _) in zip(found, map(convex, xs), strict=True):
            reference = 0.3 * reference + 0.7 * value  # (16)
            assert float(state.reference) + value == pytest.approx(reference)
        rejections += rejected
    assert rejections


@pytest.mark.parametrize("c", [0.1, 0.9])
def test_nonmonotone_tr_shrinks_epsilon_and_then_evaluates_its_point_again(c):
    method, x = methods.NonmonotoneTr(c=c, r=0.6, eps0=0.3), STARTS[0]
    eps = 0.3 * np.sum(convex(x)[1] ** 2)
    rough = sample(convex, x, gap=eps)
    first = method.start(rough)
    assert float(first.trial.accuracy) == pytest.approx(0.6 * eps)
    moved, accepted = method.update(first, rough._replace(x=first.trial.x, fun=rough.fun - 1e3))
    assert accepted
    assert float(moved.trial.accuracy) == pytest.approx(0.6**2 * eps)

    state, accepted = method.update(first, rough._replace(x=first.trial.x, fun=rough.fun + 9))
    assert not accepted
    np.testing.assert_array_equal(state.trial.x, x)
    assert float(state.trial.accuracy) == pytest.approx(min(c**2, 0.6) * eps)  # Step 5
    for change, d_less_f in ((-2.0, 2.0), (2.0, 0.0)):  # D stays, unless F comes out above it.
        again, accepted = method.update(state, rough._replace(fun=rough.fun + change))
        assert not accepted
        assert float(again.reference) == pytest.approx(d_less_f)
        assert np.linalg.norm(again.trial.x - x) == pytest.approx(c * np.linalg.norm(rough.g))


def test_bfgs_skips_a_pair_without_curvature():
    s, p = jnp.array([1.0, 2.0]), jnp.array([3.0, -1.0])
    np.testing.assert_array_equal(Bfgs.identity(2, s).update(s, -s).times(p), p)


@pytest.mark.parametrize(
    ("actual", "radius", "accepted", "expected"),
    [
        (-1.0, 1.0, False, 0.3),
        (0.3, 1.0, False, 0.3),
        (0.3, 0.1, False, 0.03),
        (0.5, 1.0, True, 1.0),
        (0.5, 0.1, True, 0.5),
        (1.3, 1.0, True, 1.0),
        (1.5, 1.0, True, 2.5),
        (1.5, 0.1, True, 0.5),
    ],
)
def test_the_radius_of_lipschitz_tr(actual, radius, accepted, expected):
    method = methods.LipschitzTr(c1=0.7, c2=0.2, c3=0.3, c4=2.5, min_radius=0.5)
    ratio = reduction_ratio(actual, 2.0, 0.0)
    assert method.accepts(ratio) == accepted
    assert float(method.next_radius(radius, ratio)) == pytest.approx(expected)
