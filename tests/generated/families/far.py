"""Finite limits of 1e10 to 1e30. In half the problems only those stop `f` from falling for ever.

Each limit moves in proportion to its size, as the costs do.
"""

from typing import Any

import numpy as np

from tests.generated.model import Model, Problem, rotation, units

N = 4


def _far(rng):
    return 10.0 ** rng.integers(10, 31)


class FarBounds(Model):
    """A separable function of y = x, within a box. Some of its terms may be linear."""

    a: Any
    curvatures: Any
    q: Any
    box: Any

    mixes = False

    def rows(self, x):
        return x

    def f(self, x):
        return (self.curvatures * self.rows(x) / 2 + self.q) @ self.rows(x)

    def bounds(self):
        return tuple(self.box)

    def conditions(self, x):
        curved = self.curvatures > 0
        free = np.clip(-self.q / np.where(curved, self.curvatures, 1), *self.box)
        return self.rows(x) - np.where(curved, free, np.where(self.q > 0, *self.box))

    @classmethod
    def draw(cls, rng, dtype):
        (c, rows, w), blocked = units(rng, N, N, ()), rng.integers(2)
        rows = rows if cls.mixes else 1 / c
        # Where rows share variables, a far one would drown the others in its rounding.
        curved = np.arange(N) >= blocked * (N if cls.mixes else rng.integers(1, N + 1))
        q, box = rng.choice([-1, 1], N) * rng.uniform(0.5, 2, N), np.c_[[-1, 1]] * np.ones(N)
        far = _far(rng) * rng.uniform(0.5, 1, (2, N)) * rows / rows.max()
        box *= np.where(curved & (rng.random((2, N)) < 0.3), 0.3 * rows, far)
        model = cls(
            c, rows[:, None] * rotation(rng, N) * c, w * curved / rows**2, w * q / rows, box
        )
        return Problem(model, 0 * c, 0 * c, {"q": w / rows, "box": abs(box).ravel()})


class FarRows(FarBounds):
    """The same with y = Ax, so that the box is a `Constraint`."""

    mixes = True

    def rows(self, x):
        return self.a @ x

    def bounds(self):
        return None

    def constraints(self):
        return [(self.rows, *self.box)]


class FarBudget(Model):
    """A limit on a 1-norm. It is all spent on the best variable, or the kinks hold x at `held`."""

    q: Any
    held: Any
    prices: Any
    budget: Any

    def f(self, x):
        return self.q @ x + self.prices @ abs(x - self.held)

    def constraints(self):
        return [(lambda x: self.columns @ abs(x), None, self.budget)]

    def conditions(self, x):
        gains = (abs(self.q) - self.prices) / self.columns
        spent = -np.sign(self.q) * self.budget / self.columns * (gains == gains.max())
        return x - (spent if gains.max() > 0 else self.held)

    @classmethod
    def draw(cls, rng, dtype):
        (c, w), blocked = units(rng, N, ()), rng.integers(2)
        q = rng.permutation(np.cumsum(rng.uniform(0.1, 1, N))) * rng.choice([-1, 1], N)
        prices = np.full(N, abs(q).max() * (rng.uniform(0, 0.9) if blocked else 1.5))
        model = cls(c, w * c * q, (1 - blocked) * rng.normal(size=N) / c, w * c * prices, _far(rng))
        moves = {"q": w * c, "budget": np.full(1, model.budget)} | (
            {} if blocked else {"held": 1 / c}
        )
        return Problem(model, 0 * c, 0 * c, moves)


MODELS = FarBounds, FarRows, FarBudget
