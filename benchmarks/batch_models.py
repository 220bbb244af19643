"""Batches of small problems, each as a user would write it for jaxns and as a QP for the peers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxns
from jaxns import Constraint


class QP(NamedTuple):
    """Minimise xᵀPx/2 + qᵀx, with Ax = b and Gx ≤ h. The model's own variables come first."""

    p: Any
    q: Any
    a: Any
    b: Any
    g: Any
    h: Any


class Family(NamedTuple):
    """Both functions take one problem's `vector` and the `matrices`. Gradients are in the first."""

    solve: Callable[..., jaxns.Result]
    as_qp: Callable[..., QP]
    size: int
    vectors: np.ndarray
    matrices: tuple[np.ndarray, ...]
    shared: bool = True  # Otherwise each matrix has an axis for the batch too.


def _qp(p: Any, q: Any, g: Any, h: Any) -> QP:
    return QP(p, q, np.zeros((0, q.size)), np.zeros(0), g, h)


def _draws(count: int, shared: bool) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """Of normal vectors, and of matrices."""
    rng, axis = np.random.default_rng(0), () if shared else (count,)
    return lambda n: rng.normal(size=(count, n)), lambda *shape: rng.normal(size=(*axis, *shape))


def dense_qp(n: int, m: int, count: int, shared: bool = True) -> Family:
    vectors, matrix = _draws(count, shared)
    root, g, h = matrix(n, n), matrix(m, n), 0.5 + np.abs(matrix(m))

    def solve(q: Any, p: Any, g: Any, h: Any) -> jaxns.Result:
        rows = Constraint(lambda x: g @ x, upper=h)
        return jaxns.solve(lambda x: x @ p @ x / 2 + q @ x, jnp.zeros(n), constraints=rows)

    p = root @ root.mT / n + 0.1 * np.eye(n)
    return Family(solve, lambda q, p, g, h: _qp(p, q, g, h), n, vectors(n), (p, g, h), shared)


def linear_program(n: int, m: int, count: int, shared: bool = True) -> Family:
    vectors, matrix = _draws(count, shared)
    eye, ones = np.eye(n), np.ones(2 * n)

    def solve(c: Any, g: Any, h: Any) -> jaxns.Result:
        rows = Constraint(lambda x: g @ x, upper=h)
        return jaxns.solve(lambda x: c @ x, jnp.zeros(n), bounds=(-1, 1), constraints=rows)

    def as_qp(c: Any, g: Any, h: Any) -> QP:
        return _qp(0 * eye, c, jnp.vstack([g, eye, -eye]), jnp.concatenate([h, ones]))

    return Family(solve, as_qp, n, vectors(n), (matrix(m, n), 0.5 + np.abs(matrix(m))), shared)


def simplex(n: int, count: int) -> Family:
    eye = np.eye(n)

    def solve(y: Any) -> jaxns.Result:
        total = Constraint(jnp.sum, lower=1, upper=1)
        return jaxns.solve(
            lambda x: jnp.sum((x - y) ** 2) / 2, jnp.zeros(n), bounds=(0, None), constraints=total
        )

    def as_qp(y: Any) -> QP:
        return QP(eye, -y, np.ones((1, n)), np.ones(1), -eye, np.zeros(n))

    return Family(solve, as_qp, n, _draws(count, True)[0](n) / 2, ())


def _with_magnitudes(p: Any, q: Any, weight: float, g: Any, h: Any) -> QP:
    """With variables t ≥ |Gx − h|, and this weight on their sum."""
    m, eye = len(g), np.eye(len(g))
    rows, q = jnp.block([[g, -eye], [-g, -eye]]), jnp.concatenate([q, np.full(m, weight)])
    return _qp(jnp.pad(p, (0, m)), q, rows, jnp.concatenate([h, -h]))


