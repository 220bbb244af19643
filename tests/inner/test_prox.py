import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxns
from tests.helpers import soft


def max_norm_prox(x, lam):
    """x less its projection onto the 1-norm ball of radius λ."""
    ordered = np.sort(np.abs(x))[::-1]
    threshold = max(np.max((np.cumsum(ordered) - lam) / np.arange(1, x.size + 1)), 0)
    return x - soft(x, threshold)


CLOSED_FORMS = {
    "1-norm": (lambda x: jnp.abs(x).sum(), soft),
    "max-norm": (lambda x: jnp.abs(x).max(), max_norm_prox),
    "hinge": (
        lambda x: jnp.maximum(0, 1 - x).sum(),
        lambda x, lam: np.where(x > 1, x, np.minimum(x + lam, 1)),
    ),
    "elastic net": (
        lambda x: jnp.abs(x).sum() + x @ x,
        lambda x, lam: soft(x, lam) / (1 + 2 * lam),
    ),
    "2-norm": (jnp.linalg.norm, lambda x, lam: x * max(1 - lam / np.linalg.norm(x), 0)),
}
X = 3 * np.random.default_rng(0).normal(size=50)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_prox_matches_its_closed_form_and_its_gap_covers_the_excess(name):
    f, exact = CLOSED_FORMS[name]
    for lam in np.logspace(-3, 3, 7):
        point = exact(X, lam)
        value = float(f(point)) + np.sum((point - X) ** 2) / (2 * lam)
        found = jaxns.prox(f, X, lam)
        np.testing.assert_allclose(found.point, point, atol=1e-9)
        np.testing.assert_allclose(found.grad, (X - point) / lam, atol=1e-7)
        assert abs(found.value - value) <= found.gap < 1e-11 * (1 + value)


def test_a_loose_tolerance_is_met_and_still_covers_the_excess():
    f, exact = CLOSED_FORMS["max-norm"]
    for lam in (1e-3, 1.0, 1e3):
        point = exact(X, lam)
        value = float(f(point)) + np.sum((point - X) ** 2) / (2 * lam)
        for tol in (1.0, 1e-3, 1e-9):
            found = jaxns.prox(f, X, lam, tol=tol)
            assert found.value - value <= found.gap <= tol


def test_prox_under_jit_and_vmap_with_a_pytree():
    lams = np.array([0.1, 1.0, 10.0])
    f = lambda x, w: w * jnp.abs(x["a"]).sum()
    found = jax.jit(jax.vmap(lambda lam: jaxns.prox(f, {"a": X}, lam, args=(2.0,))))(lams)
    np.testing.assert_allclose(found.point["a"], soft(X, 2 * lams[:, None]), atol=1e-9)


def test_prox_where_f_is_nan_has_an_infinite_gap():
    assert jaxns.prox(CLOSED_FORMS["1-norm"][0], X * np.nan).gap == np.inf


def test_envelope_is_the_huber_function_and_trains_with_optax():
    envelope = jaxns.envelope(lambda x, centre: jnp.abs(x - centre).sum(), lam=0.5)
    value_and_grad = jax.jit(jax.value_and_grad(envelope))
    value, grad = value_and_grad(X, 0.0)
    assert value == pytest.approx(np.where(np.abs(X) < 0.5, X**2, np.abs(X) - 0.25).sum())
    np.testing.assert_allclose(grad, np.clip(2 * X, -1, 1), atol=1e-9)
    optimiser, x = optax.sgd(0.5), jnp.asarray(X)
    for _ in range(25):
        x = optax.apply_updates(
            x, optimiser.update(value_and_grad(x, 1.0)[1], optimiser.init(x))[0]
        )
    np.testing.assert_allclose(x, 1, atol=1e-8)


def test_the_gap_is_within_tol_where_f_vanishes_at_the_prox():
    for seed in range(6):
        x = 3 * np.random.default_rng(seed).normal(size=300)
        assert jaxns.prox(lambda z: abs(z).sum() + z @ z / 2, x, 10.0, tol=1e-9).gap <= 1e-9
