"""Prepares each run on the penalty function, and reports the best in terms of f and the rows."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select, where
from jaxns._status import Cause, Status
from jaxns.driver.constrained.judgement import Rank, judge
from jaxns.driver.constrained.machine import Goal, Verdict
from jaxns.driver.constrained.plan import Plan, next_plan
from jaxns.driver.constrained.scaling import equilibrate
from jaxns.driver.proofs import ROW_PROBES
from jaxns.driver.run import Run, Start
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.verification import verify
from jaxns.inner.base import ROUNDING_PROBES
from jaxns.kinks import Weights

# The passes through f that it takes to weigh and judge a run.
_OVERHEAD = 2 * ROW_PROBES + ROUNDING_PROBES + 3


def prepare(task: Task, plan: Plan, counts: Counts) -> Start:
    finding, resuming = plan.machine.is_finding, plan.machine.is_resuming
    guess = where(resuming, plan.units, 1)
    point, scaling, slope, scales = equilibrate(
        task.model, task.box, plan.x, guess, resuming, plan.scales
    )
    prices = jnp.maximum(jnp.minimum(slope / scales, plan.most), plan.least)
    rows = where(finding, 1, prices * scales)
    weights = Weights((~finding).astype(rows.dtype), rows, scales)
    fun = task.model.weighted(weights).value(plan.x)
    return Start(
        point=point._replace(fun=fun),
        scaling=scaling._replace(nfev=scaling.nfev + _OVERHEAD),
        weights=weights,
        tol=where(finding, task.model.form.eps**0.5, task.tol),
        initial=where(finding, fun, where(counts.nit < 0, point.fun, plan.initial)),
        first=~resuming,
    )


def review(task: Task, plan: Plan, best: Run, start: Start, run: Run) -> tuple[Plan, Run, Array]:
    found, judged = judge(task, run, plan.machine, plan.earlier, plan.witness)
    violated = (judged.status == Status.STALLED) & jnp.any(judged.violated)
    cause = where(violated, int(Cause.VIOLATED), found.cause)
    feasible = (judged.rank > Rank.INFEASIBLE) | (judged.status == Status.UNBOUNDED)
    run = run._replace(outcome=found._replace(status=judged.status, cause=cause), feasible=feasible)
    as_good = (judged.rank == plan.rank) & (judged.score <= plan.score)
    better = (judged.verdict == Verdict.PROVED) | (judged.rank > plan.rank) | as_good
    best, rank, score = select(
        better, (run, judged.rank, judged.score), (best, plan.rank, plan.score)
    )
    plan = next_plan(task, plan, start, found, judged)._replace(rank=rank, score=score)

    late, wanted = found.status == Status.TIME_LIMIT, plan.machine.goal != Goal.STOP
    stopped = late | (wanted & (found.counts.nit >= task.max_steps))
    limit = where(late, int(Status.TIME_LIMIT), int(Status.MAX_STEPS))
    cut_short = stopped & (best.outcome.status == Status.STALLED)
    outcome = best.outcome._replace(
        status=where(cut_short, limit, best.outcome.status),
        cause=where(cut_short, int(Cause.NONE), best.outcome.cause),
    )
    return plan, best._replace(outcome=outcome), wanted & ~stopped


def conclude(task: Task, plan: Plan, best: Run) -> Outcome:
    """In terms of f and the constraints as the user wrote them."""
    weights = best.outcome.weights
    assert weights is not None
    found = verify(task.model.weighted(weights), task.box, best.outcome, best.x0, best.fun0)
    fun, _, violations = task.model.parts(found.point.x, source=True)
    broken = ~jnp.isfinite(violations)
    blamed = (found.status == Status.NONFINITE) & jnp.any(broken) & jnp.isfinite(fun)
    void = where(weights.objective > 0, 0, jnp.inf)  # The certificate is not one for f.
    return found._replace(
        point=found.point._replace(fun=fun, gap=found.point.gap + void),
        bound=found.bound + void,
        cause=where(blamed, int(Cause.NAN_CONSTRAINT), found.cause),
        slopes=where(blamed, where(broken, jnp.nan, 0), found.slopes),
        violations=violations,
    )
