"""Each method on the envelope takes its paper's steps, and has the properties that it proves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxns
from jaxns import methods
from jaxns.methods._cg import Secant
from jaxns.methods._nonmonotone_tr import Bfgs, steihaug
from tests.helpers import error, soft
from tests.methods import papers

RNG = np.random.default_rng(0)
WEIGHTS, CENTRE, X0 = np.logspace(-1.5, 0.5, 6), 8 * RNG.normal(size=6), 10 * RNG.normal(size=6)


def f(x):
    return jnp.abs(x).sum() + jnp.sum(WEIGHTS * (x - CENTRE) ** 2) / 2


def envelope(x):
    p = soft(x + WEIGHTS * CENTRE, 1) / (1 + WEIGHTS)
    return float(f(p)) + np.sum((p - x) ** 2) / 2, x - p


def history_of(method, steps):
    result = jaxns.solve(f, X0, method, lam=1.0, history="x", max_steps=steps)
    return jax.tree.map(lambda a: np.asarray(a[: result.nit + 1]), result.history)


def assert_follows(history, xs):
    np.testing.assert_allclose(history.x[: len(xs)], xs, atol=1e-6)
    values, gradients = zip(*map(envelope, xs), strict=True)
    np.testing.assert_allclose(history.envelope[: len(xs)], values, rtol=1e-8)
    np.testing.assert_allclose(
        history.grad_norm[: len(xs)], np.linalg.norm(gradients, axis=1), atol=1e-6
    )


@pytest.mark.parametrize("name", ["scg_mbfgs", "msbfgs_cg", "mprp", "mhs"])
def test_directions_under_the_nonmonotone_line_search(name):
    assert_follows(
        history_of(name, 20), papers.nonmonotone_cg(getattr(papers, name), envelope, X0, 20)
    )


def test_mfr_and_its_descent_identity():
    parameters = dict(sigma1=0.4, sigma2=0.1, rho=0.5, eps0=0.01, eps_ratio=0.5)
    history = history_of(methods.Mfr(**parameters), 15)
    assert_follows(history, papers.mfr(envelope, X0, 15, **parameters))
    # gᵀd = −‖g‖² makes this ratio the step length, a power of ρ.
    gradients = np.array([envelope(x)[1] for x in history.x[:-1]])
    lengths = -np.sum(gradients * np.diff(history.x, axis=0), axis=1) / np.sum(gradients**2, axis=1)
    np.testing.assert_allclose(np.log2(lengths), np.round(np.log2(lengths)), atol=1e-5)
    assert lengths.min() < 0.6


def test_proximal_point():
    xs = [X0]
    for _ in range(10):
        xs.append(xs[-1] - envelope(xs[-1])[1])
    assert_follows(history_of("proximal_point", 10), np.array(xs))


def test_nonmonotone_tr_and_lemma_4():
    parameters = dict(c=0.3, eta=0.9, mu=0.1)
    history = history_of(methods.NonmonotoneTr(memory=40, **parameters), 25)
    xs, rejected = papers.nonmonotone_tr(envelope, X0, 12, **parameters)
    assert rejected > 0
    assert_follows(history, xs)

    reference = history.envelope[0]
    for value in history.envelope[1:]:
        before, reference = reference, 0.1 * reference + 0.9 * value
        assert value - 1e-12 <= reference <= before + 1e-12


def test_nonmonotone_tr_has_a_superlinear_tail():
    """The minimiser is (0, 1): on the kink in one direction, and smooth in the other."""
    strongly_convex = lambda x: jnp.abs(x[0]) + x[0] ** 2 / 2 + jnp.cosh((x[1] - 1) / 3) - 1
    result = jaxns.solve(
        strongly_convex,
        [4.0, 9.0],
        methods.NonmonotoneTr(memory=30),
        lam=1.0,
        history="x",
        tol=1e-13,
    )
    distances = np.linalg.norm(result.history.x[: result.nit + 1] - np.array([0, 1]), axis=1)
    ratios = (distances[1:] / distances[:-1])[distances[:-1] > 1e-9]
    assert result.success
    # The proximal point method gains a factor of 0.9 for ever.
    assert np.prod(ratios[-3:]) < 1e-4
    assert np.prod(ratios[:3]) > 1e-2


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("name", ["scg_mbfgs", "mfr", "nonmonotone_tr"])
def test_a_fixed_lam_is_certified_after_rounding_hides_the_fall_of_a_step(name, x64):
    """Each kind of acceptance test. Here ‖g‖² must go far below the rounding error of f."""
    rng = np.random.default_rng(0)
    a = np.geomspace(1, 0.1, 20)[:, None] * np.linalg.qr(rng.normal(size=(20, 20)))[0]
    best = 10 * rng.normal(size=20)
    b = a @ best + 0.01 * np.linalg.solve(a.T, np.sign(best))
    lasso = lambda x: jnp.sum((a @ x - b) ** 2) / 2 + 0.01 * jnp.abs(x).sum()
    with jax.enable_x64(x64):
        result = jaxns.solve(lasso, np.zeros(20), name, lam=1.0, jit=True)
    assert result.success
    assert abs(error(result.fun, lasso(best))) < (1e-8 if x64 else 1e-4)


vectors = st.integers(0, 2**32 - 1).map(np.random.default_rng)
direction_of = jax.jit(lambda method, last: method.direction(last), static_argnums=0)


@settings(max_examples=100)
@given(vectors, st.floats(-8, 8), st.floats(-8, 8))
def test_bounds_on_directions_hold_for_any_history(rng, log_d, log_g):
    d, g = 10**log_d * rng.normal(size=5), 10**log_g * rng.normal(size=5)
    last = Secant(d, rng.uniform() * d, g * rng.normal(size=5), g, rng.normal() * abs(g @ d))
    new = direction_of(methods.ScgMbfgs(), last)
    assert g @ new <= -(g @ g) * (1 - 1e-12)  # Lemma 1
    assert np.linalg.norm(new) <= 5 * np.linalg.norm(g)
    for method in (methods.Mprp(), methods.Mhs()):
        assert g @ direction_of(method, last) == pytest.approx(-g @ g, rel=1e-9)


@jax.jit
def trust_region_step(steps, changes, g, radius):
    matrix = Bfgs.identity(3, g)
    for s, y in zip(steps, changes, strict=True):
        matrix = matrix.update(s, y)
    return jax.vmap(matrix.times)(jnp.eye(g.size)), matrix.least, steihaug(matrix, g, radius)


@settings(max_examples=40)
@given(vectors, st.floats(1e-3, 1e2))
def test_compact_bfgs_and_condition_14(rng, radius):
    steps, g = rng.normal(size=(4, 8)), rng.normal(size=8)
    changes = steps * rng.uniform(0.01, 1, size=8)
    dense = np.eye(8)
    for s, y in zip(steps[1:], changes[1:], strict=True):
        dense += np.outer(y, y) / (y @ s) - np.outer(dense @ s, dense @ s) / (s @ dense @ s)
    b, least, p = trust_region_step(steps, changes, g, radius)
    np.testing.assert_allclose(b, dense, atol=1e-9)
    assert least == pytest.approx(np.linalg.eigvalsh(dense)[0], abs=1e-7)
    assert np.linalg.norm(p) <= radius * (1 + 1e-12)
    size = np.linalg.norm(g)
    assert -(g @ p + p @ dense @ p / 2) >= size * min(radius, size / np.linalg.norm(dense, 2)) / 2