def l1_ball(n: int, count: int) -> Family:
    def solve(y: Any) -> jaxns.Result:
        ball = Constraint(lambda x: jnp.abs(x).sum(), upper=1)
        return jaxns.solve(lambda x: jnp.sum((x - y) ** 2) / 2, jnp.zeros(n), constraints=ball)

    def as_qp(y: Any) -> QP:
        p, q, _, _, g, h = _with_magnitudes(np.eye(n), -y, 0.0, np.eye(n), np.zeros(n))
        return _qp(p, q, jnp.vstack([g, np.repeat([0.0, 1.0], n)]), jnp.append(h, 1.0))

    return Family(solve, as_qp, n, _draws(count, True)[0](n) / 2, ())


def controller(steps: int, count: int) -> Family:
    """Brings a cart to rest from a given place and speed, with limits on its force and speed."""
    lag = np.arange(steps)[:, None] - np.arange(steps)
    to_speed, to_place = 0.2 * (lag >= 0), 0.04 * (lag + 0.5) * (lag >= 0)
    times, eye = 0.2 * np.arange(1, steps + 1), np.eye(steps)

    def solve(start: Any) -> jaxns.Result:
        def cost(u: Any) -> Any:
            places = start[0] + start[1] * times + to_place @ u
            return (jnp.sum(places**2) + 0.1 * jnp.sum(u**2)) / 2

        speed = Constraint(lambda u: start[1] + to_speed @ u, lower=-1, upper=1)
        return jaxns.solve(cost, jnp.zeros(steps), bounds=(-1, 1), constraints=speed)

    def as_qp(start: Any) -> QP:
        q, ones = (start[0] + start[1] * times) @ to_place, np.ones(steps)
        h = jnp.concatenate([ones, ones, ones - start[1], ones + start[1]])
        g = np.vstack([eye, -eye, to_speed, -to_speed])
        return _qp(to_place.T @ to_place + 0.1 * eye, q, g, h)

    starts = np.random.default_rng(0).uniform(-1, 1, (count, 2)) * [3, 0.9]
    return Family(solve, as_qp, steps, starts, ())


def lasso(m: int, n: int, count: int, shared: bool = True) -> Family:
    vectors, matrix = _draws(count, shared)

    def solve(y: Any, a: Any) -> jaxns.Result:
        return jaxns.solve(
            lambda x: jnp.sum((a @ x - y) ** 2) / 2 + 3 * jnp.abs(x).sum(), jnp.zeros(n)
        )

    def as_qp(y: Any, a: Any) -> QP:
        return _with_magnitudes(a.T @ a, -y @ a, 3.0, np.eye(n), np.zeros(n))

    return Family(solve, as_qp, n, vectors(m), (matrix(m, n),), shared)


def l1_fit(m: int, n: int, count: int, shared: bool = True) -> Family:
    vectors, matrix = _draws(count, shared)

    def solve(y: Any, a: Any) -> jaxns.Result:
        return jaxns.solve(lambda x: jnp.abs(a @ x - y).sum(), jnp.zeros(n))

    def as_qp(y: Any, a: Any) -> QP:
        return _with_magnitudes(np.zeros((n, n)), np.zeros(n), 1.0, a, y)

    return Family(solve, as_qp, n, vectors(m), (matrix(m, n),), shared)


def _named(build: Callable[..., Family], *sizes: int, **options: bool) -> tuple[str, Any]:
    *shape, count = sizes
    name = f"{build.__name__}/{'x'.join(map(str, shape))}/{count}{'/own' if options else ''}"
    return name, functools.partial(build, *sizes, **options)


# A name gives the kind, the shape, the count, and whether each problem has its own matrices.
BATCHES: dict[str, Callable[[], Family]] = dict(
    [
        _named(dense_qp, 10, 20, 8),
        _named(dense_qp, 10, 20, 256),
        _named(dense_qp, 10, 20, 4096),
        _named(dense_qp, 10, 20, 256, shared=False),
        _named(dense_qp, 30, 60, 128),
        _named(dense_qp, 30, 60, 128, shared=False),
        _named(dense_qp, 100, 200, 32),
        _named(dense_qp, 100, 200, 32, shared=False),
        _named(linear_program, 10, 30, 256),
        _named(simplex, 50, 256),
        _named(l1_ball, 20, 256),
        _named(controller, 20, 256),
        _named(lasso, 40, 20, 256),
        _named(l1_fit, 60, 5, 64, shared=False),
    ]
)
