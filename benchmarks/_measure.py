"""Timing and printing, shared by the benchmarks. Importing it turns float64 on."""

from __future__ import annotations

import argparse
import concurrent.futures
import contextlib
import math
import multiprocessing
import os
import re
import statistics
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import jaxns

jax.config.update("jax_enable_x64", True)

T = TypeVar("T")


class Timed(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float


def fastest(call: Callable[[], Any], budget: float = 1.0, most: int = 7) -> tuple[Any, float]:
    """The result and the least time of up to `most` calls, which end after `budget` seconds."""
    times: list[float] = []
    while len(times) < most and sum(times) < budget:
        started = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - started)
    return result, min(times)


def timed(function: Callable[..., Any], *arguments: Any, most: int = 7) -> Timed:
    """Traces and compiles `function`, then runs it."""
    arguments = jax.device_put(arguments)
    started = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compile_seconds = time.perf_counter() - started
    return Timed(*fastest(lambda: compiled(*arguments), most=most), compile_seconds)


def timed_solve(f: Callable[..., Any], x0: Any, most: int = 7, **options: Any) -> Timed:
    """Whole compiled calls, tracing included. A NaN start compiles the solve without running it."""
    started, options = time.perf_counter(), {"jit": True, **options}
    jax.block_until_ready(jaxns.solve(f, x0 * math.nan, **options))
    compile_seconds = time.perf_counter() - started
    return Timed(*fastest(lambda: jaxns.solve(f, x0, **options), most=most), compile_seconds)


def apart(function: Callable[..., T], *arguments: Any) -> T:
    """The call, made in a fresh process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """For the processes that are started within it. This needs Linux."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def megabytes(field: str = "VmHWM") -> float:
    """The peak, from Linux, or 0 elsewhere. `getrusage` would give the parent's if it is higher."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text() if status.exists() else "")
    return int(found[1]) / 1024 if found else 0.0


def gradient_seconds(f: Callable[..., Any], x: Any) -> float:
    """The time of one `jit(value_and_grad(f))`, the least that a pass through f can cost."""
    return timed(jax.value_and_grad(f), x, most=200).seconds


def fit_data(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """A design of this shape, and targets with outliers."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=shape)
    return a, a.sum(-1) + rng.standard_t(2, size=shape[:-1])


def error(value: Any, minimum: float | None) -> float:
    return math.nan if minimum is None else (float(value) - minimum) / (1 + abs(minimum))


def mean(ratios: Iterable[float]) -> float:
    return statistics.geometric_mean(ratios)


def row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def table(title: str, *columns: str) -> None:
    """Starts a Markdown table, and names the device that JAX runs on."""
    device = jax.devices()[0].device_kind
    print(f"\n{title} ({device}, {os.cpu_count()} host cores, JAX {jax.__version__})\n")
    row(*columns)
    row(*["---"] * len(columns))


def chosen(module: str, description: str | None, names: Collection[str]) -> list[str]:
    """Those that the command line names, or else all."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{module}", description=description)
    parser.add_argument("names", nargs="*", default=list(names), help=", ".join(names))
    found = parser.parse_args().names
    if unknown := set(found) - set(names):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    return found


def run_parts(module: str, description: str | None, *every: Callable[[], None]) -> None:
    parts = {part.__name__: part for part in every}
    for name in chosen(module, description, parts):
        parts[name]()
