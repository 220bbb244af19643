"""Runs the legs, and reports the best in terms of f and the constraints."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, select
from jaxns._compat import uncounted
from jaxns.inner.base import NOISE_PROBES, Warm
from jaxns.kinks import Limit, Weights
from jaxns.kinks.limits import rows_of
from jaxns.methods._base import Method
from jaxns.methods._constrained.plan import Plan, next_plan
from jaxns.methods._constrained.scaling import PROBES, equilibrate
from jaxns.methods._constrained.verdict import Leg, Verdict, judge
from jaxns.methods._leg import Start, Task, leg
from jaxns.methods._outcome import Cause, Feasibility, Outcome, Tally
from jaxns.methods._pinning import pin
from jaxns.methods._stopping import Status
from jaxns.methods._verification import verify

# A row is to blame for a conflict if its slope is this power of the rounding unit, or more, beside
# the largest.
_BLAME = 0.3


class _State(NamedTuple):
    plan: Plan
    tally: Tally
    units: Array
    initial: Array  # About the size of f at the start, with a fair price on the violation.
    best: Leg
    rank: Array  # Of the best leg, as its verdict has them.
    score: Array
    again: Array


def _repriced(task: Task, prices: Array) -> Warm | None:
    """The warm start with the slopes that give its multipliers at these prices."""
    if (warm := task.warm) is None or warm.prices is None:
        return warm
    ratios, parts = warm.prices / prices, zip(task.model.form.sites, warm.slopes, strict=True)
    slopes = [s * rows_of(site, ratios) if isinstance(site.rule, Limit) else s for site, s in parts]
    return Warm(slopes, warm.widths, prices)


def _run_leg(
    method: Method,
    task: Task,
    trust_phi: bool,
    plan: Plan,
    tally: Tally,
    units: Array,
    initial: Array,
) -> tuple[Leg, Array]:
    guess = jnp.where(plan.resumed, units, 1)
    start, seen, slope, scales = equilibrate(task.model, task.box, plan.x, guess, plan.resumed)
    prices = jnp.maximum(jnp.minimum(slope / scales, plan.most), plan.least)
    rows = jnp.where(plan.exploring, 1, prices * scales)
    weights = Weights((~plan.exploring).astype(rows.dtype), rows, scales)
    model, initial = task.model.weighted(weights), jnp.where(tally.nit < 0, start.fun, initial)
    start = start._replace(fun=model.value(plan.x))
    tol = jnp.where(plan.exploring, model.form.eps**0.5, task.tol)
    begun = Start(start, seen, tally, jnp.where(plan.exploring, start.fun, initial), ~plan.resumed)
    own = task._replace(model=model, tol=tol, warm=_repriced(task, prices))
    found, unfinished = leg(method, own, trust_phi, begun)
    feasible = jnp.all(task.model.parts(plan.x).violations <= model.form.eps**0.75 * scales)
    return Leg(found, weights, plan.x, start.fun, feasible, unfinished), initial


def _reported(last: Leg, verdict: Verdict) -> Leg:
    """With the status that it would give the solve, and without its tally."""
    found, status = last.outcome, verdict.status
    violated = (status == Status.STALLED) & jnp.any(verdict.violated)
    cause = jnp.where(violated, int(Cause.VIOLATED), found.cause)
    tally = found.tally._replace(history=None)
    return last._replace(outcome=found._replace(status=status, cause=cause, tally=tally))


def minimise(method: Method, task: Task, trust_phi: bool) -> Outcome:
    run_leg = jax.jit(functools.partial(_run_leg, method, task, trust_phi))  # Traced only once.

    def body(old: _State) -> _State:
        last, initial = run_leg(old.plan, old.tally, old.units, old.initial)
        verdict = judge(task, last, old.plan.earlier, old.plan.feasible)
        plan, (nit, nfev, history) = next_plan(task, old.plan, last, verdict), last.outcome.tally
        as_good = (verdict.rank == old.rank) & (verdict.score <= old.score)
        new, kept = (
            (_reported(last, verdict), verdict.rank, verdict.score),
            (old.best, old.rank, old.score),
        )
        best = select(verdict.final | (verdict.rank > old.rank) | as_good, new, kept)
        again = ~verdict.final & plan.hopeful
        tally = Tally(nit, nfev + 2 * PROBES + NOISE_PROBES + 3, history)
        return _State(plan, tally, last.outcome.units, initial, *best, again)

    def running(state: _State) -> Array:
        return uncounted(state.again & (state.tally.nit < task.max_steps), state.rank)

    zero, plan, ones = jnp.int32(0), Plan.first(task), jnp.ones_like(task.x0)
    tally = Tally(zero - 1, zero, task.history)
    best, initial = blank(run_leg, plan, tally, ones, ones[0])
    best = best._replace(outcome=best.outcome._replace(tally=tally._replace(history=None)))
    first = _State(plan, tally, ones, initial, best, zero - 1, ones[0], jnp.asarray(True))
    state = lax.while_loop(running, body, first)
    found = state.best.outcome
    cut_short = state.again & (found.status == Status.STALLED)
    status = jnp.where(cut_short, int(Status.MAX_STEPS), found.status)
    cause = jnp.where(cut_short, int(Cause.NONE), found.cause)
    found = found._replace(status=status, cause=cause, tally=state.tally)
    return _concluded(task, state.best._replace(outcome=found))


def _concluded(task: Task, best: Leg) -> Outcome:
    """In terms of f and the constraints as the user wrote them."""
    weights, eps = best.weights, task.model.form.eps
    model = task.model.weighted(weights)
    found = pin(model, task.box, best.outcome)
    found = verify(model, task.box, found, best.start, best.start_value)
    fun, _, violations = task.model.parts(found.point.x, source=True)
    multipliers, slopes = found.slopes * weights.prices, jnp.abs(found.slopes)
    ray = jnp.where(slopes > eps**_BLAME * jnp.max(slopes), multipliers, 0)
    infeasible = found.status == Status.INFEASIBLE
    multipliers = jnp.where(infeasible, ray / jnp.max(jnp.abs(ray)), multipliers)
    broken = ~jnp.isfinite(violations)
    blamed = (found.status == Status.NONFINITE) & jnp.any(broken) & jnp.isfinite(fun)
    multipliers = jnp.where(blamed, jnp.where(broken, jnp.nan, 0), multipliers)
    void = jnp.where(weights.objective > 0, 0, jnp.inf)  # The certificate is not one for f.
    return found._replace(
        point=found.point._replace(fun=fun, gap=found.point.gap + void),
        bound=found.bound + void,
        cause=jnp.where(blamed, int(Cause.NAN_CONSTRAINT), found.cause),
        feasibility=Feasibility(weights, multipliers, jnp.max(violations)),
    )
