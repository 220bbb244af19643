"""Runs a method in the problem's own units, and again from where it stalls while that helps."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, norm, select
from jaxns._compat import uncounted
from jaxns.inner.base import Box, Inner, Point
from jaxns.inner.prox import begin, first_point
from jaxns.kinks import Model
from jaxns.methods._base import EnvelopeMethod, Method, ProximalPoint
from jaxns.methods._driver import Driver
from jaxns.methods._history import History, amend
from jaxns.methods._lipschitz_tr import LipschitzTr, TrustRegion
from jaxns.methods._local_model import LocalModel
from jaxns.methods._outcome import Cause, Outcome, Tally
from jaxns.methods._stopping import ROUNDING_UNITS, Goal, Status, is_unbounded
from jaxns.methods._units import Survey, survey
from jaxns.methods._verification import verify

# Proximal steps allowed for certifying the point that a user's iteration function led to.
_CERTIFYING_STEPS = 30


class Task(NamedTuple):
    model: Model
    box: Box
    solver: Callable[[Model, Box], Inner]
    x0: Array
    tol: Array
    lenient: bool
    lam: Array | None
    max_steps: Array
    phi: Callable[[Array, Array], Array] | None  # An iteration function not read from `model`.
    history: History | None
    report: Callable[[Array, Point], None] | None
    lockstep: bool


class _Start(NamedTuple):
    x: Array
    units: Array
    tally: Tally
    initial: Array


class _Leg(NamedTuple):
    """One run of the method, in one set of units."""

    outcome: Outcome
    initial: Array  # The model's value at the start of the solve.
    again: Array


def run(method: Method, task: Task, trust_phi: bool) -> Outcome:
    """`trust_phi` says that φ agrees with f to first order, so that its certificates are f's."""
    last = _legs(method, task, trust_phi)
    found = last.outcome
    if not trust_phi:
        claimed = found.status == Status.CONVERGED
        steps = jnp.where(claimed, _CERTIFYING_STEPS, 0)
        again = task._replace(
            x0=found.point.x, lam=None, max_steps=steps, history=None, report=None
        )
        check = _legs(ProximalPoint(), again, True).outcome
        status = jnp.where(check.status == Status.MAX_STEPS, int(Status.STALLED), check.status)
        found = check._replace(
            status=select(claimed, status, found.status),
            tally=found.tally._replace(nfev=found.tally.nfev + check.tally.nfev),
        )
    found = verify(task.model, task.box, found, task.x0, last.initial)
    nit, nfev, history = found.tally
    history = amend(history, nit, fun=found.point.fun, bound=found.bound, nfev=nfev)
    return found._replace(tally=Tally(nit, nfev, history))


def _leg(method: Method, task: Task, trust_phi: bool, last: _Start) -> _Leg:
    first, start = last.tally.nit < 0, first_point(task.model, last.x)
    seen = survey(task.model, task.box, start, last.units, thorough=~first)
    # A λ or a radius that the user gives is in the user's units, so the first leg keeps them.
    given = method.radius if isinstance(method, LipschitzTr) else task.lam
    units = seen.units if given is None else jnp.where(first, 1, seen.units)
    box = task.box.divided(units)
    model = dataclasses.replace(
        task.model, units=units, clear=box if task.model.form.tied else None
    )

    # A singular point, or a flat branch on a tie, says nothing of the slopes around it.
    v, slopes = start.subgradient * units, seen.slopes * units
    v = jnp.where(jnp.isfinite(norm(v)) & (norm(v) > 0), v, slopes)
    z = jnp.where(jnp.isfinite(start.x), box.clip(start.x / units), start.x)
    goal = Goal(
        tol=jnp.where(seen.no_gradient, jnp.nan, task.tol),  # That ends the run at once.
        lenient=task.lenient,
        eps=model.form.eps,
        first=start._replace(x=z, subgradient=v),
        initial=jnp.where(first, start.fun, last.initial),
        slope=norm(slopes),
    )
    tally = last.tally._replace(nfev=last.tally.nfev + seen.nfev)
    found = _iterate(method, task._replace(model=model, box=box), trust_phi, goal, tally)
    point = found.point._replace(
        x=found.point.x * units, subgradient=found.point.subgradient / units
    )
    found, again = _review(task, found._replace(point=point, units=units), seen, start, first)
    return _Leg(found, goal.initial, again)


def _review(
    task: Task, found: Outcome, seen: Survey, start: Point, first: Array
) -> tuple[Outcome, Array]:
    """The outcome of a leg should it be the last, and whether another follows."""
    fun, status = found.point.fun, found.status
    outgrown = (status == Status.UNBOUNDED) & ~is_unbounded(found.point, task.x0)
    stalled = (status == Status.STALLED) | outgrown
    gained = start.fun - fun > found.promise + ROUNDING_UNITS * found.noise
    unchecked = (status == Status.CONVERGED) & jnp.any(found.units != seen.units)
    unfinished = unchecked | (stalled & gained)
    again = (unfinished | (stalled & first)) & (found.tally.nit < task.max_steps)

    far_off = ~(found.bound <= task.tol**0.5 * (1 + jnp.abs(fun)))
    blind = seen.no_gradient | (stalled & ~gained & far_off & (seen.nan_share > 0))
    status = jnp.where(stalled, int(Status.STALLED), status)
    status = jnp.where(unfinished, int(Status.MAX_STEPS), status)
    status = jnp.where(blind, int(Status.NONFINITE), status)
    cause = jnp.where(blind, int(Cause.NAN_GRADIENT), found.cause)
    return found._replace(status=status, cause=cause), again


def _legs(method: Method, task: Task, trust_phi: bool) -> _Leg:
    leg = jax.jit(functools.partial(_leg, method, task, trust_phi))  # Traced once for both uses.

    def body(last: _Leg) -> _Leg:
        old = last.outcome
        new = leg(_Start(old.point.x, old.units, old.tally, last.initial))
        return new._replace(outcome=_better_certified(old, new.outcome))

    tally, ones = Tally(jnp.int32(-1), jnp.int32(0), task.history), jnp.ones_like(task.x0)
    outcome, initial, _ = blank(leg, _Start(task.x0, ones, tally, ones[0]))
    outcome = outcome._replace(point=outcome.point._replace(x=task.x0), units=ones, tally=tally)
    start = _Leg(outcome, initial, jnp.asarray(True))
    return lax.while_loop(lambda last: uncounted(last.again, last.outcome.tally.nit), body, start)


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


def _iterate(method: Method, task: Task, trust_phi: bool, goal: Goal, tally: Tally) -> Outcome:
    model = task.model
    if isinstance(method, EnvelopeMethod):
        inner = task.solver(model, task.box)
        driver = Driver(method, inner, goal, task.lam, task.max_steps, task.report)
        return driver.run(begin(inner, goal.first), tally, task.lockstep)

    def phi(x: Array, d: Array) -> Array:
        if task.phi is None:
            return model.iteration_function(x, d)
        return task.phi(model.placed(x), model.placed(d))

    def solver(model: Model) -> Inner:
        return task.solver(model, task.box)

    assert isinstance(method, LipschitzTr)
    plain = trust_phi and model.form.suspect
    local = None if plain else LocalModel(model, phi, goal.first.x, method.curvature)
    region = TrustRegion(method, local, solver, model, goal, task.max_steps, task.report)
    return region.run(tally, task.lockstep)
