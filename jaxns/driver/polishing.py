"""Puts a solve's answer on its active set, wherever the certificate still holds there."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select, where
from jaxns._status import Status
from jaxns._tolerances import SIGNIFICANT_ERRORS
from jaxns.driver import proofs, working_set
from jaxns.driver.task import Outcome, Task
from jaxns.inner import active
from jaxns.inner.base import Point, ProxProblem
from jaxns.inner.polish import FEW_PASSES, MAX_PASSES, find_active_set
from jaxns.inner.terms import PROBES, Terms
from jaxns.kinks import Model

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


def _searched(
    task: Task, model: Model, found: Outcome, z: Array, terms: Terms, passes: Array
) -> Outcome:
    """After so many passes from z, which is in units. The best are kept, if they are no worse."""
    units, zero = found.units, jnp.zeros_like(found.bound)
    box, slopes = task.box.divided(units), found.known_slopes(model.form)
    duals = [dual._replace(slope=s) for dual, s in zip(found.duals, slopes, strict=True)]
    prox = ProxProblem(
        zero, zero + jnp.inf, rounding_error=SIGNIFICANT_ERRORS * found.rounding_error
    )
    solver = task.solver.linear(model.in_units(units, box))
    point, duals, is_exact, nfev = find_active_set(solver, box, prox, z, duals, terms, passes)
    z, fun, gap, v = box.absorb(point)
    own = Point(task.box.clip(z * units), fun, gap + found.rounding_error, v / units)
    new = _moved(found, own)._replace(duals=duals, gradient=point.subgradient / units)
    if model.form.rows:
        new = new._replace(slopes=model.row_slopes(own.x, [dual.slope for dual in duals]))
    return select(is_exact | (own.bound_in(units) <= found.bound), new, found)._replace(
        counts=found.counts._replace(nfev=found.counts.nfev + nfev),
        is_exact=is_exact,
        exact=None if found.exact is None else own.x,
    )


def _with_zeros(task: Task, model: Model, found: Outcome, allowed: Array) -> Outcome:
    units, spans = found.units, [dual.separation for dual in found.duals]
    scaled = model.in_units(units, task.box.divided(units))
    z = active.with_zeros(scaled, found.point.x / units, found.known_slopes(model.form), spans)
    return _moved(found, _carried(model, found, task.box.clip(z * units)), allowed)


def polished(task: Task, found: Outcome, is_answer: Any = True, is_proof: Any = False) -> Outcome:
    """An answer that succeeded moves onto its active set, and so does a proof of infeasibility.

    The set is guessed. It is then searched for if it is in doubt, or to rounding for a proof or a
    derivative. A model that could need no search does not trace one, nor does a crossover's.
    """
    model, status, units = task.minimised(found.weights), found.status, found.units
    form, interior = model.form, task.solver.takes_interior_steps(model.form)
    shows = bool(form.pinning or form.rows or (interior and task.box.lower is not None))
    if form.subgradients_only or (task.exact is None and not shows):
        return found
    moves, must_be_exact = (is_answer & (status == Status.CONVERGED)) | is_proof, is_proof
    if task.solver.is_primal_dual(form) and working_set.choose(task) is None:
        return _with_zeros(task, model, found, moves) if form.pinning else found
    if task.exact is not None:
        hopeful = jnp.isin(status, jnp.array([Status.CONVERGED, Status.STALLED, Status.MAX_STEPS]))
        must_be_exact |= task.exact & is_answer & hopeful

    def settled() -> Outcome:
        box, slopes, new = task.box.divided(units), found.known_slopes(form), found
        scaled, z = model.in_units(units, box), box.clip(found.point.x / units)
        terms = Terms.of(scaled, z, slopes)
        placed, doubtful = active.guess(scaled, box, terms, z, slopes)
        start = placed if interior else z
        # Semismooth steps without constraints leave little doubt, and interior ones with them much.
        if interior or form.rows or task.exact is not None:
            few = jnp.int32(FEW_PASSES) * (doubtful | (interior and form.rows > 0))
            passes = where(found.regular, where(must_be_exact, MAX_PASSES, few), 0)
            new = lax.cond(
                passes > 0,
                lambda: _searched(task, model, found, start, terms, passes),
                lambda: found,
            )
        z = new.point.x / units
        if not form.rows:  # A move onto the bounds would break them.
            z = where(new.is_exact, z, start)
        if form.pinning:
            spans = [where(found.regular, span, form.eps**_NEAR * span) for span in terms.spans]
            spans = select(new.is_exact, terms.arguments, spans)
            z = active.with_zeros(scaled, z, new.known_slopes(form), spans)
        new = _moved(new, _carried(model, new, task.box.clip(z * units)))
        point, bound = select(moves, (new.point, new.bound), (found.point, found.bound))
        counts = new.counts._replace(nfev=new.counts.nfev + 2 * PROBES + 2)
        return new._replace(point=point, bound=bound, counts=counts)

    return lax.cond(moves | must_be_exact, settled, lambda: found)


def moved_to(model: Model, found: Outcome, cleaned: proofs.Cleaned) -> tuple[Outcome, Array]:
    """At the cleaned point, if the certificate holds there; and the rows that then miss."""
    x, violated, _, at_first = cleaned
    new = _moved(found, _carried(model, found, x), jnp.any(x != found.point.x))
    return new, where(jnp.any(new.point.x != x), at_first, violated)
