"""Keeps the best point, and says when its certificate is good enough."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import norm, select, where
from jaxns._tolerances import (
    EXCUSED_DIGITS,
    EXCUSED_ERRORS,
    FAR,
    LARGEST_F,
    LARGEST_X,
    SIGNIFICANT_ERRORS,
    TARGET,
)
from jaxns.inner.base import Box, Point, last_digit_changed, measure_rounding
from jaxns.inner.solver import Inner

# A gap that is negative by this share of the target is still taken for that of a convex f.
_CONVEX_ENOUGH = 1 / 8


class Incumbent(NamedTuple):
    """The best point, and what `Criterion.assess` made of it."""

    best: Point
    latest: Array  # The bound of the latest point, which the rounding of f does not blur.
    measured_error: Array  # How much f changes with the last digit of x.
    vanished: Array  # f has fallen so far that nothing is left of it but such changes.
    bound: Array
    rounding_error: Array  # Of f.
    tolerance: Array  # The bound that success needs.
    target: Array  # The bound to work for. It does not change when f is scaled down or shifted.

    @property
    def within_tolerance(self) -> Array:
        return self.bound + self.rounding_error <= self.tolerance

    @property
    def met(self) -> Array:
        return self.within_tolerance & (self.latest <= self.target)

    @property
    def resolution(self) -> Array:
        """The least difference in f that is not rounding."""
        return SIGNIFICANT_ERRORS * self.rounding_error

    @property
    def certified(self) -> Point:
        """The best point, with the rounding error of f in its gap."""
        return self.best._replace(gap=self.best.gap + self.rounding_error)

    def without_certificate(self, condition: Array) -> Incumbent:
        gap, latest, bound = (
            where(condition, jnp.inf, a) for a in (self.best.gap, self.latest, self.bound)
        )
        return self._replace(best=self.best._replace(gap=gap), latest=latest, bound=bound)


class Criterion(NamedTuple):
    """The accuracy asked for. It is `lenient` if a bound at the rounding error of f will do."""

    tol: Array
    lenient: bool
    eps: float
    first: Point  # Of this run.
    initial: Array  # f at the start of the whole solve.
    slope: Array  # The size of the gradient near the first point.

    def _fall(self, fun: Array) -> Array:
        """From an infeasible start, f may have to rise."""
        return jnp.abs(self.initial - fun)

    def _scale(self, best: Point) -> Array:
        """How much f would change over the size of x, at its first slope."""
        return norm(self.first.subgradient) * (1 + norm(best.x))

    def rounding_from_x(self, best: Point, measured_error: Array) -> Array:
        """The part of the rounding error that a constant added to f would not change."""
        return jnp.maximum(measured_error - 2 * self.eps * jnp.abs(best.fun), 0)

    def _tolerance(self, fun: Array, rounding_error: Array, vanished: Array) -> Array:
        size, rounding = 1 + jnp.abs(fun), EXCUSED_ERRORS * rounding_error
        if not self.lenient:
            return self.tol * size
        excused = where(vanished, rounding, jnp.minimum(rounding, self.tol**EXCUSED_DIGITS * size))
        return jnp.maximum(self.tol * size, excused)

    def assess(
        self, best: Point, bound: Array, latest: Array, measured_error: Array, vanished: Array
    ) -> Incumbent:
        rounding_error = measured_error + self.eps * jnp.abs(best.fun)
        tolerance = self._tolerance(best.fun, rounding_error, vanished)
        attainable = SIGNIFICANT_ERRORS * jnp.maximum(
            self.rounding_from_x(best, measured_error), 2 * self.eps * self._scale(best)
        )
        relative = jnp.maximum(self.tol * self._fall(best.fun), attainable)
        return Incumbent(
            best=best,
            latest=latest,
            measured_error=measured_error,
            vanished=vanished,
            bound=bound,
            rounding_error=rounding_error,
            tolerance=tolerance,
            target=jnp.minimum(TARGET * tolerance, relative),
        )

    def first_incumbent(self) -> Incumbent:
        first = self.first
        return self.assess(
            first, first.gap, first.gap, jnp.zeros_like(first.fun), jnp.asarray(False)
        )

    def settled(self, incumbent: Incumbent) -> Array:
        """Whether a solve that can get no further has succeeded all the same."""
        best = incumbent.best
        scale = jnp.abs(best.fun) + self._fall(best.fun) + self._scale(best)
        enough = self.tol * scale + EXCUSED_ERRORS * incumbent.rounding_error
        return incumbent.within_tolerance & (incumbent.bound <= enough)

    def unbounded(self, incumbent: Incumbent) -> Array:
        return is_unbounded(incumbent.best, self.first.x)

    def observe(self, box: Box, old: Incumbent, point: Point, heeded: Any = True) -> Incumbent:
        """Keeps the lower point, with the better of its own certificate and the new one."""
        best, gap = old.best, point.gap_at(old.best)
        carried = best._replace(gap=jnp.maximum(gap, 0), subgradient=point.subgradient)
        # A negative gap shows that f is not convex between the two, so that nothing carries over.
        valid = gap >= -old.resolution - _CONVEX_ENOUGH * old.target
        point, carried = box.absorb(point), box.absorb(carried)
        own, other = point.bound, carried.bound
        lower = (point.fun < best.fun) | ((point.fun == best.fun) & (own <= old.bound))
        kept = select(heeded & valid & (other < old.bound), (carried, other), (best, old.bound))
        best, bound = select(heeded & lower, (point, own), kept)
        latest = where(heeded, own, old.latest)
        return self.assess(best, bound, latest, old.measured_error, old.vanished)

    def with_rounding(self, inner: Inner, old: Incumbent) -> Incumbent:
        """Measured afresh. A change too large for rounding is a jump, which excuses nothing."""
        best = old.best
        change = measure_rounding(inner.model, inner.box, best.x, best.fun)
        scale = jnp.abs(best.fun) + jnp.abs(self.initial) + self._scale(best)
        change = where(change <= self.eps**0.5 * scale, change, 0)
        rounding, excused = EXCUSED_ERRORS * change, self.tol**EXCUSED_DIGITS
        small = (jnp.abs(best.fun) <= rounding) & (rounding <= self.tol * self._fall(best.fun))
        vanished = _all_rounding(inner, best.x, small & (rounding > excused), excused)
        return self.assess(best, old.bound, old.latest, change, vanished)


def _all_rounding(inner: Inner, x: Array, seems_so: Array, excused: Array) -> Array:
    """Whether f is still mere rounding without any one site, whose own might hide the rest."""
    model = inner.model
    if not model.form.sites:
        return seems_so

    def check(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points = jnp.concatenate([x[None], last_digit_changed(model, inner.box, x, 2)])
        values = lax.map(lambda x: model.value_without(x, carry[0]), points)
        return carry[0] + 1, values[0] <= excused + EXCUSED_ERRORS * jnp.ptp(values)

    count = len(model.form.sites)
    return lax.while_loop(lambda c: c[1] & (c[0] < count), check, (jnp.int32(0), seems_so))[1]


def is_unbounded(point: Point, x0: Array) -> Array:
    """Whether descent has carried x, or f, so far that the start is lost in rounding."""
    largest = float(jnp.finfo(point.x.dtype).max)
    far = norm(point.x) / min(FAR, largest**LARGEST_X) > 1 + norm(x0)
    return far | (point.fun < -(largest**LARGEST_F))
