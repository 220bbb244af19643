"""Small classic problems, most of them from the collection of Lukšan and Vlček (2000)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


def _largest(*pieces: Array) -> Array:
    return jnp.max(jnp.stack(pieces))


def cb2(x: Array) -> Array:
    a, b = x
    return _largest(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a))


def dem(x: Array) -> Array:
    a, b = x
    return _largest(5 * a + b, -5 * a + b, a**2 + b**2 + 4 * b)


def ql(x: Array) -> Array:
    a, b = x
    return a**2 + b**2 + 10 * _largest(jnp.zeros_like(a), 4 - 4 * a - b, 6 - a - 2 * b)


def mifflin1(x: Array) -> Array:
    return -x[0] + 20 * jnp.maximum(jnp.sum(x**2) - 1, 0)


def rosen_suzuki(x: Array) -> Array:
    a, b, c, d = x
    cost = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    return cost + 10 * _largest(
        jnp.zeros_like(a),
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )


@jax.default_matmul_precision("highest")
def maxquad(x: Array) -> Array:
    i = jnp.arange(1, 11, dtype=x.dtype)
    k, row, column = i[:5, None, None], i[None, :, None], i[None, None, :]
    upper = jnp.triu(jnp.exp(row / column) * jnp.cos(row * column) * jnp.sin(k), 1)
    off = upper + upper.mT
    diagonal = row / 10 * jnp.abs(jnp.sin(k)) + jnp.sum(jnp.abs(off), axis=2, keepdims=True)
    matrices = off + diagonal * jnp.eye(10, dtype=x.dtype)[None]
    linear = (jnp.exp(row / k) * jnp.sin(row * k))[..., 0]
    return jnp.max(matrices @ x @ x - linear @ x)


def goffin(x: Array) -> Array:
    return x.size * jnp.max(x) - jnp.sum(x)


@jax.default_matmul_precision("highest")
def l1hilb(x: Array) -> Array:
    i = jnp.arange(x.size, dtype=x.dtype)
    return jnp.sum(jnp.abs(1 / (i[:, None] + i[None] + 1) @ x))


def crescent(x: Array) -> Array:
    q = x[0] ** 2 + (x[1] - 1) ** 2
    return jnp.maximum(q + x[1] - 1, -q + x[1] + 1)


def nonsmooth_rosenbrock(x: Array) -> Array:
    return 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2


def el_attar(x: Array) -> Array:
    t = jnp.arange(51, dtype=x.dtype) / 10
    y = jnp.exp(-t) / 2 - jnp.exp(-2 * t) + jnp.exp(-3 * t) / 2
    y += 1.5 * jnp.exp(-1.5 * t) * jnp.sin(7 * t) + jnp.exp(-2.5 * t) * jnp.sin(5 * t)
    fit = x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4] * jnp.exp(-x[5] * t)
    return jnp.sum(jnp.abs(fit - y))


def madsen(x: Array) -> Array:
    a, b = x
    return jnp.max(jnp.abs(jnp.stack([a**2 + b**2 + a * b, jnp.sin(a), jnp.cos(b)])))


class Classic(NamedTuple):
    f: Callable[[Array], Array]
    start: Sequence[float]
    minimum: float
    convex: bool


CLASSIC = {
    problem.f.__name__: problem
    for problem in (
        Classic(cb2, [1, -0.1], 1.9522245, True),
        Classic(dem, [1, 1], -3.0, True),
        Classic(ql, [-1, 5], 7.2, True),
        Classic(mifflin1, [0.8, 0.6], -1.0, True),
        Classic(rosen_suzuki, [0] * 4, -44.0, True),
        Classic(maxquad, [1] * 10, -0.8414083, True),
        Classic(goffin, [i - 24.5 for i in range(50)], 0.0, True),
        Classic(l1hilb, [1] * 50, 0.0, True),
        Classic(crescent, [-1.5, 2], 0.0, False),
        Classic(nonsmooth_rosenbrock, [-1.2, 1], 0.0, False),
        Classic(el_attar, [2, 2, 7, 0, -2, 1], 0.5598131, False),
        Classic(madsen, [3, 1], 0.6164324, False),
    )
}
