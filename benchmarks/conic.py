"""Times a conic solver at its best: the fastest of a model's forms that it solves."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp

# Runs of the fastest form are repeated until they have taken this long, as jaxns's are.
_BUDGET, _MOST_RUNS = 2.0, 7


class Peer(NamedTuple):
    form: str
    value: float
    seconds: float


def _settings(solver: str, limit: float) -> dict[str, dict[str, Any]]:
    """Clarabel has two factorisations. SCS needs a tolerance to reach the same accuracy."""
    if solver == cp.SCS:
        return {"SCS": {"eps": 1e-8, "time_limit_secs": limit}}
    return {way: {"direct_solve_method": way, "time_limit": limit} for way in ("faer", "qdldl")}


def _solve(problem: cp.Problem, solver: str, options: dict[str, Any]) -> float | None:
    """The solver's time, if it reports the problem solved."""
    try:
        problem.solve(solver, warm_start=False, **options)
    except cp.SolverError:
        return None
    return problem.solver_stats.solve_time if problem.status == cp.OPTIMAL else None


def fastest_form(
    forms: Mapping[str, Callable[[], cp.Problem]], solver: str = cp.CLARABEL, limit: float = 60.0
) -> Peer:
    """By the solver's own time. A try is stopped once it has outlasted the best so far."""
    best = None
    for name, build in forms.items():
        problem = build()
        for way in _settings(solver, limit):
            options = _settings(solver, limit)[way]
            seconds = _solve(problem, solver, options)
            if seconds is not None and seconds < limit:
                best, limit = (f"{name}, {way}", problem.value, problem, options), seconds
    if best is None:
        raise RuntimeError(f"{solver} solved none of the forms {', '.join(forms)}.")
    times = [limit]
    while sum(times) < _BUDGET and len(times) < _MOST_RUNS:
        times.append(_solve(best[2], solver, best[3]) or limit)
    return Peer(best[0], float(best[1]), min(times))


def whole_solve(
    forms: Mapping[str, Callable[[], cp.Problem]], solver: str = cp.CLARABEL, limit: float = 60.0
) -> Peer:
    """By the time that it takes to build the problem and solve it once, through CVXPY."""
    best = None
    for name, build in forms.items():
        for way in _settings(solver, limit):
            started = time.perf_counter()
            solved = _solve(problem := build(), solver, _settings(solver, limit)[way]) is not None
            if solved and (seconds := time.perf_counter() - started) < limit:
                best, limit = Peer(f"{name}, {way}", float(problem.value), seconds), seconds
    if best is None:
        raise RuntimeError(f"{solver} solved none of the forms {', '.join(forms)}.")
    return best
