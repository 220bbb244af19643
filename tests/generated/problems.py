"""Each kind of problem, as a user would write it and as a `Program`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxns
from tests.generated.reference import Program


class Problem(NamedTuple):
    """`solve(q, b, *data)` takes the program's q and b, in scrambled units, and gives a `Result`.

    Its x is the program's divided by `columns`, its rows are multiplied by `rows`, and its f by
    `weight`. Its constraints are the rows `limits` of the program, and its bounds the last.
    """

    solve: Any
    data: tuple
    program: Program
    columns: np.ndarray
    rows: np.ndarray
    weight: float
    limits: np.ndarray = np.zeros(0, int)


def _units(rng, size, decades):
    return 10 ** rng.uniform(-decades, decades, size)


def _rounded(dtype, *arrays):
    return (np.asarray(a, dtype).astype(float) for a in arrays)


def _program(p, q, a, b, low, high):
    low, high = (np.broadcast_to(side, b.shape).astype(float) for side in (low, high))
    return Program(sparse.csr_array(p), q, sparse.csr_array(a), b, low, high)


def _solve_limited(q, b, p, a, picks, bounded, **options):
    """The first two rows are equations."""
    n, m = q.size, len(a)
    a, limit = a[picks], b[:m][picks]
    equal = limit[:3]
    rules = [
        jaxns.Constraint(lambda x: a[:3] @ x, equal, equal),
        jaxns.Constraint(lambda x: a[3:] @ x, upper=limit[3:]),
    ]
    bounds = jnp.where(bounded[0], b[m : m + n], -jnp.inf), jnp.where(bounded[1], b[-n:], jnp.inf)

    def f(x):
        return q @ x if p is None else x @ p @ x / 2 + q @ x

    return jaxns.solve(f, jnp.zeros_like(q), bounds=bounds, constraints=rules, **options)


def _limited(rng, dtype, decades, size, curved):
    n, m = (6, 10) if size == 0 else (20, 50)
    columns, rows, weight = (
        _units(rng, n, decades),
        _units(rng, m, decades),
        _units(rng, (), decades),
    )
    a = rng.normal(size=(m, n)) * ((rng.random((m, n)) < 0.6) | np.eye(m, n, dtype=bool))
    a[~a.any(1), 0] = 1
    x, kind = rng.normal(size=n), rng.random()
    b = a @ x + np.r_[0, 0, rng.random(m - 2) - (0.6 if size == 0 else 0.25) * (kind < 0.25)]
    if kind > 0.8:  # There is a ray.
        ray = np.linalg.svd(a[:2])[2][-1]
        a[2:] *= np.where(a[2:] @ ray > 0, -1, 1)[:, None]
        b[2:] = a[2:] @ x + rng.random(m - 2)
    bounded = rng.random((2, n)) < (0.0 if kind > 0.9 else 0.5)
    root = rng.normal(size=(n, n))
    p = (root @ root.T / n + 0.1 * np.eye(n)) * curved
    p, a = _rounded(dtype, weight * p * np.outer(columns, columns), rows[:, None] * a * columns)
    rows = np.r_[rows, 1 / columns, 1 / columns]
    b = np.r_[b, x - 2 * rng.random(n), x + 2 * rng.random(n)]
    q, b = _rounded(dtype, weight * columns * rng.normal(size=n), rows * b)
    picks = np.r_[0, 1, 0, 2:m, rng.integers(2, m, 3)]
    every = np.r_[a / rows[:m, None] / columns, np.eye(n), np.eye(n)]
    every[m:] *= bounded.reshape(-1, 1)
    b = np.where(np.r_[[True] * m, bounded.ravel()], b / rows, np.r_[[0] * m, [-1] * n, [1] * n])
    low = np.r_[-np.inf, -np.inf, [0] * (m - 2), [-np.inf] * n, [0] * n]
    high = np.r_[[np.inf] * m, [0] * n, [np.inf] * n]
    plain = p / weight / np.outer(columns, columns)
    program = _program(plain, q / weight / columns, every, b, low, high)
    data = p if curved else None, a, picks, bounded
    return Problem(_solve_limited, data, program, columns, rows, weight, picks)


def linear(*how):
    return _limited(*how, curved=False)


def quadratic(*how):
    return _limited(*how, curved=True)


def _solve_fit(q, b, a, picks, **options):
    def f(x):
        return jnp.abs(a[picks] @ x - b[picks]).sum() + q @ x

    return jaxns.solve(f, jnp.zeros_like(q), **options)


def fit(rng, dtype, decades, size):
    m, n = [(30, 3), (300, 6), (20_000, 10)][size]
    columns, weight = _units(rng, n, decades), _units(rng, (), decades)
    a, picks = rng.normal(size=(m, n)), np.r_[:m, rng.integers(m, size=m // 10)]
    a, b = _rounded(dtype, weight * a * columns, weight * (a.sum(1) + rng.normal(size=m)))
    counts = np.bincount(picks)
    program = _program((n, n), np.zeros(n), a / weight / columns, b / weight, -counts, counts)
    return Problem(_solve_fit, (a, picks), program, columns, np.full(m, weight), weight)


def _solve_lasso(q, b, a, prices, **options):
    def f(x):
        return jnp.sum((a @ x) ** 2) / 2 + q @ x + jnp.sum(prices * jnp.abs(x - b))

    return jaxns.solve(f, jnp.zeros_like(q), **options)


def lasso(rng, dtype, decades, size):
    m, n = [(20, 8), (30, 60), (100, 3000)][size]
    columns, weight = _units(rng, n, decades), _units(rng, (), decades)
    a = rng.normal(size=(m, n)) / m**0.5
    q = -a.T @ (a[:, :5].sum(1) + rng.normal(size=m) / m**0.5)
    price = np.abs(q).max() * rng.uniform(0.05, 0.6)
    a, q, prices = _rounded(
        dtype, weight**0.5 * a * columns, weight * q * columns, weight * price * columns
    )
    plain, high = a / columns / weight**0.5, prices / weight / columns
    eye = sparse.eye_array(n)
    program = _program(plain.T @ plain, q / weight / columns, eye, np.zeros(n), -high, high)
    return Problem(_solve_lasso, (a, prices), program, columns, 1 / columns, weight)


def _solve_trend(q, b, curvature, price, **options):
    y = -q / curvature

    def f(x):
        return curvature * jnp.sum((x - y) ** 2 - y**2) / 2 + price * abs(jnp.diff(x, 2) - b).sum()

    return jaxns.solve(f, y, **options)


def trend(rng, dtype, decades, size):
    n = [15, 40, 3000][size]
    unit, weight = _units(rng, 2, decades)
    y = np.sin(np.linspace(0, 9, n)) + 0.3 * rng.normal(size=n)
    price = (n / 40) ** 2 * _units(rng, (), 0.5)
    q, curvature, price = _rounded(
        dtype, -y * weight * unit, weight * unit**2, price * weight * unit
    )
    steps = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    p, high = sparse.eye_array(n) * curvature / weight / unit**2, price / weight / unit
    program = _program(p, q / weight / unit, steps, np.zeros(n - 2), -high, high)
    rows = np.full(n - 2, 1 / unit)
    return Problem(_solve_trend, (curvature, price), program, np.full(n, unit), rows, weight)


def _solve_projection(q, b, **options):
    total = jaxns.Constraint(jnp.sum, b[0], b[0])
    bounds = b[1:].reshape(2, -1)
    return jaxns.solve(
        lambda x: x @ x / 2 + q @ x, 0 * q, bounds=tuple(bounds), constraints=[total], **options
    )


def projection(rng, dtype, decades, size):
    """On a capped simplex."""
    n = [8, 50, 3000][size]
    unit, eye = _units(rng, (), decades), sparse.eye_array(n)
    b = np.r_[n * rng.uniform(0.01, 0.5), [0] * n, 1 + rng.random(n)]
    q, b = _rounded(dtype, rng.normal(size=n) / unit, b / unit)
    low, high = np.r_[[-np.inf] * (n + 1), [0] * n], np.r_[np.inf, [0] * n, [np.inf] * n]
    program = _program(
        eye, q * unit, sparse.vstack([np.ones((1, n)), eye, eye]), b * unit, low, high
    )
    units = np.full(n, unit), np.full(2 * n + 1, 1 / unit), unit**-2
    return Problem(_solve_projection, (), program, *units, np.zeros(1, int))


KINDS = linear, quadratic, fit, lasso, trend, projection
