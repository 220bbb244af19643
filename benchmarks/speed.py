"""Speed and memory: batches, warm starts, growth with n, compilation and derivatives."""

from __future__ import annotations

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import highspy
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

import jaxns
from benchmarks import isolated
from benchmarks._measure import (
    error,
    fastest,
    fit_data,
    gradient_seconds,
    mean,
    row,
    run_parts,
    table,
    timed,
    timed_solve,
)
from benchmarks.batch_models import dense_qp, l1_fit


def _lad(a: jax.Array, b: jax.Array, batching: str = "auto") -> jaxns.Result:
    x0 = jnp.zeros(a.shape[1])
    return jaxns.solve(lambda x: jnp.abs(a @ x - b).sum(), x0, batching=batching, jit=True)


def _passes(a: np.ndarray, b: np.ndarray, batching: str) -> int:
    """Counts runs of the model and of Hessian products. A run of a whole batch counts once."""
    from jaxns.kinks import Model as Private
    from jaxns.linalg import dense

    count = [0]

    def counting(function: Callable[..., Any], passes: int) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            jax.debug.callback(lambda: count.append(passes))
            return function(*arguments)

        return counted

    jax.clear_caches()
    with (
        mock.patch.object(Private, "_run", counting(Private._run, 1)),
        mock.patch.object(Private, "value", counting(Private.value, 1)),
        mock.patch.object(dense, "entries", counting(dense.entries, a.shape[-1] + 1)),
    ):
        jax.block_until_ready(jax.vmap(lambda a, b: _lad(a, b, batching))(a, b))
    jax.effects_barrier()
    jax.clear_caches()
    return sum(count)


def _highs(designs: np.ndarray, targets: np.ndarray) -> list[float]:
    """The fits' minima from their duals, by one `highspy` solver with presolve off."""
    (rows, columns), solver, minima = designs.shape[1:], highspy.Highs(), []
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    ones, zeros = np.ones(rows), np.zeros(columns)
    starts = np.arange(rows, dtype=np.int32) * columns
    index, kinds = np.tile(np.arange(columns, dtype=np.int32), rows), np.zeros(rows, np.int32)
    for a, b in zip(designs, targets, strict=True):
        sizes, limits = (rows, columns, a.size, 1, 1, 0.0), (-ones, ones, zeros, zeros)
        solver.passModel(*sizes, -b, *limits, starts, index, a.ravel(), kinds)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError("HiGHS did not solve a fit.")
        minima.append(-solver.getObjectiveValue())
    return minima


def batch() -> None:
    a, b = fit_data(512, 120, 8)
    table(
        "512 fits of 120 × 8",
        "how",
        "ms a fit",
        "times as fast as HiGHS",
        "certified",
        "worst error",
        "compiling call s",
    )
    ways: dict[str, Callable[..., Any]] = {
        "vmap": jax.vmap(_lad),
        "vmap in sequence": jax.vmap(lambda a, b: _lad(a, b, "sequential")),
        "lax.map": lambda a, b: jax.lax.map(lambda ab: _lad(*ab), (a, b)),
        "vmap in lock step": jax.vmap(lambda a, b: _lad(a, b, "lockstep")),
    }
    data = jax.device_put((a, b))
    calls = {name: functools.partial(jax.jit(way), *data) for name, way in ways.items()}
    calls["a loop over HiGHS"] = functools.partial(_highs, a, b)
    # Taking turns keeps a slow spell of the machine from falling on one of them.
    turns = [{name: fastest(call, most=1) for name, call in calls.items()} for _ in range(10)]
    best = {name: min((turn[name] for turn in turns), key=lambda run: run[1]) for name in calls}
    minima, highs = best.pop("a loop over HiGHS")
    row("a loop over HiGHS", highs / 0.512, 1, "", "", "")
    for name, (results, seconds) in best.items():
        worst = max(map(error, np.asarray(results.fun), minima))
        solved = int(results.success.sum())
        row(name, seconds / 0.512, highs / seconds, solved, worst, turns[0][name][1])
    waste = 512 * _passes(a, b, "lockstep") / _passes(a, b, "sequential")
    print(f"\nLock step executes {waste:.2f} times the passes needed.")


