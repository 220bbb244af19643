"""Judges a run on the penalty function by what it means for f and the constraints."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import first_that_holds, rms, where
from jaxns._status import Cause, Status
from jaxns._tolerances import CANCELLATION, EXCUSED_DIGITS, EXCUSED_ERRORS, SIGNIFICANT_ERRORS
from jaxns.driver import polishing, proofs, rays
from jaxns.driver.run import Rank, Run
from jaxns.driver.task import Outcome, Task
from jaxns.driver.verification import outlying, two_sided
from jaxns.inner.base import last_digit_changed, measure_rounding
from jaxns.kinks import Model, Weights, at_cap, cap

# Where a feasible set has no interior, a miss gains f this many times what its multiplier says.
_UNDERSTATED = 4


class Known(NamedTuple):
    """What the runs so far have shown."""

    witness: Array  # A feasible point...
    is_feasible: Array  # ...if one has been found.
    earlier: Array  # f under the prices that were last raised.


class Judgement(NamedTuple):
    is_underpriced: Array  # The penalty is what let the point be infeasible.
    is_unproved: Array  # The rows seem to conflict, but rounding has spoilt the proof.
    is_misscaled: Array  # The run has converged, and yet its rows are far off.
    violated: Array  # For each row.
    near: Array  # The bound has half its digits, so that the multipliers mean something.
    known: Known


def holds_at(task: Task, weights: Weights, x: Array) -> Array:
    """Whether every row does, to rounding on its own scale."""
    misses = task.model.parts(x).violations
    return jnp.all(misses <= task.model.form.eps**CANCELLATION * weights.scales)


def _nearly_holds(task: Task, found: Outcome, is_answer: Array, in_doubt: Array) -> Array:
    """Whether no row misses by more than it changes when x moves by the tolerance.

    That is relative to each entry of x, or for an answer, to a typical one.
    """
    x, units, share = found.point.x, found.units, proofs.row_share(task.model, 0)
    typical = jnp.minimum(units * rms(x / units), jnp.max(jnp.abs(x)))
    steps = task.tol * where(is_answer, typical, jnp.minimum(jnp.abs(x), units))
    steps += proofs.least_step(task.model, x, units)
    return lax.cond(
        in_doubt,
        lambda: ~jnp.any(proofs.misses(task.model, task.box, x, share, steps).violated),
        lambda: jnp.asarray(True),
    )


def _own_rounding(task: Task, weights: Weights, x: Array, fun: Array) -> Array:
    """That of f without its penalty."""
    alone = task.model.weighted(weights._replace(rows=0 * weights.rows))
    return measure_rounding(alone, last_digit_changed(alone, task.box, x), fun)


def _despite_rounding(
    task: Task, found: Outcome, fun: Array, own: Array, forces: Array
) -> tuple[Outcome, Array]:
    """With a bound that covers the rounding of f and the rows, and whether it is still a success.

    `forces` is the sum of the rows' terms, times their multipliers. Their rounding excuses little.
    f's `own` excuses more, if f has vanished in it.
    """
    form, rounding = task.model.form, EXCUSED_ERRORS * own
    usual = jnp.maximum(task.tol, task.tol**EXCUSED_DIGITS) * (1 + jnp.abs(fun))
    excused = jnp.maximum(usual, where(jnp.abs(fun) <= rounding, rounding, 0))
    unseen = form.eps * forces * (1 if form.is_conic and form.is_polyhedral else _UNDERSTATED)
    below = outlying(own, fun, form.eps) + unseen
    found = two_sided(found, below, excused if task.lenient else found.tolerance)
    return found, (found.status == Status.CONVERGED) & (found.bound <= excused)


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


def _on_rows(
    task: Task, found: Outcome, witness: Array, on_ray: Array
) -> tuple[Outcome, proofs.Misses, Array]:
    """On the rows if it can be, with those that it misses, and whether it is the end of a ray.

    The end of a ray from a feasible point must be feasible to rounding, and an answer to `tol`.
    """
    assert (weights := found.weights) is not None
    base, share = where(on_ray, witness, 0), where(on_ray, 0, task.tol)
    cleaned = proofs.cleaned(task.model, task.box, found.point.x, found.units, base, share)

    def is_ray() -> Array:
        model, end = task.model, cleaned.x
        least = proofs.least_step(model, witness, found.units)
        start = proofs.misses(model, task.box, witness, proofs.row_share(model, task.tol), least)
        falls = proofs.keeps_falling(model, weights.scales, witness, end, found.point.fun)
        return falls & ~jnp.any(start.violated) & ~rays.is_blocked(model, witness, end)

    unbounded = lax.cond(on_ray & ~jnp.any(cleaned.violated), is_ray, lambda: jnp.asarray(False))
    found = found._replace(point=found.point._replace(x=where(unbounded, cleaned.x, found.point.x)))
    found, violated = polishing.moved_to(task.model.weighted(weights), found, cleaned)
    return found, proofs.Misses(violated, cleaned.terms), unbounded


def _is_all_miss(task: Task, fun: Array, penalty: Array, miss: Array, rounding: Array) -> Array:
    """Whether a large miss is all that there is of the penalty function, however small that is."""
    return (penalty > jnp.abs(fun) + rounding) & (miss > task.tol**0.5)


def _is_penalty_exact(
    task: Task, found: Outcome, fun: Array, penalty: Array, miss: Array, earlier: Array
) -> tuple[Array, Array]:
    """Whether the penalty is negligible, and whether higher prices have left f as it was."""
    # A small penalty shows nothing if a cap is all that its row is charged.
    rounding, tolerance = found.rounding_error, found.tolerance
    is_capped = jnp.any(at_cap(found.slopes)) & (penalty > SIGNIFICANT_ERRORS * rounding)
    is_capped |= _is_all_miss(task, fun, penalty, miss, EXCUSED_ERRORS * rounding)
    # Limits that conflict within the tolerance leave a penalty, but higher prices change nothing.
    size = jnp.abs(fun)
    is_steady = jnp.abs(fun - earlier) <= jnp.minimum(task.tol * (1 + size), size / 2)
    is_steady &= jnp.maximum(penalty, size) > tolerance
    return (penalty <= tolerance) & ~is_capped, is_steady


def judge(task: Task, run: Run, restores: Array, known: Known) -> tuple[Run, Judgement]:
    """The run as it should be reported, were the solve to end here."""
    found, weights, form = run.outcome, run.outcome.weights, task.model.form
    assert weights is not None
    converged, ran_off = found.status == Status.CONVERGED, ~restores & run.ran_off
    began_feasible = holds_at(task, weights, run.x0)
    witness, is_feasible = (
        where(began_feasible & ~known.is_feasible, run.x0, known.witness),
        known.is_feasible | began_feasible,
    )

    conflicting = (found.point.fun > 2 * found.bound) & (found.status != Status.TIME_LIMIT)
    found = polishing.polished(task, found, is_answer=~restores, is_proof=restores & conflicting)
    found, (violated, terms), unbounded = _on_rows(task, found, witness, ran_off & is_feasible)
    x, bound, feasible = found.point.x, found.bound, ~jnp.any(violated) & ~run.ran_off
    fun, _, violations = task.model.parts(x)
    size, penalty = 1 + jnp.abs(fun), cap(x.dtype) * jnp.vdot(weights.prices, violations)

    is_penalised = not task.solver.is_primal_dual(form)
    is_short = converged & ~restores & ~feasible
    in_doubt = restores | is_short | (is_penalised and penalty > found.tolerance)
    within = _nearly_holds(task, found, is_short, in_doubt)
    multipliers = jnp.abs(found.slopes) * weights.prices
    worth = jnp.vdot(multipliers, violations)
    is_slight = _UNDERSTATED * worth <= task.tol * size + SIGNIFICANT_ERRORS * found.rounding_error
    exact, is_underpriced, earlier = feasible, ran_off & is_feasible, known.earlier
    if is_penalised:
        is_free, is_steady = _is_penalty_exact(
            task, found, fun, penalty, jnp.max(violations), earlier
        )
        exact &= (is_free & is_slight) | (within & is_steady)
        is_underpriced = ran_off | (~exact & ~restores & (converged | (penalty > 2 * bound)))
        earlier = where(is_underpriced & (found.status == Status.CONVERGED), fun, earlier)
    else:
        charged, rounding = found.point.fun - fun, SIGNIFICANT_ERRORS * found.rounding_error
        exact &= is_slight & ~_is_all_miss(task, fun, charged, jnp.max(violations), rounding)
    near = converged | (bound <= task.tol**0.5 * size)
    close = exact & near & ~restores
    own = _own_rounding(task, weights, x, fun)
    own, forces = (where(restores, 0, a) for a in (own, jnp.vdot(multipliers, terms)))
    found, is_certified = _despite_rounding(task, found, fun, own, forces)
    solved = close & is_certified
    found, infeasible = _if_infeasible(
        task, task.model.weighted(weights), found, restores & ~within
    )

    broken, ended_feasible = found.status == Status.NONFINITE, close | (restores & feasible)
    statuses = {
        Status.CONVERGED: solved,
        Status.INFEASIBLE: infeasible,
        Status.UNBOUNDED: unbounded,
        Status.NONFINITE: broken,
    }
    status = first_that_holds(statuses, Status.STALLED)
    cause = where((status == Status.STALLED) & jnp.any(violated), int(Cause.VIOLATED), found.cause)
    is_proved = (solved & (bound <= task.tol * size)) | infeasible | unbounded | broken
    # An answer whose rows miss only beside their own tiny terms beats a feasible point.
    close |= is_short & within & is_slight
    ranks = {Rank.PROVED: is_proved, Rank.SOLVED: solved, Rank.NEAR: close, Rank.FEASIBLE: feasible}
    run = run._replace(
        outcome=found._replace(status=status, cause=cause),
        unfinished=run.unfinished & ~(restores & feasible),
        ran_off=ran_off,
        rank=first_that_holds(ranks, Rank.INFEASIBLE),
        score=where(close, bound, where(feasible, fun + outlying(own, fun, form.eps), 0)),
    )
    is_unproved = restores & converged & conflicting & ~within & (not is_penalised)
    is_misscaled = is_short & ~within & is_slight
    known = Known(where(ended_feasible, x, witness), is_feasible | ended_feasible, earlier)
    return run, Judgement(is_underpriced, is_unproved, is_misscaled, violated, near, known)
