"""Gives the next run its caps and its start."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select, where
from jaxns._status import Status
from jaxns.driver.constrained.judgement import Judgement, Rank
from jaxns.driver.constrained.machine import Feasibility, Goal, Machine, Verdict, raises_caps
from jaxns.driver.constrained.scaling import RowScales
from jaxns.driver.run import Start
from jaxns.driver.task import Outcome, Task
from jaxns.kinks import cap

# A cap that was too low becomes its row's multiplier times this power of the largest slope.
_RAISED = 0.75
# After a stall, a cap falls by up to the first factor, but stays the second above its multiplier.
_LOWERED, _MARGIN = 100.0, 30.0
# The search for a feasible point starts this many units from x0, which may be a saddle of it.
_OFF_START = 0.1


class Plan(NamedTuple):
    machine: Machine
    x: Array
    units: Array
    initial: Array  # About the size of f at the start, with a fair price on the violation.
    least: Array  # Limits on the rows' prices.
    most: Array
    anchor: Array  # Where a run under higher caps starts.
    witness: Array  # A feasible point, if one has been found.
    earlier: Array  # f under the caps that were last raised.
    rank: Array  # Those of the best run so far.
    score: Array
    scales: RowScales  # At the start, in the user's units.


def first_plan(task: Task) -> Plan:
    x = task.x0
    zeros, unknown = jnp.zeros(task.model.form.rows, x.dtype), jnp.full((), jnp.inf, x.dtype)
    return Plan(
        machine=Machine.first(),
        x=x,
        units=jnp.ones_like(x),
        initial=unknown,
        least=zeros,
        most=zeros + unknown,
        anchor=x,
        witness=x,
        earlier=unknown,
        rank=jnp.int32(-1),
        score=unknown,
        scales=RowScales.at(task.model, task.box, x, jnp.ones_like(x)),
    )


def plan_from(plan: Plan, x: Array) -> Plan:
    machine = Machine.first()._replace(feasibility=plan.machine.feasibility)
    unknown = jnp.full_like(plan.score, jnp.inf)
    return plan._replace(machine=machine, x=x, anchor=x, earlier=unknown, rank=jnp.int32(-1))


def _prices(found: Outcome, judged: Judgement) -> tuple[Array, Array]:
    """The least and the most for the next run."""
    assert found.weights is not None
    prices, high = found.weights.prices, cap(judged.fun.dtype)
    shares = jnp.abs(found.slopes) / high
    unknown = judged.violated | (judged.verdict == Verdict.RAN_OFF)
    raised = prices * jnp.maximum(where(unknown, 1, shares) * high**_RAISED, 1)
    needed = prices * jnp.minimum(_MARGIN * shares, 1)
    lowered = where(judged.near, prices / _LOWERED, prices)
    # A violated row may have a far higher price where the run ended than where it began.
    higher = raised, where(judged.violated, jnp.inf, raised)
    return select(raises_caps(judged.verdict), higher, (needed, lowered))


def _anchor(task: Task, old: Plan, machine: Machine, x: Array, judged: Judgement) -> Array:
    """Higher caps may not free a nonconvex problem from an infeasible point. A new start can."""
    if task.model.form.looks_convex:
        better = where(old.machine.is_finding, task.model.form.may_curve_down, judged.near)
    else:
        unsought = (machine.feasibility == Feasibility.DOUBTED) | (
            machine.goal == Goal.FIND_FEASIBLE
        )
        better = old.machine.is_finding | (judged.rank > Rank.INFEASIBLE) | unsought
    return where(better & (judged.verdict != Verdict.RAN_OFF), x, old.anchor)


def _off_start(task: Task, found: Outcome) -> Array:
    assert found.weights is not None
    x = found.units * task.box.divided(found.units).perturb(task.x0 / found.units, _OFF_START)
    return where(jnp.isfinite(task.model.weighted(found.weights).value(x)), x, task.x0)


def next_plan(task: Task, old: Plan, start: Start, found: Outcome, judged: Judgement) -> Plan:
    was_finding = old.machine.is_finding
    machine = old.machine.after(judged.verdict, judged.saw_feasible)
    anchor = _anchor(task, old, machine, found.point.x, judged)
    x = where(machine.is_resuming, found.point.x, anchor)
    least, most = select(was_finding, (old.least, old.most), _prices(found, judged))
    outgrown = raises_caps(judged.verdict) & (found.status == Status.CONVERGED)
    return old._replace(
        machine=machine,
        x=where(machine.goal == Goal.FIND_FEASIBLE, _off_start(task, found), x),
        units=found.units,
        initial=where(was_finding, old.initial, start.initial),
        least=least,
        most=most,
        anchor=anchor,
        witness=judged.witness,
        earlier=where(outgrown, judged.fun, old.earlier),
    )
