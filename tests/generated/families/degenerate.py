"""Vertices at which more rows, bounds or kinks meet than it takes to fix x.

Derivatives are judged for every change of the limits that keeps those together. In binary units,
which half the problems have, they meet exactly; in the others, to the rounding of the data.
"""

from typing import Any

import numpy as np

from tests.generated.model import Model, Problem, units


def _moves(every, active):
    """Those that carry the vertex along, and one for each limit that it does not touch."""
    return np.r_[every.T * active, np.eye(len(every))[~active]]


class Vertex(Model):
    """A linear program with rows through its minimiser, some of them repeated."""

    q: Any
    a: Any
    limits: Any  # Of the rows, then the lower bounds, then the upper bounds.
    active: Any

    equations = False

    def f(self, x):
        return self.q @ x

    def bounds(self):
        return tuple(self.limits[len(self.a) :].reshape(2, -1))

    def constraints(self):
        b = self.limits[: len(self.a)]
        return [(lambda x: self.a @ x, b if self.equations else None, b)]

    def conditions(self, x):
        eye = np.eye(x.size, dtype=int)
        every = np.r_[self.a, eye, eye]
        return (self.active * (every @ x - self.limits)) @ every

    @staticmethod
    def plain(rng):
        """The cost, rows, limits and minimiser, in plain units."""
        n, x = 4, rng.integers(-3, 4, 4)
        a = rng.integers(-3, 4, (8, n))
        a[:n] += 13 * np.eye(n, dtype=int)  # These are independent.
        a[n:, 0] += ~a[n:].any(1)
        a = np.r_[a, 2 * a[rng.integers(n, size=2)]]
        slack = np.r_[[0] * n, rng.integers(2, size=4), 0, 0]
        limits = np.r_[a @ x + slack, x - rng.integers(3, size=n), x + rng.integers(1, 3, n)]
        return -rng.uniform(0.01, 0.2, n) @ a[:n], a, limits, x

    @classmethod
    def draw(cls, rng, dtype):
        q, a, limits, x = cls.plain(rng)
        c, rows, w = units(rng, x.size, len(a), (), binary=rng.integers(2))
        every, scales = np.r_[a, np.eye(x.size), np.eye(x.size)], np.r_[rows, 1 / c, 1 / c]
        active = every @ x == limits
        model = cls(c, w * c * q, rows[:, None] * a * c, scales * limits, active)
        return Problem(model, 0 * c, x / c, {"limits": _moves(every, active) * scales, "q": w * c})


class Knapsack(Vertex):
    """The best items fill it exactly."""

    @staticmethod
    def plain(rng):
        n = 8
        sizes, ranks = rng.integers(1, rng.choice([2, 10]), n), rng.permutation(n)
        x, worth = ranks >= rng.integers(1, n), np.cumsum(rng.uniform(0.05, 1, n))[ranks]
        return -worth * sizes, sizes[None], np.r_[sizes @ x, [0] * n, [1] * n], 1 * x


class Assignment(Vertex):
    """One of its equations is implied by the others, and every variable ends on a bound."""

    equations = True

    @staticmethod
    def plain(rng):
        n = 4
        x, eye = rng.permutation(np.eye(n)).ravel(), np.eye(n)
        a = np.r_[eye.repeat(n, 1), np.tile(eye, n)]
        q = rng.normal(size=2 * n) @ a + (1 - x) * rng.uniform(0.05, 1, n * n)
        return q, a, np.r_[[1] * 2 * n, 0 * x, [rng.choice([1, 2])] * n * n], x


class Face(Vertex):
    """A projection on the face of two rows. Their sum, a repeat and a bound hold there too."""

    curvatures: Any

    def f(self, x):
        return self.curvatures @ x**2 / 2 + self.q @ x

    def conditions(self, z):
        x, multipliers = z[:-2], z[-2:]
        slopes = self.curvatures * x + self.q + multipliers @ self.a[:2]
        return np.r_[slopes, self.a[:2] @ x - self.limits[:2]]

    @classmethod
    def draw(cls, rng, dtype):
        n, eye = 5, np.eye(5)
        (c, rows, w), x = units(rng, n, 4, (), binary=True), rng.integers(-3, 4, n)
        a = np.array([eye[0], rng.integers(1, 4, n) * rng.choice([-1, 1], n)])
        a, q = np.r_[a, [a.sum(0), 3 * a[1]]], -x - rng.uniform(0.1, 2, 2) @ a
        every, scales = np.r_[a, eye, eye], np.r_[rows, 1 / c, 1 / c]
        limits = np.r_[a @ x, x - 1, x + 1 - eye[0]]
        active = every @ x == limits
        model = cls(c, w * c * q, rows[:, None] * a * c, scales * limits, active, w * c**2)
        moves = {"limits": _moves(every, active) * scales, "q": w * c}
        return Problem(model, 0 * c, np.zeros(n + 2), moves)


class Outliers(Model):
    """Least deviations, where all the rows but a few are fitted exactly."""

    a: Any
    b: Any
    active: Any

    def f(self, x):
        return abs(self.a @ x - self.b).sum()

    def conditions(self, x):
        return (self.active * (self.a @ x - self.b)) @ self.a

    @classmethod
    def draw(cls, rng, dtype):
        m, n = 8, 3
        (c, w), x = units(rng, n, (), binary=rng.integers(2)), rng.integers(-3, 4, n)
        a = rng.integers(-3, 4, (m, n)) + 10 * np.eye(m, n)
        # Each outlier repeats a row that is also fitted twice, which outweighs it.
        a, active = np.r_[a, a, a[-4:]], np.arange(2 * m + 4) < 2 * m
        b = a @ x + ~active * rng.choice([-9, -1, 2, 20], len(a))
        return Problem(cls(c, w * a * c, w * b, active), 0 * c, x / c, {"b": w * _moves(a, active)})


MODELS = Vertex, Knapsack, Assignment, Face, Outliers
