"""Puts a solve's answer on its active set, wherever the certificate still holds there."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select, where
from jaxns._status import Status
from jaxns._tolerances import SIGNIFICANT_ERRORS
from jaxns.driver import proofs
from jaxns.driver.task import Outcome, Task
from jaxns.inner import active
from jaxns.inner.base import Point, ProxProblem
from jaxns.inner.polish import MAX_PASSES, find_active_set
from jaxns.inner.terms import PROBES, Terms
from jaxns.kinks import Model

# A solve that needs no derivative spends up to so many passes on its active set.
FEW_PASSES = 24
# Without slopes to tell, a kink is active within this power of the rounding unit of its span.
_NEAR = 0.45


class Settled(NamedTuple):
    outcome: Outcome
    exact: Array  # Its duals are those of the exact active set...
    x: Array  # ...at this point.


def _carried(model: Model, found: Outcome, x: Array) -> Point:
    """The outcome's certificate, at another point."""
    new = found.point._replace(x=x, fun=model.value(x))
    return new._replace(gap=jnp.maximum(found.point.gap_at(new), found.rounding_error))


def _moved(found: Outcome, point: Point, allowed: Any = True) -> Outcome:
    bound = point.bound_in(found.units)
    holds = allowed & (bound <= jnp.maximum(found.tolerance, found.bound))
    point, bound = select(holds, (point, bound), (found.point, found.bound))
    return found._replace(point=point, bound=bound)


def settled(task: Task, model: Model, found: Outcome, passes: Any) -> Settled:
    """The active set is guessed, then polished for up to so many `passes`, or a few if in doubt.

    With None it is only guessed.
    """
    units, zero, form = found.units, jnp.zeros_like(found.bound), model.form
    box, slopes = task.box.divided(units), found.known_slopes(form)
    duals = [dual._replace(slope=s) for dual, s in zip(found.duals, slopes, strict=True)]
    scaled, z = model.in_units(units, box), box.clip(found.point.x / units)
    terms = Terms.of(scaled, z, slopes)
    placed, doubtful = active.guess(scaled, box, terms, z, slopes)
    start = placed if task.solver.takes_interior_steps(form) else z

    def polished(passes: Array) -> Settled:
        prox = ProxProblem(
            zero, zero + jnp.inf, rounding_error=SIGNIFICANT_ERRORS * found.rounding_error
        )
        point, new, exact, nfev = find_active_set(
            task.solver.linear(scaled), box, prox, start, duals, terms, passes
        )
        z, fun, gap, v = box.absorb(point)
        own = Point(task.box.clip(z * units), fun, gap + found.rounding_error, v / units)
        better = _moved(found, own)
        better = better._replace(duals=new, gradient=point.subgradient / units)
        if form.rows:
            better = better._replace(slopes=model.row_slopes(own.x, [d.slope for d in new]))
        counts = found.counts._replace(nfev=found.counts.nfev + nfev)
        kept = select(exact | (own.bound_in(units) <= found.bound), better, found)
        return Settled(kept._replace(counts=counts), exact, own.x)

    result = Settled(found, jnp.asarray(False), found.point.x)
    if passes is not None:
        passes = where(found.regular, jnp.maximum(passes, FEW_PASSES * doubtful), 0)
        result = lax.cond(passes > 0, polished, lambda _: result, passes)
    found, exact, x = result
    z = found.point.x / units
    z = z if form.rows else where(exact, z, start)  # A move onto the bounds would break rows.
    if form.pinning:
        spans = [where(found.regular, span, form.eps**_NEAR * span) for span in terms.spans]
        z = active.with_zeros(scaled, z, found.known_slopes(form), spans)
    found = _moved(found, _carried(model, found, task.box.clip(z * units)))
    counts = found.counts._replace(nfev=found.counts.nfev + 2 * PROBES + 2)
    return Settled(found._replace(counts=counts), exact, x)


def settled_if(wanted: Array, task: Task, model: Model, found: Outcome, passes: Any = 0) -> Outcome:
    """Only where the answer shows the active set: in its zeros, bounds or multipliers.

    Semismooth steps without constraints leave so little doubt that a polish is not worth compiling.
    """
    form, interior = model.form, task.solver.takes_interior_steps(model.form)
    shows = form.pinning or form.rows or (interior and task.box.lower is not None)
    if form.subgradients_only or not shows:
        return found
    passes = passes if interior or form.rows else None
    return lax.cond(wanted, lambda: settled(task, model, found, passes).outcome, lambda: found)


def moved_to(model: Model, found: Outcome, cleaned: proofs.Cleaned) -> tuple[Outcome, Array]:
    """At the cleaned point, if the certificate holds there; and the rows that then miss."""
    x, violated = cleaned
    new = _moved(found, _carried(model, found, x), jnp.any(x != found.point.x))
    return new, violated | jnp.any(new.point.x != x)


def for_derivatives(task: Task, model: Model, found: Outcome) -> Settled:
    """A solve that has no minimiser is not polished, and only a success moves."""
    success = found.status == Status.CONVERGED
    hopeful = success | (found.status == Status.STALLED) | (found.status == Status.MAX_STEPS)
    new, exact, x = settled(
        task, model, found._replace(regular=found.regular & hopeful), MAX_PASSES
    )
    if model.form.rows:
        cleaned = proofs.cleaned(task.model, task.box, new.point.x, new.units, 0, task.tol)
        new, violated = moved_to(model, new, cleaned)
        new = new._replace(violations=task.model.parts(new.point.x, source=True).violations)
        success &= ~jnp.any(violated)
    return Settled(select(success, new, found)._replace(duals=new.duals), exact, x)
