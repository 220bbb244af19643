"""Powers between 1 and 2, whose curvature is infinite at zero.

The unknowns t are the slopes of |r|^p / p, of which r is a smooth function.
"""

from typing import Any

import numpy as np

from tests.generated.model import Model, Problem, covariance, units
from tests.generated.precise import exact, maximum, norm, power


class Trading(Model):
    """Risk, gain and a cost of |x − held|^p, with p among the data. Half start at `held`."""

    cov: Any
    gain: Any
    held: Any
    prices: Any
    p: Any

    group, exponent = 1, None

    def sizes(self, trades):
        return abs(trades)

    def f(self, x):
        costs = power(self.sizes(x - self.held), self.exponent or self.p)
        return x @ self.cov @ x / 2 - self.gain @ x + self.prices @ costs

    def conditions(self, z):
        x, t = np.split(z, 2)
        trades = t * power(self.sizes(t), 1 / (self.p - 1) - 1).repeat(self.group)
        slopes = self.p * self.prices.repeat(self.group) * t
        return np.r_[x - self.held - trades, self.cov @ x - self.gain + slopes]

    @classmethod
    def draw(cls, rng, dtype):
        n, group, p = 8, cls.group, cls.exponent or 1 + rng.integers(6, 62) / 64
        (scales, w), prices = units(rng, n // group, ()), 10 ** rng.uniform(-2, 1, n // group)
        c, cov, held = scales.repeat(group), covariance(rng, n), rng.normal(size=n)
        t = rng.uniform(-1.1, 1.1, n) * 10 ** rng.choice([0.0, 0, -2], n // group).repeat(group)
        sizes = np.linalg.norm(t.reshape(-1, group), axis=1).repeat(group)
        x = held + t * sizes ** (1 / (p - 1) - 1)
        gain = cov @ x + p * prices.repeat(group) * t
        model = cls(c, w * cov * np.outer(c, c), w * c * gain, held / c, w * prices * scales**p, p)
        moves = {"gain": w * c, "held": 1 / c, "prices": model.prices}
        return Problem(model, model.held * rng.integers(2), np.r_[x / c, t / c ** (p - 1)], moves)


class Impact(Trading):
    """The exponent is a constant in the code."""

    exponent = 1.5


class Groups(Trading):
    """Norms of pairs, to a power."""

    group, exponent = 2, 1.25

    def sizes(self, trades):
        return norm(trades.reshape(-1, 2))


class PowerFit(Model):
    """Σ|Ax − b|^p. Up to three residuals are all but zero."""

    a: Any
    b: Any

    exponent = 1.125

    def f(self, x):
        return power(abs(self.a @ x - self.b), self.exponent).sum()

    @staticmethod
    def slopes(t):
        return t

    def conditions(self, z):
        x, t = np.split(z, [self.columns.size])
        residuals = t * power(abs(t), 1 / (self.exponent - 1) - 1)
        return np.r_[self.a @ x - self.b - residuals, self.slopes(t) @ self.a]

    @classmethod
    def draw(cls, rng, dtype):
        m, n, p = 16, 4, cls.exponent
        (c, w), x = units(rng, n, ()), rng.normal(size=n)
        t = rng.uniform(0.1, 2, m) ** (p - 1) * (-1) ** np.arange(m)
        t[: rng.integers(n)] *= 10 ** rng.uniform(-2, 0)
        a, s = rng.normal(size=(m, n)), cls.slopes(exact(t)).astype(float)
        a -= np.outer(s, s @ a) / (s @ s)
        b, row = a @ x - t * abs(t) ** (1 / (p - 1) - 1), w ** (1 / p)
        guess = np.r_[x / c, t * row ** (p - 1)]
        return Problem(cls(c, row * a * c, row * b), 0 * x, guess, {"b": np.full(m, row)})


class Shortfall(PowerFit):
    """Positive parts to a power."""

    exponent = 1.5

    def f(self, x):
        return power(maximum(self.a @ x - self.b, 0), self.exponent).sum()

    @staticmethod
    def slopes(t):
        return maximum(t, 0)


MODELS = Trading, Impact, Groups, PowerFit, Shortfall
