"""The certified prox: passes of an inner solver, until the gap is small or stops falling."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select, where
from jaxns.inner.base import Inner, Point, ProxProblem, measure_rounding, residual
from jaxns.kinks import Model

# A prox on its own starts cold, so it gets this many times the passes of one inside a solve.
_COLD_START = 5
# A pass has made progress if the gap fell by this factor.
_FALL = 0.8
# On its own, a prox trusts differences in f beyond this power of the rounding unit, beside f.
TRUSTED = 0.75


class Progress(NamedTuple):
    """The work spent on one prox."""

    passes: Array
    idle: Array  # Passes since the last gain.
    least_gap: Array


def no_progress(like: Array) -> Progress:
    return Progress(jnp.int32(0), jnp.int32(0), jnp.full((), jnp.inf, like.dtype))


def prox_gap(inner: Inner, point: Point, prox: ProxProblem) -> Array:
    """A bound on F^α − F, which is ε + (λ/2)‖v + (z − x)/λ‖² when there are no bounds."""
    gap = point.gap + residual(point, prox, inner.box)[1]
    return where(jnp.isnan(gap), jnp.inf, gap)


def work(inner: Inner, state: Any, progress: Progress, prox: ProxProblem) -> tuple[Any, Progress]:
    state = inner.advance(state, prox)
    gap = prox_gap(inner, state.point, prox)
    gained = gap < _FALL * progress.least_gap
    idle = where(gained | state.progressing, 0, progress.idle + 1)
    return state, Progress(progress.passes + 1, idle, where(gained, gap, progress.least_gap))


def exhausted(inner: Inner, state: Any, progress: Progress, allowance: int = 1) -> Array:
    budget = inner.budget(state)
    return (progress.passes >= allowance * budget.limit) | (progress.idle >= budget.patience)


def first_point(model: Model, x0: Array) -> Point:
    """x0 as a point that is not yet certified."""
    fun, slope = model.value_and_subgradient(x0)
    return Point(x0, fun, jnp.full_like(fun, jnp.inf), slope)


def begin(inner: Inner, first: Point) -> Any:
    """On the edge of a `where`, the gradient of the branch taken need not be a subgradient."""
    form = inner.model.form
    start = inner.box.perturb(first.x, form.eps**0.5) if form.has_unmodelled_kink else first.x
    v = where(jnp.isfinite(first.subgradient), first.subgradient, 0)
    return inner.init(first._replace(x=start, subgradient=v))


class Prox(NamedTuple):
    state: Any  # The inner solver's, at the point with the least gap.
    gap: Array


class _Loop(NamedTuple):
    state: Any
    progress: Progress
    best: Prox


def solve_prox(inner: Inner, x: Array, lam: Array, tol: Array | None) -> Prox:
    """The prox of x to within `tol`, or as far as rounding allows."""
    eps = inner.model.form.eps
    first = first_point(inner.model, x)
    state = begin(inner, first)

    def wanted(point: Point) -> Array:
        away = point.x - x
        return (
            eps**2 * (jnp.abs(point.fun) + jnp.vdot(away, away) / lam) if tol is None else tol / 2
        )

    def step(old: _Loop) -> _Loop:
        prox = ProxProblem(
            x, lam, wanted(old.state.point) / 2, rounding_error=eps**TRUSTED * jnp.abs(first.fun)
        )
        state, progress = work(inner, old.state, old.progress, prox)
        new = Prox(state, prox_gap(inner, state.point, prox))
        best = select(new.gap <= old.best.gap, new, old.best)
        ending = (best.gap <= wanted(state.point)) | exhausted(inner, state, progress, _COLD_START)
        turned, again = inner.recheck(state, prox.least + eps * jnp.abs(state.point.fun))
        restart = _Loop(
            turned, no_progress(x)._replace(passes=progress.passes), Prox(state, first.gap)
        )
        return select(ending & again, restart, _Loop(state, progress, best))

    def running(loop: _Loop) -> Array:
        done = loop.best.gap <= wanted(loop.state.point)
        return (
            jnp.isfinite(first.fun)
            & ~done
            & ~exhausted(inner, loop.state, loop.progress, _COLD_START)
        )

    best = lax.while_loop(running, step, _Loop(state, no_progress(x), Prox(state, first.gap))).best
    point = best.state.point
    away = point.x - x
    rounding = 2 * eps * (jnp.abs(point.fun) + jnp.vdot(away, away) / lam)
    if inner.model.form.source != inner.model.form.main:
        rounding += jnp.abs(inner.model.source_value(point.x) - point.fun)
    gap = best.gap + rounding + measure_rounding(inner.model, inner.box, point.x, point.fun)
    return best._replace(gap=where(jnp.isnan(gap), jnp.inf, gap))
