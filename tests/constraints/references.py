"""Closed forms and other solvers to hold constrained solves against."""

import numpy as np
from scipy.optimize import linprog


def onto_simplex(y, total):
    """The projection, and the multiplier of its sum."""
    levels = (np.cumsum(np.sort(y)[::-1]) - total) / np.arange(1, y.size + 1)
    return np.maximum(y - levels.max(), 0), levels.max()


def onto_l1_ball(y, radius):
    """For a y outside it."""
    sizes, level = onto_simplex(np.abs(y), radius)
    return np.sign(y) * sizes, level


def budgeted_lad(a, b, total, radius):
    """The least ‖Ax − b‖₁ with Σx = total and ‖x‖₁ ≤ radius, and the multipliers of those two."""
    m, n = a.shape
    parts = np.r_[np.ones(n), -np.ones(n), np.zeros(2 * m)]
    equations = np.r_[np.c_[a, -a, np.eye(m), -np.eye(m)], [parts]]
    found = linprog(1 - abs(parts), [abs(parts)], [radius], equations, np.r_[b, total])
    return found.fun, -found.eqlin.marginals[-1], -found.ineqlin.marginals[0]
