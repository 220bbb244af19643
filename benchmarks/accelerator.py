"""Checks and times the main jobs on the device that JAX finds, and on one core of the host.

Each row runs in a process of its own, so one that fails or hangs stops no other. Several compile at
once, and they take turns to run on the device. It ends with status 1 unless every row is right.
"""

from __future__ import annotations

import argparse
import concurrent.futures
import contextlib
import json
import math
import os
import platform
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.accelerator_rows import ROWS

PRECISIONS = "float64", "float32"
_COLUMNS = (
    *("row", "precision", "check", "error", "first s", "later s", "MB"),
    *("CPU check", "CPU first s", "CPU later s", "CPU MB", "times the CPU", "times qpax"),
)
# Each process takes about half a gigabyte of a GPU before it solves anything.
_MOST_ON_DEVICE = 8
# This process must not open the device itself, or it would hold most of its memory.
_DESCRIBE = "import jax; d = jax.devices()[0]; print(jax.__version__, d.platform, d.device_kind)"
_WORKER = [sys.executable, "-m", "benchmarks.accelerator_worker"]

Figures = dict[str, Any]

_stopping = threading.Event()  # Once it is set, every worker is killed.


class Lane(NamedTuple):
    """A way to run rows: the worker's last argument, its environment, and its sets of cores."""

    way: str
    environment: dict[str, str]
    cores: queue.SimpleQueue[set[int]]
    turn: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()


def _queue(items: Sequence[set[int]]) -> queue.SimpleQueue[set[int]]:
    found: queue.SimpleQueue[set[int]] = queue.SimpleQueue()
    for item in items:
        found.put(item)
    return found


