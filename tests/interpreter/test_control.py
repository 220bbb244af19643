"""What the interpreter leaves to JAX, what it skips, and what it counts."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxns.interpreter import Interpreter, OverBudget, evaluate
from tests.helpers import compilations

X = np.array([0.5, -2.5, 3.0, 1.5])


def interpreter_of(function, *operands):
    return Interpreter(jax.make_jaxpr(function)(*operands))


def _with_keys(x):
    step = lambda key, a: (jax.random.split(key)[0], a + jax.random.normal(key))
    return lax.scan(step, jax.random.key(0), x)[1]


FOREIGN = {
    "no rule": lambda x: (
        lax.lgamma(jnp.abs(x)) + jnp.linalg.eigvalsh(jnp.outer(x, x) + jnp.diag(x))
    ),
    "another value of a parameter": lambda x: lax.round(x, lax.RoundingMethod.AWAY_FROM_ZERO),
    "another parameter": lambda x: lax.reshape(x.reshape(2, 2), (4,), dimensions=(1, 0)),
    "a function to apply": lambda x: x.at[jnp.array([0, 0, 2])].apply(jnp.sin),
    "half precision": lambda x: (x.astype(jnp.bfloat16) / 3).astype(x.dtype),
    "keys": _with_keys,
    "a batch of keys": lambda x: jax.vmap(_with_keys)(x.reshape(2, 2)),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_what_no_rule_understands_is_run_by_jax(name):
    interpreter = interpreter_of(FOREIGN[name], X)
    # Not under `jit`, where XLA may skip a rounding to half precision.
    np.testing.assert_allclose(*interpreter([X]), FOREIGN[name](jnp.asarray(X)), rtol=1e-13)
    assert interpreter.compiled_size > 0


def test_equal_equations_are_compiled_once_and_a_branch_only_if_it_is_taken():
    def function(x):
        return lax.cond(x[0] > 0, lambda: lax.lgamma(lax.lgamma(x) + 1), lambda: lax.digamma(x))

    interpreter = interpreter_of(function, X)
    with compilations() as seen:
        interpreter([X]), interpreter([2 * X])
    assert len(seen) == 1


def test_a_long_scan_is_compiled_alone_once_that_pays():
    xs, step = np.linspace(0, 1, 3000), lambda total, a: (0.5 * total + jnp.sin(a), total)
    interpreter = interpreter_of(lambda xs: lax.scan(step, 0.0, xs), xs)
    first = interpreter([xs])
    assert interpreter.compiled_size == 0
    last = [interpreter([xs]) for _ in range(30)][-1]
    assert interpreter.compiled_size > 0
    np.testing.assert_allclose(last[1], first[1], rtol=1e-14)


def test_effects_are_kept_and_unused_work_is_not():
    calls = []

    def function(x):
        jax.debug.callback(lambda: calls.append("effect"))
        jax.debug.callback(lambda: calls.append("effect"))
        jax.pure_callback(lambda a: calls.append("unused") or a, jax.typeof(x), x)
        return -x

    np.testing.assert_array_equal(evaluate(function, X), -X)
    assert calls == ["effect"] * 2


@pytest.mark.parametrize("callback", [lambda a: a[:1], lambda a: 1 / 0], ids=["shape", "raises"])
def test_a_callback_fails_as_it_does_under_xla(callback):
    with pytest.raises(jax.errors.JaxRuntimeError):
        evaluate(lambda x: jax.pure_callback(callback, jax.typeof(x), x), X)


def test_work_is_counted_alike_in_each_run_and_stops_at_its_limit():
    def count(n):
        return lax.while_loop(lambda i: i < n, lambda i: i + 1, 0)

    interpreter, costs = interpreter_of(count, 1), []
    for n in 1000, 1000, 2000:
        before = interpreter.meter.spent
        assert interpreter([n]) == [n]
        costs.append(interpreter.meter.spent - before)
    np.testing.assert_allclose(np.divide(costs, costs[0]), [1, 1, 2], rtol=0.01)
    with pytest.raises(OverBudget):
        interpreter([10**15], limit=2 * sum(costs))


def test_large_values_are_freed_after_their_last_use_and_refused_beyond_the_room():
    def chain(x):
        for _ in range(20):
            x = jnp.sin(x) + jnp.ones((len(x), 1))
        return x.sum()

    x = np.ones((500, 500))
    interpreter = interpreter_of(chain, x)
    with pytest.raises(OverBudget):
        interpreter([x], room=x.nbytes)
    tracemalloc.start()
    try:
        interpreter([x], room=2 * x.nbytes)
        assert x.nbytes < tracemalloc.get_traced_memory()[1] < 2.5 * x.nbytes
    finally:
        tracemalloc.stop()
