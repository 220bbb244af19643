"""Runs a method in the problem's own units, and again from where it stalls while that helps."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, norm, select
from jaxns.inner.base import Box, Inner, Point
from jaxns.inner.prox import begin, first_point
from jaxns.kinks import Model
from jaxns.methods._base import EnvelopeMethod, Method, ProximalPoint
from jaxns.methods._driver import Driver
from jaxns.methods._history import History, amend
from jaxns.methods._lipschitz_tr import LipschitzTr, TrustRegion
from jaxns.methods._local_model import LocalModel
from jaxns.methods._outcome import Cause, Outcome, Tally
from jaxns.methods._stopping import Goal, Status, is_unbounded
from jaxns.methods._units import survey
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


def _legs(method: Method, task: Task, trust_phi: bool) -> _Leg:
    # A λ or a radius that the user gives is in the user's units, so the first leg keeps them.
    as_given = task.lam is not None if isinstance(method, EnvelopeMethod) else _has_radius(method)

    @jax.jit
    def leg(x: Array, guess: Array, tally: Tally, initial: Array) -> _Leg:
        first = tally.nit < 0
        start = first_point(task.model, x)
        seen = survey(task.model, task.box, start, guess, thorough=~first)
        units = jnp.where(first & as_given, 1, seen.units)
        model, box = _in_units(task.model, task.box, units)
        slopes = seen.slopes * units
        # A singular point, or a flat branch on a tie, says nothing of the slopes around it.
        v = start.subgradient * units
        v = jnp.where(jnp.isfinite(norm(v)) & (norm(v) > 0), v, slopes)
        start = start._replace(x=x / units, subgradient=v)
        initial = jnp.where(first, start.fun, initial)
        blind = (seen.nan_share == 1) & (seen.nfev > 0)
        tol = jnp.where(blind, jnp.nan, task.tol)  # Which ends the run at once.
        goal = Goal(tol, task.lenient, model.form.eps, start, initial, norm(slopes))
        tally = tally._replace(nfev=tally.nfev + seen.nfev)
        found = _iterate(method, task._replace(model=model, box=box), trust_phi, goal, tally)

        point = found.point
        point = point._replace(x=point.x * units, subgradient=point.subgradient / units)
        outgrown = (found.status == Status.UNBOUNDED) & ~is_unbounded(point, task.x0)
        stalled = (found.status == Status.STALLED) | outgrown
        unchecked = (found.status == Status.CONVERGED) & jnp.any(units != seen.units)
        gained = start.fun - point.fun > found.promise + 16 * found.noise
        wanted = unchecked | (stalled & (first | gained))
        again = wanted & (found.tally.nit < task.max_steps)
        status = jnp.where(wanted & (unchecked | gained), int(Status.MAX_STEPS), found.status)
        status = jnp.where(outgrown & ~gained, int(Status.STALLED), status)
        far_off = ~(found.bound <= task.tol**0.5 * (1 + jnp.abs(point.fun)))
        blind |= stalled & ~gained & (seen.nan_share > 0) & far_off
        found = found._replace(
            point=point,
            units=units,
            status=jnp.where(blind, int(Status.NONFINITE), status),
            cause=jnp.where(blind, int(Cause.NAN_GRADIENT), found.cause),
        )
        return _Leg(found, initial, again)

    def body(last: _Leg) -> _Leg:
        return leg(last.outcome.point.x, last.outcome.units, last.outcome.tally, last.initial)

    tally, ones = Tally(jnp.int32(-1), jnp.int32(0), task.history), jnp.ones_like(task.x0)
    outcome, initial, _ = blank(leg, task.x0, ones, tally, ones[0])
    outcome = outcome._replace(point=outcome.point._replace(x=task.x0), units=ones, tally=tally)
    return lax.while_loop(lambda last: last.again, body, _Leg(outcome, initial, jnp.asarray(True)))


def _has_radius(method: Method) -> bool:
    return isinstance(method, LipschitzTr) and method.radius is not None


def _in_units(model: Model, box: Box, units: Array) -> tuple[Model, Box]:
    box = jax.tree.map(lambda side: side / units, box)
    return dataclasses.replace(model, units=units, clear=box if model.form.tied else None), box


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
