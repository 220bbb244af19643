"""Pictures of solves. Each function draws on `ax`, or on new axes, and returns them.

They need matplotlib, which the `plot` extra installs.

>>> result = jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], history=True)
>>> jaxns.plot.convergence(result).get_xlabel()
'step'
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxns import entry
from jaxns.entry import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "envelope", "path", "profile"]

Results = Result | Sequence[Result] | Mapping[str, Result]
_DASHES = ("-", "--", "-.", ":")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxns.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(6, 4), layout="constrained")[1]


def _histories(results: Results) -> list[tuple[str | None, Any]]:
    """Each history with its label, cut to the steps taken. A batch counts as its members."""
    if isinstance(results, Result):
        results = [results]
    labelled = results.items() if isinstance(results, Mapping) else [(None, r) for r in results]
    histories = []
    for label, result in labelled:
        if result.history is None:
            raise ValueError("The result has no history. Solve with `history=True`.")
        for index in np.ndindex(np.shape(result.nit)):
            steps = (*index, slice(int(result.nit[index]) + 1))
            history = jax.tree.map(lambda a, steps=steps: np.asarray(a)[steps], result.history)
            histories.append((None if any(index) else label, history))
    return histories


def _precise(f: Callable[..., Any], args: tuple[Any, ...]) -> Callable[[Any], Any]:
    """As a solve evaluates it, and not in TF32."""
    return jax.default_matmul_precision("highest")(lambda x: f(x, *args))


def convergence(
    results: Results, f_star: float | None = None, *, against: str = "step", ax: Axes | None = None
) -> Axes:
    """The error f − f*, or without `f_star` the certified bound, against `"step"` or `"nfev"`.

    `results` is one result, a list of them or a dict of them by label, solved with `history`.

    >>> result = jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], history=True)
    >>> jaxns.plot.convergence({"default": result}, f_star=0.0, against="nfev").get_yscale()
    'log'
    """
    if against not in ("step", "nfev"):
        raise ValueError(f'`against` must be "step" or "nfev"; got {against!r}.')
    histories, ax = _histories(results), _axes(ax)
    for i, (label, history) in enumerate(histories):
        values = history.bound if f_star is None else history.fun - f_star
        floor = np.finfo(values.dtype).eps * (1 + abs(f_star or 0))
        steps = history.nfev if against == "nfev" else np.arange(len(values))
        marker = "." if len(values) < 40 else None
        ax.semilogy(steps, np.maximum(values, floor), _DASHES[i % 4], marker=marker, label=label)
    ax.set_xlabel("step" if against == "step" else "passes through f")
    ax.set_ylabel("certified bound" if f_star is None else "f − f*")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def path(
    f: Callable[..., Any],
    results: Results,
    *,
    args: tuple[Any, ...] = (),
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The iterates over the contours of a function of two variables. Solve with `history="x"`.

    A star marks the best point. `limits` is `((left, right), (bottom, top))`.

    >>> f = lambda x: jnp.abs(x - 2).sum()
    >>> len(jaxns.plot.path(f, jaxns.solve(f, [0.0, 5.0], history="x")).lines)
    2
    """
    paths = [(label, history.x) for label, history in _histories(results)]
    if not all(isinstance(xs, np.ndarray) and xs.shape[1:] == (2,) for _, xs in paths):
        raise ValueError('`path` needs an `x0` that is an array of two numbers, and `history="x"`.')
    ends = np.vstack(
        [
            np.reshape(r.x, (-1, 2))
            for r in jax.tree.leaves(results, is_leaf=lambda r: isinstance(r, Result))
        ]
    )
    points = np.vstack([ends, *(xs for _, xs in paths)])
    margin = 0.2 * np.ptp(points, axis=0).max() or 1.0
    spans = limits or tuple(zip(points.min(0) - margin, points.max(0) + margin, strict=True))
    grid = np.stack(np.meshgrid(*(np.linspace(low, high, 240) for low, high in spans)), axis=-1)
    values = np.asarray(jax.vmap(jax.vmap(_precise(f, args)))(grid))
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0.05, 0.99, 18) ** 2))
    ax = _axes(ax)
    ax.contour(
        grid[..., 0], grid[..., 1], values, levels, colors="0.7", linewidths=0.7, linestyles="-"
    )
    for label, xs in paths:
        ax.plot(*xs.T, marker="o", markersize=3, linewidth=1.2, label=label)
    ax.plot(*ends.T, "k*", markersize=11)
    ax.set(xlabel="x[0]", ylabel="x[1]", xlim=spans[0], ylim=spans[1])
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def envelope(
    f: Callable[..., Any],
    limits: tuple[float, float] = (-2.0, 2.0),
    lam: float | Sequence[float] = 1.0,
    *,
    args: tuple[Any, ...] = (),
    ax: Axes | None = None,
) -> Axes:
    """A function of one number between `limits`, beside its envelope for each `lam`.

    >>> len(jaxns.plot.envelope(jnp.abs, (-3, 3), lam=[0.5, 2.0]).lines)
    3
    """
    xs, ax = np.linspace(*limits, 301), _axes(ax)
    ax.plot(xs, jax.vmap(_precise(f, args))(xs), "k", label="f")
    smooth = jax.jit(jax.vmap(lambda x, lam: entry.envelope(f, lam)(x, *args), (0, None)))
    for value in np.atleast_1d(lam).astype(float):
        ax.plot(xs, smooth(xs, value), label=f"envelope, λ = {value:g}")
    ax.set_xlabel("x")
    ax.legend()
    return ax


def profile(costs: Mapping[str, Sequence[float]], *, ax: Axes | None = None) -> Axes:
    """Dolan-Moré profiles: the share of problems that each solver does within a factor of the best.

    `costs` holds one positive cost for each problem by solver, with NaN or infinity for a failure.

    >>> ax = jaxns.plot.profile({"first": [1.0, 4.0], "second": [2.0, np.inf]})
    >>> [float(line.get_ydata()[-1]) for line in ax.lines]
    [1.0, 0.5]
    """
    if len({len(row) for row in costs.values()}) != 1:
        raise ValueError("`costs` must hold the same number of problems for every solver.")
    table = np.array(list(costs.values()), float)
    table[np.isnan(table)] = np.inf
    if not table.size or np.any(table <= 0):
        raise ValueError("`costs` must be positive. Mark a failure with NaN or infinity.")
    ratios = np.divide(table, table.min(0), out=np.full_like(table, np.inf), where=table < np.inf)
    factors = np.unique(np.append(ratios[ratios < np.inf], 1))
    factors = np.append(factors, max(1.2 * factors[-1], 2))
    ax = _axes(ax)
    for i, (label, row) in enumerate(zip(costs, ratios, strict=True)):
        ax.step(
            factors,
            np.mean(row[:, None] <= factors, axis=0),
            _DASHES[i % 4],
            where="post",
            label=label,
        )
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(
        xlabel="factor of the best cost",
        ylabel="share of problems",
        xlim=(1, factors[-1]),
        ylim=(0, 1.02),
    )
    ax.legend(loc="lower right")
    return ax
