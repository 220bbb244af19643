"""Sharded solves, on several CPU devices and on two processes."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxns
from tests.helpers import lad, lad_data, lad_reference, soft

COLLECTIVES = r"all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
A, B = (np.stack(part) for part in zip(*map(lad_data, range(8)), strict=True))
MINIMA = np.array([lad_reference(a, b)[1] for a, b in zip(A, B, strict=True)])


BOTH_KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def split(kind=AxisType.Auto):
    mesh = Mesh(jax.devices(), ("devices",), axis_types=(kind,))
    return NamedSharding(mesh, PartitionSpec("devices"))


def fit(a, b):
    return jaxns.solve(lad, jnp.zeros(4), args=(a, b))


def assert_solved_apart(solve, sharding):
    a, b = jax.device_put((A, B), sharding)
    compiled = jax.jit(solve).lower(a, b).compile()
    assert not re.search(COLLECTIVES, compiled.as_text())
    results = compiled(a, b)
    assert results.x.addressable_shards[0].data.shape == (2, 4)
    np.testing.assert_allclose(results.fun, MINIMA, rtol=1e-8)


@BOTH_KINDS
def test_a_sharded_batch_needs_no_communication(kind):
    assert_solved_apart(jax.vmap(fit), split(kind))


@pytest.mark.slow
def test_a_batch_under_shard_map():
    mesh, spec = jax.make_mesh((4,), ("devices",)), PartitionSpec("devices")
    assert_solved_apart(
        jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=spec, out_specs=spec),
        NamedSharding(mesh, spec),
    )


@pytest.mark.slow
def test_under_shard_map_a_start_may_be_data_and_the_program_may_be_for_a_gpu():
    mesh, spec = Mesh(jax.devices(), ("devices",)), PartitionSpec("devices")

    def both(y):
        l1 = lambda x: jnp.abs(x).sum()
        return jaxns.solve(lambda x: jnp.sum((x - y) ** 2) / 2 + l1(x), y).x, jaxns.prox(
            l1, y
        ).point

    shrink = jax.jit(jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=spec, out_specs=spec))
    np.testing.assert_allclose(shrink(B), [soft(B, 1)] * 2, atol=1e-4)
    assert "stablehlo.while" in shrink.trace(B).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
@BOTH_KINDS
def test_a_large_sharded_x_stays_sharded(kind):
    n = 8192
    y = np.random.default_rng(0).normal(size=n)
    f = lambda x, y: jnp.sum((x - y) ** 2) / 2 + jnp.abs(x).sum() + jnp.linalg.norm(x)
    x0, y_split = jax.device_put((np.zeros(n), y), split(kind))
    compiled = jax.jit(lambda x0, y: jaxns.solve(f, x0, args=(y,))).lower(x0, y_split).compile()
    assert not re.search(rf"f64\[(\d+,)*{n}\]", compiled.as_text())
    result = compiled(x0, y_split)
    assert result.success
    assert result.x.sharding.is_equivalent_to(split(kind), 1)
    shrunk = np.sign(y) * np.maximum(np.abs(y) - 1, 0)
    np.testing.assert_allclose(result.x, shrunk * (1 - 1 / np.linalg.norm(shrunk)), atol=1e-4)


def worker(address, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mine = slice(4 * rank, 4 * rank + 4)
    a, b = (jax.make_array_from_process_local_data(split(), part[mine]) for part in (A, B))
    results = jax.jit(jax.vmap(fit))(a, b)
    np.testing.assert_allclose(results.fun.addressable_data(0), MINIMA[mine], rtol=1e-8)
    jax.distributed.shutdown()


@pytest.mark.slow
def test_a_batch_on_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = "from tests.test_devices import worker; worker({!r}, {})"
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", code.format(address, rank)], cwd=Path(__file__).parents[1]
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(timeout=180) for process in workers] == [0, 0]
    finally:
        for process in workers:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("rows, limited", [(40_000, False), (20_000, True)])
def test_sharded_rows_stay_sharded(rows, limited):
    def solve(a, b):
        below = jaxns.Constraint(lambda x: a @ x, upper=b + 900) if limited else None
        return jaxns.solve(lad, jnp.zeros(12), args=(a, b), constraints=below)

    data = lad_data(0, rows, 12)
    shards = jax.device_put(data, split())
    compiled = jax.jit(solve).lower(*shards).compile()
    assert not re.search("all-gather|all-to-all", compiled.as_text())
    result = compiled(*shards)
    assert result.success
    assert result.fun == pytest.approx(float(solve(*data).fun), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "bare"])
def test_derivatives_of_a_batch_on_an_explicit_axis(wrap):
    total = lambda b, a: jax.vmap(fit)(a, b).x.sum()
    sharding = split(AxisType.Explicit)
    with jax.set_mesh(sharding.mesh):
        found = wrap(jax.grad(total))(*jax.device_put((B, A), sharding))
    assert found.sharding.is_equivalent_to(sharding, 2)
    for a, b, gradient in zip(A, B, np.asarray(found), strict=True):
        on_fit = np.argsort(np.abs(a @ lad_reference(a, b)[0] - b))[:4]
        np.testing.assert_allclose(gradient[on_fit], np.linalg.inv(a[on_fit]).sum(0), rtol=1e-6)
