"""Whatever JAX can differentiate may stand inside f. What it cannot is named, with its line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jaxns
from tests.helpers import error, lad, lad_data, lad_reference

slow = pytest.mark.slow
A, B = lad_data(0)


@jax.custom_gradient
def magnitude(r):
    return jnp.abs(r), lambda cotangent: jnp.sign(r) * cotangent


def by_shards(x):
    mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
    part = lambda x, a, b: lax.psum(lad(x, a, b), "i")
    specs = jax.P(), jax.P("i"), jax.P("i")
    return jax.shard_map(part, mesh=mesh, in_specs=specs, out_specs=jax.P())(x, A, B)


def by_refs(x):
    residual = jax.new_ref(A @ x)
    residual[...] -= B
    return jnp.abs(residual[...]).sum()


def never_ending(x):
    return lax.while_loop(lambda s: s == s, lambda s: s * 1, x)


@pytest.mark.parametrize(
    "f",
    [
        by_refs,
        pytest.param(lambda x: magnitude(A @ x - B).sum(), marks=slow),
        pytest.param(by_shards, marks=slow),
        lambda x: lad(x, A, B) + lax.cond(x[0] > 1e9, never_ending, jnp.zeros_like, x[0]),
    ],
    ids=["refs", "custom_gradient", "shard_map", "guarded loop"],
)
def test_a_fit(f):
    result = jaxns.solve(f, np.zeros(4))
    assert result.success
    assert abs(error(result.fun, lad_reference(A, B)[1])) < 1e-8


@slow
def test_a_ref_from_outside_is_read_at_each_call():
    target = jax.new_ref(jnp.zeros(2))
    for value in (1.0, -2.0):
        target[...] = jnp.full(2, value)
        result = jaxns.solve(lambda x: jnp.abs(x - target[...]).sum(), np.zeros(2))
        np.testing.assert_allclose(result.x, value)


@slow
def test_the_rate_of_an_ode():
    times = jnp.linspace(0, 1, 6)
    path = lambda p: odeint(lambda y, t, rate: -rate * y, p[0], times, p[1])
    result = jaxns.solve(lambda p: jnp.abs(path(p) - 2 * jnp.exp(-1.5 * times)).sum(), np.ones(2))
    assert result.success
    np.testing.assert_allclose(result.x, [2, 1.5], atol=1e-6)


def test_debug_calls_see_the_start_and_the_answer():
    seen = []

    def f(x):
        lax.map(lambda entry: jax.debug.callback(seen.append, entry), x)
        return jnp.abs(x - 2).sum()

    result = jaxns.solve(f, [5.0])
    jax.effects_barrier()
    assert seen == [5.0, result.x[0]]


def test_what_cannot_work_is_named():
    outside = jax.new_ref(0.0)

    def writes(x):
        outside[...] = x
        return x**2

    def calls_back(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x)

    for f, name in ((writes, "swap"), (calls_back, "pure_callback")):
        line = f.__code__.co_firstlineno + 1
        with pytest.raises(TypeError, match=rf"`{name}` at .*test_valid_jax.py:{line}"):
            jaxns.solve(f, 1.0)
