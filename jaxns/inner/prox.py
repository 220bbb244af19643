"""The certified prox: passes of an inner solver, until the gap is small or stops falling."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select
from jaxns.inner.base import Inner, Point, Request, jitter, residual
from jaxns.kinks import Model

# A prox on its own starts cold, so it gets this many times the passes of one inside a solve.
_COLD_START = 5


class Effort(NamedTuple):
    """The work spent on one prox."""

    passes: Array
    idle: Array  # Passes since the last gain.
    least_gap: Array


def no_effort(like: Array) -> Effort:
    return Effort(jnp.int32(0), jnp.int32(0), jnp.full((), jnp.inf, like.dtype))


def prox_gap(inner: Inner, point: Point, request: Request) -> Array:
    """A bound on F^α − F, which is ε + (λ/2)‖v + (z − x)/λ‖² when there are no bounds."""
    gap = point.gap + residual(point, request, inner.box)[1]
    return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def work(inner: Inner, state: Any, effort: Effort, request: Request) -> tuple[Any, Effort]:
    state = inner.advance(state, request)
    gap = prox_gap(inner, state.point, request)
    gained = gap < 0.8 * effort.least_gap
    idle = jnp.where(gained | state.gaining, 0, effort.idle + 1)
    return state, Effort(effort.passes + 1, idle, jnp.where(gained, gap, effort.least_gap))


def exhausted(inner: Inner, state: Any, effort: Effort, allowance: int = 1) -> Array:
    pace = inner.pace(state)
    return (effort.passes >= allowance * pace.limit) | (effort.idle >= pace.patience)


def first_point(model: Model, x0: Array) -> Point:
    """x0 as a point that is not yet certified."""
    fun, slope = model.value_and_subgradient(x0)
    return Point(x0, fun, jnp.full_like(fun, jnp.inf), slope)


def begin(inner: Inner, first: Point) -> Any:
    """On the edge of a `where`, the gradient of the branch taken need not be a subgradient."""
    form = inner.model.form
    start = inner.box.perturb(first.x, form.eps**0.5) if form.suspect else first.x
    v = jnp.where(jnp.isfinite(first.subgradient), first.subgradient, 0)
    return inner.init(first._replace(x=start, subgradient=v))


class Prox(NamedTuple):
    state: Any  # The inner solver's, at the point with the least gap.
    gap: Array


class _Loop(NamedTuple):
    state: Any
    effort: Effort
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
        request = Request(x, lam, wanted(old.state.point) / 2, noise=eps**0.75 * jnp.abs(first.fun))
        state, effort = work(inner, old.state, old.effort, request)
        new = Prox(state, prox_gap(inner, state.point, request))
        best = select(new.gap <= old.best.gap, new, old.best)
        ending = (best.gap <= wanted(state.point)) | exhausted(inner, state, effort, _COLD_START)
        turned, again = inner.recheck(state, request.least + eps * jnp.abs(state.point.fun))
        restart = _Loop(turned, no_effort(x)._replace(passes=effort.passes), Prox(state, first.gap))
        return select(ending & again, restart, _Loop(state, effort, best))

    def running(loop: _Loop) -> Array:
        done = loop.best.gap <= wanted(loop.state.point)
        return (
            jnp.isfinite(first.fun)
            & ~done
            & ~exhausted(inner, loop.state, loop.effort, _COLD_START)
        )

    best = lax.while_loop(running, step, _Loop(state, no_effort(x), Prox(state, first.gap))).best
    point = best.state.point
    away = point.x - x
    rounding = 2 * eps * (jnp.abs(point.fun) + jnp.vdot(away, away) / lam)
    if inner.model.form.source != inner.model.form.main:
        rounding += jnp.abs(inner.model.source_value(point.x) - point.fun)
    return best._replace(
        gap=best.gap + rounding + jitter(inner.model, inner.box, point.x, point.fun)
    )
