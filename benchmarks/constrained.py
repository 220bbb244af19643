"""Constrained models beside the best of Clarabel, HiGHS and PIQP."""

from __future__ import annotations

import time
import warnings
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import jaxns
from benchmarks._measure import chosen, error, fastest, mean, row, table
from benchmarks.conic import fastest_form
from benchmarks.constrained_models import CONSTRAINED, Constrained


def reference(model: Constrained) -> tuple[float, dict[str, np.ndarray]]:
    """Clarabel's minimum and its unique multipliers, to more digits than it is timed for."""
    problem, multipliers = model.primal()
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return float(np.asarray(problem.value)), multipliers()


def multiplier_error(result: jaxns.Result, multipliers: dict[str, np.ndarray]) -> float:
    """The worst, relative to each constraint's largest multiplier."""
    errors = (
        np.max(abs(result.multipliers[k] - m)) / np.max(abs(m)) for k, m in multipliers.items()
    )
    return float(max(errors, default=0))


def solve(model: Constrained, jit: Any = "auto") -> jaxns.Result:
    return jaxns.solve(
        model.f, model.x0, bounds=model.bounds, constraints=model.constraints, jit=jit
    )


def _compare(name: str) -> float:
    model, started = CONSTRAINED[name](), time.perf_counter()
    jax.block_until_ready(solve(model, jit=True))
    first = time.perf_counter() - started
    result, later = fastest(lambda: solve(model, jit=True), budget=2.0)
    peer, (minimum, multipliers) = fastest_form(model.forms), reference(model)
    errors = f"{error(result.fun, minimum):.0e}", f"{result.violation:.0e}"
    prices = f"{multiplier_error(result, multipliers):.0e}" if multipliers else "not unique"
    status, gain = jaxns.Status(int(result.status)).name, peer.seconds / later
    row(name, status, *errors, prices, first, later, peer.seconds, peer.form, gain)
    return gain


def main() -> None:
    names = chosen("constrained", __doc__, CONSTRAINED)
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    columns = "status", "error", "violation", "multipliers' error", "compiling call s", "later s"
    table(
        "Against the best general solver", "model", *columns, "peer s", "its form", "times as fast"
    )
    print(f"\nGeometric mean: {mean(list(map(_compare, names))):.1f} times as fast.")


if __name__ == "__main__":
    main()