def counts() -> None:
    """On either side of the counts at which a batch goes into lock step, and into two chunks."""
    sizes = 1, 2, 3, 256, 257
    table("Microseconds for each problem, by their count", "problem", *map(str, sizes))
    for name, family, shape in ("QP", dense_qp, (10, 20)), ("ℓ1 fit", l1_fit, (60, 5)):
        calls = []
        for batch in (family(*shape, size) for size in sizes):
            solve = jax.jit(jax.vmap(batch.solve, (0, *[None] * len(batch.matrices))))
            calls.append(
                functools.partial(solve, *jax.device_put((batch.vectors, *batch.matrices)))
            )
        turns = [[fastest(call, budget=0.1)[1] for call in calls] for _ in range(10)]
        row(name, *(1e6 * np.min(turns, axis=0) / sizes).tolist())


def _late_by_ctrl_c(solve: Callable[[Any], Any], x0: Any, seconds: float) -> float:
    solve(x0 * np.nan)
    began = time.perf_counter()
    threading.Timer(seconds, signal.raise_signal, [signal.SIGINT]).start()
    with contextlib.suppress(KeyboardInterrupt):
        solve(x0)
    jax.block_until_ready(solve(x0 * np.nan))  # It would wait for any work that still went on.
    return time.perf_counter() - began - seconds


def interruption() -> None:
    problem = jaxns.problems.get("mxhilb", 20_000)
    solve, x0 = functools.partial(jaxns.solve, problem.f, lam=1.0, jit=True), problem.x0
    solve(x0 * np.nan, time_limit=0.0)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    calls: Any = (
        (solve, x0),
        (jax.vmap(solve), jnp.stack([x0] * 4)),
        (jax.grad(lambda x: solve(x).fun), x0),
    )
    columns = "Ctrl-C", "under `vmap`", "under `grad`", "`time_limit`"
    table("Seconds late in stopping MXHILB, n = 20,000", "at s", *columns)
    for seconds in (1.0, 3.0, 5.0):
        limited = fastest(functools.partial(solve, x0, time_limit=seconds), most=1)[1]
        late = [_late_by_ctrl_c(call, start, seconds) for call, start in calls]
        row(seconds, *late, limited - seconds)


