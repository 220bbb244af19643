"""Judges a leg on the penalty function by what it means for f and the constraints."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns.inner.base import jitter
from jaxns.kinks import Weights
from jaxns.kinks.limits import cap
from jaxns.methods._constrained.scaling import allowances
from jaxns.methods._leg import Task
from jaxns.methods._outcome import Outcome
from jaxns.methods._stopping import DIGITS, ROUNDING_UNITS, Status, is_unbounded

# The least violation is proved to be above zero if it is this many times its bound...
_CLEAR = 4
# ...or, after a stall, if the bound is this power of the rounding unit beside it.
_SURE = 0.65


class Leg(NamedTuple):
    outcome: Outcome
    weights: Weights
    start: Array
    start_value: Array  # Of the penalty function.
    start_feasible: Array
    unfinished: Array  # Another leg on the same function might gain more.


class Verdict(NamedTuple):
    fun: Array
    violated: Array  # For each row.
    feasible: Array
    solved: Array  # Success, but perhaps only because the rounding of the penalty was excused.
    final: Array  # There is no reason for another leg.
    too_low: Array  # The caps are what let the point be infeasible.
    near: Array  # The bound has half its digits, so that the multipliers mean something.
    unbounded: Array  # The penalty function is.
    status: Array  # Of the solve, were it to end here.
    rank: Array  # 0 at an infeasible point, and 1 more each for feasible, near and solved.
    score: Array  # Among legs of one rank, the lower is better.


def judge(task: Task, leg: Leg, earlier: Array, seen: Array) -> Verdict:
    """`earlier` is f under lower caps. Far out, only a feasible point `seen` earlier counts."""
    found, weights, high = leg.outcome, leg.weights, cap(task.x0.dtype)
    x, exploring = found.point.x, weights.objective == 0
    converged = found.status == Status.CONVERGED
    unbounded = ~converged & ~exploring & is_unbounded(found.point, task.x0)
    fun, _, violations = task.model.parts(x)
    loose, strict = allowances(task.model, task.box, x, found.units, task.tol, unbounded)
    penalty, size = high * jnp.vdot(weights.prices, violations), 1 + jnp.abs(fun)

    # Limits that conflict within the tolerance leave a penalty, but higher caps change nothing.
    within = jnp.all(violations <= strict)
    exact = (penalty <= found.promise) | (within & (jnp.abs(fun - earlier) <= found.promise))
    feasible = jnp.all(violations <= loose) & (exact | unbounded)

    # The penalty's rounding excuses little. f's own excuses more, if f has vanished in it.
    alone = task.model.weighted(weights._replace(rows=0 * weights.rows))
    rounding = ROUNDING_UNITS * jitter(alone, task.box, x, fun)
    excused = jnp.where(jnp.abs(fun) <= rounding, rounding, 0)
    solved = converged & feasible & ~exploring
    solved &= found.bound <= jnp.maximum(jnp.maximum(task.tol, task.tol**DIGITS) * size, excused)
    sure = converged | (~leg.unfinished & (found.bound <= task.model.form.eps**_SURE * penalty))
    infeasible = exploring & sure & ~within & (penalty > _CLEAR * found.bound)
    endless = unbounded & feasible & (seen | leg.start_feasible)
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
