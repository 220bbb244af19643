"""Fits with an intercept, and one or two columns that are far from zero beside their spread.

The ratio of the two is log-uniform, up to where the spread is four units in the last place. In
float64 only one in ten is over 1e6, since rounding then forbids a certificate. The reference solves
for the data as they were rounded, with the first row subtracted exactly.
"""

from typing import Any

import numpy as np
from scipy import optimize, special

from tests.generated.model import Model, Problem, least_deviations, units
from tests.generated.precise import minimum, sigmoid, softplus

M, N = 30, 4


def _columns(rng, dtype):
    """The rounded columns, their units, the same centred in plain units, and a trend in them."""
    most = -np.log10(4 * np.finfo(dtype).eps)
    decades = (0, most) if dtype == "float32" else (6, most) if rng.random() < 0.1 else (0, 6)
    offsets = 10 ** rng.uniform(*decades) * np.array([1, rng.choice([0, 0, -0.5]), 0])
    (c,) = units(rng, N)
    a = (np.c_[np.ones(M), offsets + rng.normal(size=(M, N - 1))] * c).astype(dtype).astype(float)
    plain = _centred(a) / c
    strengths = np.r_[rng.choice([1, 10 ** rng.uniform(-3, 0)]), rng.normal(size=N - 2)]
    return a, c, plain, (plain - plain.mean(0))[:, 1:] @ strengths


def _centred(a):
    return np.c_[a[:, 0], a[:, 1:] - a[0, 1:]]


class Squares(Model):
    a: Any
    b: Any
    weight: Any

    def f(self, x):
        return self.weight * self.losses(self.a @ x).sum()

    def losses(self, fitted):
        return (fitted - self.b) ** 2

    def slopes(self, fitted):
        return fitted - self.b

    def conditions(self, z):
        return self.slopes(_centred(self.a) @ z) @ _centred(self.a)

    def point(self, z):
        return np.r_[z[0] - self.a[0, 1:] @ z[1:] / self.a[0, 0], z[1:]]

    @staticmethod
    def observed(values):
        return values

    @staticmethod
    def guess(a, b):
        return np.zeros(N)

    @classmethod
    def draw(cls, rng, dtype):
        a, c, plain, trend = _columns(rng, dtype)
        b = cls.observed(trend + rng.choice([0.1, 1]) * rng.normal(size=M)).astype(dtype)
        model = cls(c, a, b, *units(rng, ()))
        return Problem(model, 0 * c, cls.guess(plain, b) / c, {"b": np.ones(M)})


class Deviations(Squares):
    def losses(self, fitted):
        return abs(fitted - self.b)

    def conditions(self, z):
        residuals = _centred(self.a) @ z - self.b
        return residuals[np.sort(abs(residuals).argsort()[:N])]

    def is_on_an_edge(self, z, eps):
        x = self.point(z)
        shares = abs(self.a @ x - self.b) / (abs(self.a) @ abs(x))
        return float(np.sort(shares)[N]) < 16 * eps

    guess = staticmethod(least_deviations)


class Huber(Squares):
    def losses(self, fitted):
        sizes = abs(fitted - self.b)
        inner = minimum(sizes, 1)
        return inner**2 / 2 + (sizes - inner)

    def slopes(self, fitted):
        return np.clip(fitted - self.b, -1, 1)

    @staticmethod
    def guess(a, b):
        return optimize.least_squares(lambda x: a @ x - b, np.zeros(N), loss="huber").x


class Logistic(Squares):
    """Its observations are proportions, so that no plane separates them."""

    observed = staticmethod(special.expit)

    def losses(self, fitted):
        return softplus(fitted) - self.b * fitted

    def slopes(self, fitted):
        return sigmoid(fitted) - self.b


class Dependent(Model):
    """Least squares whose last column is exactly a combination of the others."""

    a: Any
    b: Any
    weight: Any

    def f(self, x):
        return self.weight * ((self.a @ x - self.b) ** 2).sum()

    def conditions(self, x):
        return np.r_[(self.a @ x - self.b) @ self.a[:, :-1], x[-1]]

    def output(self, x):
        return self.a @ x

    @classmethod
    def draw(cls, rng, dtype):
        c, w = units(rng, N + 1, (), binary=True)
        counts = rng.integers(-9, 10, (M, 2)) + [rng.choice([0, 10, 100]), 0]
        a = np.c_[np.ones(M), np.arange(M) % 2, counts]
        # The other dummy variable, a second constant, a repeated column, or a total.
        last = rng.choice([[1, -1, 0, 0], [3, 0, 0, 0], [0, 0, 1, 0], [0, 0, 1, 1]])
        b = (a - a.mean(0)) @ rng.normal(size=N) / 5 + rng.normal(size=M)
        return Problem(cls(c, np.c_[a, a @ last] * c, b, w), 0 * c, 0 * c, {"b": np.ones(M)})


MODELS = Squares, Deviations, Huber, Logistic, Dependent
