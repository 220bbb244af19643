"""Large batches, and what lock step skips."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxns
from benchmarks.batch_models import simplex
from jaxns import Status
from jaxns._compat import equations
from jaxns.entry.transforms.batching import Batching
from jaxns.entry.transforms.chunks import Axis
from jaxns.entry.transforms.lockstep import masked
from tests.helpers import lad, lad_data, lad_reference


def test_lock_step_waits_for_no_problem_that_is_elsewhere():
    ran = []

    def noted(name, value):
        jax.debug.callback(lambda: ran.append(name))
        return value

    def collatz(n):
        """From 0 the inner loop would never end, but 0 does not enter it."""

        def halved(n):
            return lax.while_loop(lambda n: n % 2 == 0, lambda n: noted("half", n // 2), n)

        def step(state):
            n, count = state
            return lax.cond(n % 2 == 1, lambda n: noted("odd", 3 * n + 1), halved, n), count + 1

        return lax.while_loop(lambda state: state[0] > 1, step, (n, 0))[1]

    counts = jax.jit(jax.vmap(masked(collatz)))
    assert counts(jnp.array([8, 0, 2])).tolist() == [1, 0, 1]
    jax.effects_barrier()
    assert ran == ["half"] * 3
    assert counts(jnp.array([3, 6, 5])).tolist() == [4, 5, 2]


@pytest.fixture(scope="module")
def fits():
    """They do not fill their last chunk."""
    return [np.stack(part) for part in zip(*(lad_data(s, 90, 5) for s in range(300)), strict=True)]


def fit(a, b, **options):
    return jaxns.solve(lad, np.zeros(5), args=(a, b), **options)


IN_AND_OUT_OF_JIT = pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])


@pytest.mark.slow
@IN_AND_OUT_OF_JIT
def test_a_large_batch_takes_fewer_passes_and_a_bad_problem_fails_alone(fits, wrap):
    a, b = fits[0], np.where(np.arange(300)[:, None] == 7, np.nan, fits[1])
    results = wrap(jax.vmap(fit))(a, b)
    assert results.status.tolist() == [Status.NONFINITE * (i == 7) for i in range(300)]
    sample = np.arange(299, 7, -15)
    minima = [lad_reference(a[i], b[i])[1] for i in sample]
    np.testing.assert_allclose(results.fun[sample], minima, rtol=1e-8)
    assert results.nfev[sample].sum() < 0.7 * sum(fit(a[i], b[i]).nfev for i in sample)


@pytest.mark.slow
@IN_AND_OUT_OF_JIT
def test_every_derivative_in_a_large_batch_has_the_right_active_set(fits, wrap):
    def change(a, b):
        return jax.jvp(lambda b: fit(a, b, batching="sequential").x, (b,), (jnp.cos(b),))[1]

    for a, b, found in zip(*fits, wrap(jax.vmap(change))(*fits), strict=True):
        fitted = np.argsort(np.abs(a @ lad_reference(a, b)[0] - b))[:5]
        np.testing.assert_allclose(found, np.linalg.solve(a[fitted], np.cos(b[fitted])), atol=1e-8)


@pytest.mark.slow
def test_a_batch_around_a_large_batch_is_sequential_too(fits):
    """In lock step, the loops would have a row of x for each problem."""
    solve = jax.vmap(jax.vmap(lambda a, b: fit(a, b, batching="sequential").fun), (None, 0))
    traced = jax.make_jaxpr(solve)(fits[0], np.stack([fits[1]] * 7))
    loops = (eqn for eqn in equations(traced) if eqn.primitive.name == "while")
    shapes = {var.aval.shape for eqn in loops for var in eqn.outvars}
    assert (5,) in shapes
    assert (7, 5) not in shapes


@pytest.mark.parametrize("entries", [1, 200, 1800, 20_000])
def test_chunks_are_even(entries):
    """So one problem more never costs a whole chunk more."""
    batching = Batching(is_regular=True, entries=entries)
    for size in range(6, 600):
        chunk = batching.schedule((Axis(size, ()),))[0].size or 1
        assert size <= chunk * -(-size // chunk) < 1.25 * size


@pytest.mark.slow
@pytest.mark.parametrize("x64, share", [(True, 1e-6), (False, 1e-3)], ids=["float64", "float32"])
def test_a_batch_of_projections_and_its_gradient(x64, share):
    batch, weights = simplex(12, 130), np.arange(12.0)
    with jax.enable_x64(x64):
        x, pull = jax.vjp(lambda ys: jax.vmap(batch.solve)(ys).x, jnp.asarray(batch.vectors))
        (gradients,) = pull(jnp.broadcast_to(weights, x.shape))
    for y, found, gradient in zip(batch.vectors, np.asarray(x), np.asarray(gradients), strict=True):
        exact = np.maximum(y - np.max((np.cumsum(np.sort(y)[::-1]) - 1) / np.arange(1, 13)), 0)
        free = exact > 0
        np.testing.assert_allclose(found, exact, atol=share)
        np.testing.assert_allclose(
            gradient, free * (weights - weights[free].mean()), atol=9 * share
        )


@pytest.mark.slow
def test_an_entry_that_a_search_leaves_just_short_of_its_bound():
    """Every later step would bend at once, and the active set would never be found."""
    rows = np.stack([-np.ones(6), np.linspace(0.1, 1, 6)])
    limits = jaxns.Constraint(lambda x: rows @ x, upper=1.737550973892212 * np.array([-1, 0.6]))
    costs = np.float32([1.7642933, 0.6174337, 1.1102325, 1.0100712, 1.160052, 1.4144187])

    def outputs(c):
        return jaxns.solve(
            lambda x: c @ x + x @ x, np.zeros(6), bounds=(0, 1), constraints=limits
        ).x

    with jax.enable_x64(False):
        batch, changes = (jnp.tile(a, (128, 1)) for a in (costs, jnp.eye(6)[1]))
        x, change = jax.jvp(jax.vmap(outputs), (batch,), (changes,))
    assert x[0, 0] == 0
    np.testing.assert_allclose(change[0], [0, -0.4, 0.1, 0.1, 0.1, 0.1], atol=1e-4)
