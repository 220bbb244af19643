"""Puts a run's answer on its active set, wherever the certificate still holds there.

All but `moved_to` work in the run's units.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import scalar, select, where
from jaxns._status import Status
from jaxns._tolerances import SIGNIFICANT_ERRORS
from jaxns.driver import proofs
from jaxns.driver.task import Outcome, Task
from jaxns.inner import active
from jaxns.inner.base import Point, ProxProblem
from jaxns.inner.polish import MAX_PASSES, Polish, Polished
from jaxns.inner.terms import PROBES, Terms
from jaxns.kinks import Model

# A solve that needs no derivative spends up to so many passes on its active set.
FEW_PASSES = 24
# Without slopes to tell, a kink is active within this power of the rounding unit of its span.
_NEAR = 0.45


def _carried(model: Model, found: Outcome, x: Array) -> Point:
    """The outcome's certificate, at another point."""
    new = found.point._replace(x=x, fun=model.value(x))
    return new._replace(gap=jnp.maximum(found.point.gap_at(new), found.rounding_error))


def _moved(found: Outcome, point: Point, allowed: Any = True) -> Outcome:
    bound = point.bound_in(found.units)
    holds = allowed & (bound <= jnp.maximum(found.tolerance, found.bound))
    point, bound = select(holds, (point, bound), (found.point, found.bound))
    return found._replace(point=point, bound=bound)


def _shows(task: Task) -> bool:
    """Whether an answer shows its active set: in its zeros, bounds or multipliers."""
    form, interior = task.model.form, task.solver.takes_interior_steps(task.model.form)
    shows = form.pinning or form.rows or (interior and task.box.lower is not None)
    return bool(shows) and not form.subgradients_only


def takes_passes(task: Task) -> bool:
    """Semismooth steps without constraints leave so little doubt that a guess will do."""
    form = task.model.form
    in_doubt = form.rows > 0 or task.solver.takes_interior_steps(form)
    return task.exact is not None or (_shows(task) and in_doubt)


def _demands(task: Task, found: Outcome) -> tuple[Array, Array]:
    """Whether the answer is to move onto its active set, and whether that must be exact."""
    status, weights = found.status, task.model.weights
    solved = status == Status.CONVERGED
    hopeful = solved | (status == Status.STALLED) | (status == Status.MAX_STEPS)
    exact = hopeful & (task.exact is not None and task.exact)
    if weights is None:
        return solved, exact
    conflicting = (found.point.fun > 2 * found.bound) & (status != Status.TIME_LIMIT)
    return select(weights.objective > 0, (solved, exact), (conflicting, conflicting))


def is_wanted(task: Task, found: Outcome) -> Array:
    return jnp.logical_or(*_demands(task, found))


def problem(rounding_error: Array) -> ProxProblem:
    """The run's own, which has no proximal term."""
    zero, unlimited = scalar(0, rounding_error), scalar(jnp.inf, rounding_error)
    return ProxProblem(zero, unlimited, rounding_error=SIGNIFICANT_ERRORS * rounding_error)


def begin(task: Task, found: Outcome) -> Polish:
    """The active set is guessed. Interior steps leave x off its limits, so they need passes."""
    model, box, form = task.model, task.box, task.model.form
    z, slopes = found.point.x, found.known_slopes(form)
    duals = [dual._replace(slope=s) for dual, s in zip(found.duals, slopes, strict=True)]
    terms, interior = Terms.of(model, z, slopes), task.solver.takes_interior_steps(form)
    placed, doubtful = active.guess(model, box, terms, z, slopes)
    few = _shows(task) & (doubtful | (interior and form.rows > 0))
    passes = where(_demands(task, found)[1], MAX_PASSES, jnp.int32(FEW_PASSES) * few)
    point = Point(placed if interior else z, found.point.fun, scalar(jnp.inf, z), found.gradient)
    start = Polished(point, duals, jnp.asarray(False))
    return Polish.of(form, start, terms, where(found.regular, passes, 0), found.bound)


def finish(task: Task, found: Outcome, polish: Polish) -> Outcome:
    """With what the polish has found, and with exact zeros."""
    model, form, (point, duals, is_exact) = task.model, task.model.form, polish.best
    moves, new = _demands(task, found)[0], found
    if takes_passes(task):
        own = task.box.absorb(point)
        new = _moved(found, own._replace(gap=own.gap + found.rounding_error), moves)
        new = new._replace(duals=duals, gradient=point.subgradient)
        if form.rows:
            new = new._replace(slopes=model.row_slopes(point.x, [dual.slope for dual in duals]))
        new = select(found.regular, new, found)
    if task.exact is not None:
        new = new._replace(is_exact=is_exact, exact=point.x)
    # A move onto the bounds would break rows.
    z = new.point.x if form.rows else where(is_exact, new.point.x, point.x)
    if form.pinning:
        spans = [where(found.regular, span, form.eps**_NEAR * span) for span in polish.terms.spans]
        z = active.with_zeros(model, z, new.known_slopes(form), spans)
    if form.pinning or not form.rows:
        new = _moved(new, _carried(model, new, task.box.clip(z)), moves)
    return new._replace(counts=new.counts._replace(nfev=new.counts.nfev + 2 * PROBES + 2))


def polished(task: Task, found: Outcome, polish: Polish | None = None) -> Outcome:
    """Unless the run's own loop has taken the passes of the `polish`, they get one of their own."""
    if not (_shows(task) or takes_passes(task)):
        return found
    if task.exact is not None:
        found = found._replace(is_exact=jnp.asarray(False), exact=found.point.x)

    def whole() -> Outcome:
        if polish is not None:
            return finish(task, found, polish)
        own, nfev = begin(task, found), found.counts.nfev
        if takes_passes(task):
            inner = task.solver.polisher(task.model, task.box)
            own, more = own.alone(inner, problem(found.rounding_error))
            nfev += more
        return finish(task, found._replace(counts=found.counts._replace(nfev=nfev)), own)

    return lax.cond(is_wanted(task, found), whole, lambda: found)


def moved_to(model: Model, found: Outcome, cleaned: proofs.Cleaned) -> tuple[Outcome, Array]:
    """At the cleaned point, if the certificate holds there; and the rows that then miss."""
    x, violated = cleaned
    new = _moved(found, _carried(model, found, x), jnp.any(x != found.point.x))
    return new, violated | jnp.any(new.point.x != x)
