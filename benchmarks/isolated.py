"""One solve in a process of its own, so that it can be stopped and its memory measured."""

from __future__ import annotations

import functools
import json
import math
import signal
import subprocess
import sys
import time
from typing import Any

import jax

import jaxns
from benchmarks._measure import error, fastest, megabytes


def run(
    name: str,
    n: int,
    algo: str = "scg_mbfgs",
    lam: float | None = None,
    limit: float = 60.0,
    core: int | None = None,
) -> dict[str, Any]:
    """The solve's figures. One that takes over `limit` seconds has only the status "TIMEOUT"."""
    task = {"name": name, "n": n, "algo": algo, "lam": lam}
    pinned = [] if core is None else ["taskset", "-c", str(core)]
    command = [
        *pinned,
        sys.executable,
        "-m",
        "benchmarks.isolated",
        json.dumps({**task, "limit": limit}),
    ]
    child = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if child.returncode == -signal.SIGALRM:
        return {**task, "status": "TIMEOUT"}
    child.check_returncode()
    return {**task, **json.loads(child.stdout)}


def _solve(name: str, n: int, algo: str, lam: float | None, limit: float) -> dict[str, Any]:
    problem = jaxns.problems.get(name, n)
    solve = functools.partial(jaxns.solve, problem.f, algo=algo, lam=lam, jit=True)
    jax.block_until_ready(solve(problem.x0 * math.nan))  # Compiles the program, and ends at once.
    signal.setitimer(signal.ITIMER_REAL, limit)
    started = time.perf_counter()
    result = jax.block_until_ready(solve(problem.x0))
    seconds = time.perf_counter() - started
    signal.setitimer(signal.ITIMER_REAL, 0)
    if seconds < 1:
        seconds = fastest(lambda: solve(problem.x0), budget=0.3)[1]
    return {
        "status": jaxns.Status(int(result.status)).name,
        "fun": float(result.fun),
        "error": error(result.fun, problem.f_star),
        "nit": int(result.nit),
        "nfev": int(result.nfev),
        "seconds": seconds,
        "megabytes": megabytes(),
    }


if __name__ == "__main__":
    print(json.dumps(_solve(**json.loads(sys.argv[1]))))
