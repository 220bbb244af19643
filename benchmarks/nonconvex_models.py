"""Nonconvex models, each as a user writes it and as a smooth program. The data are generated.

Each takes a `scale`, which multiplies its size, and a `seed` for its data and its start.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.spatial import KDTree

from jaxns import Constraint


class Nonconvex(NamedTuple):
    """`smooth` takes a `benchmarks.ipopt.Program`, and returns its objective."""

    f: Callable[[Any], jax.Array]
    x0: np.ndarray
    smooth: Callable[[Any], Any]
    bounds: Any = None
    constraints: Any = None


NONCONVEX: dict[str, Callable[..., Nonconvex]] = {}


def _model(build: Callable[[float, np.random.Generator], Nonconvex]) -> Callable[..., Nonconvex]:
    def drawn(scale: float = 1, seed: int = 0) -> Nonconvex:
        return build(scale, np.random.default_rng(seed))

    NONCONVEX[build.__name__] = drawn
    return drawn


def _noisy(rng: Any, values: np.ndarray, noise: float, share: float, outlier: float) -> np.ndarray:
    sizes = np.where(rng.random(values.shape) < share, outlier, noise)
    return values + sizes * rng.normal(size=values.shape)


@_model
def sensors(scale: float, rng: Any) -> Nonconvex:
    places = rng.random((round(400 * scale), 2))
    i, j = KDTree(places).query_pairs(0.12 / scale**0.5, output_type="ndarray").T
    d = abs(_noisy(rng, np.linalg.norm(places[i] - places[j], axis=1), 0.002, 0.05, 0.05))
    x0 = places + 0.02 / scale**0.5 * rng.normal(size=places.shape)

    def f(p: Any) -> Any:
        misfit = jnp.abs(jnp.linalg.norm(p[i] - p[j], axis=1) - d).sum()
        return misfit + 100 * jnp.sum((p[:20] - places[:20]) ** 2)

    def smooth(nlp: Any) -> Any:
        p, c = nlp.variable(x0), nlp.casadi
        lengths = c.sqrt(c.sum2((p[i, :] - p[j, :]) ** 2))
        return c.sum1(nlp.abs(lengths - d)) + 100 * c.sumsqr(p[:20, :] - places[:20])

    return Nonconvex(f, x0, smooth)


@_model
def completion(scale: float, rng: Any) -> Nonconvex:
    m, n = round(300 * scale), round(200 * scale)
    i, j = np.divmod(rng.choice(m * n, min(round(12_000 * scale), m * n), replace=False), n)
    y = _noisy(rng, (rng.normal(size=(m, 4)) @ rng.normal(size=(4, n)))[i, j], 0.05, 0.1, 5)
    x0 = rng.normal(size=(m + n, 4))

    def f(x: Any) -> Any:
        return jnp.abs((x[:m][i] * x[m:][j]).sum(1) - y).sum() + 0.5 * jnp.sum(x**2)

    def smooth(nlp: Any) -> Any:
        x, c = nlp.variable(x0), nlp.casadi
        return c.sum1(nlp.abs(c.sum2(x[i, :] * x[m + j, :]) - y)) + 0.5 * c.sumsqr(x)

    return Nonconvex(f, x0, smooth)


@_model
def nonnegative_factors(scale: float, rng: Any) -> Nonconvex:
    m, n = round(150 * scale), round(64 * scale)
    y = abs(_noisy(rng, rng.random((m, 5)) ** 2 @ rng.random((5, n)) ** 2, 0.01, 0.05, 1))
    x0 = 0.1 + 0.5 * rng.random((m + n, 5))

    def f(x: Any) -> Any:
        return jnp.abs(x[:m] @ x[m:].T - y).sum() + 0.1 * jnp.sum(x**2)

    def smooth(nlp: Any) -> Any:
        x, c = nlp.variable(x0, lower=0), nlp.casadi
        return c.sum1(nlp.abs(c.vec(x[:m, :] @ x[m:, :].T - y))) + 0.1 * c.sumsqr(x)

    return Nonconvex(f, x0, smooth, bounds=(0, None))


@_model
def phase_retrieval(scale: float, rng: Any) -> Nonconvex:
    n = round(200 * scale)
    a, signal = rng.normal(size=(8 * n, n)), rng.normal(size=n) / n**0.5
    y, x0 = abs(_noisy(rng, (a @ signal) ** 2, 0.01, 0.1, 3)), rng.normal(size=n) / n**0.5
    x0 = signal + 0.5 * x0

    def smooth(nlp: Any) -> Any:
        images = nlp.defined(nlp.casadi.DM(a) @ nlp.variable(x0))
        return nlp.casadi.sum1(nlp.abs(images**2 - y))

    return Nonconvex(lambda x: jnp.abs((a @ x) ** 2 - y).sum(), x0, smooth)


@_model
def pose_graph(scale: float, rng: Any) -> Nonconvex:
    """Five laps, with measurements between laps of which a tenth are false."""
    lap = round(100 * scale)
    t = 2 * np.pi * np.arange(5 * lap) / lap
    poses = np.c_[(10 + t / 20) * np.sin(t), 10 - (10 + t / 20) * np.cos(t), t]
    i = np.r_[: t.size - 1, : t.size - lap]
    j = np.r_[1 : t.size, lap : t.size]

    def relative(xp: Any, p: Any) -> list[Any]:
        dx, dy, turn = (p[j, k] - p[i, k] for k in range(3))
        cos, sin = xp.cos(p[i, 2]), xp.sin(p[i, 2])
        return [cos * dx + sin * dy, cos * dy - sin * dx, 5 * turn]

    false = (j - i > 1) & (rng.random(i.size) < 0.1)
    seen = relative(np, poses) + np.where(false, 2, 0.03) * rng.normal(size=(3, i.size))
    x0 = poses + np.cumsum(rng.normal(size=poses.shape) * [0.05, 0.05, 0.01], axis=0)

    def f(p: Any) -> Any:
        misfits = jnp.linalg.norm(jnp.stack(relative(jnp, p)) - seen, axis=0)
        return misfits.sum() + jnp.sum(p[0] ** 2)

    def smooth(nlp: Any) -> Any:
        p, c = nlp.variable(x0), nlp.casadi
        return c.sum1(nlp.norm(c.horzcat(*relative(c, p)) - seen.T)) + c.sumsqr(p[0, :])

    return Nonconvex(f, x0, smooth)


def _network(scale: float, rng: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inputs with a column of ones, targets, and weights whose last row is the second layer."""
    a = rng.uniform(-1, 1, (round(1000 * scale), 4))
    y = np.sin(2 * a[:, 0]) + abs(a[:, 1]) * a[:, 2] + 0.1 * rng.standard_t(3, len(a))
    return np.c_[a, np.ones(len(a))], y, 0.5 * rng.normal(size=(6, 12))


