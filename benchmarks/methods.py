"""Why SCG-MBFGS loses and where it wins, and how MFR's defaults were chosen. All have λ = 1."""

from __future__ import annotations

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxns
from benchmarks._measure import mean, row, run_parts, table
from jaxns.methods import Mfr, ProximalPoint, ScgMbfgs


def sharp() -> None:
    """Near a sharp minimum the envelope is ‖x − x*‖²/2, on which the unit step is exact."""
    problem = jaxns.problems.get("chained_cb3_1", 1000)
    table("Chained CB3 I, n = 1000", "method", "steps", "step over −g", "error left by a step")
    methods = {"scg_mbfgs": ScgMbfgs(), "with σ = 0.4": ScgMbfgs(sigma=0.4)}
    for name, method in {**methods, "proximal_point": ProximalPoint()}.items():
        result = jaxns.solve(problem.f, problem.x0, method, lam=1.0, history="x", max_steps=99)
        assert result.success and result.history is not None
        errors = np.asarray(result.history.x)[: int(result.nit) + 1] - 1  # Each is g, as p = x*.
        old, new = errors[(len(errors) - 1) // 2 :][:2]
        length, left = (old - new) @ old / (old @ old), np.linalg.norm(new) / np.linalg.norm(old)
        row(name, int(result.nit), float(length), float(left))


def _elastic_net(x: jax.Array, a: jax.Array, b: jax.Array, ridge: float) -> jax.Array:
    return jnp.sum((a @ x - b) ** 2) / 2 + ridge * (x @ x) / 2 + 0.01 * jnp.abs(x).sum()


def _nets(method: Any, condition: float, count: int) -> list[jaxns.Result]:
    """On 50 variables, whose curvatures run from 1 down to about 1/condition."""
    results = []
    for rng in map(np.random.default_rng, range(count)):
        basis = np.linalg.qr(rng.normal(size=(50, 50)))[0]
        a = np.geomspace(1, condition**-0.5, 50)[:, None] * basis
        data = a, a @ (10 * rng.normal(size=50)), 0.1 / condition
        results.append(jaxns.solve(_elastic_net, np.zeros(50), method, args=data, lam=1.0))
    assert all(result.success for result in results)
    return results


def conditioning() -> None:
    table("Steps on five elastic nets", "condition", "scg_mbfgs", "proximal_point", "times fewer")
    for condition in (3.0, 30.0, 300.0):
        ours, plain = (
            mean(int(result.nit) for result in _nets(algo, condition, 5))
            for algo in ("scg_mbfgs", "proximal_point")
        )
        row(round(condition), round(ours), round(plain), plain / ours)


def mfr() -> None:
    costs = {}
    for setting in itertools.product((0.01, 0.1, 0.4), (0.001, 0.01, 0.1), (0.1, 0.3, 0.6)):
        costs[setting] = mean(int(result.nfev) for result in _nets(Mfr(*setting), 30.0, 12))
        jax.clear_caches()
    ranked, default = sorted(costs, key=costs.__getitem__), (Mfr.sigma1, Mfr.sigma2, Mfr.rho)
    table("MFR on twelve elastic nets", "of 27 settings", "σ₁", "σ₂", "ρ", "evaluations")
    for name, setting in (("best", ranked[0]), ("default", default), ("worst", ranked[-1])):
        row(name, *setting, round(costs[setting]))


if __name__ == "__main__":
    run_parts("methods", __doc__, sharp, conditioning, mfr)
