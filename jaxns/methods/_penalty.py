"""Minimises under constraints, by legs on an exact penalty function whose weights it finds.

A row's weight puts a cap on its multiplier. Under caps that are high enough, a minimiser of the
penalty function is feasible, and its certificate holds for f at every feasible point. Caps that are
far too high magnify rounding. The first time that a leg ends at an infeasible point, the next
minimises the violation alone, and either finds a feasible point or proves that there is none.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, select
from jaxns._compat import uncounted
from jaxns.inner.base import Box
from jaxns.kinks import Weights
from jaxns.kinks.limits import cap
from jaxns.methods._base import Method
from jaxns.methods._leg import Start, Task, leg
from jaxns.methods._outcome import Cause, Feasibility, Outcome, Tally
from jaxns.methods._scaling import PROBES, equilibrate, row_changes
from jaxns.methods._stopping import ROUNDING_UNITS, Status
from jaxns.methods._verification import verify

# A cap that was too low becomes its row's multiplier times this power of the largest slope...
_RAISED = 0.75
# ...at most this many times.
_MAX_RAISES = 8
# After a stall, a cap falls by up to the first factor, but stays the second above its multiplier.
_LOWERED, _MARGIN = 100.0, 30.0
# Legs that may stall without lowering f.
_MAX_IDLE = 3
# The search for a feasible point starts this many units from x0, which may be a saddle of it.
_OFF_START = 0.1
# A row is to blame for a conflict if its slope exceeds this power of the tolerance, relatively.
_BLAME = 0.6


class _Plan(NamedTuple):
    """For the next leg. A price is a row's weight for each of the user's units."""

    x: Array
    exploring: Array  # It is to minimise the violation alone.
    fresh: Array  # It does not go on from a stall.
    least: Array  # Limits on the prices.
    most: Array


class _Leg(NamedTuple):
    outcome: Outcome
    weights: Weights
    start: Array
    start_value: Array
    initial: Array
    again: Array


class _State(NamedTuple):
    last: _Leg
    plan: _Plan
    anchor: Array  # A feasible point, once `explored`. Before that it is x0.
    explored: Array
    earlier: Array  # f under the caps that were last raised.
    raises: Array
    idle: Array


def minimise(method: Method, task: Task, trust_phi: bool) -> Outcome:
    @jax.jit  # Traced once, for both its shapes and the loop.
    def run_leg(plan: _Plan, units: Array, tally: Tally, initial: Array) -> _Leg:
        scaling = equilibrate(
            task.model, task.box, plan.x, jnp.where(plan.fresh, 1, units), ~plan.fresh
        )
        prices = jnp.maximum(jnp.minimum(scaling.slope / scaling.rows, plan.most), plan.least)
        rows = jnp.where(plan.exploring, 1, prices * scaling.rows)
        weights = Weights((~plan.exploring).astype(rows.dtype), rows, scaling.rows)
        model = task.model.weighted(weights)
        point = scaling.start._replace(fun=model.value(plan.x))
        initial = jnp.where(tally.nit < 0, scaling.start.fun, initial)
        start = Start(
            point, scaling.seen, tally, jnp.where(plan.exploring, point.fun, initial), plan.fresh
        )
        found, again = leg(method, task._replace(model=model), trust_phi, start)
        return _Leg(found, weights, plan.x, point.fun, initial, again)

    def body(old: _State) -> _State:
        last = old.last.outcome
        return _review(
            task, old._replace(last=run_leg(old.plan, last.units, last.tally, old.last.initial))
        )

    x, yes, zero = task.x0, jnp.asarray(True), jnp.int32(0)
    prices = jnp.zeros(task.model.form.rows, x.dtype)
    plan, ones = _Plan(x, ~yes, yes, prices, prices + jnp.inf), jnp.ones_like(x)
    tally = Tally(zero - 1, zero, task.history)
    last = blank(run_leg, plan, ones, tally, ones[0])
    last = last._replace(outcome=last.outcome._replace(units=ones, tally=tally), again=yes)
    state = _State(last, plan, x, ~yes, ones[0] * jnp.inf, zero, zero)
    state = lax.while_loop(lambda s: uncounted(s.last.again, s.raises), body, state)
    return _conclude(task, state.last)


def _allowances(task: Task, found: Outcome) -> tuple[Array, Array]:
    """How much each row changes when x does by the tolerance: of its size, and of its units."""
    x, box, rounding = found.point.x, task.box, ROUNDING_UNITS * task.model.form.eps
    if box.lower is not None:  # A row of fixed variables has rounding errors too.
        box = Box(
            *(
                jnp.where(box.lower < box.upper, *pair)
                for pair in zip(box, (-jnp.inf, jnp.inf), strict=True)
            )
        )
    shares = jnp.stack([jnp.maximum(task.tol, rounding), rounding**0.85 + 0 * task.tol])
    steps = task.tol * found.units + shares[:, None] * jnp.abs(x)
    loose, strict = lax.map(lambda steps: row_changes(task.model, box, x, steps), steps)
    return loose, strict


def _review(task: Task, state: _State) -> _State:
    """Judges the last leg, and plans the next."""
    last, exploring = state.last, state.plan.exploring
    found, weights, high = last.outcome, last.weights, cap(task.x0.dtype)
    x, status, prices = found.point.x, found.status, weights.rows / weights.scales
    fun, _, violations = task.model.parts(x)
    loose, strict = _allowances(task, found)
    penalty = high * jnp.vdot(prices, violations)
    converged, unbounded = status == Status.CONVERGED, status == Status.UNBOUNDED
    ended = (status == Status.NONFINITE) | (found.tally.nit >= task.max_steps)

    # Limits that conflict within the tolerance leave a penalty, but higher caps change nothing.
    settled = jnp.all(violations <= strict) & (jnp.abs(fun - state.earlier) <= found.promise)
    exact = (penalty <= found.promise) | settled | unbounded
    feasible = jnp.all(violations <= loose) & exact
    proved = exploring & jnp.any(violations > strict)
    proved &= penalty > jnp.where(converged, 4, task.tol**-0.5) * found.bound
    done = ~exploring & feasible & (converged | unbounded)
    too_low = ~feasible & (converged | unbounded | (penalty > 2 * found.bound))
    explore = ~feasible & ~state.explored & ~exploring & ((state.raises > 0) | ~too_low)
    slopes = jnp.where(unbounded | (violations > loose), high, jnp.abs(found.slopes))
    raised = prices * jnp.maximum(slopes * high ** (_RAISED - 1), 1)
    needed = prices * jnp.minimum(jnp.abs(found.slopes) * (_MARGIN / high), 1)
    near = found.bound <= task.tol**0.5 * (1 + jnp.abs(fun))
    least, most = select(
        too_low, (raised, raised), (needed, jnp.where(near, prices / _LOWERED, prices))
    )
    least, most = select(exploring, (state.plan.least, state.plan.most), (least, most))
    raises = state.raises + (too_low & ~exploring)
    idle = state.idle + (~too_low & ~exploring & ~(last.again & ~state.plan.fresh))
    wanted = ~done & ~proved & (raises <= _MAX_RAISES) & (idle <= _MAX_IDLE)

    # Higher caps may not free a nonconvex problem from an infeasible point. A feasible start will.
    better = ~exploring if task.model.form.looks_convex else exploring | feasible | ~state.explored
    anchor = jnp.where(better & ~unbounded, x, state.anchor)
    units = found.units
    off_start = task.box.divided(units).perturb(task.x0 / units, _OFF_START) * units
    x = jnp.where(explore, off_start, jnp.where(too_low | exploring, anchor, x))
    plan = _Plan(x, explore, exploring | too_low | explore, least, most)

    status = jnp.where(done | (status == Status.NONFINITE), status, int(Status.STALLED))
    status = jnp.where(wanted & (status == Status.STALLED), int(Status.MAX_STEPS), status)
    status = jnp.where(proved, int(Status.INFEASIBLE), status)
    cause = jnp.where((status == Status.STALLED) & ~feasible, int(Cause.VIOLATED), found.cause)
    tally = found.tally._replace(nfev=found.tally.nfev + 2 * PROBES + 3)
    found = found._replace(status=status, cause=cause, tally=tally)
    return _State(
        last=last._replace(outcome=found, again=wanted & ~ended),
        plan=plan,
        anchor=anchor,
        explored=state.explored | exploring | (feasible & ~unbounded),
        earlier=jnp.where(too_low & converged & ~exploring, fun, state.earlier),
        raises=raises,
        idle=idle,
    )


def _conclude(task: Task, last: _Leg) -> Outcome:
    """The outcome in terms of f and the constraints, as the user wrote them."""
    weights = last.weights
    found = verify(
        task.model.weighted(weights), task.box, last.outcome, last.start, last.start_value
    )
    fun, _, violations = task.model.parts(found.point.x, source=True)
    multipliers, slopes = found.slopes * weights.rows / weights.scales, jnp.abs(found.slopes)
    ray = jnp.where(slopes > task.tol**_BLAME * jnp.max(slopes), multipliers, 0)
    multipliers = jnp.where(
        found.status == Status.INFEASIBLE, ray / jnp.max(jnp.abs(ray)), multipliers
    )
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
