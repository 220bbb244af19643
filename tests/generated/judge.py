"""Solves a model of one of the families, and judges each claim in 90-digit arithmetic."""

import decimal
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

import jaxns
from jaxns import Status
from tests.generated import precise
from tests.generated.check import CLAIMS, TOLERANCES, runner
from tests.generated.families import FAMILIES
from tests.generated.precise import STEP, exact


class ModelCase(NamedTuple):
    """All that shapes the program."""

    family: str
    model: type
    dtype: str

    @staticmethod
    def of(seed):
        rest, index = divmod(seed, len(FAMILIES))
        family, models = list(FAMILIES.items())[index]
        return ModelCase(family, models[rest // 2 % len(models)], ["float64", "float32"][rest % 2])

    def __str__(self):
        return f"{self.family} {self.model.__name__} {self.dtype}"

    def outcomes(self, seeds, how):
        with jax.enable_x64(self.dtype == "float64"):
            problems, inputs = zip(*(drawn(self, seed) for seed in seeds), strict=True)
            answers = jax.device_get(runner(answer, how)(inputs))
        with decimal.localcontext(prec=precise.DIGITS):
            each = zip(problems, inputs, answers, strict=True)
            return [judged(problem, own, *found) for problem, own, found in each]


def drawn(case, seed):
    """The problem, and its inputs: the model, the start, a direction, and weights for the output.

    Each move is given a random length, and the direction is their sum.
    """
    rng = np.random.default_rng(seed)
    model, x0, guess, moves = problem = case.model.draw(rng, case.dtype)
    moves = {name: np.diag(m) if m.ndim == 1 else m for name, m in sorted(moves.items())}
    moves = {name: m * rng.integers(4, 17, (len(m), 1)) / 8 for name, m in moves.items()}
    direction = {
        name: m.sum(0).reshape(np.shape(getattr(model, name))) for name, m in moves.items()
    }
    inputs = model, x0, direction, rng.normal(size=model.output(x0).size)
    return problem._replace(moves=moves), jax.tree.map(lambda a: np.asarray(a, case.dtype), inputs)


def _objective(x, model):
    return model.f(x)


def solved(model, x0):
    model = jax.tree.map(jax.numpy.asarray, model)
    rules = [jaxns.Constraint(*rule) for rule in model.constraints()] or None
    return jaxns.solve(_objective, x0, args=(model,), bounds=model.bounds(), constraints=rules)


def answer(model, x0, direction, weights):
    """The result, the tangents of the output and of f, and gradients of weights·output and f."""

    def found(fields):
        result = solved(replace(model, **fields), x0)
        return model.output(result.x), result.fun

    fields = {name: getattr(model, name) for name in direction}
    forward = jax.linearize(found, fields)[1]
    backward = lambda i: jax.linear_transpose(lambda move: forward(move)[i], fields)
    gradients = backward(0)(weights) + backward(1)(np.ones((), x0.dtype))
    return solved(model, x0), forward(direction), gradients


def _is_feasible(model, x, tol):
    """Bounds hold exactly, and rows to `tol` of the size of their terms."""
    if model.bounds() and np.any(np.clip(x, *model.bounds()) != x):
        return False
    for fun, lower, upper in model.constraints():
        value = fun(x)
        nearest = np.clip(value, lower, upper)
        slack = tol and exact(tol) * (abs(precise.jacobian(fun, x)) @ abs(x) + abs(nearest))
        if np.any(abs(value - nearest) > slack):
            return False
    return True


def _rounding(model, x, eps):
    """How far f moves when the last digits of x and of the data change."""
    rng, value = np.random.default_rng(0), model.f(x)
    nudged = lambda a: a * (1 + exact(eps * rng.uniform(-1, 1, np.shape(a))))
    moved = max(abs(jax.tree.map(nudged, model).f(nudged(x)) - value) for _ in range(6))
    return float(moved) + eps * abs(float(value))


def _searched(model, x):
    """The least f that a random search from x finds, with steps from 1 down to 1e-8."""
    rng, least, sizes = np.random.default_rng(0), model.f(x), abs(x) + 1 / model.columns
    for length in np.logspace(0, -8, 12):
        step = sizes * exact(length * rng.normal(size=x.size) * (rng.random(x.size) < 0.5))
        for y in x + step, x - step:
            y = np.clip(y, *model.bounds()) if model.bounds() else y
            if _is_feasible(model, y, 0) and (value := model.f(y)) < least:
                x, least = y, value
    return least


def _derivatives(model, z, matrix, moves):
    """Of the output and of f along each move, by the implicit function theorem."""
    moved = []
    for name, rows in moves.items():
        field = getattr(model, name)
        steps = STEP * exact(rows).reshape(-1, *np.shape(field))
        moved += [replace(model, **{name: field + step}) for step in steps]
    misses = np.array([other.conditions(z) for other in moved]) - model.conditions(z)
    both = lambda model, z: np.r_[model.output(model.point(z)), model.f(model.point(z))]
    ends = list(map(both, moved, z - precise.solve(matrix, misses.T).T))
    slopes = ((np.array(ends) - both(model, z)) / STEP).astype(float)
    return slopes[:, :-1], slopes[:, -1]


def _wrong_value(model, x0, result, least):
    """What is false about `fun`, if anything."""
    tol, _, excused = TOLERANCES[x0.dtype.name]
    x, fun, bound = exact(result.x), float(result.fun), float(result.bound)
    with decimal.localcontext(prec=40):
        value, rounding = float(model.f(x)), 16 * _rounding(model, x, float(np.finfo(x0.dtype).eps))
        least, start = float(min(least, _searched(model, x))), float(model.f(exact(x0)))
    if not abs(fun - value) <= rounding:
        return f"wrong fun: {fun} where f is {value}"
    allowed = np.clip(bound, tol * (1 + abs(least)), excused * (1 + abs(least)))
    if abs(fun) <= min(tol * start, rounding):  # An exact fit.
        allowed = max(allowed, min(bound, rounding))
    # `fun` is within that of the minimum, and its own rounding is part of the bound.
    if abs(fun - least) > allowed or value - least > 2 * allowed:
        return f"wrong value: {fun} for {least}, where f is {value}"
    return None


def judged(problem, inputs, result, tangents, gradients):
    """A text that begins "right", "no verdict", "NaN", "two-sided" or "wrong"."""
    model, x0, weights = exact(inputs[0]), inputs[1], inputs[3]
    (tol, close, _), status = TOLERANCES[x0.dtype.name], Status(int(result.status))
    if status not in CLAIMS:
        return f"no verdict: {status.name}"
    if status != Status.CONVERGED:
        return f"wrong status: {status.name} for CONVERGED"
    if not np.isfinite(result.x).all() or not _is_feasible(model, exact(result.x), 4 * tol):
        return "wrong: CONVERGED at a point that is not feasible"
    z, matrix = precise.root(model.conditions, exact(problem.guess))
    if text := _wrong_value(model, x0, result, model.f(model.point(z))):
        return text

    of_output, of_f = _derivatives(model, z, matrix, problem.moves)
    along = lambda g: np.concatenate([m @ np.ravel(g[name]) for name, m in problem.moves.items()])
    every = of_output.ravel()  # The moves can cancel, so errors count beside the whole Jacobian.
    pairs = {
        "tangent": (np.r_[tangents[0], every], np.r_[of_output.sum(0), every]),
        "value's tangent": (np.r_[tangents[1], of_f], np.r_[of_f.sum(), of_f]),
        "gradient": (along(gradients[0]), of_output @ weights),
        "value's gradient": (along(gradients[1]), of_f),
    }
    for name, (found, right) in pairs.items():
        error = np.linalg.norm(np.where(np.isnan(found), 0, found - right)) / np.linalg.norm(right)
        if error > close and model.is_on_an_edge(z, np.finfo(x0.dtype).eps):
            return "two-sided"
        if error > close:
            return f"wrong {name}: by {error:.1e}"
    return "NaN" if any(np.isnan(found).any() for found, _ in pairs.values()) else "right"
