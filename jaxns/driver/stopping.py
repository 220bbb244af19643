"""Keeps the best point, and says when its certificate is good enough."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import finite_sizes, hashed_uniform, norm, scalar, select, where
from jaxns._hardware import float_range
from jaxns._tolerances import (
    EXCUSED_DIGITS,
    EXCUSED_ERRORS,
    FAR,
    FORM_ULPS,
    LARGEST_F,
    LARGEST_X,
    SIGNIFICANT_ERRORS,
    TARGET,
)
from jaxns.inner.base import Box, Point, last_digit_changed, measure_rounding
from jaxns.kinks import Model

# A gap that is negative by this share of the target is still taken for that of a convex f.
_CONVEX_ENOUGH = 1 / 8


class Incumbent(NamedTuple):
    """The best point so far. `Criterion` works out the fields that have defaults."""

    best: Point
    radius: Array  # Its own.
    bound: Array
    latest: Array  # The bound of the latest point, which the rounding of f does not blur.
    measured_error: Array  # How much f changes with the last digit of x.
    vanished: Array  # f has fallen so far that nothing is left of it but such changes.
    fall: Any = None  # Of f, in the whole solve. From an infeasible start it may be a rise.
    span: Any = None  # How much f would change over the radius, at its first slope.
    rounding_error: Any = None  # Of f.
    rounding_from_x: Any = None  # The part of that which a constant added to f would not change.
    tolerance: Any = None  # The bound that success needs.
    target: Any = None  # The bound to work for. It does not change if f is scaled down or shifted.

    @property
    def within_tolerance(self) -> Array:
        return self.bound + self.rounding_error <= self.tolerance

    @property
    def on_target(self) -> Array:
        return self.latest <= self.target

    @property
    def resolution(self) -> Array:
        """The least difference in f that is not rounding."""
        return SIGNIFICANT_ERRORS * self.rounding_error

    @property
    def scale(self) -> Array:
        """The size of f that the tolerance is relative to, or less if f is scaled down."""
        return jnp.abs(self.best.fun) + jnp.minimum(self.fall + self.span, 1)

    @property
    def certified(self) -> Point:
        """The best point, with the rounding error of f in its gap."""
        return self.best._replace(gap=self.best.gap + self.rounding_error)

    def without_certificate(self, condition: Array) -> Incumbent:
        gap, latest, bound = (
            where(condition, jnp.inf, a) for a in (self.best.gap, self.latest, self.bound)
        )
        return self._replace(best=self.best._replace(gap=gap), latest=latest, bound=bound)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["tol", "first", "initial", "slope", "steepness", "horizon", "blur"],
    meta_fields=["lenient", "eps"],
)
@dataclasses.dataclass(frozen=True)
class Criterion:
    """The accuracy asked for. It is `lenient` if a bound at the rounding error of f will do."""

    tol: Array
    lenient: bool
    eps: float
    first: Point  # Of this run.
    initial: Array  # f at the start of the whole solve.
    slope: Array  # The size of the gradient near the first point...
    steepness: Array  # ...and at it.
    horizon: Array  # See `horizon`.
    blur: Array  # See `blur`.

    def _assessed(self, old: Incumbent) -> Incumbent:
        """With the rounding errors, tolerance and target that follow from its other fields."""
        size, measured = jnp.abs(old.best.fun), old.measured_error
        last_place, size = self.eps * size, 1 + size
        rounding_error, from_x = measured + last_place, jnp.maximum(measured - 2 * last_place, 0)
        tolerance = self.tol * size
        if self.lenient:
            most = where(old.vanished, jnp.inf, self.tol**EXCUSED_DIGITS * size)
            tolerance = jnp.maximum(tolerance, jnp.minimum(EXCUSED_ERRORS * rounding_error, most))
        span = self.steepness * old.radius
        attainable = jnp.maximum(from_x, 2 * self.eps * span)
        fall = jnp.abs(self.initial - old.best.fun)
        relative = jnp.maximum(self.tol * fall, SIGNIFICANT_ERRORS * attainable)
        return old._replace(
            fall=fall,
            span=span,
            rounding_error=rounding_error,
            rounding_from_x=from_x,
            tolerance=tolerance,
            target=jnp.minimum(TARGET * tolerance, relative),
        )

    def first_incumbent(self) -> Incumbent:
        first, zero, no = self.first, scalar(0, self.tol), jnp.asarray(False)
        return self._assessed(Incumbent(first, first.radius, first.gap, first.gap, zero, no))

    def incumbent_at(self, point: Point, like: Incumbent | None = None) -> Incumbent:
        """With the rounding that was measured for another, if any."""
        measured = (
            (like.measured_error, like.vanished) if like else (scalar(0, point.fun), np.False_)
        )
        return self._assessed(Incumbent(point, point.radius, point.bound, point.bound, *measured))

    def is_settled(self, incumbent: Incumbent) -> Array:
        """Whether a bound within the tolerance will do, for a solve that can get no further."""
        scale = jnp.abs(incumbent.best.fun) + incumbent.fall + incumbent.span
        return incumbent.bound <= self.tol * scale + EXCUSED_ERRORS * incumbent.rounding_error

    def unbounded(self, box: Box, incumbent: Incumbent) -> Array:
        return is_unbounded(incumbent.best, self.first.x, box, self.horizon)

    def observe(self, box: Box, old: Incumbent, point: Point, heeded: Any = True) -> Incumbent:
        """Keeps the lower point, with the better of its own certificate and the new one."""
        best, gap, radius = old.best, point.gap_at(old.best), point.radius
        carried = best._replace(gap=jnp.maximum(gap, 0), subgradient=point.subgradient)
        # A negative gap shows that f is not convex between the two, so that nothing carries over.
        valid = gap + old.resolution + _CONVEX_ENOUGH * old.target >= 0
        point, carried = box.absorb(point, radius), box.absorb(carried, old.radius)
        own, other = point.bound_within(radius), carried.bound_within(old.radius)
        lower = (point.fun < best.fun) | ((point.fun == best.fun) & (own <= old.bound))
        kept = select(heeded & valid & (other < old.bound), (carried, other), (best, old.bound))
        best, bound, radius = select(heeded & lower, (point, own, radius), (*kept, old.radius))
        latest = where(heeded, own, old.latest)
        return self._assessed(old._replace(best=best, bound=bound, radius=radius, latest=latest))

    def with_rounding(self, model: Model, box: Box, old: Incumbent) -> Incumbent:
        """Measured afresh. Where f may jump, a large change is a jump, and excuses nothing."""
        best, size = old.best, jnp.abs(old.best.fun)
        points = last_digit_changed(model, box, best.x)
        change = measure_rounding(model, points, best.fun)
        scale = size + jnp.abs(self.initial) + old.span
        if model.form.has_unmodelled_kink:
            change = where(change <= self.eps**0.5 * scale, change, 0)
        rounding, excused = EXCUSED_ERRORS * change, self.tol**EXCUSED_DIGITS
        small = (size <= rounding) & (rounding <= self.tol * old.fall)

        def has_vanished() -> Array:
            """A far start makes for a fall too, and for rounding that a nearer x would not have."""
            fall = jnp.abs(model.value(box.clip(0 * best.x)) - best.fun)
            return ~(rounding > self.tol * fall) & _all_rounding(model, points, excused)

        vanished = lax.cond(small & (rounding > excused), has_vanished, lambda: jnp.asarray(False))
        return self._assessed(old._replace(measured_error=change, vanished=vanished))


def _all_rounding(model: Model, points: Array, excused: Array) -> Array:
    """Whether f is still mere rounding without any one site, whose own might hide the rest."""
    if not model.form.sites:
        return jnp.asarray(True)

    def without(site: Array) -> Array:
        values = model.map(lambda x: model.value_without(x, site), points)
        least = jnp.min(values)
        return least <= excused + EXCUSED_ERRORS * (jnp.max(values) - least)

    return jnp.all(lax.map(without, np.arange(len(model.form.sites))))


def blur(model: Model, z: Array) -> Array:
    """How far rounding can make a singular form such as xᵀPx curve down, which is not followed."""
    if not model.form.bilinear:
        return scalar(0, z)
    probe = hashed_uniform(z.shape, 11, z.dtype, least=0.5)
    image = jax.jvp(model.gradient_through(model.form.bilinear), (z,), (probe,))[1]
    return FORM_ULPS * model.form.eps * norm(finite_sizes(image)) / norm(probe)


def horizon(x0: Array) -> Array:
    """The size of x at which this start is lost in rounding."""
    return min(FAR, float(float_range(x0.dtype).max) ** LARGEST_X) * (1 + norm(x0))


def is_unbounded(point: Point, x0: Array, box: Box, horizon: Array) -> Array:
    """Whether descent has carried x beyond the horizon, or f as far, with no bound in its way."""
    floats = float_range(x0.dtype)
    is_far = (point.radius > horizon) | (point.fun < -(float(floats.max) ** LARGEST_F))
    if box.lower is None:
        return is_far
    ray = point.x - x0
    blocked = jnp.isfinite(where(ray > 0, box.upper, box.lower))
    moves = jnp.abs(ray) > jnp.finfo(x0.dtype).eps * jnp.max(jnp.abs(ray))
    return is_far & ~jnp.any(blocked & moves)
