"""One run: the method on one function, in one set of units."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import norm, where
from jaxns._status import Cause, Status
from jaxns._tolerances import EXCUSED_ERRORS
from jaxns.driver.envelope import EnvelopeIteration
from jaxns.driver.local_model import LocalModel, iteration_function
from jaxns.driver.loop import Iteration
from jaxns.driver.stopping import Criterion, is_unbounded
from jaxns.driver.task import Outcome, Task
from jaxns.driver.trust_region import TrustRegionIteration
from jaxns.driver.units import Scaling
from jaxns.inner.base import Point
from jaxns.kinks import Weights
from jaxns.methods._base import EnvelopeMethod
from jaxns.methods._lipschitz_tr import LipschitzTr


class Start(NamedTuple):
    """What a run minimises, and from where."""

    point: Point  # Its subgradient gives only a scale.
    scaling: Scaling
    weights: Weights | None  # Of the penalty function, if there are constraints.
    tol: Array
    initial: Array  # The value from which the fall of the whole solve is measured.
    first: Array  # This function has had no run yet.


class Run(NamedTuple):
    outcome: Outcome  # In the user's units, and with the status that it would end the solve with.
    x0: Array
    fun0: Array
    unfinished: Array  # Another run on the same function might gain more.


def _units(task: Task, start: Start) -> Array:
    """A λ or a radius that the user gives is in the user's units, so the first run keeps them."""
    given = task.method.radius if isinstance(task.method, LipschitzTr) else task.lam
    found = start.scaling.units
    return found if given is None else where(start.first, 1, found)


def iteration_of(task: Task, start: Start) -> Iteration:
    """The method's iteration, on x divided by its units."""
    units, point, model = _units(task, start), start.point, task.model
    box = task.box.divided(units)
    if start.weights is not None:
        model = model.weighted(start.weights)
        task = task._replace(warm=task.warm and task.warm.repriced(model))
    model = task.in_units(model, units)
    task = task._replace(model=model, box=box)

    # A singular point, or a flat branch on a tie, says nothing of the slopes around it.
    v, slopes = point.subgradient * units, start.scaling.slopes * units
    v = where(jnp.isfinite(norm(v)) & (norm(v) > 0), v, slopes)
    z = where(jnp.isfinite(point.x), box.clip(point.x / units), point.x)
    criterion = Criterion(
        tol=where(start.scaling.no_gradient, jnp.nan, start.tol),  # That ends the run at once.
        lenient=task.lenient,
        eps=model.form.eps,
        first=point._replace(x=z, subgradient=v),
        initial=start.initial,
        slope=norm(slopes),
    )
    if isinstance(method := task.method, EnvelopeMethod):
        return EnvelopeIteration(method, task.solver(model, box), criterion, task)
    assert isinstance(method, LipschitzTr)
    local = None
    if not (task.trust_phi and model.form.has_unmodelled_kink):
        local = LocalModel(model, iteration_function(model, task.phi), z, method.curvature)
    return TrustRegionIteration(method, local, criterion, task)


def finished(task: Task, start: Start, found: Outcome) -> Run:
    """The run that ended with this outcome of its iteration."""
    units, scaling, point, status = _units(task, start), start.scaling, found.point, found.status
    point = point._replace(x=point.x * units, subgradient=point.subgradient / units)
    outgrown = (status == Status.UNBOUNDED) & ~is_unbounded(point, task.x0)
    stalled = (status == Status.STALLED) | outgrown
    gained = start.point.fun - point.fun > found.tolerance + EXCUSED_ERRORS * found.rounding_error
    unchecked = (status == Status.CONVERGED) & jnp.any(units != scaling.units)
    cut_short = unchecked | (stalled & gained)
    unfinished = (cut_short | (stalled & start.first)) & (found.counts.nit < task.max_steps)

    far_off = ~(found.bound <= start.tol**0.5 * (1 + jnp.abs(point.fun)))
    blind = scaling.no_gradient | (stalled & ~gained & far_off & (scaling.nan_share > 0))
    status = where(stalled, int(Status.STALLED), status)
    status = where(cut_short, int(Status.MAX_STEPS), status)
    status = where(blind, int(Status.NONFINITE), status)
    cause = where(blind, int(Cause.NAN_GRADIENT), found.cause)
    found = found._replace(point=point, units=units, status=status, cause=cause)
    found = found._replace(gradient=found.gradient / units, weights=start.weights)
    return Run(found, start.point.x, start.point.fun, unfinished)
