"""Judges a run on the penalty function by what it means for f and the constraints."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._status import Status
from jaxns.inner.base import measure_rounding
from jaxns.kinks import cap
from jaxns.methods.driver.constrained.scaling import allowances
from jaxns.methods.driver.run import Run
from jaxns.methods.driver.stopping import DIGITS, ROUNDING_UNITS, is_unbounded
from jaxns.methods.driver.task import Task

# The least violation is proved to be above zero if it is this many times its bound...
_CLEAR = 4
# ...or, after a stall, if the bound is this power of the rounding unit beside it.
_SURE = 0.65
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


def judge(task: Task, run: Run, earlier: Array, seen: Array) -> Verdict:
    """`earlier` is f under lower caps. Far out, only a feasible point `seen` earlier counts."""
    found, weights, high = run.outcome, run.weights, cap(task.x0.dtype)
    assert weights is not None
    x, exploring = found.point.x, weights.objective == 0
    converged = found.status == Status.CONVERGED
    unbounded = ~converged & ~exploring & is_unbounded(found.point, task.x0)
    fun, _, violations = task.model.parts(x)
    loose, strict = allowances(task.model, task.box, x, found.units, task.tol, unbounded)
    penalty, size = high * jnp.vdot(weights.prices, violations), 1 + jnp.abs(fun)

    # Limits that conflict within the tolerance leave a penalty, but higher caps change nothing.
    within = jnp.all(violations <= strict)
    exact = (penalty <= found.tolerance) | (within & (jnp.abs(fun - earlier) <= found.tolerance))
    feasible = jnp.all(violations <= loose) & (exact | unbounded)

    # The penalty's rounding excuses little. f's own excuses more, if f has vanished in it.
    alone = task.model.weighted(weights._replace(rows=0 * weights.rows))
    rounding = ROUNDING_UNITS * measure_rounding(alone, task.box, x, fun)
    excused = jnp.where(jnp.abs(fun) <= rounding, rounding, 0)
    solved = converged & feasible & ~exploring
    solved &= found.bound <= jnp.maximum(jnp.maximum(task.tol, task.tol**DIGITS) * size, excused)
    sure = converged | (~run.unfinished & (found.bound <= task.model.form.eps**_SURE * penalty))
    infeasible = exploring & sure & ~within & (penalty > _CLEAR * found.bound)
    at_start = task.model.parts(run.x0).violations
    start_feasible = jnp.all(at_start <= task.model.form.eps**_FEASIBLE_START * weights.scales)
    endless = unbounded & feasible & (seen | start_feasible)
    broken = found.status == Status.NONFINITE
    status = jnp.select(
        [solved, infeasible, endless, broken],
        [int(s) for s in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONFINITE)],
        int(Status.STALLED),
    )
    violated, near = violations > loose, converged | (found.bound <= task.tol**0.5 * size)
    kept, close = ~jnp.any(violated) & ~unbounded, feasible & near & ~exploring
    return Verdict(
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
        score=jnp.where(close, found.bound, jnp.where(kept, fun, 0)),
    )
