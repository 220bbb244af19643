"""Quadratic forms and their roots, with conditions of up to 1e12 (1e5 in float32), or singular."""

from typing import Any

import numpy as np

from tests.generated.model import Model, Problem, rotation, units
from tests.generated.precise import norm, sqrt

N, RANK = 6, 3


def _ill_conditioned(rng, dtype):
    """A matrix, and a point that may lie far out along its weak directions."""
    values = np.logspace(0, -rng.uniform(2, 12 if dtype == "float64" else 5), N)
    vectors = rotation(rng, N)
    x = vectors @ (rng.normal(size=N) * values ** -rng.uniform(0, 1 / 3))
    return (vectors * values) @ vectors.T, x


def _factor(rng):
    """Of small integers, so that its square is exactly singular."""
    factor = rng.integers(-3, 4, (RANK, N)).astype(float)
    return factor if np.linalg.matrix_rank(factor) == RANK else _factor(rng)


class Form(Model):
    cov: Any
    gain: Any

    def f(self, x):
        return x @ self.cov @ x / 2 - self.gain @ x

    def conditions(self, x):
        return self.cov @ x - self.gain

    @classmethod
    def draw(cls, rng, dtype):
        (c, w), (cov, x) = units(rng, N, ()), _ill_conditioned(rng, dtype)
        model = cls(c, w * (cov + cov.T) / 2 * np.outer(c, c), w * c * (cov @ x))
        return Problem(model, 0 * c, x / c, {"gain": w * c})


class Risk(Model):
    """A standard deviation less a gain, on a budget."""

    cov: Any
    gain: Any
    prices: Any
    budget: Any

    def f(self, x):
        return sqrt(x @ self.cov @ x) - self.gain @ x

    def constraints(self):
        return [(lambda x: self.prices @ x, self.budget, self.budget)]

    def conditions(self, z):
        x, multiplier = z[:-1], z[-1]
        slopes = self.cov @ x / sqrt(x @ self.cov @ x) - self.gain - multiplier * self.prices
        return np.r_[slopes, self.prices @ x - self.budget]

    @classmethod
    def draw(cls, rng, dtype):
        (c, w), (cov, x) = units(rng, N, ()), _ill_conditioned(rng, dtype)
        prices, risk = np.sign(x), np.sqrt(x @ cov @ x)
        x, risk = x / (prices @ x), risk / (prices @ x)
        multiplier = risk * rng.uniform(0.2, 1)
        gain = cov @ x / risk - multiplier * prices
        model = cls(c, w**2 * (cov + cov.T) / 2 * np.outer(c, c), w * c * gain, prices * c, 1.0)
        moves = {"gain": w * c, "budget": np.ones(1)}
        return Problem(model, prices / c / N, np.r_[x / c, w * multiplier], moves)


class SingularForm(Model):
    """A form with a flat valley. `cov` is the square of `factor`."""

    cov: Any
    factor: Any
    target: Any

    def f(self, x):
        return x @ self.cov @ x / 2 - self.target @ (self.factor @ x)

    def conditions(self, z):
        x, u = np.split(z, [N])
        return np.r_[x * self.columns**2 - u @ self.factor, self.factor @ x - self.target]

    def output(self, x):
        return self.factor @ x

    @classmethod
    def draw(cls, rng, dtype):
        c, row = units(rng, N, (), binary=True)
        factor = row * _factor(rng) * c
        model = cls(c, factor.T @ factor, factor, row * rng.normal(size=RANK))
        return Problem(model, 0 * c, np.zeros(N + RANK), {"target": np.full(RANK, row)})


class SingularRisk(Model):
    """The root of a singular form, plus a distance. Half the minimisers are in its null space."""

    cov: Any
    factor: Any
    target: Any
    weight: Any

    def f(self, x):
        return sqrt(x @ self.cov @ x) + self.weight * ((self.output(x) - self.target) ** 2).sum()

    def conditions(self, z):
        """Within the unit ball t is the norm's slope, and the rest of it is the norm's argument."""
        x, t = np.split(z, [N])
        slope = t / max(norm(t), 1)
        pull = 2 * self.weight * self.columns * (self.output(x) - self.target)
        return np.r_[pull + slope @ self.factor, self.factor @ x / self.weight - (t - slope)]

    @classmethod
    def draw(cls, rng, dtype):
        (c, w), factor = units(rng, N, (), binary=True), _factor(rng)
        t = rotation(rng, RANK)[0] * (1 + rng.choice([-1, 1]) * rng.uniform(0.05, 0.9))
        slope, x = t / max(np.linalg.norm(t), 1), rng.normal(size=N)
        x += np.linalg.pinv(factor) @ (t - slope - factor @ x)
        target, factor = x + slope @ factor / 2, w * factor * c
        model = cls(c, factor.T @ factor, factor, target, w)
        return Problem(model, target / c * rng.integers(2), np.r_[x / c, t], {"target": np.ones(N)})


MODELS = Form, Risk, SingularForm, SingularRisk
