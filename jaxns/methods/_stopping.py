"""Keeps the best point, and decides when its certificate is good enough."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import norm, select
from jaxns.inner.base import Box, Inner, Point, jitter

# A bound within this many rounding errors of f counts as rounding.
ROUNDING_UNITS = 16
# Rounding excuses no more than this power of the tolerance: about two of eight digits.
DIGITS = 0.7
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
    INFEASIBLE = 5


class Record(NamedTuple):
    """The best point, and what `Goal.assess` made of it."""

    best: Point
    latest: Array  # The bound of the latest point, which the rounding of f does not blur.
    jitter: Array  # How much f changes with the last digit of x.
    bound: Array
    noise: Array  # The rounding error of f.
    promise: Array  # The bound that success needs.
    aim: Array  # The bound to work for. It does not change when f is scaled down or shifted.

    @property
    def kept(self) -> Array:
        return self.bound + self.noise <= self.promise

    @property
    def met(self) -> Array:
        return self.kept & (self.latest <= self.aim)

    @property
    def certified(self) -> Point:
        """The best point, with the rounding error of f in its gap."""
        return self.best._replace(gap=self.best.gap + self.noise)

    def without_certificate(self, condition: Array) -> Record:
        gap, latest, bound = (
            jnp.where(condition, jnp.inf, a) for a in (self.best.gap, self.latest, self.bound)
        )
        return self._replace(best=self.best._replace(gap=gap), latest=latest, bound=bound)


class Goal(NamedTuple):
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

    def _reach(self, best: Point) -> Array:
        """How much f would change over the size of x, at its first slope."""
        return norm(self.first.subgradient) * (1 + norm(best.x))

    def noise_from_x(self, best: Point, jitter: Array) -> Array:
        """The part of the rounding error that a constant added to f would not change."""
        return jnp.maximum(jitter - 2 * self.eps * jnp.abs(best.fun), 0)

    def _promise(self, fun: Array, noise: Array) -> Array:
        size, rounding = 1 + jnp.abs(fun), ROUNDING_UNITS * noise
        if not self.lenient:
            return self.tol * size
        vanished = (jnp.abs(fun) <= rounding) & (rounding <= self.tol * self._fall(fun))
        excused = jnp.where(vanished, rounding, jnp.minimum(rounding, self.tol**DIGITS * size))
        return jnp.maximum(self.tol * size, excused)

    def assess(self, best: Point, bound: Array, latest: Array, jitter: Array) -> Record:
        noise = jitter + self.eps * jnp.abs(best.fun)
        promise = self._promise(best.fun, noise)
        rounding = jnp.maximum(self.noise_from_x(best, jitter), 2 * self.eps * self._reach(best))
        aim = jnp.minimum(promise / 2, jnp.maximum(self.tol * self._fall(best.fun), 4 * rounding))
        return Record(best, latest, jitter, bound, noise, promise, aim)

    def first_record(self) -> Record:
        first = self.first
        return self.assess(first, first.gap, first.gap, jnp.zeros_like(first.fun))

    def settled(self, record: Record) -> Array:
        """Whether a solve that can get no further has succeeded all the same."""
        best = record.best
        scale = jnp.abs(best.fun) + self._fall(best.fun) + self._reach(best)
        return record.kept & (record.bound <= self.tol * scale + ROUNDING_UNITS * record.noise)

    def unbounded(self, record: Record) -> Array:
        return is_unbounded(record.best, self.first.x)

    def observe(self, box: Box, record: Record, point: Point, heeded: Any = True) -> Record:
        """Keeps the lower point, with the better of its own certificate and the new one."""
        best = record.best
        gap = point.gap_at(best)
        carried = best._replace(gap=jnp.maximum(gap, 0), subgradient=point.subgradient)
        # A negative gap shows that f is not convex between the two, so that nothing carries over.
        valid = gap >= -4 * record.noise - record.aim / 8
        point, carried = box.absorb(point), box.absorb(carried)
        own, other = point.bound, carried.bound
        lower = (point.fun < best.fun) | ((point.fun == best.fun) & (own <= record.bound))
        kept = select(
            heeded & valid & (other < record.bound), (carried, other), (best, record.bound)
        )
        best, bound = select(heeded & lower, (point, own), kept)
        return self.assess(best, bound, jnp.where(heeded, own, record.latest), record.jitter)

    def measure_noise(self, inner: Inner, record: Record) -> Record:
        """A change too large for rounding is a jump in f, which excuses nothing."""
        best = record.best
        change = jitter(inner.model, inner.box, best.x, best.fun)
        scale = jnp.abs(best.fun) + jnp.abs(self.initial) + self._reach(best)
        change = jnp.where(change <= self.eps**0.5 * scale, change, 0)
        return self.assess(best, record.bound, record.latest, change)


def is_unbounded(point: Point, x0: Array) -> Array:
    """Whether descent has carried x, or f, so far that the start is lost in rounding."""
    largest = float(jnp.finfo(point.x.dtype).max)
    far = norm(point.x) / min(_FAR, largest**0.35) > 1 + norm(x0)
    return far | (point.fun < -(largest**0.75))


def verdict(converged: Array, unbounded: Array, stuck: Array, out_of_steps: Array) -> Array:
    """The status, or `RUNNING`."""
    conditions = [converged, unbounded, stuck, out_of_steps]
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
