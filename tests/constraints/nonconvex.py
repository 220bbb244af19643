"""Small smooth nonconvex programs. Those named hs have the formulas of Hock and Schittkowski."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, sin

from jaxns import Constraint

INF, ROOT2 = np.inf, 2**0.5


class Program(NamedTuple):
    f: Any
    x0: list
    equal: Any = None  # These are 0...
    above: Any = None  # ...and these at least 0.
    bounds: Any = None

    @property
    def objective(self):
        return lambda x: self.f(*x)

    @property
    def constraints(self):
        sides = ((self.equal, 0), (self.above, None))
        return [Constraint(lambda x, c=c: jnp.array(c(*x)), 0, top) for c, top in sides if c]


def _rosenbrock(a, b):
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2


def _on_sphere(a, b, c, d, e):
    return [a * a + b * b + c * c + d * d + e * e - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _coulomb(*x):
    points, (i, j) = jnp.array(x).reshape(-1, 3), np.triu_indices(len(x) // 3, 1)
    return jnp.sum(jnp.sum((points[i] - points[j]) ** 2, 1) ** -0.5)


PROGRAMS = {
    "hs6": Program(lambda a, b: (1 - a) ** 2, [-1.2, 1], lambda a, b: [10 * (b - a * a)]),
    "hs7": Program(
        lambda a, b: log(1 + a * a) - b, [2, 2], lambda a, b: [(1 + a * a) ** 2 + b * b - 4]
    ),
    "hs15": Program(
        _rosenbrock, [-2, 1], None, lambda a, b: [a * b - 1, a + b * b], (None, [0.5, INF])
    ),
    "hs19": Program(
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        [20.1, 5.84],
        None,
        lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        (np.array([13, 0]), 100),
    ),
    "hs23": Program(
        lambda a, b: a * a + b * b,
        [3, 1],
        None,
        lambda a, b: [a + b - 1, a * a + b * b - 1, 9 * a * a + b * b - 9, a * a - b, b * b - a],
        (-50, 50),
    ),
    "hs26": Program(
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        [-2.6, 2, 2],
        lambda a, b, c: [(1 + b * b) * a + c**4 - 3],
    ),
    "hs27": Program(
        lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a * a) ** 2,
        [2, 2, 2],
        lambda a, b, c: [a + c * c + 1],
    ),
    "hs29": Program(
        lambda a, b, c: -a * b * c,
        [1, 1, 1],
        None,
        lambda a, b, c: [48 - a * a - 2 * b * b - 4 * c * c],
    ),
    "hs37": Program(
        lambda a, b, c: -a * b * c,
        [10, 10, 10],
        None,
        lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c],
        (0, 42),
    ),
    "hs39": Program(
        lambda a, b, c, d: -a,
        [2, 2, 2, 2],
        lambda a, b, c, d: [b - a**3 - c * c, a * a - b - d * d],
    ),
    "hs40": Program(
        lambda a, b, c, d: -a * b * c * d,
        [0.8] * 4,
        lambda a, b, c, d: [a**3 + b * b - 1, a * a * d - c, d * d - b],
    ),
    "hs46": Program(
        lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        [ROOT2 / 2, 1.75, 0.5, 2, 2],
        lambda a, b, c, d, e: [a * a * d + sin(d - e) - 1, b + c**4 * d * d - 2],
    ),
    "hs56": Program(
        lambda a, b, c, *_: -a * b * c,
        [1, 1, 1, 0.50973968, 0.50973968, 0.50973968, 0.98511078],
        lambda a, b, c, d, e, f, g: [
            a - 4.2 * sin(d) ** 2,
            b - 4.2 * sin(e) ** 2,
            c - 4.2 * sin(f) ** 2,
            a + 2 * b + 2 * c - 7.2 * sin(g) ** 2,
        ],
    ),
    "hs61": Program(
        lambda a, b, c: 4 * a * a + 2 * b * b + 2 * c * c - 33 * a + 16 * b - 24 * c,
        [0, 0, 0],
        lambda a, b, c: [3 * a - 2 * b * b - 7, 4 * a - c * c - 11],
    ),
    "hs63": Program(
        lambda a, b, c: 1000 - a * a - 2 * b * b - c * c - a * b - a * c,
        [2, 2, 2],
        lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a * a + b * b + c * c - 25],
        None,
        (0, None),
    ),
    "hs71": Program(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        [1, 5, 5, 1],
        lambda a, b, c, d: [a * a + b * b + c * c + d * d - 40],
        lambda a, b, c, d: [a * b * c * d - 25],
        (1, 5),
    ),
    "hs74": Program(
        lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        [0, 0, 0, 0],
        lambda a, b, c, d: [
            1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
            1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
            1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
        ],
        lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
        ([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    ),
    "hs77": Program(
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
        ),
        [2] * 5,
        lambda a, b, c, d, e: [a * a * d + sin(d - e) - 2 * ROOT2, b + c**4 * d * d - 8 - ROOT2],
    ),
    "hs78": Program(lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], _on_sphere),
    "hs80": Program(
        lambda a, b, c, d, e: exp(a * b * c * d * e),
        [-2, 2, 2, -1, -1],
        _on_sphere,
        None,
        ([-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2]),
    ),
    "hs93": Program(
        lambda a, b, c, d, e, f: (
            a * d * (a + b + c) * (0.0204 + 0.0607 * e * e)
            + b * c * (a + 1.57 * b + d) * (0.0187 + 0.0437 * f * f)
        ),
        [5.54, 4.4, 12.02, 11.82, 0.702, 0.852],
        None,
        lambda a, b, c, d, e, f: [
            0.001 * a * b * c * d * e * f - 2.07,
            1
            - 0.00062 * a * d * e * e * (a + b + c)
            - 0.00058 * b * c * f * f * (a + 1.57 * b + d),
        ],
        (0, None),
    ),
    "hs106": Program(
        lambda a, b, c, *_: a + b + c,
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        None,
        lambda a, b, c, d, e, f, g, h: [
            1 - 0.0025 * (d + f),
            1 - 0.0025 * (e + g - d),
            1 - 0.01 * (h - e),
            a * f - 833.33252 * d - 100 * a + 83333.333,
            b * g - 1250 * e - b * d + 1250 * d,
            c * h - 1250000 - c * e + 2500 * e,
        ],
        ([100, 1000, 1000, 10, 10, 10, 10, 10], [1e4] * 3 + [1000] * 5),
    ),
    "spring": Program(
        lambda wire, coil, turns: (turns + 2) * coil * wire**2,
        [0.5, 1, 8],
        None,
        lambda w, c, n: [
            c**3 * n / (71785 * w**4) - 1,
            1 - (4 * c * c - w * c) / (12566 * (c * w**3 - w**4)) - 1 / (5108 * w * w),
            140.45 * w / (c * c * n) - 1,
            1.5 - w - c,
        ],
        ([0.05, 0.25, 2], [2, 1.3, 15]),
    ),
    "charges": Program(
        _coulomb,
        list(np.random.default_rng(0).normal(size=21)),
        lambda *x: jnp.sum(jnp.array(x).reshape(-1, 3) ** 2, 1) - 1,
    ),
    "robot_arm": Program(
        lambda *x: jnp.sum(jnp.diff(jnp.array(x), prepend=0) ** 2),
        [0.1] * 5,
        lambda *x: [cos(jnp.array(x)).sum() - 1, sin(jnp.array(x)).sum() - 3],
    ),
    "sphere_from_its_centre": Program(
        lambda a, b, c: a * a + 2 * b * b + 3 * c * c,
        [0, 0, 0],
        lambda a, b, c: [a * a + b * b + c * c - 1],
    ),
}
