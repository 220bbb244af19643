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
from jaxns.inner import active
from jaxns.inner.base import Dual, Point, ProxProblem, unknown_duals
from jaxns.inner.certificate import Kinks, Sides
from jaxns.inner.phases import Phase, State
from jaxns.inner.progress import Progress
from jaxns.inner.semismooth import Round
from jaxns.inner.solver import Inner
from jaxns.inner.terms import Terms
from jaxns.kinks import Form

# It ends at an error of one rounding unit, or of the first figure. If it is brief, the second.
_ENOUGH, _ENOUGH_IF_BRIEF = 1e-15, 1e-12
# It gives up after so many passes in all, or in a row that do not halve the error.
MAX_PASSES, _PATIENCE = 300, 60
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


class _Pace(NamedTuple):
    """What the last round leaves for the next."""

    error: Array  # Of the kinks.
    narrowest: Array  # The least μ, in spans.


def _resumed(dual: Dual, span: Array, eps: float) -> Kinks:
    """With a μ for each kink, in proportion to its span."""
    share = dual.separation / jnp.mean(span)
    width = where(jnp.isnan(share), _FIRST_WIDTH, jnp.maximum(share, eps**0.5)) * span
    scale = jnp.fmax(dual.scale, jnp.max(span))
    return Kinks(dual.slope, dual.slope, width, scale, jnp.zeros(span.shape, bool))


def _duals(kinks: list[Kinks]) -> list[Dual]:
    return [Dual(k.slope, jnp.mean(k.width), k.scale, jnp.mean(k.width)) for k in kinks]


def _next_round(
    form: Form, polish: Polish, old: State, new: State, unsolved: Array, unsettled: Array
) -> tuple[list[Kinks], _Pace]:
    """The multipliers and μ, after a pass that left these errors in the gradient and the kinks."""
    pace, ended, dtype = polish.pace, new.round.steps == 0, unsolved.dtype
    parts = list(zip(old.kinks, new.kinks, polish.terms.spans, strict=True))
    share = jnp.min(jnp.array([1, *(jnp.mean(k.width / span) for k, _, span in parts)], dtype))
    slow = ended & (unsettled > unsolved) & (unsettled * _EXPECTED_FALL > pace.error)
    factor = where(slow, where(old.round.steps == 0, _NARROW_EASY, _NARROW_HARD), 1)

    blurred = ended & (unsolved > jnp.maximum(_BLURRED * unsettled, polish.least))
    stuck = slow & (2 * unsettled > pace.error)
    least = where(stuck, _NARROWEST_IF_STUCK, _NARROWEST) * form.eps
    least = jnp.minimum(least, pace.narrowest)
    relaxed = jnp.maximum(pace.narrowest / where(slow, _NARROW_HARD, 1), least)
    narrowest = where(blurred, jnp.minimum(_BLURRED * share, _WIDEST), relaxed).astype(dtype)
    pace = select(ended, _Pace(unsettled, narrowest), pace)

    kinks = []
    for before, after, span in parts:
        width = jnp.maximum(jnp.maximum(before.width, after.width) / factor, pace.narrowest * span)
        kinks.append(after._replace(width=width.astype(span.dtype)))
    return kinks, pace


class Polish(NamedTuple):
    """The state of this phase, beside the inner solver's, whose progress it measures by its error.

    `prox` is always the problem whose minimiser is sought.
    """

    terms: Terms
    passes: Array  # Those that it may take.
    bound: Array  # A point that is not exact is kept only if its own is no greater.
    pace: _Pace
    best: Polished
    least: Array  # The least error so far.

    @staticmethod
    def of(form: Form, start: Polished, terms: Terms, passes: Array, bound: Array) -> Polish:
        """From near the minimiser."""
        unknown = scalar(jnp.inf, bound)
        pace = _Pace(unknown, scalar(_NARROWEST * form.eps, bound))
        return Polish(terms, passes, bound, pace, start, unknown)

    @staticmethod
    def none(form: Form) -> Polish:
        """One that has not begun, and takes no pass."""
        x, zero = jnp.zeros(form.size, form.dtype), scalar(0, form)
        sizes = [jnp.zeros(site.count_shape, site.dtype) for site in form.sites]
        start = Polished(Point(x, zero, zero, x), unknown_duals(form), jnp.asarray(False))
        return Polish.of(form, start, Terms(x, x, sizes, sizes), jnp.int32(0), zero)

    def entered(self, form: Form, state: State) -> State:
        """The inner solver's first state."""
        point, duals, _ = self.best
        return state._replace(
            point=point,
            phase=jnp.int32(Phase.POLISH),
            progress=Progress.none(point.x),
            kinks=[_resumed(*part, form.eps) for part in zip(duals, self.terms.spans, strict=True)],
            sides=Sides.first(point.fun),
            round=Round.first(point.x),
        )

    def _terms(self, prox: ProxProblem) -> Terms:
        return self.terms._replace(gradient=self.terms.gradient + self.terms.x / prox.lam)

    def problem(self, form: Form, state: State, prox: ProxProblem) -> ProxProblem:
        """The next pass's. Along a flat direction, rounding then moves z by half its digits."""
        ridge = self._terms(prox).ridge(form.eps**0.5)
        return prox.with_ridge(state.point.x, ridge)._replace(far=True, exact=True)

    def after(
        self, inner: Inner, prox: ProxProblem, old: State, new: State
    ) -> tuple[Polish, State]:
        """A pass has led from the old state to the new."""
        (z, _, _, v), form = new.point, inner.model.form
        r, slopes = v + (z - prox.centre) / prox.lam, [k.slope for k in new.kinks]
        unsolved, unsettled = active.errors(inner.model, inner.box, self._terms(prox), z, r, slopes)
        kinks, pace = _next_round(form, self, old, new, unsolved, unsettled)
        error = jnp.maximum(unsolved, unsettled)
        found = Polished(new.point, _duals(new.kinks), error <= form.eps**CANCELLATION)
        is_useful = found.exact | (inner.box.absorb(new.point).bound <= self.bound)
        best = select((error < self.least) & is_useful, found, self.best)
        progress = old.progress.after(error, False, fall=0.5)
        return (
            self._replace(pace=pace, best=best, least=jnp.fmin(error, self.least)),
            new._replace(kinks=kinks, progress=progress, nfev=new.nfev + 1),
        )

    def is_running(self, form: Form, state: State) -> Array:
        patience = where(self.best.exact, _PATIENCE_IF_EXACT, _PATIENCE)
        patience = where(self.least <= _CLOSE, _PATIENCE_IF_CLOSE, patience)
        steps, idle, _ = state.progress
        enough = (max(form.eps, error) for error in (_ENOUGH_IF_BRIEF, _ENOUGH))
        is_rough = self.least > where(self.passes < MAX_PASSES, *enough)
        return is_rough & (steps < self.passes) & (idle < patience)

    def alone(self, inner: Inner, prox: ProxProblem) -> tuple[Polish, Array]:
        """In a loop of its own, after one that took other steps; and its passes through f."""
        form = inner.model.form

        def step(both: tuple[Polish, State]) -> tuple[Polish, State]:
            polish, old = both
            new = inner.advance(old, polish.problem(form, old, prox))
            return polish.after(inner, prox, old, new)

        first = self, self.entered(form, inner.init(self.best.point))
        polish, state = lax.while_loop(lambda both: both[0].is_running(form, both[1]), step, first)
        return polish, state.nfev
