"""Judges a run on the penalty function by what it means for f and the constraints."""

from __future__ import annotations

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import first_that_holds, where
from jaxns._status import Status
from jaxns._tolerances import CANCELLATION, EXCUSED_DIGITS, EXCUSED_ERRORS, SIGNIFICANT_ERRORS
from jaxns.driver import polishing, proofs, rays
from jaxns.driver.constrained.machine import Feasibility, Machine, Verdict
from jaxns.driver.run import Run
from jaxns.driver.task import Outcome, Task
from jaxns.inner.base import last_digit_changed, measure_rounding
from jaxns.kinks import Model, Weights, at_cap, cap


class Rank(enum.IntEnum):
    """How good a run's point is. Each rank implies those between it and the first."""

    INFEASIBLE = 0
    FEASIBLE = 1
    NEAR = 2  # The penalty is negligible, and the bound has half its digits.
    SOLVED = 3  # Success, if perhaps only because rounding was excused.


class Judgement(NamedTuple):
    verdict: Array
    status: Array  # Of the solve, were it to end here.
    rank: Array
    score: Array  # Among runs of one rank, the lower is better.
    fun: Array
    violated: Array  # For each row.
    near: Array  # The bound has half its digits, so that the multipliers mean something.
    saw_feasible: Array
    witness: Array  # A feasible point, from this run or an earlier one.


def _within_tolerance(task: Task, found: Outcome, in_doubt: Array) -> Array:
    """Whether no row misses by more than it changes when x moves by the tolerance."""
    x, units = found.point.x, found.units
    steps = task.tol * jnp.minimum(jnp.abs(x), units) + proofs.least_step(task.model, x, units)
    return lax.cond(
        in_doubt,
        lambda: ~jnp.any(proofs.violated(task.model, task.box, x, steps)),
        lambda: jnp.asarray(True),
    )


def _excused_bound(task: Task, weights: Weights, x: Array, fun: Array) -> Array:
    """The penalty's rounding excuses little. f's own excuses more, if f has vanished in it."""
    alone = task.model.weighted(weights._replace(rows=0 * weights.rows))
    rounding = EXCUSED_ERRORS * measure_rounding(alone, last_digit_changed(alone, task.box, x), fun)
    usual = jnp.maximum(task.tol, task.tol**EXCUSED_DIGITS) * (1 + jnp.abs(fun))
    return jnp.maximum(usual, where(jnp.abs(fun) <= rounding, rounding, 0))


def _if_infeasible(
    task: Task, model: Model, found: Outcome, suspected: Array
) -> tuple[Outcome, Array]:
    """With the multipliers of a proof that nothing is feasible, and whether that holds."""
    slopes, gradient, proved = lax.cond(
        suspected,
        lambda: proofs.conflict(model, task.box, found),
        lambda: proofs.Conflict(found.slopes, found.gradient, jnp.asarray(False)),
    )
    return found._replace(slopes=slopes, gradient=gradient), proved


def judge(
    task: Task, run: Run, machine: Machine, earlier: Array, witness: Array
) -> tuple[Outcome, Judgement]:
    """The run's outcome as it should be reported. `earlier` is f under lower caps."""
    found, weights, finding = run.outcome, run.outcome.weights, machine.is_finding
    assert weights is not None
    model, converged = task.model.weighted(weights), found.status == Status.CONVERGED
    ran_off = ~finding & run.ran_off
    at_start = task.model.parts(run.x0).violations
    began_feasible = jnp.all(at_start <= model.form.eps**CANCELLATION * weights.scales)
    witness = where(began_feasible, run.x0, witness)
    on_ray = ran_off & (began_feasible | (machine.feasibility == Feasibility.FOUND))

    conflicting = (found.point.fun > 2 * found.bound) & (found.status != Status.TIME_LIMIT)
    found = polishing.polished(task, found, is_answer=~finding, is_proof=finding & conflicting)
    # The end of a ray from a feasible point must be feasible to rounding, and an answer to `tol`.
    base, share = where(on_ray, witness, 0), where(on_ray, 0, task.tol)
    cleaned = proofs.cleaned(task.model, task.box, found.point.x, found.units, base, share)
    unbounded = on_ray & ~jnp.any(cleaned.violated)

    def is_ray() -> Array:
        falls = proofs.keeps_falling(
            task.model, weights.scales, witness, cleaned.x, found.point.fun
        )
        return falls & ~rays.is_blocked(task.model, witness, cleaned.x)

    unbounded = lax.cond(unbounded, is_ray, lambda: unbounded)
    found = found._replace(point=found.point._replace(x=where(unbounded, cleaned.x, found.point.x)))
    found, violated = polishing.moved_to(model, found, cleaned)
    x, bound, tolerance = found.point.x, found.bound, found.tolerance
    fun, _, violations = task.model.parts(x)
    penalty, size = cap(x.dtype) * jnp.vdot(weights.prices, violations), 1 + jnp.abs(fun)

    # Limits that conflict within the tolerance leave a penalty, but higher caps change nothing.
    within = _within_tolerance(task, found, finding | (penalty > tolerance))
    feasible = ~jnp.any(violated) & ~ran_off
    # A small penalty shows nothing if a cap is all that its row is charged, or if a large miss is
    # all that there is of the penalty function.
    is_large = jnp.max(violations) > task.tol**0.5
    is_capped = jnp.any(at_cap(found.slopes)) & (
        penalty > SIGNIFICANT_ERRORS * found.rounding_error
    )
    is_capped |= (penalty > jnp.abs(fun) + EXCUSED_ERRORS * found.rounding_error) & is_large
    is_steady = jnp.abs(fun - earlier) <= jnp.minimum(tolerance, jnp.abs(fun) / 2)
    is_steady &= jnp.maximum(penalty, jnp.abs(fun)) > tolerance
    exact = feasible & (((penalty <= tolerance) & ~is_capped) | (within & is_steady))
    near = converged | (bound <= task.tol**0.5 * size)
    close = exact & near & ~finding
    solved = close & converged & (bound <= _excused_bound(task, weights, x, fun))

    ended_feasible = close | (finding & feasible)
    found, infeasible = _if_infeasible(task, model, found, finding & ~within)

    broken = found.status == Status.NONFINITE
    statuses = {
        Status.CONVERGED: solved,
        Status.INFEASIBLE: infeasible,
        Status.UNBOUNDED: unbounded,
        Status.NONFINITE: broken,
    }
    verdicts = {
        Verdict.PROVED: (solved & (bound <= task.tol * size)) | infeasible | unbounded | broken,
        Verdict.RAN_OFF: ran_off,
        Verdict.CAPS_TOO_LOW: ~exact & ~finding & (converged | (penalty > 2 * bound)),
        Verdict.UNFINISHED: run.unfinished & ~(finding & feasible),
    }
    ranks = {Rank.SOLVED: solved, Rank.NEAR: close, Rank.FEASIBLE: feasible}
    return found, Judgement(
        verdict=first_that_holds(verdicts, Verdict.ENDED),
        status=first_that_holds(statuses, Status.STALLED),
        rank=first_that_holds(ranks, Rank.INFEASIBLE),
        score=where(close, bound, where(feasible, fun, 0)),
        fun=fun,
        violated=violated,
        near=near,
        saw_feasible=began_feasible | ended_feasible,
        witness=where(ended_feasible, x, witness),
    )
