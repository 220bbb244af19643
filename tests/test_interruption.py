"""Slices, Ctrl-C and `time_limit`."""

import itertools
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Constraint, Status
from jaxns.entry.transforms import clock, slices
from tests.helpers import assert_certified, compilations, error, lad, lad_data, lad_reference, soft

A, B = lad_data(0)
MANY_A, MANY_B = (np.stack(part) for part in zip(*map(lad_data, range(8)), strict=True))
BUDGET = Constraint(lambda x: jnp.abs(x).sum(), upper=1.5)
KINDS = [
    {},
    pytest.param({"constraints": BUDGET}, marks=pytest.mark.slow, id="constrained"),
    pytest.param({"algo": "lipschitz_tr"}, marks=pytest.mark.slow, id="lipschitz_tr"),
]


def fit(b=B, **options):
    return jaxns.solve(lad, np.zeros(4), args=(A, b), **options)


@pytest.fixture
def quotas(monkeypatch, compiled):
    """That of each slice that has run."""
    seen, adapt = [], slices._next_quota
    monkeypatch.setattr(slices, "_next_quota", lambda *a: seen.append(a[0]) or adapt(*a))
    return seen


@pytest.fixture
def paused_often(monkeypatch, quotas):
    """Runs a call in one slice, then with a pause after every pass, which must change nothing."""

    def run(call, seconds):
        monkeypatch.setattr(slices, "_SECONDS", seconds)
        for _ in range(3):  # The quota settles.
            quotas.clear()
            result = call()
        return result, len(quotas)

    def compare(call):
        with compilations() as seen:
            (whole, one), (paused, many) = run(call, 1e9), run(call, 1e-12)
        assert (one, many > 10) == (1, True)
        jax.tree.map(np.testing.assert_array_equal, paused, whole)
        return whole, seen

    return compare


@pytest.mark.parametrize("options", KINDS)
def test_pausing_after_every_pass_changes_nothing_and_compiles_nothing(options, paused_often):
    b = jax.device_put(B, jax.devices()[1])
    result, compiled = paused_often(lambda: fit(b, history="x", max_steps=20, **options))
    assert len(compiled) == 1
    assert result.success
    assert result.x.devices() == {jax.devices()[1]}


@pytest.mark.parametrize("batching", ["auto", pytest.param("lockstep", marks=pytest.mark.slow)])
def test_a_batch_pauses_within_its_problems(batching, paused_often):
    """Each `vmap` has an argument of its own, and one is not mapped along its first axis."""
    solve = lambda a, b: jaxns.solve(lad, np.zeros(4), args=(a, b), batching=batching)
    grid = jax.vmap(jax.vmap(solve, (None, 1)), (0, None), axis_name="a")
    results, _ = paused_often(lambda: grid(MANY_A[:2], MANY_B[:3].T))
    minima = [[lad_reference(a, b)[1] for b in MANY_B[:3]] for a in MANY_A[:2]]
    np.testing.assert_allclose(results.fun, minima, rtol=1e-8)


@pytest.mark.slow
def test_a_solve_pauses_under_derivatives_of_any_order(paused_often):
    least = lambda w: jaxns.solve(lambda x: (x - 3) ** 2 / 2 + w * jnp.abs(x), 0.0, lam=0.1).fun
    found, _ = paused_often(lambda: jax.jvp(jax.grad(least), (1.0,), (1.0,)))
    np.testing.assert_allclose(found, (2, -1), rtol=1e-3)


