"""Prepares each run on the penalty function, and reports the best in terms of f and the rows."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select, where
from jaxns._status import Cause, Status
from jaxns._tolerances import STEP_ULPS
from jaxns.driver.constrained.judgement import holds_at, judge
from jaxns.driver.constrained.plan import Plan, next_plan
from jaxns.driver.constrained.scaling import equilibrate
from jaxns.driver.proofs import ROW_PROBES
from jaxns.driver.run import Rank, Run, Start
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.verification import verify
from jaxns.inner.base import ROUNDING_PROBES, Box
from jaxns.kinks import Weights, cap

# The passes through f that it takes to weigh and judge a run.
_OVERHEAD = 2 * ROW_PROBES + ROUNDING_PROBES + 3


def _box(task: Task, restores: Array) -> Box:
    """Restoration keeps off the bounds if f may be NaN there, as no weight would hide that."""
    if task.box.lower is None or not task.model.form.has_domain:
        return task.box
    return select(restores, task.box.short_of(task.x0, STEP_ULPS * task.model.form.eps), task.box)


def prepare(task: Task, plan: Plan, counts: Counts) -> Start:
    restores, resumes = plan.restores, plan.resumes
    guess = where(resumes, plan.units, 1)
    point, scaling, slope, scales = equilibrate(
        task.model,
        task.box,
        plan.x,
        guess,
        resumes,
        plan.scales,
        where(restores, 0, plan.least) * cap(plan.x.dtype) ** 0.5,
        plan.trusts_f,
    )
    prices = jnp.maximum(jnp.minimum(slope / scales, plan.most), plan.least)
    rows = where(restores, 1, prices * scales)
    weights = Weights((~restores).astype(rows.dtype), rows, scales)
    fun = task.model.weighted(weights).value(plan.x)
    return Start(
        point=point._replace(fun=fun),
        scaling=scaling._replace(nfev=scaling.nfev + _OVERHEAD),
        box=_box(task, restores),
        weights=weights,
        tol=where(restores, task.model.form.eps**0.5, task.tol),
        initial=where(restores, fun, where(counts.nit < 0, point.fun, plan.initial)),
        first=~resumes,
        is_feasible=plan.known.is_feasible | plan.has_restored,
    )


def review(task: Task, plan: Plan, start: Start, run: Run) -> tuple[Plan, Run, Array]:
    run, judged = judge(task._replace(box=start.box), run, plan.restores, plan.known)
    plan = next_plan(task, plan, start, run, judged)
    return plan, run, (run.rank != Rank.PROVED) & ~plan.is_spent


def conclude(task: Task, plan: Plan, best: Run) -> Outcome:
    """In terms of f and the constraints as the user wrote them."""
    weights = best.outcome.weights
    assert weights is not None
    model = task.model.weighted(weights)
    # An infeasible start can be lower than a local minimum, whatever its misses are charged.
    may_go_back = ~best.is_feasible | holds_at(task, weights, best.x0)
    may_go_back &= best.outcome.status != Status.UNBOUNDED
    found = verify(model, task.box, best.outcome, best.x0, model.value(best.x0), may_go_back)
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
        is_exact=found.is_exact & (weights.objective > 0),
    )
