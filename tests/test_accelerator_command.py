"""`benchmarks.accelerator`: its answers are the true ones, and it survives any row."""

import contextlib
import dataclasses
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

from benchmarks import accelerator
from benchmarks.accelerator_rows import ROWS
from benchmarks.accelerator_worker import verdict

WORKER = """
import json, os, sys, time
row, on_host = sys.argv[1], "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
if row == "fits" and not on_host:
    raise MemoryError("too large")
if row == "qps":
    time.sleep(1000)
print("a library's chatter", '{"ready": true}', sep="\\n", flush=True)
input()
if row == "lasso":
    time.sleep(1000)
if row == "maxq":
    os.abort()
print(json.dumps({"check": "right", "later": 2.0 if on_host else 0.5}))
"""


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(accelerator, "_WORKER", [sys.executable, "-c", WORKER])
    monkeypatch.setattr(accelerator, "_DESCRIBE", "print('1.0 gpu A made-up GPU')")

    def run(*arguments):
        file = tmp_path / "rows.md"
        options = "--precision=float32", f"--output={file}"
        status, text = accelerator.main([*arguments, *options]), file.read_text()
        assert capsys.readouterr().out == text
        assert text.startswith("Device: A made-up GPU. JAX 1.0")
        rows = [line[2:-2].split(" | ") for line in text.splitlines()[4:]]
        return status, {cells[0]: cells[2:] for cells in rows}

    return run


@pytest.mark.slow
def test_a_row_that_fails_or_hangs_stops_no_other(command):
    status, rows = command("fits", "qps", "lasso", "maxq", "image", "--limit=3")
    assert status == 1
    assert {name: cells[0] for name, cells in rows.items()} == {
        "fits": "FAILED: MemoryError: too large",
        "qps": "TIMEOUT while compiling",
        "lasso": "TIMEOUT while running",
        "maxq": "FAILED: status -6",
        "image": "right",
    }
    assert rows["image"][-2] == "4"
    assert command("image")[0] == 0


@pytest.mark.slow
def test_sigterm_stops_the_workers_too(tmp_path):
    arguments = "-m", "benchmarks.accelerator", "qps", "--emulate", f"--output={tmp_path / 'a'}"
    parent = psutil.Popen([sys.executable, *arguments], cwd=Path(__file__).parents[1])
    while parent.poll() is None and not (workers := _workers(parent)):
        time.sleep(0.1)
    parent.terminate()
    assert parent.wait(20) == 128 + signal.SIGTERM
    assert not psutil.wait_procs(workers, 5)[1]


def _workers(parent):
    with contextlib.suppress(psutil.Error):
        return [child for child in parent.children() if "qps" in child.cmdline()]


def test_the_command_itself_opens_no_device(monkeypatch):
    """It would hold most of a GPU's memory. Opening this one would raise an error."""
    monkeypatch.setenv("JAX_PLATFORMS", "none_such")
    command = [sys.executable, "-m", "benchmarks.accelerator", "--help"]
    subprocess.run(command, check=True, capture_output=True, cwd=Path(__file__).parents[1])


def test_rows_that_there_is_no_time_for_are_listed(command):
    status, rows = command("image", "--seconds=0")
    assert (status, rows["image"][0]) == (1, "not run: out of time")


def test_the_check_sees_a_wrong_point_value_status_or_gradient():
    row = ROWS["qps"](True)
    result, gradient = row.solve(*row.data)
    first = (np.arange(len(gradient)) == 0)[:, None]

    def check(gradient=gradient, **changes):
        return verdict(row, dataclasses.replace(result, **changes), gradient, "float64")[0]

    assert check() == "right"
    assert check(x=result.x + 1e-4 * first) == check(fun=result.fun - 1e-5 * first[:, 0])
    assert check(x=result.x + 1e-4 * first) == "WRONG (1)"
    assert check(status=jax.numpy.full_like(result.status, 2)) == "STALLED (32)"
    assert check(gradient + 1e-4 * first) == "WRONG GRADIENT (1)"
    assert check(np.where(first, np.nan, gradient)) == "NO GRADIENT (1)"
