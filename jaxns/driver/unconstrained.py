"""The runs without constraints: one in the problem's units, and more from where it stalls."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import scalar, where
from jaxns._status import Cause, Status
from jaxns.driver.polishing import polished
from jaxns.driver.run import Run, Start
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.units import find_scaling
from jaxns.driver.verification import outlying, two_sided, verify
from jaxns.inner.prox import first_point


class Plan(NamedTuple):
    x: Array
    units: Array
    initial: Array  # The model's value at the start of the solve.


def first_plan(task: Task) -> Plan:
    return Plan(task.x0, jnp.ones_like(task.x0), scalar(0, task.x0))


def plan_from(plan: Plan, x: Array) -> Plan:
    return plan._replace(x=x)


def prepare(task: Task, plan: Plan, counts: Counts) -> Start:
    first, point = counts.nit < 0, first_point(task.model, plan.x)
    return Start(
        point=point,
        scaling=find_scaling(task.model, task.box, point, plan.units, thorough=~first),
        box=task.box,
        weights=None,
        tol=task.tol,
        initial=where(counts.are_blank, point.fun, plan.initial),
        first=first,
    )


def review(task: Task, plan: Plan, start: Start, run: Run) -> tuple[Plan, Run, Array]:
    return Plan(run.outcome.point.x, run.outcome.units, start.initial), run, run.unfinished


def conclude(task: Task, plan: Plan, best: Run) -> Outcome:
    found = best.outcome
    is_coarse = (found.status == Status.STALLED) & (found.rounding_error > found.tolerance)
    found = found._replace(cause=where(is_coarse, int(Cause.ROUNDING), found.cause))
    below = outlying(found.rounding_error, found.point.fun, task.model.form.eps)
    found = two_sided(polished(task, found), below, found.tolerance)
    return verify(task.model, task.box, found, task.x0, plan.initial)
