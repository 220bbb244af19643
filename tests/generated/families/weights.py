"""Weights of exactly zero, and the derivatives in them from above."""

from typing import Any

import numpy as np

from tests.generated.families.starts import Rebalance
from tests.generated.model import Model, Problem, covariance, least_deviations, units
from tests.generated.precise import maximum, norm, sqrt

M, N = 16, 4


class FreeTrades(Rebalance):
    """Half the variables have no price on their kink."""

    free_share = 0.5


class Penalties(Model):
    """Four kinds of penalty, of which some or all are switched off."""

    cov: Any
    gain: Any
    weights: Any

    def f(self, x):
        y = x * self.columns
        penalties = abs(y).sum(), norm(y), y.max(), maximum(y[1:] - y[:-1], 0).sum()
        weighted = sum(self.weights[i] * penalty for i, penalty in enumerate(penalties))
        return x @ self.cov @ x / 2 - self.gain @ x + weighted

    @staticmethod
    def slopes(y):
        rises = np.r_[0, y[1:] > y[:-1], 0]
        return np.array([np.sign(y), y / np.sqrt(y @ y), 1 * (y == y.max()), -np.diff(rises)])

    def conditions(self, x):
        slopes = self.weights @ self.slopes(x * self.columns)
        return self.cov @ x - self.gain + self.columns * slopes

    @classmethod
    def draw(cls, rng, dtype):
        (c, w), cov = units(rng, N, ()), covariance(rng, N)
        x = rng.permutation(np.cumsum(rng.uniform(0.1, 1, N))) * rng.choice([-1, 1], N)
        weights = rng.random(4) * (rng.permutation(4) < rng.integers(4))
        gain = cov @ x + weights @ cls.slopes(x)
        model = cls(c, w * cov * np.outer(c, c), w * c * gain, w * weights)
        return Problem(model, 0 * c, x / c, {"weights": np.full(4, w)})


class MaskedSquares(Model):
    """A fit in which some observations have no weight, and some of those are outliers."""

    a: Any
    b: Any
    weights: Any

    def f(self, x):
        return self.weights @ (self.a @ x - self.b) ** 2

    def conditions(self, x):
        return (self.weights * (self.a @ x - self.b)) @ self.a

    @staticmethod
    def guess(a, b, weights):
        return np.zeros(N)

    @classmethod
    def draw(cls, rng, dtype):
        (c, row, w), a = units(rng, N, (), ()), rng.normal(size=(M, N))
        weights = rng.uniform(0.5, 2, M) * (rng.permutation(M) >= rng.integers(1, M // 2))
        b = a.sum(1) + rng.normal(size=M) * np.where(weights, 1, rng.choice([1, 100], M))
        model, x = cls(c, row * a * c, row * b, w * weights), cls.guess(a, b, weights)
        return Problem(model, 0 * c, x / c, {"weights": np.full(M, w), "b": np.full(M, row)})


class MaskedRoot(MaskedSquares):
    def f(self, x):
        return sqrt((self.weights * (self.a @ x - self.b) ** 2).sum())


class MaskedDeviations(MaskedSquares):
    def f(self, x):
        return (self.weights * abs(self.a @ x - self.b)).sum()

    def conditions(self, x):
        residuals = self.a @ x - self.b
        return residuals[np.sort(abs(residuals).argsort()[:N])]

    guess = staticmethod(least_deviations)


MODELS = FreeTrades, Penalties, MaskedSquares, MaskedRoot, MaskedDeviations
