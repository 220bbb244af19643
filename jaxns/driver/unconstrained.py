"""The runs without constraints: one in the problem's units, and more from where it stalls."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select, where
from jaxns._status import Status
from jaxns.driver.polishing import settled_if
from jaxns.driver.run import Run, Start
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.units import find_scaling
from jaxns.driver.verification import verify
from jaxns.inner.prox import first_point


class Plan(NamedTuple):
    x: Array
    units: Array
    initial: Array  # The model's value at the start of the solve.


def first_plan(task: Task) -> Plan:
    ones = jnp.ones_like(task.x0)
    return Plan(task.x0, ones, ones[0])


def prepare(task: Task, plan: Plan, counts: Counts) -> Start:
    first, point = counts.nit < 0, first_point(task.model, plan.x)
    return Start(
        point=point,
        scaling=find_scaling(task.model, task.box, point, plan.units, thorough=~first),
        weights=None,
        tol=task.tol,
        initial=where(first, point.fun, plan.initial),
        first=first,
    )


def review(task: Task, plan: Plan, best: Run, start: Start, run: Run) -> tuple[Plan, Run, Array]:
    found = _better_certified(best.outcome, run.outcome, start.first)
    plan = Plan(found.point.x, found.units, start.initial)
    return plan, run._replace(outcome=found), run.unfinished


def conclude(task: Task, plan: Plan, best: Run) -> Outcome:
    found = settled_if(best.outcome.status == Status.CONVERGED, task, task.model, best.outcome)
    return verify(task.model, task.box, found, task.x0, plan.initial)


def _better_certified(old: Outcome, new: Outcome, first: Array) -> Outcome:
    """A run that ends where the last one did may have a worse certificate than that had."""
    gap = old.point.gap_at(new.point)
    point = new.point._replace(
        gap=jnp.maximum(gap, old.point.gap), subgradient=old.point.subgradient
    )
    bound = point.bound_in(old.units)
    failed = (new.status == Status.STALLED) | (new.status == Status.TIME_LIMIT)
    better = ~first & failed & (gap >= 0) & (bound < new.bound)
    return select(better, new._replace(point=point, bound=bound, units=old.units), new)