def _lanes(kind: str, emulate: bool) -> list[Lane]:
    """The device's, and then the host's if that is another."""
    pins = hasattr(os, "sched_getaffinity")
    cores = sorted(os.sched_getaffinity(0)) if pins else list(range(os.cpu_count() or 1))
    on_cpu = {"JAX_PLATFORMS": "cpu"}
    if emulate:  # Its times mean nothing, so XLA may as well be quick.
        on_cpu["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if kind == "cpu":
        return [Lane("emulated" if emulate else "plain", on_cpu, _queue([{c} for c in cores]))]
    own, rest = cores[: max(len(cores) // 3, 1)], cores[len(cores) // 3 :]
    shared = _queue([set(rest)] * min(len(rest), _MOST_ON_DEVICE))
    device = Lane("plain", {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}, shared, threading.Lock())
    if kind == "tpu":  # It serves one process at a time.
        device = device._replace(cores=_queue([set(rest)]))
    return [device, Lane("plain", on_cpu, _queue([{core} for core in own]))]


class _Watch:
    """Kills a worker once its time is up, or when the whole command is stopped."""

    def __init__(self, process: subprocess.Popen[str], deadline: float) -> None:
        self._process, self._deadline, self._until, self.is_late = (
            process,
            deadline,
            deadline,
            False,
        )
        threading.Thread(target=self._watch, daemon=True).start()

    def allow(self, seconds: float) -> None:
        self._until = min(time.monotonic() + seconds, self._deadline)

    def _watch(self) -> None:
        while self._process.poll() is None:
            if _stopping.wait(0.1) or time.monotonic() > self._until:
                self.is_late = True
                return self._process.kill()


def _messages(process: subprocess.Popen[str]) -> Iterator[Figures]:
    assert process.stdout is not None
    return (json.loads(line) for line in process.stdout if line.startswith('{"'))


def run(command: list[str], lane: Lane, limit: float, deadline: float) -> Figures:
    """A worker's figures. It has `limit` seconds to compile, and a third of that to run."""
    if time.monotonic() >= deadline or _stopping.is_set():
        return {"check": "not run: out of time"}
    figures: Figures = {}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment, root = os.environ | lane.environment, Path(__file__).parents[1]
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(command, stderr=errors, env=environment, cwd=root, **pipes) as process,
    ):
        assert process.stdin is not None
        (watch := _Watch(process, deadline)).allow(limit)
        if ready := next(messages := _messages(process), None):
            watch.allow(math.inf)
            with lane.turn:
                watch.allow(limit / 3)
                with contextlib.suppress(BrokenPipeError):
                    os.write(process.stdin.fileno(), b"\n")
                for message in messages:
                    figures |= message
        status = process.wait()
        errors.seek(0)
        lines = errors.read().splitlines()
    if status and not (watch.is_late or _stopping.is_set()):
        print(*command[-4:], "failed:", *lines[-20:], sep="\n", file=sys.stderr)
    reason = lines[-1][:100].replace("|", "/") if lines and status > 0 else f"status {status}"
    stage = "running" if ready else "compiling"
    return {"check": f"TIMEOUT while {stage}" if watch.is_late else f"FAILED: {reason}"} | figures


def _on_free_cores(command: list[str], lane: Lane, limit: float, deadline: float) -> Figures:
    cores = lane.cores.get()
    try:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, cores)  # That of this thread, which the worker inherits.
        return run([*command, lane.way], lane, limit, deadline)
    finally:
        lane.cores.put(cores)


def _line(*cells: Any) -> str:
    texts = (
        (f"{cell:,.0f}" if cell >= 1000 else f"{cell:.3g}") if isinstance(cell, float) else cell
        for cell in cells
    )
    return "| " + " | ".join(texts) + " |"


def _cells(own: Figures, host: Figures | None = None) -> list[Any]:
    def ratio(seconds: float | None) -> Any:
        return seconds / own["later"] if seconds and "later" in own else ""

    keys, host = ("first", "later", "megabytes"), host or {}
    peer = ratio(own.get("qpax"))
    return [
        *(own.get(key, "") for key in ("check", "error", *keys)),
        *(host.get(key, "") for key in ("check", *keys)),
        ratio(host.get("later")),
        peer and f"{peer:.3g} (its error: {own['qpax_error']:.0e})",
    ]


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    add("--precision", choices=PRECISIONS, help="one, in place of both")
    add(
        "--emulate",
        action="store_true",
        help="run an accelerator's code on the CPU, at small sizes",
    )
    add("--output", type=Path, default=Path("accelerator.md"), help="default: %(default)s")
    add("--seconds", type=float, default=465, help="for the whole run; default: %(default)s")
    add(
        "--limit",
        type=float,
        default=180,
        help="seconds for a row to compile, and a third as many to run; default: %(default)s",
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    if not (options.limit > 0 and options.seconds >= 0):
        parser.error("--limit must be positive, and --seconds must not be negative")
    try:
        options.output.write_text("")
    except OSError as error:
        parser.error(f"--output: {error}")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    options = _options(arguments)
    _stopping.clear()
    deadline, size = time.monotonic() + options.seconds, "small" if options.emulate else "full"
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if options.emulate else {})
    describe = [sys.executable, "-c", _DESCRIBE]
    found = subprocess.run(describe, env=environment, timeout=90, capture_output=True, text=True)
    if found.returncode:
        sys.exit(f"JAX cannot open a device: {found.stderr.strip().rpartition(os.linesep)[2]}")
    version, kind, name = found.stdout.splitlines()[-1].split(maxsplit=2)
    name += ", running an accelerator's code at small sizes" * options.emulate
    lanes = _lanes(kind, options.emulate)
    precisions = [options.precision] if options.precision else PRECISIONS
    rows = [(row, precision) for row in options.rows for precision in precisions]

    with contextlib.ExitStack() as stack:
        output = stack.enter_context(options.output.open("w", encoding="utf-8"))

        def show(line: str) -> None:
            for file in sys.stdout, output:
                print(line, file=file, flush=True)

        show(f"Device: {name}. JAX {version}, Python {platform.python_version()}.\n")
        show(_line(*_COLUMNS) + "\n" + _line(*["---"] * len(_COLUMNS)))
        pending: dict[tuple[str, str], list[Any]] = {row: [] for row in rows}
        for lane in lanes:
            pool = concurrent.futures.ThreadPoolExecutor(lane.cores.qsize())
            stack.callback(pool.shutdown, cancel_futures=True)
            for row, jobs in pending.items():
                command = [*_WORKER, *row, size]
                jobs.append(pool.submit(_on_free_cores, command, lane, options.limit, deadline))
        stack.callback(_stopping.set)
        checks = []
        for _ in concurrent.futures.as_completed(sum(pending.values(), [])):
            for row in [row for row, jobs in pending.items() if all(job.done() for job in jobs)]:
                figures = [job.result() for job in pending.pop(row)]
                checks += [each["check"] for each in figures]
                show(_line(*row, *_cells(*figures)))
    return int(not all(check.startswith("right") for check in checks))


if __name__ == "__main__":
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    sys.exit(main())