def test_an_empty_batch():
    assert jax.vmap(fit)(MANY_B[:0]).x.shape == (0, 4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_solves_on_several_devices_pause_and_stay_there(kind, paused_often):
    split = jax.NamedSharding(jax.make_mesh((4,), ("devices",), (kind,)), jax.P("devices"))
    batch = jax.device_put((MANY_A, MANY_B), split)
    solve = jax.vmap(lambda a, b: jaxns.solve(lad, np.zeros(4), args=(a, b)))
    results, _ = paused_often(lambda: solve(*batch))
    minima = [lad_reference(a, b)[1] for a, b in zip(MANY_A, MANY_B, strict=True)]
    np.testing.assert_allclose(results.fun, minima, rtol=1e-8)
    assert results.x.addressable_shards[0].data.shape == (2, 4)

    y = np.random.default_rng(0).normal(size=8192)
    x0, data = jax.device_put((0 * y, y), split)
    f = lambda x, y: jnp.sum((x - y) ** 2) / 2 + jnp.abs(x).sum()
    result, compiled = paused_often(lambda: jaxns.solve(f, x0, args=(data,)))
    assert len(compiled) <= 2  # The slice, and what makes a result of its minimum.
    assert result.x.sharding.is_equivalent_to(split, 1)
    np.testing.assert_allclose(result.x, soft(y, 1), atol=1e-3)


@pytest.mark.slow
def test_an_oracle_is_timed_afresh_and_called_no_more_for_its_pauses(monkeypatch, quotas):
    calls = []
    f = jaxns.oracle(
        lambda x: calls.append(1) or (np.abs(A @ x - B).sum(), A.T @ np.sign(A @ x - B))
    )
    counts = []
    for seconds in (1e9, 1e9, 1e-12):
        monkeypatch.setattr(slices, "_SECONDS", seconds)
        calls.clear()
        quotas.clear()
        assert jaxns.solve(f, np.zeros(4)).success
        assert quotas[0] == [1, 1]
        counts.append(len(calls))
    assert len(quotas) > 10
    assert len(set(counts)) == 1


def test_the_state_between_slices_does_not_trip_jaxs_checks():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert fit().success


INTERRUPTED = """
import signal, sys, threading, jax, jax.numpy as jnp, jaxns
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
f = lambda x: jnp.abs(x - 1).sum()
jit = eval(sys.argv[1])
solve = lambda lam: jaxns.solve(f, 0.0, "proximal_point", lam=lam, max_steps=2 * 10**9, jit=jit).x
batch = lambda lam: jax.vmap(solve)(jnp.full(3, lam))
for call in solve, batch, jax.grad(solve):
    call(1.0)
    threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
    try:
        print(call(2e-9))  # It would take an hour.
    except KeyboardInterrupt:
        print(f"interrupted {solve(1.0):.3f}")
"""


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
def test_ctrl_c_stops_the_work_and_leaves_the_process_usable(jit):
    command, root = [sys.executable, "-c", INTERRUPTED, str(jit)], Path(__file__).parents[1]
    child = subprocess.run(command, capture_output=True, text=True, timeout=200, cwd=root)
    assert child.stdout == "interrupted 1.000\n" * 3


TERMINATED = """
import os, signal, threading, time, numpy as np, jax.numpy as jnp, jaxns
signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
f = lambda x: x.sum() + sum(jnp.abs(jnp.diff(x, axis=k)).sum() for k in (0, 1))
plan, seen, sent = lambda n: jaxns.explain(f, np.zeros((n, n))), [], 0
assert "sparse Cholesky" in str(plan(60))
(thread := threading.Thread(target=plan, args=(150,))).start()
while thread.is_alive() or sent < 2:
    os.kill(os.getpid(), signal.SIGTERM)
    sent += 1
    while len(seen) < sent:
        time.sleep(0.01)
"""


@pytest.mark.slow
def test_a_handler_of_sigterm_runs_during_and_after_a_sparse_ordering():
    subprocess.run([sys.executable, "-c", TERMINATED], check=True, timeout=100)


def test_a_slice_is_short_unless_its_memory_is_dear(monkeypatch, quotas):
    """The clock gains a millisecond for each pass."""
    now, run = [0.0], slices._Program._run

    def timed(self, inputs, saved, quota):
        found = run(self, inputs, saved, quota)
        now[0] += (quota[0] - found[2][1]) / 1000
        return found

    monkeypatch.setattr(slices._Program, "_run", timed)
    monkeypatch.setattr(slices, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    for size, passes in (0, 100), (5e8, 1000):
        monkeypatch.setattr(slices.memory, "peak", lambda _, size=size: size)
        jax.clear_caches()
        jaxns.solve(lambda x: jnp.abs(x - 1), 0.0, "proximal_point", lam=1e-9)
        assert quotas[-1][0] == pytest.approx(passes, rel=0.02)


@pytest.fixture
def slow_clock(monkeypatch):
    """It gains a second at each reading, and soon wraps around."""
    readings = itertools.count((2**31 - 2500) * 10**6, 10**9)
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(monotonic_ns=lambda: next(readings)))


@pytest.mark.usefixtures("slow_clock")
@pytest.mark.parametrize("options", KINDS)
def test_a_time_limit_returns_the_best_point_with_its_certificate(options):
    at_once, soon, never = (fit(time_limit=limit, **options) for limit in (0, 8, np.inf))
    assert [r.status for r in (at_once, soon, never)] == [Status.TIME_LIMIT] * 2 + [0]
    assert "`time_limit`" in soon.message
    assert at_once.nfev < soon.nfev < never.nfev
    assert soon.fun == pytest.approx(float(lad(soon.x, A, B)))
    if "constraints" not in options:
        assert never.fun < soon.fun < np.abs(B).sum()
        assert_certified(lambda x: lad(x, A, B), soon, also=[never.x])


@pytest.mark.slow
@pytest.mark.usefixtures("slow_clock")
@pytest.mark.parametrize("batching", ["sequential", "lockstep"])
def test_each_solve_in_a_compiled_batch_has_its_own_time_limit(batching):
    solve = jax.jit(jax.vmap(lambda limit: fit(time_limit=limit, batching=batching)))
    results = solve(jnp.array([100.0, 3.0, 100.0, 100.0, 100.0, 100.0]))
    assert results.status.tolist() == [0, Status.TIME_LIMIT, 0, 0, 0, 0]
    assert abs(error(results.fun[-1], lad_reference(A, B)[1])) < 1e-8


@pytest.mark.parametrize(
    ("limit", "kind"), [(-1, ValueError), (np.nan, ValueError), ("1", TypeError), ([1], TypeError)]
)
def test_a_bad_time_limit_is_named(limit, kind):
    with pytest.raises(kind, match="time_limit"):
        fit(time_limit=limit)
