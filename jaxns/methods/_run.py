"""Runs a method in the problem's own units, and again from where it stalls while that helps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, select
from jaxns._compat import uncounted
from jaxns.inner.prox import first_point
from jaxns.methods import _constrained
from jaxns.methods._base import Method, ProximalPoint
from jaxns.methods._history import amend
from jaxns.methods._leg import Start, Task, leg
from jaxns.methods._outcome import Cause, Outcome, Tally
from jaxns.methods._pinning import pin
from jaxns.methods._stopping import Status
from jaxns.methods._units import survey
from jaxns.methods._verification import verify

# Proximal steps allowed for certifying the point that a user's iteration function led to.
_CERTIFYING_STEPS = 30


class _Legs(NamedTuple):
    outcome: Outcome
    initial: Array  # The model's value at the start of the solve.
    again: Array


def run(method: Method, task: Task, trust_phi: bool) -> Outcome:
    """`trust_phi` says that φ agrees with f to first order, so that its certificates are f's."""
    legs = _constrained.minimise if task.model.form.rows else _minimise
    found = legs(method, task, trust_phi)
    if not trust_phi:
        found = _certified(task, legs, found)
    if task.model.form.suspect:
        failed = (found.status == Status.STALLED) | (found.status == Status.MAX_STEPS)
        fell_back = failed & (found.cause == Cause.NONE) & ~found.regular
        found = found._replace(cause=jnp.where(fell_back, int(Cause.FELL_BACK), found.cause))
    nit, nfev, history = found.tally
    history = amend(history, nit, fun=found.point.fun, bound=found.bound, nfev=nfev)
    return found._replace(tally=Tally(nit, nfev, history))


def _certified(task: Task, legs: Callable[..., Outcome], found: Outcome) -> Outcome:
    """A user's iteration function proves nothing about f. Proximal steps from its answer do."""
    claimed = found.status == Status.CONVERGED
    steps = jnp.where(claimed, _CERTIFYING_STEPS, 0)
    again = task._replace(x0=found.point.x, lam=None, max_steps=steps, history=None, report=None)
    check = legs(ProximalPoint(), again, True)
    status = jnp.where(check.status == Status.MAX_STEPS, int(Status.STALLED), check.status)
    status, cause = select(claimed, (status, check.cause), (found.status, found.cause))
    theirs, ours = ((o.point, o.bound, o.feasibility) for o in (found, check))
    point, bound, feasibility = select(found.status == Status.INFEASIBLE, theirs, ours)
    tally = found.tally._replace(nfev=found.tally.nfev + check.tally.nfev)
    return check._replace(
        point=point, bound=bound, feasibility=feasibility, status=status, cause=cause, tally=tally
    )


def _minimise(method: Method, task: Task, trust_phi: bool) -> Outcome:
    @jax.jit  # Traced once, for both its shapes and the loop.
    def run_leg(x: Array, units: Array, tally: Tally, initial: Array) -> _Legs:
        first, point = tally.nit < 0, first_point(task.model, x)
        seen = survey(task.model, task.box, point, units, thorough=~first)
        initial = jnp.where(first, point.fun, initial)
        found, again = leg(method, task, trust_phi, Start(point, seen, tally, initial, first))
        return _Legs(found, initial, again)

    def body(last: _Legs) -> _Legs:
        old = last.outcome
        new = run_leg(old.point.x, old.units, old.tally, last.initial)
        return new._replace(outcome=_better_certified(old, new.outcome))

    tally, ones = Tally(jnp.int32(-1), jnp.int32(0), task.history), jnp.ones_like(task.x0)
    outcome, initial, _ = blank(run_leg, task.x0, ones, tally, ones[0])
    outcome = outcome._replace(point=outcome.point._replace(x=task.x0), units=ones, tally=tally)
    start = _Legs(outcome, initial, jnp.asarray(True))
    last = lax.while_loop(lambda last: uncounted(last.again, last.outcome.tally.nit), body, start)
    found = pin(task.model, task.box, last.outcome)
    return verify(task.model, task.box, found, task.x0, last.initial)


def _better_certified(old: Outcome, new: Outcome) -> Outcome:
    """A leg that stalls where the last one did may have a worse certificate than that had."""
    gap = old.point.gap_at(new.point)
    point = new.point._replace(
        gap=jnp.maximum(gap, old.point.gap), subgradient=old.point.subgradient
    )
    bound = point._replace(x=point.x / old.units, subgradient=point.subgradient * old.units).bound
    stalled_again = (old.tally.nit >= 0) & (new.status == Status.STALLED)
    better = stalled_again & (gap >= 0) & (bound < new.bound)
    point, bound, units = select(
        better, (point, bound, old.units), (new.point, new.bound, new.units)
    )
    return new._replace(point=point, bound=bound, units=units)
