"""Keeps the best point, and decides when its certificate is good enough."""

from __future__ import annotations

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import norm, select
from jaxns.inner.base import Inner, Point, jitter

# A bound within this many rounding errors of f counts as rounding.
_ROUNDING_UNITS = 16
# Growth of x that counts as unbounded, where the dtype leaves room to square it.
_FAR = 1e20
RUNNING = -1


class Status(enum.IntEnum):
    """How a solve ended. `Result.status` holds one of these as an integer array.

    >>> bool(jaxns.solve(lambda x: jnp.abs(x) - 2 * x, 0.0).status == jaxns.Status.UNBOUNDED)
    True
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4


class Record(NamedTuple):
    best: Point
    latest: Array  # The bound of the latest point, which the rounding of f does not blur.
    jitter: Array


class Goal(NamedTuple):
    """The accuracy asked for. It is `lenient` if a bound at the rounding error of f will do."""

    tol: Array
    lenient: bool
    eps: float
    first: Point

    def noise(self, record: Record) -> Array:
        """The rounding error of f."""
        return record.jitter + self.eps * jnp.abs(record.best.fun)

    def promise(self, record: Record) -> Array:
        """The bound that success needs."""
        promise = self.tol * (1 + jnp.abs(record.best.fun))
        return (
            jnp.maximum(promise, _ROUNDING_UNITS * self.noise(record)) if self.lenient else promise
        )

    def reach(self, record: Record) -> Array:
        """How much f would change over the size of x, at its first slope."""
        return norm(self.first.subgradient) * (1 + norm(record.best.x))

    def aim(self, record: Record) -> Array:
        """The bound to work for. It does not change when f is scaled down or shifted."""
        fun = record.best.fun
        rounding = jnp.maximum(
            record.jitter - 2 * self.eps * jnp.abs(fun), 2 * self.eps * self.reach(record)
        )
        return jnp.minimum(
            self.promise(record) / 2, jnp.maximum(self.tol * (self.first.fun - fun), 4 * rounding)
        )

    def _kept(self, record: Record) -> Array:
        return record.best.bound + self.noise(record) <= self.promise(record)

    def met(self, record: Record) -> Array:
        return self._kept(record) & (record.latest <= self.aim(record))

    def settled(self, record: Record) -> Array:
        """Whether a solve that can get no further has succeeded all the same."""
        fun = record.best.fun
        scale = jnp.abs(fun) + self.first.fun - fun + self.reach(record)
        on_scale = record.best.bound <= self.tol * scale + _ROUNDING_UNITS * self.noise(record)
        return self._kept(record) & on_scale

    def unbounded(self, record: Record) -> Array:
        """Whether descent has carried x, or f, so far that the start is lost in rounding."""
        limit = min(_FAR, float(jnp.finfo(record.best.x.dtype).max) ** 0.35)
        far = norm(record.best.x) / limit > 1 + norm(self.first.x)
        return far | (record.best.fun < -(jnp.finfo(record.best.fun.dtype).max ** 0.75))

    def certified(self, record: Record) -> Point:
        """The best point, with the rounding error of f in its gap."""
        return record.best._replace(gap=record.best.gap + self.noise(record))


def first_record(first: Point) -> Record:
    return Record(first, first.gap, jnp.zeros_like(first.fun))


def observe(inner: Inner, goal: Goal, record: Record, point: Point) -> Record:
    """Keeps the lower point, with the better of its own certificate and the new one."""
    best = record.best
    drift = best.fun - point.fun - jnp.vdot(point.subgradient, best.x - point.x)
    carried = inner.box.absorb(
        Point(best.x, best.fun, jnp.maximum(point.gap + drift, 0), point.subgradient)
    )
    # A negative gap shows that f is not convex between the two, so that nothing carries over.
    valid = point.gap + drift >= -4 * goal.noise(record) - goal.aim(record) / 8
    point = inner.box.absorb(point)
    lower = (point.fun < best.fun) | ((point.fun == best.fun) & (point.bound <= best.bound))
    best = select(lower, point, select(valid & (carried.bound < best.bound), carried, best))
    return record._replace(best=best, latest=point.bound)


def measure_noise(inner: Inner, goal: Goal, record: Record) -> Record:
    """A change too large for rounding is a jump in f, which excuses nothing."""
    best = record.best
    change = jitter(inner.model, inner.box, best.x, best.fun)
    scale = jnp.abs(best.fun) + jnp.abs(goal.first.fun) + goal.reach(record)
    return record._replace(jitter=jnp.where(change <= goal.eps**0.5 * scale, change, 0))


def forget_certificate(record: Record) -> Record:
    unknown = jnp.full_like(record.latest, jnp.inf)
    return record._replace(best=record.best._replace(gap=unknown), latest=unknown)


def verdict(
    goal: Goal, record: Record, converged: Array, stuck: Array, out_of_steps: Array
) -> Array:
    """The status, or `RUNNING`."""
    conditions = [converged, goal.unbounded(record), stuck, out_of_steps]
    statuses = [Status.CONVERGED, Status.UNBOUNDED, Status.STALLED, Status.MAX_STEPS]
    status = jnp.int32(RUNNING)
    for condition, value in zip(reversed(conditions), reversed(statuses), strict=True):
        status = jnp.where(condition, int(value), status)
    return status


def first_status(goal: Goal, inner: Inner) -> Array:
    sound = jnp.isfinite(goal.first.fun) & jnp.all(jnp.isfinite(goal.first.x)) & (goal.tol > 0)
    if inner.box.lower is not None:
        sound &= jnp.all(inner.box.lower <= inner.box.upper)
    return jnp.where(sound, jnp.int32(RUNNING), int(Status.NONFINITE))
