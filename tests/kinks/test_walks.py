"""Long Python loops in f: no walk of the graph recurses along them, follows paths, or repeats."""

import contextlib
import functools
import inspect
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxns.interpreter import evaluate
from jaxns.kinks import analyse
from jaxns.kinks.graph import Node
from jaxns.kinks.interpret import run
from jaxns.kinks.reading.trace import read
from jaxns.kinks.rewriting import segments
from jaxns.kinks.rewriting.indices import index_inputs
from jaxns.kinks.rewriting.rewrite import rewrite
from jaxns.kinks.structure import linearity
from jaxns.kinks.structure.dependence import Sets

X = np.array([0.5, -1.0, 0.25, 1.0])
# JAX needs most of these frames, and the chains are longer than all of them.
FRAMES, LONG = 100, 120


def after(count, step, y):
    return functools.reduce(step, range(count), y)


def summed_along(count, step, term, y):
    total = 0.0
    for i in range(count):
        y = step(y, i)
        total += jnp.sum(term(y))
    return total


def hinge(y):
    return jnp.where(y > 0, y, 0)


def negated(y, _):
    return -y


def scaled(y, _):
    return -0.9 * y


def flipped(y, _):
    return y[::-1]


def reshaped(y, i):
    return y.ravel() if i % 2 else y.reshape(2, 2)


def converted(y, i):
    return lax.convert_element_type(y, float if i % 2 else np.float32)


def turned(y, _):
    return lax.broadcast_in_dim(y, (2, 2), (1, 0))


def layer(y, _):
    return sum(jnp.abs(y - k) for k in range(5)) / 5


def averaged(a, b):
    """Reaches each of them along 2⁴⁰ paths."""
    return after(40, lambda pair, _: ((pair[0] + pair[1]) / 2, pair[0] / 4 + pair[1]), (a, b))[0]


@contextlib.contextmanager
def few_frames():
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + FRAMES)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def assert_modelled(f, rules):
    """The model has sites of these rules, no unmodelled kink, and the value of f."""
    with few_frames():
        form, (literals, *arrays) = analyse(f, X)
        assert [type(site.rule).__name__ for site in form.sites] == rules
        assert not form.has_unmodelled_kink
        assert form.structures
    data = run(form.setup, [*literals, *arrays])[0]
    value = evaluate(lambda x: run(form.main, [x, *data])[0][0], X)
    assert value == pytest.approx(float(evaluate(f, X)), rel=1e-12)


DEEP = {
    "reversed sort": (lambda x: after(LONG, flipped, jnp.sort(x))[-1], ["Top"]),
    "conversions": (lambda x: jnp.abs(after(LONG, converted, x) * 2).sum(), ["Interval"]),
    "sum": (lambda x: sum(jnp.abs(x[i % 4] - i) for i in range(LONG)), ["Interval"]),
    "hypots": (lambda x: after(20, lambda y, _: jnp.hypot(y, x), x - 1).sum(), ["Ball"] * 20),
    "broadcast mask": (
        lambda x: jnp.where(after(LONG, turned, np.eye(2, dtype=bool)), x.reshape(2, 2), 0).max(),
        ["Top"],
    ),
    "maxima": (lambda x: after(LONG, lambda y, i: jnp.maximum(y, x * i), x).sum(), ["Top"]),
    "negations": (lambda x: after(LONG, negated, hinge(x)).sum(), ["Interval"]),
    "scalings": (lambda x: jnp.abs(after(LONG, scaled, x)).sum(), ["Interval"]),
    "reshapes": (lambda x: jnp.sqrt(after(LONG, reshaped, x**2).sum()), ["Ball"]),
    "factors": (
        lambda x: after(LONG, lambda y, i: y * jnp.cos(x / (i + 1)), hinge(x)).sum(),
        ["Interval"],
    ),
}
BRANCHING = {
    "norm": (lambda x: jnp.sqrt(averaged(x**2, (x - 1) ** 2).sum()), ["Ball"]),
    "nonnegative": (lambda x: jnp.abs(after(40, lambda y, _: y + y, jnp.exp(x))).sum(), []),
    "hinges": (lambda x: averaged(hinge(x), hinge(x - 1)).sum(), ["Interval"] * 2),
    "squarings": (lambda x: after(40, lambda y, _: y * y, hinge(x)).sum(), []),
}


@pytest.mark.parametrize("name", DEEP)
def test_a_chain_longer_than_the_stack_is_modelled(name):
    assert_modelled(*DEEP[name])


@pytest.mark.parametrize("name", BRANCHING)
def test_a_graph_with_a_trillion_paths_is_modelled(name):
    assert_modelled(*BRANCHING[name])


def test_each_layer_of_kinks_gets_one_site():
    assert_modelled(lambda x: after(6, layer, x).sum(), ["Interval"] * 6)


def gathers(x, n):
    return summed_along(n, lambda i, _: (i + 1) & 3, lambda i: x[i] ** 2, jnp.arange(3))


def tables(x, n):
    def maxima(groups):
        return jax.ops.segment_max(jnp.tile(x, 25), groups, 64)

    return summed_along(n, lambda groups, _: (groups + 1) & 63, maxima, jnp.arange(100))


def masked(y, i):
    return jnp.where(jnp.arange(4) == i, -jnp.inf, y)


def scaled_squares(x, n):
    return summed_along(n, scaled, jnp.square, x)


def widths(program):
    return segments.widths(program, [])


# A walk, and a function of x and of the length of a chain, every link of which is also used.
REUSED = {
    "scalings": (rewrite, lambda x, n: summed_along(n, scaled, jnp.abs, x)),
    "reshapes": (rewrite, lambda x, n: summed_along(n, reshaped, jnp.abs, x)),
    "sums": (rewrite, lambda x, n: summed_along(n, lambda y, i: y + x, jnp.abs, x)),
    "conversions": (rewrite, lambda x, n: summed_along(n, converted, lambda y: abs(y * 2), x)),
    "hinges": (rewrite, lambda x, n: summed_along(n, negated, jnp.exp, hinge(x))),
    "masks": (rewrite, lambda x, n: summed_along(n, masked, lambda y: jnp.maximum(y, 0), x)),
    "reversals": (rewrite, lambda x, n: after(n, flipped, jnp.sort(x))[0]),
    "maxima": (rewrite, lambda x, n: after(n, lambda y, i: jnp.maximum(y, x * i), x).sum()),
    "layers": (rewrite, lambda x, n: after(n, layer, x).sum()),
    "affine": (linearity.last_affine, scaled_squares),
    "indices": (index_inputs, gathers),
    "tables": (widths, tables),
}


@pytest.mark.parametrize("name", REUSED)
def test_each_link_of_a_chain_adds_the_same_work(name, monkeypatch):
    walk, f = REUSED[name]
    looks = []

    def work(length):
        program = read(lambda x: f(x, length), X).program
        looks.clear()
        walk(program)
        return len(looks)

    monkeypatch.setattr(Node, "name", property(lambda node: looks.append(None) or node.op.name))
    _, short, middle, long = map(work, (2, 10, 12, 14))  # The first fills the caches.
    assert 0 < long - middle <= middle - short


def test_the_table_of_sets_is_seldom_copied():
    sets, union, buffers = Sets(200), np.array(1), []
    for variable in range(2, 201):
        union = sets.union(np.array([union, variable]), [0])
        buffers.append(sets._table.indices)
    np.testing.assert_array_equal(np.sort(sets.members(union[None]).indices), np.arange(200))
    assert sum(not np.shares_memory(a, b) for a, b in zip(buffers, buffers[1:], strict=False)) < 20
