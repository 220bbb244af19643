"""What a model of one of the families provides, and how its data are drawn."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize


@dataclasses.dataclass
class Model:
    """A pytree of data. Its methods work on JAX's arrays, and on `Decimal`s for the reference.

    A subclass adds its fields and three methods:

    - `f(x)`, as a user would write it;
    - `conditions(z)`, which vanish at a global minimiser and have a regular Jacobian there. The
      unknowns z are x, and then any multipliers or slopes;
    - the class method `draw(rng, dtype)`, which returns a `Problem`.
    """

    columns: Any  # x·columns is in plain units.

    def __init_subclass__(cls):
        jax.tree_util.register_dataclass(dataclasses.dataclass(cls))

    def bounds(self):
        return None

    def constraints(self):
        """The function, lower limit and upper limit of each."""
        return []

    def is_on_an_edge(self, z, eps):
        """Whether the rounding of the data could make one more kink active."""
        return False

    def point(self, z):
        return z[: self.columns.size]

    def output(self, x):
        """What is differentiated. It is the same at all minimisers."""
        return x * self.columns


class Problem(NamedTuple):
    """`moves` maps fields to the directions in which derivatives are judged, one in each row.

    A vector stands for a diagonal matrix. Each derivative is taken from above.
    """

    model: Model
    x0: np.ndarray
    guess: np.ndarray  # Newton's method solves the conditions from here.
    moves: dict


def units(rng, *shapes, binary=False):
    """Scales for each shape, over 0, 2 or 6 decades. Binary ones leave the data's digits alone."""
    decades = rng.choice([0, 1, 3])
    scales = [10 ** rng.uniform(-decades, decades, shape) for shape in shapes]
    return [2 ** np.round(np.log2(scale)) for scale in scales] if binary else scales


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def covariance(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + 0.1 * np.eye(n)


def least_deviations(a, b, weights=1.0):
    """The x that minimises Σ weights·|Ax − b|, from the dual program."""
    box = np.outer(weights * np.ones(b.size), [-1, 1])
    return -optimize.linprog(-b, A_eq=a.T, b_eq=0 * a[0], bounds=box).eqlin.marginals
