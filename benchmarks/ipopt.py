"""Smooth programs for Ipopt, in their best form: slacks for kinks, and states as variables."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

from benchmarks._measure import fastest


class Solved(NamedTuple):
    x: np.ndarray  # The first variable.
    success: bool
    steps: int
    seconds: float


class _Limited(NamedTuple):
    expression: Any
    lower: np.ndarray
    upper: np.ndarray


def _limited(expression: Any, lower: float, upper: float) -> _Limited:
    size = expression.numel()
    return _Limited(casadi.vec(expression), np.full(size, lower), np.full(size, upper))


def _joined(parts: list[_Limited]) -> _Limited:
    expressions, *limits = zip(_limited(casadi.SX(0, 1), 0, 0), *parts, strict=True)
    return _Limited(casadi.vertcat(*expressions), *map(np.concatenate, limits))


class Program:
    """Every variable that it adds starts at the value that the first ones give it."""

    casadi = casadi

    def __init__(self) -> None:
        self._variables: list[_Limited] = []
        self._rows: list[_Limited] = []
        self._starts: list[np.ndarray] = []

    def _start(self) -> np.ndarray:
        return np.concatenate([a.ravel("F") for a in self._starts])

    def _at_start(self, expression: Any) -> np.ndarray:
        function = casadi.Function("start", [_joined(self._variables).expression], [expression])
        return np.array(function(self._start()))

    def variable(self, start: np.ndarray, lower: float = -np.inf, upper: float = np.inf) -> Any:
        x = casadi.SX.sym("x", *start.shape)
        self._variables.append(_limited(x, lower, upper))
        self._starts.append(start)
        return x

    def require(self, expression: Any, lower: float = -np.inf, upper: float = np.inf) -> None:
        self._rows.append(_limited(expression, lower, upper))

    def defined(self, expression: Any) -> Any:
        """As a variable, so that a dense product stays out of the Hessian."""
        x = self.variable(self._at_start(expression))
        self.require(x - expression, 0, 0)
        return x

    def abs(self, a: Any) -> Any:
        over, under = (self.variable(np.maximum(s * self._at_start(a), 0), 0) for s in (1, -1))
        self.require(over - under - a, 0, 0)
        return over + under

    def norm(self, a: Any) -> Any:
        """Of each row. Dividing by the slack keeps the cone's constraint convex."""
        t = self.variable(np.linalg.norm(self._at_start(a), axis=1) + 0.1, 0)
        self.require(casadi.sum2(a**2) / t - t, upper=0)
        return t

    def least(self, columns: list[Any]) -> Any:
        """In each row, as the least mixture."""
        values = casadi.horzcat(*columns)
        shares = self.variable(np.eye(len(columns))[self._at_start(values).argmin(axis=1)], 0)
        self.require(casadi.sum2(shares), 1, 1)
        return casadi.sum2(shares * values)

    def states(self, step: Callable[..., list[Any]], start: list[float], inputs: Any) -> list[Any]:
        """A column for each entry of the state, after each step."""
        path = [start]
        for u in self._at_start(inputs):
            path.append(step(np, *path[-1], *u))
        after = self.variable(np.array(path[1:]))
        before = casadi.vertcat(casadi.DM(start).T, after[:-1, :])
        images = step(casadi, *casadi.horzsplit(before), *casadi.horzsplit(inputs))
        self.require(after - casadi.horzcat(*images), 0, 0)
        return casadi.horzsplit(after)

    def solve(self, objective: Any, limit: float) -> Solved:
        """With the quicker of Ipopt's two rules for the barrier. Building it is not timed."""
        (x, lbx, ubx), (g, lbg, ubg), runs = _joined(self._variables), _joined(self._rows), []
        given = {"x0": self._start(), "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        for rule in "monotone", "adaptive":
            own = {"print_level": 0, "sb": "yes", "mu_strategy": rule, "max_wall_time": limit}
            options: Any = {"ipopt": own, "print_time": 0}
            solver = casadi.nlpsol("nlp", "ipopt", {"x": x, "f": objective, "g": g}, options)
            found, seconds = fastest(functools.partial(solver, **given))
            first, stats = self._starts[0], solver.stats()
            answer = np.ravel(found["x"])[: first.size].reshape(first.shape, order="F")
            runs.append(Solved(answer, stats["success"], stats["iter_count"], seconds))
        return min(runs, key=lambda run: (not run.success, run.seconds))
