import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxns.kinks import Model, Smoothing, analyse
from tests.kinks.spellings import MAX_NORM, ONE_NORM, OTHERS, SMOOTH

KINKED = {
    f"{kind}: {name}": f
    for kind, group in (("1", ONE_NORM), ("max", MAX_NORM), ("other", OTHERS))
    for name, f in group.items()
}
POINTS = np.r_[
    2 * np.random.default_rng(0).normal(size=(20, 8)),
    np.random.default_rng(1).integers(-2, 3, (10, 8)),
]


def model_of(f, *data, size=8):
    form, numbers = analyse(f, jax.ShapeDtypeStruct((size,), float), *data)
    return Model.of(form, numbers)


def assert_same_function(f, model):
    """Values agree everywhere, ties included, and gradients away from the ties."""
    theirs, ours = jax.jit(
        jax.vmap(lambda x: (jax.value_and_grad(f)(x), model.value_and_subgradient(x)))
    )(POINTS)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(ours[1][:20], theirs[1][:20], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", KINKED)
def test_kinks_are_found_and_the_function_is_unchanged(name):
    model = model_of(KINKED[name])
    assert model.form.sites
    assert not model.form.has_unmodelled_kink
    assert_same_function(KINKED[name], model)


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_functions_stay_smooth(name):
    model = model_of(SMOOTH[name])
    assert not model.form.sites
    assert not model.form.has_unmodelled_kink
    assert_same_function(SMOOTH[name], model)


@pytest.mark.parametrize(
    "f",
    [
        lambda r: jnp.where(r > 0, r + 1, -r).sum(),
        lambda r: jnp.where(r > 0, jnp.expm1(r), 0).sum(),
        lambda r: jnp.where(r > 1, r - 1.0000001, 0).sum(),
        lambda r: (jnp.abs(r) ** 3).sum() ** (1 / 3),
    ],
    ids=["jump", "not polynomial", "small jump", "3-norm"],
)
def test_what_cannot_be_proved_is_left_alone_and_suspected(f):
    model = model_of(f)
    assert model.form.has_unmodelled_kink
    assert not model.form.sites
    assert_same_function(f, model)


def test_a_traced_threshold_is_proved_like_a_literal():
    huber = model_of(
        lambda r, d: jnp.where(jnp.abs(r) < d, r**2 / (2 * d), jnp.abs(r) - d / 2).sum(), 0.7
    ).form
    pinball = model_of(lambda r, q: jnp.where(r > 0, q * r, (q - 1) * r).sum(), 0.7).form
    assert (len(huber.sites), huber.has_unmodelled_kink) == (0, False)
    assert (len(pinball.sites), pinball.has_unmodelled_kink) == (1, False)


def test_kinks_that_share_an_argument_merge():
    model = model_of(lambda x: (3 * jnp.abs(x) - jnp.abs(-2 * x) + jax.nn.relu(x)).sum())
    assert len(model.form.sites) == 1
    np.testing.assert_allclose(model.linearise(jnp.ones(8), [jnp.ones(8)]).adjoints[0], 1.5)


def test_kinks_from_a_python_loop_share_a_site():
    assert [site.shape for site in model_of(ONE_NORM["python loop"]).form.sites] == [(8,)]
    assert len(model_of(MAX_NORM["chain"]).form.sites) == 2


def test_kinks_inside_a_loop_keep_their_curvature():
    smoothings = [Smoothing(*(jnp.full(8, a) for a in (0.0, 0.5, 2.0, 0.0)))]
    model = model_of(ONE_NORM["scan"])
    gradient = jax.grad(lambda r: model.smoothed(r, smoothings)[0])
    np.testing.assert_allclose(jax.linearize(gradient, jnp.zeros(8))[1](jnp.ones(8)), 2)


def test_smoothed_abs_is_the_huber_function():
    smoothing = Smoothing(jnp.zeros(8), jnp.full(8, 0.5), jnp.full(8, 2.0))
    r = POINTS[0] / 2
    huber = np.where(np.abs(r) < 0.5, r**2, np.abs(r) - 0.25).sum()
    assert model_of(ONE_NORM["abs"]).smoothed(jnp.asarray(r), [smoothing])[0] == pytest.approx(
        huber
    )
