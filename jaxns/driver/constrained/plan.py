"""Gives the next run its purpose, its start and the prices of its rows."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select, where
from jaxns.driver.constrained.judgement import Judgement, Known
from jaxns.driver.constrained.scaling import RowScales
from jaxns.driver.run import Rank, Run, Start
from jaxns.driver.task import Outcome, Task
from jaxns.kinks import cap

# The prices are raised at most this many times, and so many runs may stall without a gain.
_MAX_RAISES, _MAX_STALLS = 8, 3
# A price that was too low becomes its row's multiplier times this power of the largest slope.
_RAISED = 0.75
# After a stall, a price falls by up to the first factor, but stays the second above its multiplier.
_LOWERED, _MARGIN = 100.0, 30.0
# Restoration starts this many units from x0, which may be a saddle of the violation.
_OFF_START = 0.1


class Plan(NamedTuple):
    x: Array
    units: Array
    initial: Array  # About the size of f at the start, with a fair price on the violation.
    least: Array  # Limits on the rows' prices.
    most: Array
    anchor: Array  # Where a run starts that does not go on from the last.
    scales: RowScales  # At the start, in the user's units.
    known: Known
    restores: Array  # The run is to minimise the violation alone.
    resumes: Array  # It goes on from where the last one stalled.
    has_restored: Array
    trusts_f: Array  # The rows are measured in the units that suit f, and not in the user's.
    raises: Array
    stalls: Array

    @property
    def is_spent(self) -> Array:
        return (self.raises > _MAX_RAISES) | (self.stalls > _MAX_STALLS)


def first_plan(task: Task) -> Plan:
    x, no, zero = task.x0, jnp.asarray(False), jnp.int32(0)
    zeros, unknown = jnp.zeros(task.model.form.rows, x.dtype), jnp.full((), jnp.inf, x.dtype)
    return Plan(
        x=x,
        units=jnp.ones_like(x),
        initial=unknown,
        least=zeros,
        most=zeros + unknown,
        anchor=x,
        scales=RowScales.at(task.model, task.box, x, jnp.ones_like(x)),
        known=Known(witness=x, is_feasible=no, earlier=unknown),
        restores=no,
        resumes=no,
        has_restored=no,
        trusts_f=~no,
        raises=zero,
        stalls=zero,
    )


def plan_from(plan: Plan, x: Array) -> Plan:
    no, zero = jnp.asarray(False), jnp.int32(0)
    known = plan.known._replace(earlier=jnp.full_like(plan.initial, jnp.inf))
    return plan._replace(
        x=x, anchor=x, known=known, restores=no, resumes=no, raises=zero, stalls=zero
    )


def _prices(task: Task, run: Run, judged: Judgement) -> tuple[Array, Array]:
    """The least and the most for the next run."""
    found = run.outcome
    assert found.weights is not None
    prices, high = found.weights.prices, cap(found.bound.dtype)
    shares = jnp.abs(found.slopes) / high
    raised = prices * jnp.maximum(
        where(judged.violated | run.ran_off, 1, shares) * high**_RAISED, 1
    )
    needed = prices * jnp.minimum(_MARGIN * shares, 1)
    lowered = where(judged.near, prices / _LOWERED, prices)
    # A violated row may have a far higher price where the run ended than where it began.
    higher = raised, where(judged.violated, jnp.inf, raised)
    if task.solver.is_primal_dual(task.model.form):
        # Its multipliers can run off while no feasible point is known. Its weights have no limit.
        needed *= judged.near | judged.known.is_feasible
        lowered = where(judged.violated, jnp.inf, lowered)
    return select(judged.is_underpriced, higher, (needed, lowered))


def _off_start(task: Task, found: Outcome) -> Array:
    assert found.weights is not None
    x = found.units * task.box.divided(found.units).perturb(task.x0 / found.units, _OFF_START)
    return where(jnp.isfinite(task.model.weighted(found.weights).value(x)), x, task.x0)


def next_plan(task: Task, old: Plan, start: Start, run: Run, judged: Judgement) -> Plan:
    """Until a feasible point is known, a stall or a second rise in prices leads to restoration."""
    form, found, raises = task.model.form, run.outcome, judged.is_underpriced
    is_doubted = ~judged.known.is_feasible & ~old.has_restored
    begins = is_doubted & (~raises | (old.raises > 0))
    goes_on = where(
        old.restores, run.unfinished | judged.is_unproved, ~(raises | run.ran_off | begins)
    )
    # A resumed run is unfinished only if it gained, and a restoration that ends has done its work.
    stalled = ~raises & where(run.unfinished, ~old.resumes, ~old.restores | judged.is_unproved)

    # Higher prices may not free a nonconvex problem from an infeasible point. A new start can.
    if form.looks_convex:
        is_better = where(
            old.restores, form.may_curve_down or task.solver.is_primal_dual(form), judged.near
        )
    else:
        is_better = old.restores | (run.rank > Rank.INFEASIBLE) | is_doubted
    anchor = where(is_better & ~run.ran_off, found.point.x, old.anchor)
    least, most = select(
        old.restores | (run.ran_off & ~raises), (old.least, old.most), _prices(task, run, judged)
    )
    new = old._replace(
        x=where(begins, _off_start(task, found), where(goes_on, found.point.x, anchor)),
        units=found.units,
        initial=where(old.restores, old.initial, start.initial),
        least=least,
        most=most,
        anchor=anchor,
        known=judged.known,
        restores=begins | (old.restores & goes_on),
        resumes=goes_on,
        has_restored=old.has_restored | begins,
        raises=old.raises + raises,
        stalls=old.stalls + stalled,
    )
    return select(*_repeated(task, old._replace(initial=new.initial), run, judged), new)


def _repeated(task: Task, old: Plan, run: Run, judged: Judgement) -> tuple[Array, Plan]:
    """Whether the run's units or its start spoilt it, and the same run with others."""
    found, origin, no = run.outcome, task.box.clip(0 * old.x), jnp.asarray(False)
    # Where minimisers reach to infinity, those near a far start are lost in rounding.
    is_lost = run.is_feasible & jnp.all(old.x == task.x0) & jnp.any(old.x != origin)
    is_lost &= found.rounding_error > task.tol * (1 + jnp.abs(found.point.fun))
    is_lost &= task.solver.is_primal_dual(task.model.form)
    x, anchor = select(is_lost, (origin, origin), (old.x, old.anchor))
    new = old._replace(x=x, anchor=anchor, trusts_f=old.trusts_f & ~judged.is_misscaled, resumes=no)
    return is_lost | (new.trusts_f != old.trusts_f), new
