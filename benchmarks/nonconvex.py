"""Nonconvex models and simulations, beside Ipopt and L-BFGS-B."""

from __future__ import annotations

import functools
import math
import time
import warnings
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxns
from benchmarks._measure import chosen, fastest, mean, row, table
from benchmarks.constrained_models import CONSTRAINED
from benchmarks.nonconvex_models import NONCONVEX, Nonconvex

# Seconds for each of Ipopt's runs.
_LIMIT = 20.0


def solve(model: Nonconvex, **options: Any) -> jaxns.Result:
    limits = {"bounds": model.bounds, "constraints": model.constraints}
    return jaxns.solve(model.f, model.x0, **limits, **options)


def lbfgsb(model: Nonconvex, start: Any) -> float:
    """The value that it reaches on f as written. It takes no constraints."""
    both, shape = jax.jit(jax.value_and_grad(model.f)), model.x0.shape

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x.reshape(shape))
        return float(value), np.ravel(gradient).astype(float)

    if model.constraints:
        return math.nan
    bounds = model.bounds and [model.bounds] * model.x0.size
    options = {"jac": True, "method": "L-BFGS-B", "bounds": bounds}
    return float(scipy.optimize.minimize(evaluate, np.ravel(start), **options).fun)


def _compare(name: str) -> float | None:
    from benchmarks.ipopt import Program  # The tests use this module without casadi.

    model, started = NONCONVEX[name](), time.perf_counter()
    jax.block_until_ready(solve(model, jit=True, max_steps=0))
    first = time.perf_counter() - started
    result, later = fastest(functools.partial(solve, model, jit=True), budget=2.0)
    peer = (program := Program()).solve(model.smooth(program), _LIMIT)
    values = (f"{v:.6g}" for v in (result.fun, model.f(peer.x), lbfgsb(model, model.x0)))
    left = f"{float(result.fun) - lbfgsb(model, result.x):.0e}"
    gain = peer.seconds / later if peer.success else None
    times = first, later, peer.seconds, peer.steps, gain or "Ipopt fails"
    row(name, jaxns.Status(int(result.status)).name, *values, left, *times)
    jax.clear_caches()
    return gain


def horizon() -> None:
    table("Ten times the horizon", "model", "s", "then s", "times as long")
    for name in "least_fuel", "epidemic", "pendulum":
        build: Any = (NONCONVEX | CONSTRAINED)[name]
        calls = [functools.partial(solve, build(scale), jit=True) for scale in (1, 10)]
        assert all(call().success for call in calls)
        short, long = np.min([[fastest(c, most=2)[1] for c in calls] for _ in range(3)], 0).tolist()
        row(name, short, long, long / short)


def main() -> None:
    names = chosen("nonconvex", __doc__, [*NONCONVEX, "horizon"])
    warnings.filterwarnings("ignore", module="casadi")
    if models := [name for name in names if name in NONCONVEX]:
        values = "value", "Ipopt's", "L-BFGS-B's", "its gain from ours"
        times = "compiling s", "later s", "Ipopt s", "its steps", "times as fast"
        table("Nonconvex models", "model", "status", *values, *times)
        if gains := list(filter(None, map(_compare, models))):
            print(f"\nGeometric mean: {mean(gains):.1f} times as fast, where Ipopt succeeds.")
    if "horizon" in names:
        horizon()


if __name__ == "__main__":
    main()
