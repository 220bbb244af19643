"""Batches of small problems, with and without a gradient, beside qpax, Moreau and cvxpylayers."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import moreau
import numpy as np
import qpax
from cvxpylayers.jax import CvxpyLayer
from scipy import sparse

from benchmarks._measure import chosen, fastest, mean, row, table
from benchmarks.batch_models import BATCHES, QP, Family

# A peer's value must be this near ours, and its rows met as nearly.
_ACCURACY = 1e-7
# qpax floors its slacks at 1.5e-8, so at that tolerance it takes all of its 30 steps. It is timed
# at the loosest of these that is accurate.
_QPAX_TOLERANCES = 1e-6, 1e-7, 1e-8
# cvxpylayers solves one problem at a time, so this many show its speed.
_SAMPLE = 8


class Call(NamedTuple):
    """A whole batch, ready to run."""

    run: Callable[[], Any]
    problems: int


def _mapped(batch: Family, function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, (0, *[None if batch.shared else 0] * len(batch.matrices)))


def _compiled(batch: Family, x: Callable[..., Any], gradient: bool) -> Call:
    """Of each problem's x, or of the gradient of Σx² in the vectors."""
    xs, data = _mapped(batch, x), jax.device_put((batch.vectors, *batch.matrices))
    function = jax.jit(jax.grad(lambda *data: jnp.sum(xs(*data) ** 2)) if gradient else xs)
    return Call(functools.partial(function, *data), len(batch.vectors))


def _ours(batch: Family, gradient: bool) -> Call:
    def x(*data: Any) -> Any:
        result = batch.solve(*data)
        return jnp.where(result.success, result.x, jnp.nan)

    return _compiled(batch, x, gradient)


def _qpax(batch: Family, tol: float, gradient: bool) -> Call:
    def x(*data: Any) -> Any:
        qp = map(jnp.asarray, batch.as_qp(*data))
        return qpax.solve_qp_primal(*qp, solver_tol=tol)[: batch.size if gradient else None]

    return _compiled(batch, x, gradient)


def _moreau(batch: Family, qps: QP, way: str, gradient: bool) -> Call:
    """Shared matrices are set up once. Its gradient stops at those in q and the limits."""
    rows, limits = np.concatenate([qps.a, qps.g], 1), np.concatenate([qps.b, qps.h], 1)
    (count, m, n), matrices = rows.shape, (qps.p, rows)
    p, a = patterns = [sparse.csr_array(np.any(matrix != 0, 0)) for matrix in matrices]
    values = [m[:, *pattern.nonzero()] for m, pattern in zip(matrices, patterns, strict=True)]
    cones = moreau.Cones(num_zero_cones=qps.b.shape[1], num_nonneg_cones=qps.h.shape[1])
    settings = moreau.Settings(solver=way, device="cpu", batch_size=count, enable_grad=gradient)
    solver = moreau.CompiledSolver(n, m, p.indptr, p.indices, a.indptr, a.indices, cones, settings)
    solver.setup(*(v[0] if batch.shared else v for v in values))

    def run() -> Any:
        if not batch.shared:
            solver.setup(*values)
        x = solver.solve(qps.q, limits).x
        return solver.backward(2 * x * (np.arange(n) < batch.size))["dq"] if gradient else x

    return Call(run, count)


def _layer(qps: QP, gradient: bool) -> Call:
    """With its default solver, and the first problem's matrices as constants."""
    (p, q, a, b, g, h), count = (part[0] for part in qps), min(_SAMPLE, len(qps.q))
    x, linear = cp.Variable(q.size), cp.Parameter(q.size)
    values, vectors = np.linalg.eigh(p)
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12]
    square = cp.sum_squares(root.T @ x) / 2 if root.size else 0
    limits = [g @ x <= h, *([a @ x == b] if b.size else [])]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(square + linear @ x), limits), [linear], [x])

    def xs(qs: Any) -> Any:
        return layer(qs, solver_args={"eps": 1e-8})[0]

    function = jax.grad(lambda qs: jnp.sum(xs(qs) ** 2)) if gradient else xs
    return Call(functools.partial(function, jnp.asarray(qps.q[:count])), count)


def _times(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.einsum("kij,kj->ki", matrices, x)


def _values(qps: QP, x: np.ndarray) -> np.ndarray:
    return np.sum((_times(qps.p, x) / 2 + qps.q) * x, axis=1)


def _is_accurate(qps: QP, minima: np.ndarray, call: Call) -> bool:
    x = np.asarray(call.run())
    values = _values(qps, x)
    misses = _times(qps.g, x) - qps.h, abs(_times(qps.a, x) - qps.b)
    errors = abs(values - minima) / (1 + abs(minima))
    return all(np.all(a <= _ACCURACY) for a in (errors, *misses))


def _microseconds(calls: list[Call]) -> list[float]:
    """For each problem. Taking turns keeps a slow spell of the machine from falling on one."""
    turns = [[fastest(call.run, budget=0.2)[1] / call.problems for call in calls] for _ in range(4)]
    return (1e6 * np.min(turns, axis=0)).tolist()


def _compare(name: str) -> list[list[float]]:
    """Prints two rows, and gives the peers' times over ours in each."""
    batch = BATCHES[name]()
    qps = QP(*map(np.array, _mapped(batch, batch.as_qp)(batch.vectors, *batch.matrices)))
    ours = _ours(batch, False)
    x = np.asarray(ours.run())
    # Any further variables are the magnitudes |Gx − h| of their first rows.
    extra = qps.q.shape[1] - batch.size
    x = np.c_[x, abs(_times(qps.g[:, :extra, : batch.size], x) - qps.h[:, :extra])]
    minima = _values(qps, x)
    accurate = functools.partial(_is_accurate, qps, minima)
    tol = next((t for t in _QPAX_TOLERANCES if accurate(_qpax(batch, t, False))), None)
    ways = [way for way in ("ipm", "active_set") if accurate(_moreau(batch, qps, way, False))]

    ratios = []
    for gradient in (False, True):
        own = _ours(batch, True) if gradient else ours
        failed = int(np.isnan(own.run()).any(axis=1).sum())
        calls = [own, _qpax(batch, tol or _QPAX_TOLERANCES[-1], gradient)]
        calls += [_moreau(batch, qps, way, gradient) for way in ways or ["ipm"]]
        seconds, by_qpax, *by_moreau = _microseconds(calls)
        layer = _layer(qps, gradient)
        by_layer = 1e6 * fastest(layer.run, budget=math.inf, most=2)[1] / layer.problems
        ratios.append([peer / seconds for peer in (by_qpax, min(by_moreau), by_layer)])
        rough = ", ".join(peer for peer, ok in (("qpax", tol), ("Moreau", ways)) if not ok)
        row(name, "yes" if gradient else "no", failed, seconds, *ratios[-1], rough)
    jax.clear_caches()
    return ratios


def main() -> None:
    names = chosen("batches", __doc__, BATCHES)
    warnings.simplefilter("ignore")
    peers = "qpax", "Moreau", "cvxpylayers"
    columns = "gradient", "failed or NaN", "µs each", *peers, "less accurate"
    table("Times as fast as each peer", "batch", *columns)
    ratios = np.concatenate(list(map(_compare, names)))
    for peer, column in zip(peers, ratios.T, strict=True):
        print(f"{mean(column):.2f} times as fast as {peer} in the geometric mean.")


if __name__ == "__main__":
    main()
