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
from tests.helpers import assert_certified, compilations, error, lad, lad_data, lad_reference

A, B = lad_data(0)
BUDGET = Constraint(lambda x: jnp.abs(x).sum(), upper=1.5)
KINDS = [
    {},
    pytest.param({"constraints": BUDGET}, marks=pytest.mark.slow, id="constrained"),
    pytest.param({"algo": "lipschitz_tr"}, marks=pytest.mark.slow, id="lipschitz_tr"),
]


def fit(b=B, **options):
    return jaxns.solve(lad, np.zeros(4), args=(A, b), **options)


@pytest.mark.parametrize("options", KINDS)
def test_pausing_after_every_pass_changes_nothing_and_compiles_nothing(options, monkeypatch):
    counts, adapt = [], slices.Sliced._adapt
    monkeypatch.setattr(slices.Sliced, "_adapt", lambda *a: counts.append(1) or adapt(*a))
    on_a_device = jax.device_put(B, jax.devices()[1])

    def run(seconds):
        monkeypatch.setattr(slices, "_SECONDS", seconds)
        for _ in range(3):  # The quota settles.
            counts.clear()
            result = fit(on_a_device, history="x", max_steps=20, **options)
        return result, len(counts)

    with compilations() as seen:
        (whole, one), (paused, many) = run(1e9), run(1e-12)
    assert len(seen) == 1
    assert whole.success
    assert (one, many > 10) == (1, True)
    assert whole.x.devices() == {jax.devices()[1]}
    jax.tree.map(np.testing.assert_array_equal, paused, whole)


@pytest.mark.slow
def test_an_oracle_is_timed_afresh_and_called_no_more_for_its_pauses(monkeypatch):
    calls, quotas, adapt = [], [], slices.Sliced._adapt
    monkeypatch.setattr(slices.Sliced, "_adapt", lambda *a: quotas.append(a[0]._quota) or adapt(*a))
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
import signal, threading, jax, jax.numpy as jnp, jaxns
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
f = lambda x: jnp.abs(x - 1).sum()
solve = lambda lam: jaxns.solve(f, jnp.zeros(3), "proximal_point", lam=lam, max_steps=2 * 10**9)
solve(1.0)
threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
try:
    print(solve(2e-9))  # It would take an hour.
except KeyboardInterrupt:
    print("interrupted", solve(1.0).success)
"""


@pytest.mark.slow
def test_ctrl_c_stops_the_work_and_leaves_the_process_usable():
    command, root = [sys.executable, "-c", INTERRUPTED], Path(__file__).parents[1]
    child = subprocess.run(command, capture_output=True, text=True, timeout=200, cwd=root)
    assert child.stdout == "interrupted True\n"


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
