"""The model is the function: on random programs, and on those that once showed otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxns.kinks import Model, analyse
from jaxns.kinks.rewriting import order, rewrite
from tests.kinks import programs

D = np.array([1.0, 2, 4, 7])


def model_of(f, x):
    return Model.of(*analyse(f, jax.typeof(x)))


@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 450), marks=pytest.mark.slow)], ids=str
)
def test_random_programs(seeds):
    forms = [programs.check(seed) for seed in seeds]
    assert sum(bool(form.sites) and not form.has_unmodelled_kink for form in forms) > len(forms) / 2


@pytest.mark.slow
def test_the_random_programs_notice_a_wrong_rewrite(monkeypatch, fresh_forms):
    monkeypatch.setattr(
        order, "_windows", lambda a, params, f=order._windows: f(a, params)[..., :1]
    )
    with pytest.raises(AssertionError, match="value"):
        for seed in range(1000, 1200):
            programs.check(seed)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.sort(jnp.where(D != 4, (x - D) ** 2, jnp.inf))[:2].sum(),
        lambda x: jnp.sort((x - np.r_[D[:3], 1e7]) ** 2)[:3].sum(),
        lambda x: jnp.median((x - np.r_[D[:3], 1e7]) ** 2),
        lambda x: jax.vmap(jnp.hypot)(x[:2], D.reshape(2, 2)) @ D[:2] @ D[2:],
        lambda x: (jnp.maximum(x[:1], jnp.zeros(4)) ** 2).sum(),
        lambda x: jnp.maximum(x - np.array([0, np.inf, -1, 9]), 0).sum(),
        lambda x: jnp.where((r := x - np.array([0, np.nan, -1, np.inf])) > 0, r, 0).sum(),
        lambda x: jnp.nanmedian(jnp.abs(x - np.r_[D[:3], np.nan])),
        lambda x: jnp.sqrt((x**2).reshape(2, 2, order="F").sum(0)) @ D[:2],
    ],
    ids=[
        *("masked sort", "trimmed outlier", "median with an outlier", "vmapped hypot"),
        *("broadcast hinge", "masked hinge", "masked where", "nanmedian", "reshape by columns"),
    ],
)
def test_kinks_are_found_without_changing_a_digit(f):
    x = jnp.array([0.3, -0.2, 0.9, 0.5])
    model = model_of(f, x)
    assert not model.form.has_unmodelled_kink
    for ours, theirs in zip(model.value_and_subgradient(x), jax.value_and_grad(f)(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-14, atol=1e-15)


def test_hypot_under_jvp():
    f, x = lambda x: sum(jax.jvp(jnp.hypot, (x, D), (D, x))).sum(), jnp.ones(4)
    assert model_of(f, x).value(x) == pytest.approx(float(f(x)), rel=1e-14)


def test_a_fractional_power_of_a_norm_vanishes_at_zero_in_float32():
    x = jnp.zeros(2000, jnp.float32)
    model = model_of(lambda x: (jnp.linalg.norm(x.reshape(-1, 2), axis=1) ** 1.1).sum(), x)
    assert abs(model.value(x)) < 1e-12
    assert model.value(x + 1e-6) == pytest.approx(1000 * (2**0.5 * 1e-6) ** 1.1, rel=1e-4)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.where(jnp.signbit(x), -x, x).sum(),
        lambda x: jnp.copysign(x, x).sum(),
        lambda x: lax.reduce_precision(x, 5, 10).sum(),
        lambda x: lax.linalg.eigh(jnp.outer(x, x), sort_eigenvalues=False)[1][0],
    ],
    ids=["signbit", "copysign", "reduce_precision", "unsorted eigenvalues"],
)
def test_what_is_not_known_to_be_smooth_is_suspected(f):
    assert model_of(f, jnp.ones(4)).form.has_unmodelled_kink


def test_a_rewrite_of_the_wrong_shape_is_not_taken(monkeypatch, fresh_forms):
    monkeypatch.setattr(rewrite, "_magnitude", lambda graph, a, _: rewrite.emit(graph, jnp.sum, a))
    f, x = lambda x: jnp.abs(x - D).sum() / 7.25, jnp.ones(4)
    model = model_of(f, x)
    assert model.form.has_unmodelled_kink
    assert model.value(x) == pytest.approx(float(f(x)))
