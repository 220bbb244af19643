"""Times the general solvers at their best: the quickest of them, on a model's quickest form."""

from __future__ import annotations

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

# A solve is repeated until that has taken this long, as jaxns's is.
_BUDGET, _MOST_RUNS = 2.0, 7
# A try is stopped once its first solve has taken this many times the best one, and these seconds.
_HOPELESS, _GRACE = 1.3, 0.2
# These keep their ordering and analysis for a second solve, but not the answer.
_REUSING = cp.CLARABEL, cp.PIQP
# PIQP's dense factorisation is tried with fewer variables than this.
_DENSE = 2000

Forms = Mapping[str, Callable[[], cp.Problem]]


class Peer(NamedTuple):
    form: str
    value: float
    seconds: float


def _settings(solver: str, limit: float) -> dict[str, dict[str, Any]]:
    """Clarabel has two factorisations. SCS needs a tolerance to reach the same accuracy."""
    if solver == cp.SCS:
        return {"SCS": {"eps": 1e-8, "time_limit_secs": limit}}
    return {way: {"direct_solve_method": way, "time_limit": limit} for way in ("faer", "qdldl")}


def _tries(
    forms: Forms, solver: str, limit: float
) -> Iterator[tuple[str, cp.Problem, str, dict[str, Any]]]:
    """A name, a problem, a solver and its options. HiGHS is slow on any QP of this size."""
    problems = {name: build() for name, build in forms.items()}
    for name, problem in problems.items():
        for way, options in _settings(solver, limit).items():
            label = way if solver == cp.SCS else f"Clarabel with {way}"
            yield f"{name}, {label}", problem, solver, options
    for name, problem in problems.items():
        if problem.is_qp():
            for backend in ("sparse", "dense")[: 1 + (_size(problem) < _DENSE)]:
                yield f"{name}, {backend} PIQP", problem, cp.PIQP, {"backend": backend}
        if problem.is_lp():
            for way in ("ipm", "simplex"):
                options = {"highs_options": {"solver": way, "run_crossover": "off"}}
                yield f"{name}, HiGHS {way}", problem, cp.HIGHS, options


def _size(problem: cp.Problem) -> int:
    return problem.size_metrics.num_scalar_variables


def _report(pipe: Any, problem: cp.Problem, solver: str, options: dict[str, Any]) -> None:
    """Says when CVXPY's own work is done. Then sends the time and the value of each solve."""
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    pipe.send(None)
    while True:
        started = time.perf_counter()
        try:
            found = chain.solve_via_data(problem, data, solver in _REUSING, False, dict(options))
            seconds = time.perf_counter() - started
            problem.unpack_results(found, chain, inverse)
        except cp.SolverError:
            seconds = 0.0
        if not seconds or problem.status != cp.OPTIMAL:
            pipe.send(None)
            return
        # Clarabel's own figure always includes setting up, and PIQP's is 0.
        pipe.send((min(seconds, problem.solver_stats.solve_time or seconds), problem.value))


def _solves(limit: float, *attempt: Any) -> list[tuple[float, float]]:
    """The time and value of each, in a process that can be stopped: PIQP has no time limit."""
    ours, theirs = multiprocessing.Pipe()
    worker = multiprocessing.get_context("fork").Process(target=_report, args=(theirs, *attempt))
    with warnings.catch_warnings(action="ignore"):  # Of JAX's threads, which the child never uses.
        worker.start()
    theirs.close()
    found: list[tuple[float, float]] = []
    try:
        ours.recv()
        while len(found) < 2 or (len(found) < _MOST_RUNS and sum(t for t, _ in found) < _BUDGET):
            if not ours.poll(limit + _GRACE) or (solve := ours.recv()) is None:
                break
            found.append(solve)
    finally:
        worker.kill()
        worker.join()
    return found


def fastest_form(forms: Forms, solver: str = cp.CLARABEL, limit: float = 60.0) -> Peer:
    """By the solver's own time for a later solve, among those that it reports solved."""
    peers = []
    for name, *attempt in _tries(forms, solver, limit):
        if solves := _solves(limit, *attempt):
            seconds, value = min(solves)
            peers.append(Peer(name, float(value), seconds))
            limit = min(limit, _HOPELESS * solves[0][0])
    if not peers:
        raise RuntimeError(f"No solver solved any of the forms {', '.join(forms)}.")
    return min(peers, key=lambda peer: peer.seconds)


def _solve(problem: cp.Problem, solver: str, options: dict[str, Any]) -> bool:
    try:
        problem.solve(solver, warm_start=False, **options)
    except cp.SolverError:
        return False
    return problem.status == cp.OPTIMAL


def whole_solve(forms: Forms, solver: str = cp.CLARABEL, limit: float = 60.0) -> Peer:
    """By the time that it takes to build the problem and solve it once, through CVXPY."""
    best = None
    for name, build in forms.items():
        for way in _settings(solver, limit):
            started = time.perf_counter()
            solved = _solve(problem := build(), solver, _settings(solver, limit)[way])
            if solved and (seconds := time.perf_counter() - started) < limit:
                value = float(np.asarray(problem.value))
                best, limit = Peer(f"{name}, {way}", value, seconds), seconds
    if best is None:
        raise RuntimeError(f"{solver} solved none of the forms {', '.join(forms)}.")
    return best
