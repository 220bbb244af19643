"""Judges a run on the penalty function by what it means for f and the constraints."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import where
from jaxns._status import Status
from jaxns.driver import polishing, proofs
from jaxns.driver.run import Run
from jaxns.driver.stopping import DIGITS, ROUNDING_UNITS, is_unbounded
from jaxns.driver.task import Outcome, Task
from jaxns.inner.base import measure_rounding
from jaxns.inner.polish import MAX_PASSES
from jaxns.kinks import Model, cap

# A start is feasible within this power of the rounding unit of each row's scale.
_FEASIBLE_START = 0.75


class Verdict(NamedTuple):
    fun: Array
    start_feasible: Array
    violated: Array  # For each row.
    feasible: Array
    solved: Array  # Success, but perhaps only because the rounding of the penalty was excused.
    final: Array  # There is no reason for another run.
    too_low: Array  # The caps are what let the point be infeasible.
    near: Array  # The bound has half its digits, so that the multipliers mean something.
    unbounded: Array  # The penalty function is.
    status: Array  # Of the solve, were it to end here.
    rank: Array  # 0 at an infeasible point, and 1 more each for feasible, near and solved.
    score: Array  # Among runs of one rank, the lower is better.


def _settled(task: Task, model: Model, found: Outcome, exploring: Array) -> Outcome:
    """Interior steps leave x off its limits, and a proof of infeasibility needs exact slopes."""
    conflicting = exploring & (found.point.fun > 2 * found.bound)
    conflicting &= found.status != Status.TIME_LIMIT
    solved = ~exploring & (found.status == Status.CONVERGED)
    crossover = polishing.FEW_PASSES * task.solver.takes_interior_steps(model.form)
    passes = where(conflicting, MAX_PASSES, crossover)
    return polishing.settled_if(solved | conflicting, task, model, found, passes)


def judge(
    task: Task, run: Run, earlier: Array, seen: Array, base: Array
) -> tuple[Outcome, Verdict]:
    """The run's outcome as it should be reported, and the verdict on it.

    `earlier` is f under lower caps. If a feasible point has been `seen`, it is `base`.
    """
    found, weights, high = run.outcome, run.outcome.weights, cap(task.x0.dtype)
    assert weights is not None
    model, exploring = task.model.weighted(weights), weights.objective == 0
    converged = found.status == Status.CONVERGED
    unbounded = ~converged & ~exploring & is_unbounded(found.point, task.x0)
    found, violated = polishing.without_noise(task, model, _settled(task, model, found, exploring))
    x, units = found.point.x, found.units
    fun, _, violations = task.model.parts(x)
    penalty, size = high * jnp.vdot(weights.prices, violations), 1 + jnp.abs(fun)

    # Limits that conflict within the tolerance leave a penalty, but higher caps change nothing.
    steps = task.tol * jnp.minimum(jnp.abs(x), units) + proofs.least_step(task.model, x, units)
    within = lax.cond(
        exploring | (penalty > found.tolerance),
        lambda: ~jnp.any(proofs.violated(task.model, task.box, x, steps)),
        lambda: jnp.asarray(True),
    )
    exact = (penalty <= found.tolerance) | (within & (jnp.abs(fun - earlier) <= found.tolerance))
    feasible = ~jnp.any(violated) & exact & ~unbounded

    # The penalty's rounding excuses little. f's own excuses more, if f has vanished in it.
    alone = task.model.weighted(weights._replace(rows=0 * weights.rows))
    rounding = ROUNDING_UNITS * measure_rounding(alone, task.box, x, fun)
    excused = where(jnp.abs(fun) <= rounding, rounding, 0)
    solved = converged & feasible & ~exploring
    solved &= found.bound <= jnp.maximum(jnp.maximum(task.tol, task.tol**DIGITS) * size, excused)

    conflict = lax.cond(
        exploring & ~within,
        lambda: proofs.conflict(model, task.box, found),
        lambda: proofs.Conflict(found.slopes, found.gradient, jnp.asarray(False)),
    )
    infeasible = conflict.proved
    found = found._replace(slopes=conflict.slopes, gradient=conflict.gradient)

    at_start = task.model.parts(run.x0).violations
    start_feasible = jnp.all(at_start <= model.form.eps**_FEASIBLE_START * weights.scales)
    base = where(start_feasible, run.x0, base)
    end, endless = lax.cond(
        unbounded & (seen | start_feasible),
        lambda: proofs.ray(task.model, task.box, found, base),
        lambda: (x, jnp.asarray(False)),
    )
    found = found._replace(point=found.point._replace(x=where(endless, end, x)))
    broken = found.status == Status.NONFINITE
    status = jnp.select(
        [solved, infeasible, endless, broken],
        [int(s) for s in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONFINITE)],
        int(Status.STALLED),
    )
    near = converged | (found.bound <= task.tol**0.5 * size)
    kept, close = ~jnp.any(violated) & ~unbounded, feasible & near & ~exploring
    return found, Verdict(
        fun=fun,
        start_feasible=start_feasible,
        violated=violated,
        feasible=feasible,
        solved=solved,
        final=(solved & (found.bound <= task.tol * size)) | infeasible | endless | broken,
        too_low=~feasible & ~exploring & (converged | unbounded | (penalty > 2 * found.bound)),
        near=near,
        unbounded=unbounded,
        status=status.astype(jnp.int32),
        rank=kept.astype(jnp.int32) + close + solved,
        score=where(close, found.bound, where(kept, fun, 0)),
    )
