"""The route that a model's structure earns. Nothing here compiles a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxns import _hardware as hardware
from jaxns.inner import routes
from jaxns.kinks import analyse

RNG = np.random.default_rng(0)


def route_of(f, size, *data):
    return routes.choose(analyse(f, jax.ShapeDtypeStruct((size,), float), *data)[0])


def fit(x, a):
    return jnp.abs(a @ x - 1).sum() + x @ x


def graph(x, i, j):
    return jnp.abs(x[i] - x[j]).sum()


def test_the_same_code_gets_the_route_that_its_sizes_call_for():
    wide, tall = (route_of(fit, n, np.ones((m, n))) for m, n in ((100, 5000), (5000, 100)))
    assert (wide.factorisation, wide.width, wide.separable) == ("banded", 0, True)
    assert (tall.factorisation, tall.separable) == ("dense", True)
    assert route_of(fit, 1500, np.ones((1500, 1500))).factorisation == "dense"


@pytest.mark.parametrize(
    "f",
    [
        lambda x, a: jnp.abs(a @ x).max(),
        lambda x, a: jnp.abs(jnp.diff(jnp.tanh(a @ x))).sum(),
        lambda x, a: jnp.abs(jnp.tanh(a @ x) - x[0]).sum(),
    ],
    ids=["maximum", "neighbours", "joined to x"],
)
def test_rows_that_interact_are_not_separable(f):
    route = route_of(f, 100, np.ones((5000, 100)))
    assert route.rows
    assert not route.separable


def test_fill_decides_between_a_factorisation_and_conjugate_gradients():
    n = 30_000
    i = RNG.integers(n, size=4 * n)
    near = route_of(graph, n, i, (i + RNG.integers(1, 20, size=4 * n)) % n)
    assert near.factorisation == "sparse"
    assert near.price < 500
    assert route_of(graph, n, i, RNG.permutation(i)).factorisation is None
    assert 500 < route_of(graph, n // 10, i[:n] // 10, i[-n:] // 10).price < 1000


def simulated(x):
    states = jax.lax.scan(lambda s, u: (jnp.sin(s) + u, s), 0.0, x)[1]
    return states @ states + jnp.abs(x).sum()


def test_an_accelerator_prefers_a_few_dense_operations_unless_a_batch_shares_its_launches():
    n, gpu = 15_000, hardware.Hardware("default", 64 * 2**30)
    edges = RNG.integers(n, size=(2, 15 * n))

    def routes_on(device):
        with hardware.traced_for(device):
            found = route_of(simulated, 2000), route_of(lambda x: jnp.abs(jnp.diff(x)).sum(), 300)
            return [route.factorisation for route in (*found, route_of(graph, n, *edges))]

    assert routes_on(hardware.Hardware("cpu")) == ["chain", "banded", None]
    assert routes_on(gpu)[:2] == ["dense", "dense"]
    assert routes_on(gpu)[2] is not None
    assert routes_on(gpu.shared_by(1000))[:2] == ["chain", "banded"]


def test_a_plan_is_made_once():
    i = np.arange(1000)
    first = route_of(graph, 1000, i, (i + 30) % 1000)
    assert first.plan is not None
    assert route_of(graph, 1000, i.copy(), (i + 30) % 1000).plan is first.plan
