"""Data, references and checks that several test files share."""

import contextlib
import functools
import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import linprog

from jaxns.interpreter import evaluate

BOTH_WAYS = pytest.mark.parametrize(
    "way", [jax.jit, lambda f: functools.partial(evaluate, f)], ids=["compiled", "interpreted"]
)


def error(value, minimum):
    return (float(value) - minimum) / (1 + abs(minimum))


def lad(x, a, b):
    return jnp.abs(a @ x - b).sum()


def lad_data(seed, rows=40, columns=4):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rows, columns))
    return a, a @ rng.normal(size=columns) + rng.standard_t(3, size=rows)


def lad_reference(a, b, lower=-np.inf, upper=np.inf):
    """The minimiser and minimum, from HiGHS."""
    m, n = a.shape
    box = np.c_[
        np.r_[np.broadcast_to(lower, n), np.zeros(2 * m)],
        np.r_[np.broadcast_to(upper, n), np.full(2 * m, np.inf)],
    ]
    found = linprog(
        np.r_[np.zeros(n), np.ones(2 * m)], A_eq=np.c_[a, np.eye(m), -np.eye(m)], b_eq=b, bounds=box
    )
    return found.x[:n], found.fun


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def assert_certified(f, result, lower=-np.inf, upper=np.inf, also=()):
    """The certificate's inequality holds at random points near and far, and gives `bound`."""
    x, unravel = ravel_pytree(result.x)
    x, v = np.asarray(x), np.asarray(ravel_pytree(result.certificate.subgradient)[0])
    gap, fun = float(result.certificate.gap), float(result.fun)
    rng = np.random.default_rng(0)
    ys = x + rng.normal(size=(60, x.size)) * np.logspace(-9, 1, 60)[:, None]
    ys = np.clip(np.vstack([ys, *also]), lower, upper).astype(x.dtype)
    values = np.asarray(jax.jit(jax.vmap(lambda y: f(unravel(y))))(ys))
    ys, values = ys[~np.isnan(values)], values[~np.isnan(values)]  # Those in f's domain.
    rounding = 50 * np.finfo(x.dtype).eps * (1 + np.abs(values))
    assert gap >= 0
    assert len(ys) >= 30
    assert np.all(values + rounding >= fun - gap + (ys - x) @ v)
    units = np.asarray(ravel_pytree(result.units)[0])
    np.testing.assert_allclose(
        result.bound, gap + np.linalg.norm(v * units) * (1 + np.linalg.norm(x / units)), rtol=1e-4
    )


def examples_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


def assert_prints_what_it_says(code, name):
    """The code runs, and each `print(...)  # text` prints that text."""
    x64, printed = '"jax_enable_x64", True' in code, io.StringIO()
    with jax.enable_x64(x64), contextlib.redirect_stdout(printed):
        exec(compile(code, name, "exec"), {})
    assert printed.getvalue().splitlines() == re.findall(r"^print\(.*\)  # (.*)$", code, re.M)


@contextlib.contextmanager
def compilations():
    """Collects one entry for each program that XLA compiles."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
