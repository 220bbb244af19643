"""One run: the method on one function, in one set of units."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import first_that_holds, norm, select, where
from jaxns._status import Cause, Status
from jaxns._tolerances import EXCUSED_ERRORS
from jaxns.driver.envelope import EnvelopeIteration
from jaxns.driver.local_model import LocalModel, iteration_function
from jaxns.driver.loop import Iteration
from jaxns.driver.primal_dual import PrimalDualIteration
from jaxns.driver.rays import runs_off
from jaxns.driver.stopping import Criterion, blur, horizon
from jaxns.driver.task import Outcome, Task
from jaxns.driver.trust_region import TrustRegionIteration
from jaxns.driver.units import Scaling
from jaxns.inner.base import Box, Point
from jaxns.inner.primal_dual import PrimalDual
from jaxns.kinks import Weights
from jaxns.methods._base import EnvelopeMethod
from jaxns.methods._lipschitz_tr import LipschitzTr


class Start(NamedTuple):
    """What a run minimises, and from where."""

    point: Point  # Its subgradient gives only a scale.
    scaling: Scaling
    box: Box
    weights: Weights | None  # Of the penalty function, if there are constraints.
    tol: Array
    initial: Array  # The value from which the fall of the whole solve is measured.
    first: Array  # This function has had no run yet.
    is_feasible: Any = None  # With constraints, whether a point is known to satisfy them.
    descends: Any = (
        False  # f has been seen not to be convex, so the run should not leave its start.
    )


class Rank(enum.IntEnum):
    """How good a run's point is. Without constraints, every one is just feasible."""

    NONE = 0
    INFEASIBLE = 1
    FEASIBLE = 2
    NEAR = 3  # The penalty is negligible, and the bound has half its digits.
    SOLVED = 4  # Success, if perhaps only because rounding was excused.
    PROVED = 5  # No other run could change the status.


class Run(NamedTuple):
    outcome: Outcome  # In the user's units, and with the status that it would end the solve with.
    x0: Array
    unfinished: Any  # Another run on the same function might gain more.
    ran_off: Any
    rank: Array
    score: Array  # Among runs of one rank, the lower is better.

    @property
    def is_feasible(self) -> Array:
        is_void = (self.outcome.status == Status.INFEASIBLE) | (
            self.outcome.status == Status.NONFINITE
        )
        return (self.rank >= Rank.FEASIBLE) & ~is_void

    def is_as_good_as(self, other: Run) -> Array:
        return (self.rank > other.rank) | ((self.rank == other.rank) & (self.score <= other.score))


class Frame(NamedTuple):
    """A run's own terms, in which x is divided by its units."""

    units: Array
    box: Box
    criterion: Criterion


def _keeps_units(task: Task) -> bool:
    """A λ or a radius that the user gives is in the user's units, so the first run keeps them."""
    return (task.method.radius if isinstance(task.method, LipschitzTr) else task.lam) is not None


def frame_of(task: Task, start: Start) -> Frame:
    point, units = start.point, where(_keeps_units(task) and start.first, 1, start.scaling.units)
    box, v, slopes = (
        start.box.divided(units),
        point.subgradient * units,
        start.scaling.slopes * units,
    )
    # A singular point, or a flat branch on a tie, says nothing of the slopes around it.
    steepness, slope = norm(v), norm(slopes)
    v, steepness = select(
        jnp.isfinite(steepness) & (steepness > 0), (v, steepness), (slopes, slope)
    )
    z = box.clip_finite(point.x / units)
    criterion = Criterion(
        tol=where(start.scaling.all_nan, jnp.nan, start.tol),  # That ends the run at once.
        lenient=task.lenient,
        eps=task.model.form.eps,
        first=point._replace(x=z, subgradient=v),
        initial=start.initial,
        slope=slope,
        steepness=steepness,
        horizon=horizon(z),
        blur=blur(task.minimised(start.weights).in_units(units, box), z),
    )
    return Frame(units, box, criterion)


def iteration_of(task: Task, start: Start, frame: Frame) -> Iteration:
    (units, box, criterion), model = frame, task.minimised(start.weights)
    if start.weights is not None:
        task = task._replace(warm=task.warm and task.warm.repriced(model))
    model = model.in_units(units, box)
    task = task._replace(model=model, box=box)
    if isinstance(method := task.method, EnvelopeMethod):
        if task.solver.is_primal_dual(model.form):
            inner = PrimalDual(
                model,
                box,
                task.solver.linear(model),
                criterion.first,
                criterion.horizon,
                start.descends,
                task.warm,
            )
            return PrimalDualIteration(method, inner, criterion, task, start.is_feasible)
        return EnvelopeIteration(method, task.solver(model, box), criterion, task)
    assert isinstance(method, LipschitzTr)
    local = None
    if not (task.trust_phi and model.form.has_unmodelled_kink):
        phi = iteration_function(model, task.phi)
        local = LocalModel(model, phi, criterion.first.x, method.curvature)
    return TrustRegionIteration(method, local, criterion, task)


def finished(task: Task, start: Start, units: Array, found: Outcome) -> Run:
    """The run that ended with this outcome of its iteration."""
    scaling, point, status = start.scaling, found.point, found.status
    point = point._replace(x=point.x * units, subgradient=point.subgradient / units)
    ran_off = runs_off(task, point, status != Status.CONVERGED)
    outgrown = (status == Status.UNBOUNDED) & ~ran_off
    stalled = (status == Status.STALLED) | outgrown
    gain = start.point.fun - point.fun  # From outside the rows, it may be negative.
    cut_short = stalled & (gain > found.tolerance + EXCUSED_ERRORS * found.rounding_error)
    if _keeps_units(task):  # A success in the user's units is checked in the problem's.
        cut_short |= (status == Status.CONVERGED) & jnp.any(units != scaling.units)
    unfinished = (cut_short | (stalled & start.first)) & (found.counts.nit < task.max_steps)

    near = found.bound <= start.tol**0.5 * (1 + jnp.abs(point.fun))
    has_moved = jnp.abs(gain) > found.tolerance
    blind = scaling.all_nan | (stalled & scaling.some_nan & ~(has_moved | near))
    statuses = {Status.NONFINITE: blind, Status.MAX_STEPS: cut_short, Status.STALLED: stalled}
    found = found._replace(
        point=point,
        units=units,
        status=first_that_holds(statuses, status),
        cause=where(blind, int(Cause.NAN_GRADIENT), found.cause),
        gradient=found.gradient / units,
        exact=None if task.exact is None or found.exact is None else found.exact * units,
        weights=found.weights or start.weights,
    )
    rank, score = jnp.int32(Rank.FEASIBLE), jnp.zeros_like(found.bound)
    return Run(found, start.point.x, unfinished, ran_off, rank, score)
