"""What `benchmarks.accelerator` solves. Each model is built around its minimiser, so that the
answer is known at any size without another solver.
"""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxns


class Row(NamedTuple):
    """`solve(*data)` gives a result, and a gradient or None. `value(x, *data)` is f there."""

    solve: Callable[..., tuple[jaxns.Result, Any]]
    value: Callable[..., Any]
    data: tuple[np.ndarray, ...]
    minimum: Any
    is_batch: bool = False  # It is then called under `jit`.
    gradient: np.ndarray | None = None
    qpax: Callable[..., tuple[Any, Any]] | None = None  # Gives x, and the gradient.


def _lone(f: Any, x0: Any, args: tuple[Any, ...], minimum: Any, **options: Any) -> Row:
    def solve(x0: Any, *args: Any) -> tuple[jaxns.Result, None]:
        return jaxns.solve(f, x0, args=args, jit=True, **{"algo": "scg_mbfgs", **options}), None

    return Row(solve, lambda x, _, *args: f(x, *args), (np.asarray(x0), *args), minimum)


def _problem(name: str, n: int, small: bool, **options: Any) -> Row:
    problem = jaxns.problems.get(name, n // 50 if small else n)
    return _lone(problem.f, problem.x0, (), problem.f_star, **options)


def fits(small: bool) -> Row:
    """ℓ1 fits of 120 × 8. Each passes through 8 rows, and its columns are normal to the slopes."""
    rng, count, m, n = np.random.default_rng(0), 32 if small else 4096, 120, 8
    residuals = rng.standard_t(2, (count, m)) * (np.arange(m) >= n)
    slopes = np.where(residuals == 0, rng.uniform(-0.9, 0.9, (count, m)), np.sign(residuals))
    unit = (slopes / np.linalg.norm(slopes, axis=1, keepdims=True))[..., None]
    a = rng.normal(size=(count, m, n))
    a -= unit * (unit.mT @ a)
    b = (a @ rng.normal(size=(count, n, 1)))[..., 0] - residuals

    def f(x: Any, a: Any, b: Any) -> Any:
        return jnp.abs(a @ x - b).sum()

    solve = jax.vmap(lambda a, b: (jaxns.solve(f, jnp.zeros(n), args=(a, b)), None))
    return Row(solve, jax.vmap(f), (a, b), np.abs(residuals).sum(1), is_batch=True)


def qps(small: bool) -> Row:
    """QPs of 10 × 20 with 5 active rows, and the gradient of Σx in their linear terms."""
    rng, count, n, m, k = np.random.default_rng(0), 32 if small else 4096, 10, 20, 5
    root, g, x = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=(count, n))
    p, sizes = root @ root.T / n + 0.1 * np.eye(n), rng.uniform(0.1, 1, (count, m))
    active = rng.permuted(np.tile(np.arange(m) < k, (count, 1)), axis=1)
    q, h = -x @ p - (sizes * active) @ g, x @ g.T + sizes * ~active
    tight = g[np.nonzero(active)[1].reshape(count, k)]
    kkt = np.block([[np.tile(p, (count, 1, 1)), tight.mT], [tight, np.zeros((count, k, k))]])
    gradient = -np.linalg.solve(kkt, np.r_[np.ones(n), np.zeros(k)])[:, :n]

    def f(x: Any, q: Any, h: Any, p: Any, g: Any) -> Any:
        return x @ p @ x / 2 + q @ x

    def ours(q: Any, h: Any, p: Any, g: Any) -> tuple[Any, jaxns.Result]:
        rows = jaxns.Constraint(lambda x: g @ x, upper=h)
        result = jaxns.solve(f, jnp.zeros(n), args=(q, h, p, g), constraints=rows)
        return result.x.sum(), result

    @jax.default_matmul_precision("highest")
    def theirs(q: Any, h: Any, p: Any, g: Any) -> tuple[Any, Any]:
        import qpax

        tol = 1e-6 if q.dtype == np.float64 else 1e-3  # At less, it takes all of its steps.
        x = qpax.solve_qp_primal(p, q, jnp.zeros((0, n)), jnp.zeros(0), g, h, solver_tol=tol)
        return x.sum(), x

    def with_gradient(total: Any) -> Callable[..., Any]:
        return jax.vmap(
            lambda *data: jax.grad(total, has_aux=True)(*data)[::-1], (0, 0, None, None)
        )

    minimum = np.sum((x @ p / 2 + q) * x, axis=1)
    peer = with_gradient(theirs) if importlib.util.find_spec("qpax") else None
    value = jax.vmap(f, (0, 0, 0, None, None))
    return Row(with_gradient(ours), value, (q, h, p, g), minimum, True, gradient, peer)


def lasso(small: bool) -> Row:
    """Dense, of 8,000 × 2,000. Each column is moved along the residual to give it its slope."""
    rng, (m, n) = np.random.default_rng(0), (800, 200) if small else (8000, 2000)
    x, residual = rng.normal(size=n) * (rng.random(n) < 0.1), rng.normal(size=m)
    slopes = np.where(x == 0, rng.uniform(-0.9, 0.9, n), np.sign(x))
    a = rng.normal(size=(m, n)) / m**0.5
    a += np.outer(residual, slopes - residual @ a) / (residual @ residual)

    def f(x: Any, a: Any, b: Any) -> Any:
        return jnp.sum((a @ x - b) ** 2) / 2 + jnp.abs(x).sum()

    minimum = residual @ residual / 2 + np.abs(x).sum()
    return _lone(f, np.zeros(n), (a, a @ x + residual), minimum)


def image(small: bool) -> Row:
    """Total variation on 256 × 256 pixels. The noise is the divergence of the answer's slopes."""
    rng, side = np.random.default_rng(0), 48 if small else 256
    noisy = x = np.kron(rng.random((side // 8,) * 2), np.ones((8, 8)))
    for axis in 0, 1:
        steps = np.diff(x, axis=axis)
        slopes = np.where(steps == 0, rng.uniform(-1, 1, steps.shape), np.sign(steps))
        noisy = noisy - 0.2 * np.diff(slopes, axis=axis, prepend=0, append=0)

    def f(x: Any, y: Any, xp: Any = jnp) -> Any:
        variation = sum(xp.abs(xp.diff(x, axis=axis)).sum() for axis in (0, 1))
        return xp.sum((x - y) ** 2) / 2 + 0.2 * variation

    return _lone(f, noisy, (noisy,), f(x, noisy, np))


def _test_problem(name: str) -> tuple[str, Callable[[bool], Row]]:
    return name, functools.partial(_problem, name, 100_000)


def _method(algo: str, **options: Any) -> tuple[str, Callable[[bool], Row]]:
    return algo, functools.partial(_problem, "chained_cb3_1", 5000, algo=algo, **options)


# The most telling come first. With λ = 1 a method runs as its paper has it.
ROWS: dict[str, Callable[[bool], Row]] = dict(
    [
        _test_problem("chained_lq"),
        ("fits", fits),
        ("qps", qps),
        ("lasso", lasso),
        ("image", image),
        _test_problem("maxq"),
        _test_problem("chained_crescent_2"),
        _method("scg_mbfgs", lam=1.0),
        _method("mfr", lam=1.0),
        _method("nonmonotone_tr", lam=1.0),
        _method("lipschitz_tr"),
    ]
)
