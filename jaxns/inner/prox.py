"""The certified prox: passes of an inner solver, until the gap is small or stops falling."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import scalar, select, where
from jaxns._tolerances import CANCELLATION
from jaxns.inner.base import Point, ProxProblem, last_digit_changed, measure_rounding, prox_gap
from jaxns.inner.phases import State
from jaxns.inner.solver import Inner
from jaxns.kinks import Model

# A prox on its own starts cold, so it gets this many times the passes of one inside a solve.
_COLD_START = 5


def first_point(model: Model, x0: Array) -> Point:
    """x0 as a point that is not yet certified."""
    fun, slope = model.value_and_subgradient(x0)
    return Point(x0, fun, scalar(jnp.inf, fun), slope)


def begin(inner: Inner, first: Point) -> State:
    """On the edge of a `where`, the gradient of the branch taken need not be a subgradient."""
    form = inner.model.form
    start = inner.box.perturb(first.x, form.eps**0.5) if form.has_unmodelled_kink else first.x
    return inner.init(first._replace(x=start))


class Prox(NamedTuple):
    state: State  # The inner solver's, at the point with the least gap.
    gap: Array


class _Loop(NamedTuple):
    state: State
    best: Prox


def solve_prox(inner: Inner, x: Array, lam: Array, tol: Array | None) -> Prox:
    """The prox of x to within `tol`, or as far as rounding allows."""
    eps = inner.model.form.eps
    first = first_point(inner.model, x)
    v = where(jnp.isfinite(first.subgradient), first.subgradient, 0)
    state = begin(inner, first._replace(subgradient=v))

    def wanted(point: Point) -> Array:
        away = point.x - x
        return (
            eps**2 * (jnp.abs(point.fun) + jnp.vdot(away, away) / lam) if tol is None else tol / 2
        )

    def step(old: _Loop) -> _Loop:
        prox = ProxProblem(
            x,
            lam,
            wanted(old.state.point) / 2,
            rounding_error=eps**CANCELLATION * jnp.abs(first.fun),
        )
        state = inner.advance(old.state, prox)
        new = Prox(state, prox_gap(state.point, prox, inner.box))
        best = select(new.gap <= old.best.gap, new, old.best)
        turned, again = inner.doubt(state, prox.least + eps * jnp.abs(state.point.fun))
        restart = _Loop(turned._replace(progress=state.progress.afresh()), Prox(state, first.gap))
        return select(is_over(_Loop(state, best)) & again, restart, _Loop(state, best))

    def is_over(loop: _Loop) -> Array:
        done = loop.best.gap <= wanted(loop.state.point)
        return done | inner.is_exhausted(loop.state, _COLD_START)

    def running(loop: _Loop) -> Array:
        return jnp.isfinite(first.fun) & ~is_over(loop)

    best = lax.while_loop(running, step, _Loop(state, Prox(state, first.gap))).best
    point = best.state.point
    away = point.x - x
    rounding = 2 * eps * (jnp.abs(point.fun) + jnp.vdot(away, away) / lam)
    if inner.model.form.source != inner.model.form.main:
        rounding += jnp.abs(inner.model.source_value(point.x) - point.fun)
    nearby = last_digit_changed(inner.model, inner.box, point.x)
    gap = best.gap + rounding + measure_rounding(inner.model, nearby, point.fun)
    return best._replace(gap=where(jnp.isnan(gap), jnp.inf, gap))
