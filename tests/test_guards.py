"""Neither the model of f nor a derivative is trusted where f says otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import rel_entr

import jaxns
from jaxns import Status
from jaxns.kinks.rewriting import rewrite
from tests.helpers import error, lad_data

slow = pytest.mark.slow
D = np.array([1.0, 2, 4, 7])
OUTLYING = np.r_[np.random.default_rng(0).normal(size=9), 1e7]


@pytest.mark.parametrize(
    "broken",
    [lambda a: a + 0.5, pytest.param(lambda a: jnp.where(a > -0.9, a, 2 * a + 0.9), marks=slow)],
    ids=["everywhere", "away from the answer"],
)
def test_a_broken_rewrite_brings_no_success(broken, monkeypatch, fresh_forms):
    right = rewrite._magnitude
    wrong = lambda graph, a, known: right(graph, rewrite.emit(graph, broken, a), known)
    monkeypatch.setattr(rewrite, "_magnitude", wrong)
    f = lambda x: jnp.abs(x - D).sum() + jnp.sum(x**2) / 100
    result = jaxns.solve(f, np.zeros(4))
    assert result.status == Status.STALLED
    assert result.fun == pytest.approx(float(f(result.x)), rel=1e-14)
    assert result.fun < f(np.zeros(4))
    assert result.bound == result.certificate.gap == np.inf
    assert "disagrees" in result.message


@slow
@pytest.mark.parametrize(
    ("f", "x0", "least"),
    [
        (lambda x: jnp.sort(jnp.where(D != 4, (x - D) ** 2, jnp.inf))[:2].sum(), 0.0, 0.5),
        (lambda x: jnp.sort((x - OUTLYING) ** 2)[:9].sum(), 0.0, 9 * OUTLYING[:9].var()),
        (lambda x: jnp.minimum((x - OUTLYING) ** 2, 25).sum(), 0.0, 9 * OUTLYING[:9].var() + 25),
        (lambda x: jax.vmap(jnp.hypot)(x - 1, D.reshape(2, 2)).sum(), np.zeros(2), D.sum()),
        (lambda x: (jnp.maximum(x, jnp.zeros(4)) ** 2).sum() + ((x - 5) ** 2).sum(), [0.0], 20),
        (lambda x: jnp.maximum(x - np.array([1, np.inf]), 0).sum(), [3.0, 3.0], 0),
        (lambda x: jnp.nanmedian(jnp.abs(x - np.r_[1, 2, 3, 4, 7, np.nan])), 0.0, 1),
        (lambda x: jnp.sum(jnp.where(jnp.signbit(x - 1), 1 - x, x - 1) + x**2 / 8), [0.0], 1 / 8),
    ],
    ids=["mask", "trimmed", "capped", "hypot", "broadcast", "hinge", "nanmedian", "signbit"],
)
def test_right_values(f, x0, least):
    result = jaxns.solve(f, x0)
    assert result.success
    assert abs(error(result.fun, least)) < 1e-8
    assert result.fun == pytest.approx(float(f(result.x)), rel=1e-14, abs=1e-15)


def test_an_infinite_maximum_is_not_finite():
    result = jaxns.solve(lambda x: jnp.max(jnp.abs(x - np.array([1, np.inf, 0]))), np.zeros(3))
    assert (result.status, result.fun) == (Status.NONFINITE, np.inf)


def entropy_by_hand(x, q):
    return jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1) / q), 0)


def entropy_where_finite(x, q):
    finite = jnp.isfinite(jnp.log(x))
    return jnp.where(finite, x * jnp.log(jnp.where(finite, x, 1) / q), 0)


@pytest.mark.parametrize(
    "entropy",
    [rel_entr, *(pytest.param(f, marks=slow) for f in (entropy_by_hand, entropy_where_finite))],
)
def test_a_tie_on_a_bound(entropy):
    for start in (5.0, 0.0):
        f = lambda x: entropy(x, np.array([1.0, 2, 3])).sum()
        result = jaxns.solve(f, np.full(3, start), bounds=(0, None))
        assert result.success
        assert abs(error(result.fun, -6 / np.e)) < 1e-8


@slow
def test_infinity_as_a_constraint_keeps_the_best_point():
    f = lambda x: jnp.where(x.sum() > 0, jnp.inf, jnp.abs(x - D).sum() + x[0] ** 2)
    result = jaxns.solve(f, -np.ones(4))
    assert result.status == Status.STALLED
    assert result.x.sum() == pytest.approx(0, abs=1e-6)
    assert result.fun == pytest.approx(float(f(result.x)))
    assert result.fun < 15


def bisect(a):
    """The root of r³ + r = a."""

    def halve(_, ends):
        middle = sum(ends) / 2
        above = middle**3 + middle > a
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    return sum(lax.fori_loop(0, 60, halve, (-1 - jnp.abs(a), 1 + jnp.abs(a)))) / 2


def root_with_rule(factor):
    root = jax.custom_jvp(bisect)
    root.defjvp(lambda a, da: (r := root(*a), factor * da[0] / (3 * r**2 + 1)))
    return root


def test_a_search_keeps_its_rule():
    result = jaxns.solve(lambda x: jnp.abs(root_with_rule(1.0)(x) - 1).sum(), np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-7)


@slow
def test_a_search_on_the_arguments_keeps_its_rule():
    f = lambda x, a: (x - root_with_rule(1.0)(a)) ** 2 + jnp.abs(x) / 10
    assert jax.grad(lambda a: jaxns.solve(f, 0.0, args=(a,)).x)(2.0) == pytest.approx(1 / 4)


@slow
def test_a_rule_that_alone_closes_over_data():
    solve = lambda factor: jaxns.solve(
        lambda x: jnp.abs(root_with_rule(factor)(x) - 1).sum(), np.zeros(3)
    )
    wrong, right = solve(np.zeros(3)), solve(np.ones(3))
    assert not wrong.success
    assert "derivative" in wrong.message
    assert right.success
    np.testing.assert_allclose(right.x, 2, atol=1e-7)


@slow
def test_a_rule_that_closes_over_an_argument():
    def f(x, scale):
        root = jax.custom_jvp(lambda x: bisect(scale * x))
        root.defjvp(lambda x, dx: (r := root(*x), scale * dx[0] / (3 * r**2 + 1)))
        return jnp.abs(root(x) - 1).sum()

    for scale in (1.0, -4.0):
        result = jaxns.solve(f, np.zeros(2), args=(np.full(2, scale),))
        assert result.success
        np.testing.assert_allclose(result.x, 2 / scale, atol=1e-7)


def test_a_nan_gradient_is_named():
    a, b = lad_data(0)
    a[3, 1] = np.nan
    result = jaxns.solve(lambda x: jnp.nansum(jnp.abs(a @ x - b)), np.zeros(4))
    assert result.status == Status.NONFINITE
    assert np.isfinite(result.fun)
    assert "gradient" in result.message
    assert "nan_to_num" in result.message


@pytest.mark.parametrize("weight", [5e3, pytest.param(5e5, marks=pytest.mark.slow)])
def test_the_rounding_of_a_stiff_term_does_not_excuse_the_others(weight):
    y = (30 + np.random.default_rng(0).normal(size=500)).astype("f4")
    with jax.enable_x64(False):
        result = jaxns.solve(
            lambda x: ((x - y) ** 2).sum() / 2 + weight * abs(jnp.diff(x, 2)).sum(), y
        )
    line = np.polyval(np.polyfit(np.arange(500), y, 1), np.arange(500))
    assert result.status == Status.STALLED
    assert "precision" in result.message
    assert np.abs(result.x - line).max() < 0.2


def test_a_certificate_that_f_contradicts_claims_nothing():
    def f(x):
        halved = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] / 2 + x), (0, x))
        return jnp.sum((halved[1] - 1) ** 2) + jax.lax.stop_gradient(3 * x.sum())

    result = jaxns.solve(f, np.zeros(2))
    assert not result.success and result.bound == result.certificate.gap == np.inf
