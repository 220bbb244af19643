"""Solves the problem of a seed, and says how the answer compares with the exact one."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxns import Status
from tests.generated import reference
from tests.generated.problems import KINDS, lasso

CLAIMS = Status.CONVERGED, Status.UNBOUNDED, Status.INFEASIBLE, Status.NONFINITE
# For f, for derivatives, and for f where its rounding is larger.
TOLERANCES = {"float64": (1e-8, 1e-6, 2.5e-6), "float32": (1e-4, 1e-3, 1.6e-3)}


class Case(NamedTuple):
    """All that shapes the program."""

    kind: object
    dtype: str
    size: int

    @staticmethod
    def of(seed, large=False):
        rest, kind = divmod(seed, len(KINDS))
        return Case(KINDS[kind], ["float64", "float32"][rest % 2], 2 if large else rest // 2 % 2)

    def __str__(self):
        return f"{self.kind.__name__} {self.size} {self.dtype}"

    def outcomes(self, seeds, how):
        with jax.enable_x64(self.dtype == "float64"):
            problems, inputs = zip(*(drawn(self, seed) for seed in seeds), strict=True)
            answers = jax.device_get(runner(answer, how, problems[0].solve)(inputs))
        return [judged(self, p, i, *a) for p, i, a in zip(problems, inputs, answers, strict=True)]


def drawn(case, seed):
    """The problem, and its inputs: q, b, a direction for each, weights for x, and the data."""
    rng = np.random.default_rng(seed)
    problem = case.kind(rng, case.dtype, rng.choice([0, 1, 3]), case.size)
    (_, q, _, b, *_), slopes = problem.program, problem.weight * problem.columns
    dq, db, weights = (rng.normal(size=a.size) for a in (q, b, q))
    inputs = q * slopes, b * problem.rows, dq * slopes, db * problem.rows, weights * problem.columns
    cast = lambda a: np.asarray(a, case.dtype) if np.asarray(a).dtype.kind == "f" else a
    return problem, jax.tree.map(cast, (*inputs, *problem.data))


def answer(solve, q, b, dq, db, weights, *data):
    """The result, the tangents of x, f and the multipliers, and the gradient of weights·x."""

    def found(q, b):
        result = solve(q, b, *data)
        return result.x, result.fun, (result.multipliers, result.bounds_multipliers)

    forward = jax.linearize(found, q, b)[1]
    backward = jax.linear_transpose(lambda *moves: forward(*moves)[0], q, b)
    return solve(q, b, *data), forward(dq, db), backward(weights)


@functools.cache
def runner(answer, how, *fixed):
    """For a list of inputs: "bare" calls, calls under "jit", or one "vmap" under that."""
    one = functools.partial(answer, *fixed)
    each = one if how == "bare" else jax.jit(jax.vmap(one) if how == "vmap" else one)

    def run(inputs):
        if how != "vmap":
            return [each(*own) for own in inputs]
        found = jax.device_get(each(*jax.tree.map(lambda *a: np.stack(a), *inputs)))
        return [jax.tree.map(lambda a, i=i: a[i], found) for i in range(len(inputs))]

    return run


def _summed(problem, of_rows, of_bounds):
    """The multipliers in the program's units, summed over the repeats of each row."""
    sums = np.bincount(problem.limits, np.concatenate([np.ravel(m) for m in of_rows]))
    return np.r_[sums * problem.rows[: sums.size], of_bounds / problem.columns] / problem.weight


def _joined(problem, slopes):
    """The same from the program's slopes, which has a row for each side of the bounds."""
    count = problem.limits.max() + 1
    return np.r_[slopes[:count], slopes[count:].reshape(2, -1).sum(0)]


def _is_feasible(program, x, tol):
    _, _, a, b, low, high = program
    misses = np.maximum((a @ x - b) * np.isinf(high), (b - a @ x) * np.isinf(low))
    return np.all(misses <= 4 * tol * (abs(a) @ abs(x) + abs(b)))


def _value(program, x):
    p, q, a, b, low, high = program
    kinks = np.where(np.isfinite(low) & np.isfinite(high), high, 0)
    return x @ (p @ x) / 2 + q @ x + kinks @ abs(a @ x - b)


def _is_on_an_edge(program, exact, eps):
    """Whether a change in the last digit of the data, or of a row's terms, changes the set."""
    rng, (_, q, a, b, low, high) = np.random.default_rng(0), program
    for _ in range(10):
        dq, db, share = (eps * rng.choice([-1, 1], size) for size in (q.size, b.size, b.size))
        moved = program._replace(q=q * (1 + dq), b=b + db * (abs(a) @ abs(exact.x) + abs(b)))
        moved = moved._replace(low=low * (1 + share), high=high * (1 + share))
        if not np.array_equal(reference.solution(moved).active, exact.active):
            return True
    return False


def judged(case, problem, inputs, result, tangents, gradient):
    """A text that begins "right", "no verdict", "NaN", "two-sided", "loose" or "wrong".

    What is loose is within the tolerance in f, but has the multipliers or zeros of a nearby point.
    """
    program, columns, rows, weight = problem.program, problem.columns, problem.rows, problem.weight
    tol, close, excused = TOLERANCES[case.dtype]
    status, true = Status(int(result.status)), reference.status(program)
    x = np.asarray(result.x, float) * columns
    if status not in CLAIMS:
        return "no verdict"
    if status != true:
        return f"wrong status: {status.name} for {true.name}"
    if status != Status.INFEASIBLE and not _is_feasible(program, x, tol):
        return f"wrong: {status.name} at a point that is not feasible"
    if status != Status.CONVERGED:
        return "right"
    exact = reference.solution(program)
    least = weight * _value(program, exact.x)
    if abs(result.fun - least) > np.clip(
        result.bound, tol * (1 + abs(least)), excused * (1 + abs(least))
    ):
        return f"wrong value: {result.fun} for {least}"

    dq, db, weights = inputs[2] / weight / columns, inputs[3] / rows, inputs[4] / columns
    dx, dslopes = reference.solve_equations(program, exact.active, -dq, db)
    by_q, by_b = reference.solve_equations(program, exact.active, weights, 0 * db)
    terms = np.r_[dq * exact.x, -db * exact.slopes]
    pairs = {
        "tangent": (tangents[0] * columns, dx),
        "value's tangent": (np.r_[tangents[1] / weight, terms], np.r_[terms.sum(), terms]),
        "gradient": (np.r_[gradient[0] * weight * columns, gradient[1] * rows], np.r_[-by_q, by_b]),
    }
    if problem.limits.size:
        found, right = _summed(problem, *tangents[2]), _joined(problem, dslopes)
        pairs["multipliers' tangent"] = np.r_[found, dx], np.r_[right, dx]
    if any(np.isnan(found).any() for found, _ in pairs.values()):
        return "NaN"
    for name, (found, right) in pairs.items():
        if (error := np.linalg.norm(found - right) / np.linalg.norm(right)) > close:
            if _is_on_an_edge(program, exact, np.finfo(case.dtype).eps):
                return "two-sided"
            return f"wrong {name}: by {error:.1e}, with a margin of {exact.margin:.1e}"
    if problem.limits.size:
        found = _summed(problem, result.multipliers, result.bounds_multipliers)
        right = _joined(problem, exact.slopes)
        if (error := np.linalg.norm(found - right) / np.linalg.norm(right)) > tol**0.5:
            return f"loose multipliers: by {error:.1e}"
    if case.kind is lasso and not np.array_equal(x == 0, exact.active):
        return f"loose zeros: with a margin of {exact.margin:.1e}"
    return "right"
