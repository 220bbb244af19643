"""Decides what the next run minimises, under which caps, and from where."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select, where
from jaxns._status import Status
from jaxns.driver.constrained.verdict import Verdict
from jaxns.driver.run import Run, Start
from jaxns.driver.task import Task
from jaxns.kinks import cap

# A cap that was too low becomes its row's multiplier times this power of the largest slope...
_RAISED = 0.75
# ...at most this many times.
_MAX_RAISES = 8
# After a stall, a cap falls by up to the first factor, but stays the second above its multiplier.
_LOWERED, _MARGIN = 100.0, 30.0
# Runs that may stall without a gain.
_MAX_IDLE = 3
# The search for a feasible point starts this many units from x0, which may be a saddle of it.
_OFF_START = 0.1


class Plan(NamedTuple):
    x: Array
    units: Array
    initial: Array  # About the size of f at the start, with a fair price on the violation.
    exploring: Array  # The run is to minimise the violation alone.
    resumed: Array  # It goes on from a stall.
    least: Array  # Limits on the rows' prices.
    most: Array
    anchor: Array  # Where a run under higher caps starts.
    explored: Array  # A feasible point has been looked for...
    feasible: Array  # ...or seen...
    base: Array  # ...here.
    earlier: Array  # f under the caps that were last raised.
    raises: Array
    idle: Array
    rank: Array  # Of the best run so far, as its verdict had them.
    score: Array

    @property
    def has_tries_left(self) -> Array:
        return (self.raises <= _MAX_RAISES) & (self.idle <= _MAX_IDLE)


def first_plan(task: Task) -> Plan:
    x, no, zero = task.x0, jnp.asarray(False), jnp.int32(0)
    zeros, unknown = jnp.zeros(task.model.form.rows, x.dtype), jnp.full((), jnp.inf, x.dtype)
    return Plan(
        x=x,
        units=jnp.ones_like(x),
        initial=unknown,
        exploring=no,
        resumed=no,
        least=zeros,
        most=zeros + unknown,
        anchor=x,
        explored=no,
        feasible=no,
        base=x,
        earlier=unknown,
        raises=zero,
        idle=zero,
        rank=zero - 1,
        score=unknown,
    )


def _prices(run: Run, verdict: Verdict) -> tuple[Array, Array]:
    """The least and the most for the next run."""
    assert run.outcome.weights is not None
    prices, high = run.outcome.weights.prices, cap(verdict.fun.dtype)
    shares = jnp.abs(run.outcome.slopes) / high
    unknown = verdict.violated | verdict.unbounded
    raised = prices * jnp.maximum(where(unknown, 1, shares) * high**_RAISED, 1)
    needed = prices * jnp.minimum(_MARGIN * shares, 1)
    lowered = prices / where(verdict.near, _LOWERED, 1)
    # A violated row may have a far higher price where the run ended than where it began.
    higher = raised, where(verdict.violated, jnp.inf, raised)
    return select(verdict.too_low, higher, (needed, lowered))


def next_plan(task: Task, old: Plan, start: Start, run: Run, verdict: Verdict) -> Plan:
    found, feasible, too_low = run.outcome, verdict.feasible, verdict.too_low
    x, weights, bounded = found.point.x, found.weights, ~verdict.unbounded
    assert weights is not None
    met = (old.exploring & ~jnp.any(verdict.violated)) | (feasible & verdict.near)
    seen = old.feasible | verdict.start_feasible | met
    explored = old.explored | old.exploring | seen
    begins = ~explored & ((old.raises > 0) | ~too_low)
    goes_on = old.exploring & run.unfinished & jnp.any(verdict.violated)
    ends = old.exploring & ~goes_on

    # Higher caps may not free a nonconvex problem from an infeasible point. A feasible start will.
    convex = task.model.form.looks_convex
    better = ~old.exploring & verdict.near if convex else old.exploring | feasible | ~explored
    anchor = where(better & bounded, x, old.anchor)
    off_start = task.box.divided(found.units).perturb(task.x0 / found.units, _OFF_START)
    off_start *= found.units
    defined = jnp.isfinite(task.model.weighted(weights).value(off_start))
    least, most = select(old.exploring, (old.least, old.most), _prices(run, verdict))
    idle = ~too_low & ~ends & ~(run.unfinished & old.resumed)
    resumed = ~(begins | ends | too_low) & bounded
    return old._replace(
        x=where(begins, where(defined, off_start, task.x0), where(resumed, x, anchor)),
        units=found.units,
        initial=where(old.exploring, old.initial, start.initial),
        exploring=begins | goes_on,
        resumed=resumed,
        least=least,
        most=most,
        anchor=anchor,
        explored=explored,
        feasible=seen,
        base=where(met, x, where(verdict.start_feasible, run.x0, old.base)),
        earlier=where(too_low & (found.status == Status.CONVERGED), verdict.fun, old.earlier),
        raises=old.raises + too_low,
        idle=old.idle + idle,
    )
