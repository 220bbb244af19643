"""Solves the test problems in float64, and prints a row as each one finishes."""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence

import jax

import jaxns

_ROW = "{:<21}{:>7}{:>17}{:>10}{:>10}  {:<10}{:>6}{:>9}"


def _row(problem: jaxns.problems.Problem, algo: str, lam: float | None) -> tuple[str, bool]:
    started = time.perf_counter()
    result = jax.block_until_ready(jaxns.solve(problem.f, problem.x0, algo, lam=lam))
    seconds = time.perf_counter() - started
    fun, minimum = float(result.fun), problem.f_star
    row = _ROW.format(
        problem.name,
        problem.x0.size,
        f"{fun:.9g}",
        "unknown" if minimum is None else f"{(fun - minimum) / (1 + abs(minimum)):.1e}",
        f"{float(result.bound) / (1 + abs(fun)):.1e}",
        jaxns.Status(int(result.status)).name,
        int(result.nit),
        f"{seconds:.2f}",
    )
    return row, bool(result.success)


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the command line."""
    parser = argparse.ArgumentParser("python -m jaxns", description=__doc__)
    known = ", ".join(jaxns.problems.names())
    parser.add_argument("problems", nargs="*", help=f"by default the first ten of: {known}")
    parser.add_argument("--n", type=int, default=1000, help="size of the ten (default: 1000)")
    parser.add_argument("--algo", default="scg_mbfgs", choices=jaxns.methods.names())
    parser.add_argument(
        "--lam", type=float, help="fix the envelope's parameter (default: automatic)"
    )
    options = parser.parse_args(arguments)
    if options.lam is not None and not 0 < options.lam < float("inf"):
        parser.error("--lam must be positive")

    with jax.enable_x64():
        try:
            names = options.problems or jaxns.problems.names("large")
            problems = [jaxns.problems.get(name, options.n) for name in names]
        except ValueError as error:
            parser.error(str(error))
        print(f"{options.algo} on {jax.devices()[0].device_kind}; error and bound are over 1 + |f|")
        print(
            _ROW.format("problem", "n", "f", "error", "bound", "status", "steps", "seconds"),
            flush=True,
        )
        solved = 0
        for problem in problems:
            row, success = _row(problem, options.algo, options.lam)
            solved += success
            print(row, flush=True)
        print(f"{solved} of {len(problems)} certified")


if __name__ == "__main__":
    main()
