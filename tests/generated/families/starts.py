"""Starts on kinks, bounds, saddles and maxima. Every local minimum of these models is global."""

from typing import Any

import numpy as np

from tests.generated.model import Model, Problem, covariance, rotation, units


class Rebalance(Model):
    """A convex model, each of whose variables starts on its kink or on a bound."""

    cov: Any
    gain: Any
    held: Any
    prices: Any
    box: Any

    free_share = 0  # Of the prices, which are then exactly zero.

    def f(self, x):
        return x @ self.cov @ x / 2 - self.gain @ x + self.prices @ abs(x - self.held)

    def bounds(self):
        return tuple(self.box)

    def conditions(self, x):
        """It is a fixed point of the proximal gradient step."""
        step = 1 / self.cov.diagonal()
        moved, reach = x - step * (self.cov @ x - self.gain), step * self.prices
        return x - np.clip(moved - np.clip(moved - self.held, -reach, reach), *self.box)

    @classmethod
    def draw(cls, rng, dtype):
        n = 8
        (c, w), cov, held = units(rng, n, ()), covariance(rng, n), rng.normal(size=n)
        prices = rng.uniform(0.1, 1, n) * (rng.random(n) >= cls.free_share)
        side = rng.choice([-1, 1], n)
        box = held + np.c_[[-1, 1]] * rng.uniform(0.5, 2, (2, n))
        # Each ends on its kink, on a bound, or between the two.
        place = np.r_[2, rng.integers(prices[1:] == 0, 3)]
        box = np.where((place == 2) & (np.c_[[1, -1]] == side) & (rng.random(n) < 0.5), held, box)
        x = np.choose(place, [held, np.where(side > 0, box[1], box[0]), held + side * 0.4])
        share = rng.uniform(0.01, 0.99, n)
        gain = cov @ x + side * np.choose(place, [prices * share, prices + share, prices])
        model = cls(c, w * cov * np.outer(c, c), w * c * gain, held / c, w * c * prices, box / c)
        x0 = np.choose(rng.integers(rng.choice([1, 3]), size=n), [model.held, *model.box])
        return Problem(model, x0, x / c, {"gain": w * c, "prices": w * c})


class Ridges(Model):
    """Σ r²/2 − depth·|r| with r = Ax, from the point where all its concave kinks meet."""

    a: Any
    depths: Any

    def f(self, x):
        return ((self.a @ x) ** 2).sum() / 2 - self.depths @ abs(self.a @ x)

    def conditions(self, x):
        return self.a @ x - self.depths

    def output(self, x):
        return abs(self.a @ x)

    @classmethod
    def draw(cls, rng, dtype):
        n = 5
        (c, row), a = units(rng, n, ()), rotation(rng, n) if rng.integers(2) else np.eye(n)
        model = cls(c, row * a * c, row * rng.uniform(0.1, 2, n))
        return Problem(model, 0 * c, 0 * c, {"depths": model.depths})


class Wells(Model):
    """Σ quartic·x⁴ − square·x², from zero. For some of the variables, that is a bound too."""

    quartic: Any
    square: Any
    box: Any

    def f(self, x):
        return self.quartic @ x**4 - self.square @ x**2

    def bounds(self):
        return tuple(self.box)

    def conditions(self, x):
        return np.where(self.square > 0, 2 * self.quartic * x**2 - self.square, x)

    def output(self, x):
        return (x * self.columns) ** 2

    @classmethod
    def draw(cls, rng, dtype):
        n = 5
        (c, w), square = units(rng, n, ()), rng.uniform(0.2, 2, n)
        square[rng.integers(1, n + 1) :] *= -1
        box = np.c_[[-3, 3]] * (np.c_[[0, 1]] != rng.integers(3, size=n)) / c
        x = np.sqrt(np.maximum(square, 0) / 2) * np.where(box[1] > 0, 1, -1)
        model = cls(c, w * c**4, w * c**2 * square, box)
        return Problem(model, 0 * c, x / c, {"square": w * c**2})


class Factors(Model):
    """‖UVᵀ − M‖² of rank two: from zeros, from equal columns, or from the wrong singular pair."""

    target: Any
    weight: Any

    def factors(self, x):
        return (x * self.columns).reshape(2, -1, 2)

    def output(self, x):
        u, v = self.factors(x)
        return (u @ v.T).ravel()

    def f(self, x):
        return self.weight * ((self.output(x) - self.target) ** 2).sum()

    def conditions(self, x):
        """Of the many factors, these are the ones whose V begins with the identity."""
        u, v = self.factors(x)
        miss = u @ v.T - self.target.reshape(len(u), -1)
        return np.r_[miss @ v, (miss.T @ u)[2:], v[:2] - np.eye(2, dtype=int)].ravel()

    @classmethod
    def draw(cls, rng, dtype):
        n = 4
        (c, w), values = units(rng, 2 * n, ()), np.cumprod(rng.uniform(0.3, 0.8, n)) * 4
        u, v = rotation(rng, n) * values**0.5, rotation(rng, n) * values**0.5
        c, both = c.repeat(2), np.r_[u, v]
        starts = np.zeros(4 * n), rng.normal(size=2 * n).repeat(2), both[:, [0, 2]].ravel()
        x = np.r_[u[:, :2] @ v[:2, :2].T, v[:, :2] @ np.linalg.inv(v[:2, :2])].ravel()
        model = cls(c, (u @ v.T).ravel(), w)
        return Problem(model, starts[rng.integers(3)] / c, x / c, {"target": np.ones(n * n)})


class Rayleigh(Model):
    """A form on the sphere, from a wrong eigenvector. For half, that is exactly a saddle."""

    form: Any
    radius: Any

    def f(self, x):
        return x @ self.form @ x

    def square(self, x):
        return ((x * self.columns) ** 2).sum()

    def constraints(self):
        return [(self.square, self.radius**2, self.radius**2)]

    def conditions(self, z):
        x, value = z[:-1], z[-1]
        slopes = (self.form + self.form.T) @ x / 2 - value * self.columns**2 * x
        return np.r_[slopes, self.square(x) - self.radius**2]

    def output(self, x):
        return ((x * self.columns)[:, None] * x * self.columns).ravel()

    @classmethod
    def draw(cls, rng, dtype):
        n = 5
        (c, w), values = units(rng, n, ()), np.cumsum(rng.uniform(0.1, 1, n)) - rng.uniform(0, 3)
        vectors, wrong = rotation(rng, n), rng.integers(1, n)
        if rng.integers(2):
            vectors = np.insert(np.r_[rotation(rng, n - 1), np.zeros((1, n - 1))], wrong, 0, 1)
            vectors[-1, wrong] = 1
        model = cls(c, w * (vectors * values) @ vectors.T * np.outer(c, c), 1.0)
        moves = {"form": w * np.outer(c, c).ravel(), "radius": np.ones(1)}
        return Problem(model, vectors[:, wrong] / c, np.r_[vectors[:, 0] / c, w * values[0]], moves)


MODELS = Rebalance, Ridges, Wells, Factors, Rayleigh