@_model
def relu_network(scale: float, rng: Any) -> Nonconvex:
    a, y, x0 = _network(scale, rng)

    def f(w: Any) -> Any:
        return jnp.sum((jax.nn.relu(a @ w[:-1]) @ w[-1] - y) ** 2) + 0.1 * jnp.sum(w**2)

    def smooth(nlp: Any) -> Any:
        w, c = nlp.variable(x0), nlp.casadi
        return c.sumsqr(c.fmax(c.DM(a) @ w[:-1, :], 0) @ w[-1, :].T - y) + 0.1 * c.sumsqr(w)

    return Nonconvex(f, x0, smooth)


@_model
def quantile_network(scale: float, rng: Any) -> Nonconvex:
    a, y, x0 = _network(scale, rng)

    def f(w: Any) -> Any:
        r = y - jnp.tanh(a @ w[:-1]) @ w[-1]
        return jnp.maximum(0.8 * r, -0.2 * r).sum() + 0.1 * jnp.sum(w**2)

    def smooth(nlp: Any) -> Any:
        w, c = nlp.variable(x0), nlp.casadi
        r = y - c.tanh(c.DM(a) @ w[:-1, :]) @ w[-1, :].T
        return c.sum1(0.5 * nlp.abs(r) + 0.3 * r) + 0.1 * c.sumsqr(w)

    return Nonconvex(f, x0, smooth)


