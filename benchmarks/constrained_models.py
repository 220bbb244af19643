"""Constrained models, each as a user writes it and as cone programs. The data are generated.

Each takes a `scale`, which multiplies its size.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from jaxns import Constraint


class Primal(NamedTuple):
    """A cone program, and how to read from it the multipliers that are unique."""

    problem: cp.Problem
    multipliers: Callable[[], dict[str, Any]] = dict


class Constrained(NamedTuple):
    f: Callable[[Any], jax.Array]
    x0: Any
    constraints: dict[str, Constraint]
    primal: Callable[[], Primal]
    other_forms: dict[str, Callable[[], cp.Problem]] = {}
    bounds: Any = None

    @property
    def forms(self) -> dict[str, Callable[[], cp.Problem]]:
        return {"primal": lambda: self.primal().problem, **self.other_forms}


CONSTRAINED: dict[str, Callable[..., Constrained]] = {}


def _constrained(build: Callable[..., Constrained]) -> Callable[..., Constrained]:
    CONSTRAINED[build.__name__] = build
    return build


def _primal(objective: Any, rules: dict[str, Any], *others: Any, **signs: int) -> Primal:
    """`signs` names the rules whose multipliers are unique: −1 for a lower limit, and else 1."""
    problem = cp.Problem(cp.Minimize(objective), [*rules.values(), *others])
    return Primal(problem, lambda: {k: sign * rules[k].dual_value for k, sign in signs.items()})


@_constrained
def portfolio(scale: float = 1) -> Constrained:
    """The greatest return, with limits on turnover and on the mean of the worst 5% of losses."""
    rng, assets, worst = np.random.default_rng(0), round(200 * scale), round(100 * scale)
    factors = rng.standard_t(4, (20 * worst, 5)) @ rng.normal(0.003, 0.003, (5, assets))
    own = rng.standard_t(4, factors.shape) * rng.uniform(0.005, 0.02, assets)
    returns = factors + own + rng.uniform(0, 0.002, assets)
    mean, held = returns.mean(0), rng.dirichlet(np.ones(assets))
    limit = 0.8 * np.sort(-returns @ held)[-worst:].mean()
    losses = jnp.asarray(-returns)

    def primal() -> Primal:
        w = cp.Variable(assets, nonneg=True)
        rules = {
            "budget": cp.sum(w) == 1,
            "turnover": cp.norm1(w - held) <= 0.8,
            "shortfall": cp.sum_largest(-returns @ w, worst) / worst <= limit,
        }
        return _primal(-mean @ w, rules, budget=1, turnover=1, shortfall=1)

    constraints = {
        "budget": Constraint(jnp.sum, 1, 1),
        "turnover": Constraint(lambda w: jnp.abs(w - held).sum(), upper=0.8),
        "shortfall": Constraint(lambda w: lax.top_k(losses @ w, worst)[0].mean(), upper=limit),
    }
    return Constrained(lambda w: -mean @ w, held, constraints, primal, bounds=(0, None))


def _measurements(scale: float, nonzeros: float) -> tuple[np.ndarray, np.ndarray]:
    rng, rows = np.random.default_rng(1), round(200 * scale)
    a = rng.normal(size=(rows, 10 * rows)) / rows**0.5
    x = np.zeros(10 * rows)
    x[: round(nonzeros * rows)] = rng.normal(size=round(nonzeros * rows))
    return a, a @ x + 0.01 * rng.normal(size=rows)


@_constrained
def basis_pursuit(scale: float = 1) -> Constrained:
    a, b = _measurements(scale, 0.1)
    on_device = jnp.asarray(a)

    def primal() -> Primal:
        x = cp.Variable(a.shape[1])
        return _primal(cp.norm1(x), {"fit": a @ x == b}, fit=1)

    def dual() -> cp.Problem:
        u, c = cp.Variable(len(b)), cp.Variable(a.shape[1], bounds=[-1, 1])
        return cp.Problem(cp.Maximize(b @ u), [a.T @ u == c])

    fit = {"fit": Constraint(lambda x: on_device @ x, b, b)}
    return Constrained(
        lambda x: jnp.abs(x).sum(), np.zeros(a.shape[1]), fit, primal, {"dual": dual}
    )


@_constrained
def basis_pursuit_with_noise(scale: float = 1) -> Constrained:
    a, b = _measurements(scale, 0.1)
    on_device, noise = jnp.asarray(a), 0.01 * len(b) ** 0.5

    def primal() -> Primal:
        x = cp.Variable(a.shape[1])
        return _primal(cp.norm1(x), {"fit": cp.norm2(a @ x - b) <= noise}, fit=1)

    def dual() -> cp.Problem:
        u, c = cp.Variable(len(b)), cp.Variable(a.shape[1], bounds=[-1, 1])
        return cp.Problem(cp.Maximize(b @ u - noise * cp.norm2(u)), [a.T @ u == c])

    fit = {"fit": Constraint(lambda x: jnp.linalg.norm(on_device @ x - b), upper=noise)}
    return Constrained(
        lambda x: jnp.abs(x).sum(), np.zeros(a.shape[1]), fit, primal, {"dual": dual}
    )


@_constrained
def monotone_fit(scale: float = 1) -> Constrained:
    t = np.linspace(0, 1, round(10_000 * scale))
    y = 3 * t + 0.4 * np.sin(12 * t) + 0.3 * np.random.default_rng(2).standard_t(3, t.size)

    def primal() -> Primal:
        x = cp.Variable(t.size)
        return _primal(cp.norm1(x - y), {"rising": cp.diff(x) >= 0})

    def dual() -> cp.Problem:
        u = cp.Variable(t.size - 1, nonneg=True)
        slopes = sparse.diags([-1.0, 1.0], [0, 1], (t.size - 1, t.size)).T @ u
        return cp.Problem(cp.Maximize(-y @ slopes), [slopes <= 1, slopes >= -1])

    rising = {"rising": Constraint(jnp.diff, lower=0)}
    return Constrained(lambda x: jnp.abs(x - y).sum(), 0 * y, rising, primal, {"dual": dual})


@_constrained
def noncrossing_quantiles(scale: float = 1) -> Constrained:
    rng, rows = np.random.default_rng(3), round(2000 * scale)
    a, levels = np.c_[np.ones(rows), rng.normal(size=(rows, 9))], np.linspace(0.1, 0.9, 9)
    y = (a @ rng.normal(size=10) + (1 + 0.5 * a[:, 1]) * rng.normal(size=rows))[:, None]

    def f(w: jax.Array) -> jax.Array:
        r = y - a @ w
        return jnp.maximum(levels * r, (levels - 1) * r).sum()

    def primal() -> Primal:
        w = cp.Variable((10, len(levels)))
        over, under = (cp.Variable((rows, len(levels)), nonneg=True) for _ in "12")
        loss = cp.sum(over @ levels + under @ (1 - levels))
        return _primal(loss, {"ordered": a @ cp.diff(w, axis=1) >= 0}, y - a @ w == over - under)

    def dual() -> cp.Problem:
        u, m = cp.Variable((rows, len(levels))), cp.Variable((rows, len(levels) - 1), nonneg=True)
        box = np.broadcast_to(levels, u.shape)
        balance = a.T @ u + (a.T @ m) @ np.diff(np.eye(len(levels)), axis=0) == 0
        return cp.Problem(cp.Maximize(cp.sum(y.T @ u)), [balance, u <= box, u >= box - 1])

    ordered = {"ordered": Constraint(lambda w: jnp.diff(a @ w, axis=1), lower=0)}
    return Constrained(f, np.zeros((10, len(levels))), ordered, primal, {"dual": dual})


@_constrained
def nearest_correlation(scale: float = 1) -> Constrained:
    size = round(40 * scale)
    given = np.triu(np.random.default_rng(4).uniform(-1, 1, (size, size)), 1)
    given += given.T + np.eye(size)

    def primal() -> Primal:
        x = cp.Variable((size, size), symmetric=True)
        rules = {"diagonal": cp.diag(x) == 1, "definite": x >> 0}
        found = _primal(cp.sum_squares(x - given) / 2, rules, diagonal=1, definite=-1)
        read = found.multipliers
        return Primal(found.problem, lambda: read() | {"definite": np.trace(read()["definite"])})

    constraints = {
        "diagonal": Constraint(jnp.diag, 1, 1),
        "definite": Constraint(lambda x: jnp.linalg.eigvalsh(x)[0], lower=0),
    }
    return Constrained(lambda x: jnp.sum((x - given) ** 2) / 2, np.eye(size), constraints, primal)


@_constrained
def least_fuel(scale: float = 1) -> Constrained:
    """Brings a craft in orbit to rest at its target, under limits on its thrust and its speed."""
    steps = round(200 * scale)
    dt, rates = 6 / steps, np.eye(6, k=3)
    rates[[3, 3, 4, 5], [0, 4, 3, 2]] = 3, 2, -2, -1
    a = np.eye(6) + dt * rates + (dt * rates) @ (dt * rates) / 2
    b, start = dt * a[:, 3:], np.array([0.3, -2, 0.8, 0, 0.2, 0.1])

    def states(thrusts: jax.Array) -> jax.Array:
        def step(s: Any, u: Any) -> tuple[Any, Any]:
            s = a @ s + b @ u
            return s, s

        return lax.scan(step, start, thrusts)[1]

    def primal() -> Primal:
        u, s = cp.Variable((steps, 3), bounds=[-1, 1]), cp.Variable((steps + 1, 6))
        rules = {"arrival": s[-1] == 0, "fast": s[1:, 3:] <= 0.7, "back": s[1:, 3:] >= -0.7}
        motion = s[0] == start, s[1:] == s[:-1] @ a.T + u @ b.T
        return _primal(dt * cp.sum(cp.abs(u)), rules, *motion, arrival=1)

    constraints = {
        "arrival": Constraint(lambda u: states(u)[-1], 0, 0),
        "speed": Constraint(lambda u: states(u)[:, 3:], -0.7, 0.7),
    }
    return Constrained(
        lambda u: dt * jnp.abs(u).sum(), np.zeros((steps, 3)), constraints, primal, bounds=(-1, 1)
    )
