"""A folder of public quadratic programs, beside Clarabel and PIQP.

Each .mat file minimises ½xᵀPx + qᵀx + r subject to l ≤ Ax ≤ u, where the last n rows of A are the
identity and ±1e20 is infinite. That is the layout of qpsolvers/maros_meszaros_qpbenchmark on
GitHub. `minima.txt` in the folder has a name and a minimum on each line. Without it, the programs
are taken to be infeasible. Each call of jaxns is the first of a fresh process.
"""

from __future__ import annotations

import argparse
import collections
import functools
import time
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import numpy as np
import piqp
from jax.experimental.sparse import BCOO
from scipy import io, sparse
from scipy.optimize import LinearConstraint

import jaxns
from benchmarks._measure import apart, error, mean, row, table

# An answer is right within this of the minimum, and of each limit relative to the row's terms.
_ACCURACY = 1e-5
# Scrambling rescales each row and column by up to so many powers of ten.
_DECADES = 2


class Program(NamedTuple):
    p: Any
    q: np.ndarray
    r: float
    a: Any
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def load(path: Path) -> Program:
        data = io.loadmat(path)
        p, a = (sparse.csc_matrix(data[key]).astype(float) for key in "PA")
        q, r, lower, upper = (data[key].ravel().astype(float) for key in "qrlu")
        lower[lower < -9e19], upper[upper > 9e19] = -np.inf, np.inf
        return Program(p, q, float(r[0]), a, lower, upper)

    def scrambled(self, seed: int) -> Program:
        """The same, with rows and columns shuffled and rescaled, and some rows repeated."""
        rng, n = np.random.default_rng(seed), self.q.size
        m, columns = self.a.shape[0] - n, rng.permutation(n)
        rows = np.r_[rng.permutation(np.r_[:m, rng.integers(m, size=1 + m // 10)]), m + columns]
        units = 10 ** rng.uniform(-_DECADES, _DECADES, n)
        factors = np.r_[10 ** rng.uniform(-_DECADES, _DECADES, rows.size - n), 1 / units]
        change = sparse.csc_matrix((units, (columns, np.arange(n))))
        p, a = change.T @ self.p @ change, sparse.diags(factors) @ self.a[rows] @ change
        limits = factors * self.lower[rows], factors * self.upper[rows]
        return Program(p.tocsc(), self.q @ change, self.r, a.tocsc(), *limits)

    def is_minimiser(self, x: np.ndarray, minimum: float) -> bool:
        rows, size = self.a @ x, 1 + abs(self.a) @ abs(x)
        violation = np.max(np.maximum(rows - self.upper, self.lower - rows) / size)
        fun = x @ (self.p @ x) / 2 + self.q @ x + self.r
        return bool(violation <= _ACCURACY and abs(error(fun, minimum)) <= _ACCURACY)


class Answer(NamedTuple):
    claim: str  # "solved", "infeasible" or "none"
    x: np.ndarray
    seconds: float


def _claim(solved: Any, infeasible: Any) -> str:
    return "solved" if solved else "infeasible" if infeasible else "none"


def _jaxns(program: Program) -> Answer:
    _, q, r, a, lower, upper = program
    p, m, started = BCOO.from_scipy_sparse(program.p), a.shape[0] - q.size, time.perf_counter()
    result = jaxns.solve(
        lambda x: x @ (p @ x) / 2 + q @ x + r,
        np.zeros(q.size),
        bounds=(lower[m:], upper[m:]),
        constraints=LinearConstraint(a[:m], lower[:m], upper[:m]),
    )
    claim = _claim(result.success, result.status == jaxns.Status.INFEASIBLE)
    return Answer(claim, np.asarray(result.x), time.perf_counter() - started)


def _clarabel(program: Program) -> Answer:
    p, q, _, a, lower, upper = program
    equal, settings = lower == upper, clarabel.DefaultSettings()
    above, below = (np.isfinite(side) & ~equal for side in (upper, lower))
    rows = sparse.vstack([a[equal], a[above], -a[below]], format="csc")
    limits = np.r_[upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sparse.triu(p, format="csc"), q, rows, limits, cones, settings
    ).solve()
    status = str(found.status)
    return Answer(
        _claim(status == "Solved", status == "PrimalInfeasible"),
        np.array(found.x),
        found.solve_time,
    )


def _piqp(program: Program) -> Answer:
    p, q, _, a, lower, upper = program
    m, solver, started = a.shape[0] - q.size, piqp.SparseSolver(), time.perf_counter()
    equal, other = (np.flatnonzero((lower[:m] == upper[:m]) == on) for on in (True, False))
    solver.setup(
        p, q, a[equal], upper[equal], a[other], lower[other], upper[other], lower[m:], upper[m:]
    )
    status = solver.solve()
    claim = _claim(status == piqp.PIQP_SOLVED, status == piqp.PIQP_PRIMAL_INFEASIBLE)
    return Answer(claim, np.array(solver.result.x), time.perf_counter() - started)


def _verdict(program: Program, answer: Answer, minimum: float | None) -> str:
    if answer.claim == "none":
        return "no answer"
    if minimum is None:
        return "right" if answer.claim == "infeasible" else "wrong"
    return (
        "right" if answer.claim == "solved" and program.is_minimiser(answer.x, minimum) else "wrong"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.quadratic", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scrambled", type=int, metavar="SEED", help=Program.scrambled.__doc__)
    folder = (options := parser.parse_args()).folder
    if not (paths := sorted(folder.glob("*.mat"))):
        parser.error(f"{folder} holds no .mat file")
    lines = (
        (folder / "minima.txt").read_text().splitlines()
        if (folder / "minima.txt").exists()
        else None
    )
    minima = {name: float(value) for name, value in map(str.split, filter(None, lines or []))}
    solvers: dict[str, Any] = {
        "jaxns": functools.partial(apart, _jaxns),
        "Clarabel": _clarabel,
        "PIQP": _piqp,
    }
    runs = collections.defaultdict(list)
    table("Each program", "name", *(f"{name}{unit}" for name in solvers for unit in ("", " s")))
    for path in paths:
        program, minimum = Program.load(path), None if lines is None else minima[path.stem]
        program = program if options.scrambled is None else program.scrambled(options.scrambled)
        for name, solver in solvers.items():
            answer = solver(program)
            runs[name].append((_verdict(program, answer, minimum), answer.seconds))
        row(path.stem, *(cell for own in runs.values() for cell in own[-1]))
    kinds = "right", "wrong", "no answer"
    table("In all", "solver", *kinds, "geometric mean s", "longest s")
    for name, own in runs.items():
        verdicts, seconds = zip(*own, strict=True)
        row(name, *map(verdicts.count, kinds), mean(seconds), max(seconds))


if __name__ == "__main__":
    main()
