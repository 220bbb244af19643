"""One leg of a solve: a run of the method on one function, in one set of units."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import norm, select
from jaxns.inner.base import Box, Inner, Point, Warm
from jaxns.inner.prox import begin
from jaxns.kinks import Model
from jaxns.methods._base import EnvelopeMethod, Method
from jaxns.methods._driver import Driver
from jaxns.methods._history import History
from jaxns.methods._lipschitz_tr import LipschitzTr, TrustRegion
from jaxns.methods._local_model import LocalModel
from jaxns.methods._outcome import Cause, Outcome, Tally
from jaxns.methods._stopping import ROUNDING_UNITS, Goal, Status, is_unbounded
from jaxns.methods._units import Survey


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
    warm: Warm | None


class Start(NamedTuple):
    point: Point  # Its subgradient gives only a scale.
    seen: Survey
    tally: Tally
    initial: Array  # The value from which the fall of the whole solve is measured.
    first: Array  # No leg has yet been run on this function.


def leg(method: Method, task: Task, trust_phi: bool, given_start: Start) -> tuple[Outcome, Array]:
    """Its outcome should it be the last, and whether another ought to follow.

    `trust_phi` says that φ agrees with f to first order, so that its certificates are f's.
    """
    start, seen, tally, initial, first = given_start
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
        initial=initial,
        slope=norm(slopes),
    )
    tally = tally._replace(nfev=tally.nfev + seen.nfev)
    found = _iterate(method, task._replace(model=model, box=box), trust_phi, goal, tally)
    point = found.point._replace(
        x=found.point.x * units, subgradient=found.point.subgradient / units
    )
    return _review(task, found._replace(point=point, units=units), seen, start, first)


def _review(
    task: Task, found: Outcome, seen: Survey, start: Point, first: Array
) -> tuple[Outcome, Array]:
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


def _iterate(method: Method, task: Task, trust_phi: bool, goal: Goal, tally: Tally) -> Outcome:
    model = task.model
    if isinstance(method, EnvelopeMethod):
        inner = task.solver(model, task.box)
        driver = Driver(method, inner, goal, task.lam, task.max_steps, task.report)
        state, warm = begin(inner, goal.first), None
        if task.warm is not None:
            warm = tally.nit < 0
            state = select(warm, inner.resume(state, task.warm), state)
        return driver.run(state, tally, task.lockstep, warm)

    def phi(x: Array, d: Array) -> Array:
        if task.phi is None:
            return model.iteration_function(x, d)
        own = task.phi(model.placed(x), model.placed(d))
        if (weights := model.weights) is None:
            return own
        rows_alone = model.weighted(weights._replace(objective=0 * weights.objective))
        return weights.objective * own + rows_alone.iteration_function(x, d)

    def solver(model: Model) -> Inner:
        return task.solver(model, task.box)

    assert isinstance(method, LipschitzTr)
    plain = trust_phi and model.form.suspect
    local = None if plain else LocalModel(model, phi, goal.first.x, method.curvature)
    region = TrustRegion(method, local, solver, model, goal, task.max_steps, task.report)
    return region.run(tally, task.lockstep)
