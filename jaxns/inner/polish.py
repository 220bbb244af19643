"""Finds exactly which kinks, rows and bounds are active at a minimiser, and checks that.

A point within `tol` in f can be √`tol` from the minimiser, which leaves them in doubt. So the
method of multipliers goes on, with a μ that narrows quickly, until the optimality conditions hold
to rounding. Each of its steps solves for one active set, and exchanges what the last got wrong.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import scalar, select, where
from jaxns._tolerances import CANCELLATION
from jaxns.inner import active, linear
from jaxns.inner.base import Box, Dual, Point, ProxProblem
from jaxns.inner.certificate import Kinks
from jaxns.inner.newton import Newton
from jaxns.inner.phases import State
from jaxns.inner.solver import Inner
from jaxns.inner.terms import Terms
from jaxns.kinks import Form

# It ends at an error of one rounding unit, or of the first figure. If it is brief, the second.
_ENOUGH, _ENOUGH_IF_BRIEF = 1e-15, 1e-12
# It gives up after so many passes in all, or in a row that do not halve the error.
MAX_PASSES, _PATIENCE = 300, 60
# A solve that needs no derivative spends up to so many on its active set.
FEW_PASSES = 24
# It waits less once the error counts as exact, though in float32 a kink too many may still be
# active. No kink lies as near as the second figure by chance, so there it hardly waits.
_PATIENCE_IF_EXACT, _CLOSE, _PATIENCE_IF_CLOSE = 16, 5e-14, 4
# The first μ, in spans, where the solve has none to pass on.
_FIRST_WIDTH = 0.1
# If a round cut the kinks' error by less than this factor, μ narrows...
_EXPECTED_FALL = 1e3
# ...by the first factor after a round of one step, and else by the second.
_NARROW_EASY, _NARROW_HARD = 30.0, 3.0
# It stays this many times above the rounding of the kinks' arguments, which blurs their slopes.
# Where one kink too many is active, the slopes drift to the edge of C at a rate of 1/μ. So if the
# kinks' error stays as it was, the second figure holds from then on.
_NARROWEST, _NARROWEST_IF_STUCK = 1000, 4
# A round that ends with the gradient's error this many times the kinks', and no smaller than it has
# been, is taken for such blur. The least μ then rises by that factor, up to the second, in spans.
_BLURRED, _WIDEST = 10.0, 0.1


class Polished(NamedTuple):
    point: Point
    duals: list[Dual]
    exact: Array  # The optimality conditions hold to rounding.
    nfev: Array


class _Pace(NamedTuple):
    """What the last round leaves for the next."""

    error: Array  # Of the kinks.
    narrowest: Array  # The least μ, in spans.


class _Loop(NamedTuple):
    state: State  # Its progress is measured by the error, and not by the gap.
    pace: _Pace
    best: Polished
    least: Array  # Its error.


def _resumed(dual: Dual, span: Array, eps: float) -> Kinks:
    """With a μ for each kink, in proportion to its span."""
    share = dual.separation / jnp.mean(span)
    width = where(jnp.isnan(share), _FIRST_WIDTH, jnp.maximum(share, eps**0.5)) * span
    scale = jnp.fmax(dual.scale, jnp.max(span))
    return Kinks(dual.slope, dual.slope, width, scale, jnp.zeros(span.shape, bool))


def _duals(kinks: list[Kinks]) -> list[Dual]:
    return [Dual(k.slope, jnp.mean(k.width), k.scale, jnp.mean(k.width)) for k in kinks]


def _next_round(
    form: Form, terms: Terms, old: _Loop, new: State, unsolved: Array, unsettled: Array
) -> tuple[list[Kinks], _Pace]:
    """The multipliers and μ, after a pass that left these errors in the gradient and the kinks."""
    pace, ended, dtype = old.pace, new.round.steps == 0, unsolved.dtype
    parts = list(zip(old.state.kinks, new.kinks, terms.spans, strict=True))
    share = jnp.min(jnp.array([1, *(jnp.mean(k.width / span) for k, _, span in parts)], dtype))
    slow = ended & (unsettled > unsolved) & (unsettled * _EXPECTED_FALL > pace.error)
    factor = where(slow, where(old.state.round.steps == 0, _NARROW_EASY, _NARROW_HARD), 1)

    blurred = ended & (unsolved > jnp.maximum(_BLURRED * unsettled, old.least))
    stuck = slow & (2 * unsettled > pace.error)
    least = where(stuck, _NARROWEST_IF_STUCK, _NARROWEST) * form.eps
    least = jnp.minimum(least, pace.narrowest)
    relaxed = jnp.maximum(pace.narrowest / where(slow, _NARROW_HARD, 1), least)
    narrowest = where(blurred, jnp.minimum(_BLURRED * share, _WIDEST), relaxed).astype(dtype)
    pace = select(ended, _Pace(unsettled, narrowest), pace)

    kinks = []
    for site, (before, after, span) in zip(form.sites, parts, strict=True):
        width = jnp.maximum(jnp.maximum(before.width, after.width) / factor, pace.narrowest * span)
        if site.keep_nonnegative:  # That adds about μ to its value, and is needless off the kink.
            is_off = active.is_on_edge(site.rule, after.slope, after.slope)
            width = where(is_off, form.eps * span, width)
        kinks.append(after._replace(width=width.astype(span.dtype)))
    return kinks, pace


def find_active_set(
    solver: linear.Solver,
    box: Box,
    prox: ProxProblem,
    z: Array,
    duals: list[Dual],
    terms: Terms,
    passes: Array,
) -> Polished:
    """From near the minimiser of the prox objective, with up to so many passes."""
    model, eps = solver.model, solver.model.form.eps
    inner = Inner(model, box, Newton(model, box, solver, exact=True))
    terms = terms._replace(gradient=terms.gradient + terms.x / prox.lam)
    zero, unknown = jnp.int32(0), scalar(jnp.inf, z)
    kinks = [_resumed(*part, eps) for part in zip(duals, terms.spans, strict=True)]
    state = inner.init(Point(z, unknown, unknown, z), kinks)

    def step(old: _Loop) -> _Loop:
        # Along a flat direction, the gradient's rounding then moves z by half its digits.
        near = prox.with_ridge(old.state.point.x, terms.ridge(eps**0.5))
        new = inner.advance(old.state, near._replace(far=True))
        z, _, _, v = new.point
        slopes = [k.slope for k in new.kinks]
        r = v + (z - prox.centre) / prox.lam
        unsolved, unsettled = active.errors(model, box, terms, z, r, slopes)
        kinks, pace = _next_round(model.form, terms, old, new, unsolved, unsettled)
        error = jnp.maximum(unsolved, unsettled)
        found = Polished(new.point, _duals(new.kinks), error <= eps**CANCELLATION, new.nfev)
        best, least = select(error < old.least, (found, error), (old.best, old.least))
        progress = old.state.progress.after(error, False, fall=0.5)
        return _Loop(
            state=new._replace(kinks=kinks, progress=progress),
            pace=pace,
            best=best,
            least=least,
        )

    def running(loop: _Loop) -> Array:
        patience = where(loop.best.exact, _PATIENCE_IF_EXACT, _PATIENCE)
        patience = where(loop.least <= _CLOSE, _PATIENCE_IF_CLOSE, patience)
        steps, idle, _ = loop.state.progress
        enough = where(passes < MAX_PASSES, max(eps, _ENOUGH_IF_BRIEF), max(eps, _ENOUGH))
        return (loop.least > enough) & (steps < passes) & (idle < patience)

    nothing = Polished(state.point, _duals(kinks), jnp.asarray(False), zero)
    pace = _Pace(unknown, scalar(_NARROWEST * eps, z))
    first = _Loop(state, pace, nothing, unknown)
    done = lax.while_loop(running, step, first)
    return done.best._replace(nfev=done.state.nfev + done.state.progress.steps)