def _sparse_fit(scale: float, rng: Any) -> tuple[np.ndarray, np.ndarray]:
    m, n = round(600 * scale), round(300 * scale)
    a = rng.normal(size=(m, n)) / m**0.5
    return a, a[:, : n // 10] @ rng.normal(0, 3, n // 10) + 0.1 * rng.normal(size=m)


def _squares(nlp: Any, a: np.ndarray, y: np.ndarray, x: Any) -> Any:
    return (
        nlp.casadi.bilin(nlp.casadi.DM(a.T @ a), x, x) / 2 - nlp.casadi.dot(a.T @ y, x) + y @ y / 2
    )


@_model
def capped_penalty(scale: float, rng: Any) -> Nonconvex:
    a, y = _sparse_fit(scale, rng)
    x0 = np.zeros(a.shape[1])

    def f(x: Any) -> Any:
        return jnp.sum((a @ x - y) ** 2) / 2 + 0.3 * jnp.minimum(jnp.abs(x), 1).sum()

    def smooth(nlp: Any) -> Any:
        x = nlp.variable(x0)
        return _squares(nlp, a, y, x) + 0.3 * nlp.casadi.sum1(nlp.least([nlp.abs(x), 1 + 0 * x]))

    return Nonconvex(f, x0, smooth)


@_model
def scad_penalty(scale: float, rng: Any) -> Nonconvex:
    a, y = _sparse_fit(scale, rng)
    x0, low, high = np.zeros(a.shape[1]), 0.3, 3.7 * 0.3

    def penalty(positive_part: Any, size: Any) -> Any:
        bend = positive_part(size - low) ** 2 - positive_part(size - high) ** 2
        return low * size - bend / (2 * 2.7)

    def f(x: Any) -> Any:
        return jnp.sum((a @ x - y) ** 2) / 2 + penalty(jax.nn.relu, jnp.abs(x)).sum()

    def smooth(nlp: Any) -> Any:
        x, c = nlp.variable(x0), nlp.casadi
        return _squares(nlp, a, y, x) + c.sum1(penalty(lambda v: c.fmax(v, 0), nlp.abs(x)))

    return Nonconvex(f, x0, smooth)


@_model
def k_medians(scale: float, rng: Any) -> Nonconvex:
    centres = 3 * rng.normal(size=(8, 5))
    count = round(1000 * scale)
    points = centres[rng.integers(8, size=count)] + rng.standard_t(3, (count, 5))
    x0 = centres + rng.normal(size=centres.shape)

    def f(x: Any) -> Any:
        return jnp.linalg.norm(points[:, None] - x, axis=2).min(axis=1).sum()

    def smooth(nlp: Any) -> Any:
        x, c = nlp.variable(x0), nlp.casadi
        distances = [c.sqrt(c.sum2((points - c.repmat(row, count)) ** 2)) for row in c.vertsplit(x)]
        return c.sum1(nlp.least(distances))

    return Nonconvex(f, x0, smooth)


@_model
def peak_gain(scale: float, rng: Any) -> Nonconvex:
    """A controller of 30 taps for a resonant plant, with the least peak of weighted sensitivity."""
    z = np.exp(1j * np.linspace(0.01, np.pi, round(2000 * scale)))
    pole = 0.9 * np.exp(1j * rng.uniform(0.4, 0.6))
    plant = 0.1 * (z + 0.5) / ((z - pole) * (z - pole.conjugate()) * z)
    taps, weight = z[:, None] ** -np.arange(30), 0.5 + 0.2 / abs(z - 0.9)
    loop, x0 = plant[:, None] * taps, np.zeros(30)

    def f(k: Any) -> Any:
        gains = weight / jnp.hypot(1 + loop.real @ k, loop.imag @ k)
        return gains.max() + 0.01 * jnp.sum(k**2)

    def smooth(nlp: Any) -> Any:
        k, peak, c = nlp.variable(x0), nlp.variable(weight.max() + np.ones(1)), nlp.casadi
        real, imag = (nlp.defined(c.DM(part) @ k) for part in (loop.real, loop.imag))
        nlp.require(weight / c.hypot(1 + real, imag) - peak, upper=0)
        return peak + 0.01 * c.sumsqr(k)

    return Nonconvex(f, x0, smooth)


def _simulated(step: Callable[..., list[Any]], start: list[float], inputs: Any) -> Any:
    """The states after each step. `step` takes a module, a state's entries and an input's."""

    def advance(state: list[Any], u: Any) -> tuple[list[Any], list[Any]]:
        state = step(jnp, *state, *u)
        return state, state

    return lax.scan(advance, start, inputs.reshape(len(inputs), -1))[1]


@_model
def pendulum(scale: float, rng: Any) -> Nonconvex:
    dt = 0.05 / scale
    x0 = 0.3 * np.sin(dt * np.arange(round(400 * scale)))

    def step(xp: Any, angle: Any, speed: Any, u: Any) -> list[Any]:
        speed = speed + dt * (u - xp.sin(angle) - 0.05 * speed)
        return [angle + dt * speed, speed]

    def f(u: Any) -> Any:
        angle, speed = _simulated(step, [0.0, 0.0], u)
        return dt * jnp.abs(u).sum() + 50 * ((angle[-1] - np.pi) ** 2 + speed[-1] ** 2)

    def smooth(nlp: Any) -> Any:
        u = nlp.variable(x0, -0.6, 0.6)
        angle, speed = nlp.states(step, [0.0, 0.0], u)
        return dt * nlp.casadi.sum1(nlp.abs(u)) + 50 * ((angle[-1] - np.pi) ** 2 + speed[-1] ** 2)

    return Nonconvex(f, x0, smooth, bounds=(-0.6, 0.6))


@_model
def epidemic(scale: float, rng: Any) -> Nonconvex:
    """Daily rates of infection, which change seldom, from counts of the infected."""
    days, dt, start = round(240 * scale), 1 / scale, [0.99, 0.01]

    def step(xp: Any, well: Any, ill: Any, rate: Any) -> list[Any]:
        new = dt * rate * well * ill
        return [well - new, ill + new - dt * 0.1 * ill]

    rates = np.array([0.2, 0.1, 0.16, 0.25])[4 * np.arange(days) // days]
    counts = np.asarray(_simulated(step, start, rates)[1])
    counts, x0 = counts * _noisy(rng, np.ones(days), 0.03, 0.05, 0.5), np.full(days, 0.15)

    def f(x: Any) -> Any:
        ill = _simulated(step, start, x)[1]
        return 100 * dt * jnp.abs(ill - counts).sum() + 20 * jnp.abs(jnp.diff(x)).sum()

    def smooth(nlp: Any) -> Any:
        x, c = nlp.variable(x0, 0, 1), nlp.casadi
        ill = nlp.states(step, start, x)[1]
        return 100 * dt * c.sum1(nlp.abs(ill - counts)) + 20 * c.sum1(nlp.abs(c.diff(x)))

    return Nonconvex(f, x0, smooth, bounds=(0, 1))


@_model
def car(scale: float, rng: Any) -> Nonconvex:
    """Drives round an obstacle to a goal, with the least work on the pedal and the wheel."""
    steps = round(200 * scale)
    dt, start, goal = 10 / steps, [0.0, 0.0, 0.0, 1.0], np.array([10, 2, 0, 0.5])
    centre, x0 = [5, rng.uniform(0.2, 0.6)], np.tile([0, 0.04], (steps, 1))

    def step(
        xp: Any, x: Any, y: Any, heading: Any, speed: Any, pedal: Any, wheel: Any
    ) -> list[Any]:
        moves = speed * xp.cos(heading), speed * xp.sin(heading), speed * wheel, pedal
        return [a + dt * move for a, move in zip((x, y, heading, speed), moves, strict=True)]

    def clearance(x: Any, y: Any, *_: Any) -> Any:
        return (x - centre[0]) ** 2 + (y - centre[1]) ** 2

    def f(u: Any) -> Any:
        return dt * jnp.sum(jnp.abs(u) + u**2)

    def smooth(nlp: Any) -> Any:
        u, c = nlp.variable(x0, -1, 1), nlp.casadi
        states = nlp.states(step, start, u)
        nlp.require(clearance(*states), lower=1.5**2)
        nlp.require(c.vertcat(*(s[-1] for s in states)) - goal, 0, 0)
        return dt * (c.sum1(nlp.abs(c.vec(u))) + c.sumsqr(u))

    constraints = [
        Constraint(lambda u: clearance(*_simulated(step, start, u)), lower=1.5**2),
        Constraint(lambda u: jnp.stack(_simulated(step, start, u))[:, -1], goal, goal),
    ]
    return Nonconvex(f, x0, smooth, (-1, 1), constraints)
