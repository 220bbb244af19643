"""One row of `benchmarks.accelerator` on one device, in a process of its own.

It prints its figures as lines of JSON. Once it has compiled, it waits for a line before it runs.
"""

from __future__ import annotations

import contextlib
import functools
import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxns
from benchmarks._measure import fastest, megabytes
from benchmarks.accelerator_rows import ROWS, Row
from jaxns._hardware import emulating

# What the manual promises: for a value, beside 1 + |f|, and for a derivative, beside its norm.
_TOLERANCES = {"float64": (1e-8, 1e-6), "float32": (1e-4, 1e-3)}
# It also allows a NaN derivative, but more than this share of them is a fault.
_UNKNOWN = 0.01


def _send(**figures: Any) -> None:
    print(json.dumps(figures), flush=True)


@jax.default_matmul_precision("highest")
def _errors(row: Row, x: Any, *claimed: Any) -> np.ndarray:
    """Of f at x, and of any value that was claimed for it."""
    values = row.value(x, *(a.astype(x.dtype) for a in row.data)), *claimed
    return np.abs(np.array(values, float) - row.minimum).max(axis=0) / (1 + np.abs(row.minimum))


def verdict(row: Row, result: jaxns.Result, gradient: Any, precision: str) -> tuple[str, float]:
    """The word "right" or a list of faults, and the largest error in f."""
    errors, success = _errors(row, result.x, result.fun), np.asarray(result.success)
    tolerance, share = _TOLERANCES[precision]
    faults = {"WRONG": success & ~(errors <= tolerance)}
    faults |= {s.name: np.asarray(result.status) == s for s in jaxns.Status if s.value}
    remark = ""
    if row.gradient is not None:
        misses = np.linalg.norm(gradient - row.gradient, axis=1)
        faults["WRONG GRADIENT"] = success & (misses > share * np.linalg.norm(row.gradient, axis=1))
        unknown = success & np.isnan(misses)
        faults["NO GRADIENT"] = unknown & (unknown.mean() > _UNKNOWN)
        remark = f", with a NaN gradient for {unknown.sum()}" if unknown.any() else ""
    found = [f"{name} ({count})" for name, which in faults.items() if (count := which.sum())]
    return ", ".join(found) or "right" + remark, float(errors.max())


def _compiled(function: Callable[..., Any], data: Any, is_batch: bool) -> Callable[[], Any]:
    """A lone solve is called as it is. A NaN start compiles that without running it."""
    if is_batch:
        return functools.partial(jax.jit(function).lower(*data).compile(), *data)
    jax.block_until_ready(function(data[0] * math.nan, *data[1:]))
    return functools.partial(function, *data)


def _peak_megabytes() -> float:
    stats = jax.local_devices()[0].memory_stats()
    return stats["peak_bytes_in_use"] / 2**20 if stats else megabytes()


def measure(name: str, precision: str, small: bool) -> None:
    row = ROWS[name](small)
    jax.config.update("jax_enable_x64", precision == "float64")
    data = jax.block_until_ready(jax.device_put([a.astype(precision) for a in row.data]))
    started = time.perf_counter()
    call = _compiled(row.solve, data, row.is_batch)
    compiling = time.perf_counter() - started
    peer = row.qpax and _compiled(row.qpax, data, row.is_batch)
    _send(ready=True)
    input()

    (result, gradient), first = fastest(call, most=1)
    later, peak = fastest(call)[1], _peak_megabytes()
    check, error = verdict(row, result, gradient, precision)
    _send(check=check, error=error, first=compiling + first, later=later, megabytes=peak)
    if peer:
        (x, _), seconds = fastest(peer)
        _send(qpax=seconds, qpax_error=float(_errors(row, x).max()))


if __name__ == "__main__":
    name, precision, size, way = sys.argv[1:]
    with emulating() if way == "emulated" else contextlib.nullcontext():
        measure(name, precision, size == "small")
