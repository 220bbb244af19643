"""The exact solution of a piecewise quadratic program, without jaxns."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from jaxns import Status


class Program(NamedTuple):
    """Minimises ½xᵀPx + q·x + Σ max over low ≤ s ≤ high of s·(Ax − b).

    A row whose slopes reach to infinity is a constraint.
    """

    p: sparse.sparray
    q: np.ndarray
    a: sparse.sparray
    b: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Solution(NamedTuple):
    x: np.ndarray
    slopes: np.ndarray
    active: np.ndarray
    margin: float  # How near it is to another active set, relative to the terms.


def status(program):
    """By HiGHS. Only linear programs here are unbounded."""
    p, q, a, b, low, high = program
    upper, lower = np.isinf(high), np.isinf(low)
    if not (upper | lower).any():
        return Status.CONVERGED
    rows = sparse.vstack([a[upper], -a[lower]]), np.r_[b[upper], -b[lower]]
    if optimize.linprog(0 * q, *rows, bounds=(None, None)).status == 2:
        return Status.INFEASIBLE
    bounded = p.nnz or optimize.linprog(q, *rows, bounds=(None, None)).status == 0
    return Status.CONVERGED if bounded else Status.UNBOUNDED


def _nearly(program):
    """Clarabel's minimiser and slopes."""
    p, q, a, b, low, high = program
    equal, kink = np.isinf(low) & np.isinf(high), np.isfinite(low) & np.isfinite(high)
    eye, rise = sparse.eye_array(b.size, format="csr"), np.isinf(high)
    sides = sparse.diags_array(np.where(rise, 1.0, -1.0)).tocsr()[~equal & ~kink]
    picks = sparse.vstack([eye[equal], sides, eye[kink], -eye[kink]]).tocsr()
    count = kink.sum()
    slacks = sparse.vstack(
        [sparse.csr_array((picks.shape[0] - 2 * count, count)), *[-sparse.eye_array(count)] * 2]
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(sparse.block_diag([p, sparse.csr_array((count, count))]))),
        np.r_[q, high[kink]],
        sparse.csc_matrix(sparse.hstack([picks @ a, slacks])),
        picks @ b,
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(picks @ b) - equal.sum())],
        settings,
    ).solve()
    return np.array(found.x[: q.size]), picks.T @ found.z


def solve_equations(program, active, force, b):
    """Px + Aᵀs = force and Ax = b, for the active rows."""
    rows = program.a[active]
    matrix = sparse.block_array([[program.p, rows.T], [rows, None]], format="csc")
    right, factors = np.r_[force, b[active]], splu(matrix)
    both, slopes = factors.solve(right), np.zeros(b.size)
    both += factors.solve(right - matrix @ both)
    slopes[active] = both[force.size :]
    return both[: force.size], slopes


def solution(program):
    """From Clarabel's guess at the active set, with exchanges until it is right."""
    _, q, a, b, low, high = program
    x, slopes = _nearly(program)
    scale = np.abs(slopes).max() + 1e-9
    moved = slopes + scale * (a @ x - b)
    active, side = (moved > low) & (moved < high), np.where(moved >= high, high, low)
    for _ in range(100):
        fixed = np.where(active, 0, side)
        x, slopes = solve_equations(program, active, -q - a.T @ fixed, b)
        slopes, residuals = slopes + fixed, (a @ x - b) / (abs(a) @ (abs(x) + 0.1) + abs(b))
        inside = np.minimum(slopes - low, high - slopes) / scale
        margins = np.where(active, inside, np.where(side == high, residuals, -residuals))
        if margins[worst := margins.argmin()] >= -1e-13:
            return Solution(x, slopes, active, margins[worst])
        side[worst] = high[worst] if slopes[worst] >= high[worst] else low[worst]
        active[worst] = ~active[worst]
    raise ArithmeticError("The active set was not found.")