def _lasso(x: jax.Array, a: jax.Array, b: jax.Array, weight: jax.Array) -> jax.Array:
    return jnp.mean((a @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()


def _path(shape: tuple[int, int]) -> None:
    rng, zeros = np.random.default_rng(0), jnp.zeros(shape[1])
    a = jnp.asarray(rng.normal(size=shape))
    b = a[:, :7] @ rng.normal(size=7) + 0.3 * rng.normal(size=len(a))
    weights = np.abs(a.T @ b).max() / len(a) * np.logspace(0, -2, 40)

    def step(last: jaxns.Result, weight: Any, warm: bool) -> tuple[jaxns.Result, jax.Array]:
        x0, earlier = (last.x, last) if warm else (zeros, None)
        result = jaxns.solve(_lasso, x0, args=(a, b, weight), warm_start=earlier, jit=True)
        return result, result.success

    def start() -> jaxns.Result:
        return jaxns.solve(_lasso, zeros, args=(a, b, weights[0]), jit=True)

    def looped(warm: bool) -> jax.Array:
        last, flags = start(), []
        for weight in weights[1:]:
            last, success = step(last, weight, warm)
            flags.append(success)
        return jnp.array(flags)

    @functools.partial(jax.jit, static_argnums=0)
    def scanned(warm: bool) -> jax.Array:
        return jax.lax.scan(functools.partial(step, warm=warm), start(), weights[1:])[1]

    for how, run in (("Python loop", looped), ("scan", scanned)):
        runs = [functools.partial(run, warm) for warm in (False, True)]
        assert all(bool(run().all()) for run in runs)
        cold, warm = (fastest(run, budget=2.0)[1] for run in runs)
        row(f"{shape[0]} × {shape[1]}", how, cold, warm, warm / cold)


def warm() -> None:
    table("A path of 40 lasso weights", "data", "how", "cold s", "warm s", "share")
    for shape in ((500, 50), (100, 400), (200, 2000)):
        _path(shape)


def growth() -> None:
    table("Growth with n", "problem", "n", "status", "error", "s", "times the last", "peak MB")
    for name in jaxns.problems.names("large"):
        last = None
        for n in (
            10_000,
            100_000,
            *([1_000_000] if name in ("chained_lq", "chained_cb3_1") else []),
        ):
            run = isolated.run(name, n, limit=300)
            seconds = run.get("seconds", np.inf)
            row(
                name,
                n,
                run["status"],
                run.get("error"),
                seconds,
                seconds / last if last else "",
                round(run.get("megabytes", 0)),
            )
            last = seconds


def mxhilb() -> None:
    problem = jaxns.problems.get("mxhilb", 1000)
    result, seconds, _ = timed_solve(problem.f, problem.x0)
    table("MXHILB, n = 1000", "error", "s", "in gradients")
    row(float(result.fun), seconds, round(seconds / gradient_seconds(problem.f, problem.x0)))


def compilation() -> None:
    table(
        "Tracing and compiling, n = 10,000",
        "problem",
        "solve s",
        "grad s",
        "ratio",
        "a later call's overhead ms",
    )
    timed(jax.grad(jnp.linalg.norm), np.ones(9))  # The first compilation of a process is slower.
    ratios = []
    for name in jaxns.problems.names("large"):
        f, x0 = jaxns.problems.get(name, 10_000)[1:3]
        jax.clear_caches()
        gradient = timed(jax.grad(f), x0).compile_seconds
        _, overhead, seconds = timed_solve(f, x0 * np.nan)
        ratios.append(seconds / gradient)
        row(name, seconds, gradient, ratios[-1], 1e3 * overhead)
    print(f"\nGeometric mean of the ratios: {mean(ratios):.0f}.")


def _equations(jaxpr: Any) -> int:
    """With those of the jaxprs inside it."""
    inside = (inner for eqn in jaxpr.eqns for inner in core.jaxprs_in_params(eqn.params))
    return len(jaxpr.eqns) + sum(map(_equations, inside))


def equations() -> None:
    (a, b), image = fit_data(60, 10), np.random.default_rng(0).normal(size=(96, 96))

    def denoising(x: jax.Array) -> jax.Array:
        down, across = (jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in (0, 1))
        return jnp.sum((x - image) ** 2) / 2 + 0.1 * (down + across)

    rows, zeros = jaxns.Constraint(lambda x: a @ x, upper=np.abs(b)), np.zeros(10)
    cases: dict[str, Any] = {
        "ℓ1 fit, 60 × 10": (lambda x: jnp.abs(a @ x - b).sum(), zeros, {}),
        "total variation, 96 × 96": (denoising, image, {}),
        "LP, 60 × 10": (lambda x: b[:10] @ x, zeros, {"bounds": (-1, 1), "constraints": rows}),
    }
    table("The size of the traced solve", "model", "equations")
    for name, (f, x0, options) in cases.items():
        row(
            name, _equations(jax.make_jaxpr(functools.partial(jaxns.solve, f, **options))(x0).jaxpr)
        )


def derivatives() -> None:
    def denoise(y: jax.Array) -> jax.Array:
        return jaxns.solve(lambda x: jnp.sum((x - y) ** 2) + jnp.abs(jnp.diff(x)).sum(), y).x

    def lasso(b: jax.Array) -> jax.Array:
        return jaxns.solve(
            lambda x: jnp.sum((a @ x - b) ** 2) + 900 * jnp.abs(x).sum(), jnp.zeros(50)
        ).x

    a, b = fit_data(500, 50)
    table("A solve with its derivative, in solves", "problem", "forward", "reverse")
    cases: dict[str, Any] = {
        "LAD, 500 × 50": (lambda b: _lad(jnp.asarray(a), b).x, b),
        "lasso, 500 × 50": (lasso, b),
        "total variation, 5000": (denoise, fit_data(5000, 1)[1]),
    }
    for name, (solved, data) in cases.items():
        alone = timed(solved, data).seconds
        forward = timed(lambda d: jax.jvp(solved, (d,), (jnp.cos(d),)), data).seconds  # noqa: B023
        reverse = timed(jax.grad(lambda d: jnp.sum(solved(d) ** 2)), data).seconds  # noqa: B023
        row(name, forward / alone, reverse / alone)


if __name__ == "__main__":
    parts = batch, counts, interruption, warm, growth, mxhilb, compilation, equations, derivatives
    run_parts("speed", __doc__, *parts)
