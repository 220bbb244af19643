"""When a round of the method of multipliers ends, and what then happens to u and μ."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import clip, where
from jaxns._hardware import float_range
from jaxns.inner.base import Point
from jaxns.inner.certificate import Certified, Kinks, surcharge, total, weighted
from jaxns.inner.subproblem import Step, Subproblem
from jaxns.kinks import Form, Limit, Site

# A round ends when what Newton has left to gain is this fraction of what the multipliers can.
_SOLVED = 0.3
# Multipliers rest once their error is this share of the least gap: moving them disturbs Newton.
_SETTLED = 0.5
# μ narrows if a round cut the kink error by less than this factor...
_EXPECTED_FALL = 4.0
# ...by the first factor if the round took at most `_EASY` steps, and else by the second.
_NARROW_EASY, _NARROW_HARD, _EASY = 5.0, 2.0, 2
# Only sites with this much of an even share of the error are narrowed.
_BLAME = 1 / 4
# After this many short steps in a round, μ widens again, up to a multiple of its scale.
_STRUGGLE, _WIDEN, _WIDEST = 10, 3.0, 100.0
# The certificate's residual differs from the smoothed gradient once it is this many times that.
_MISMATCH = 10
# A step counts as full if its length is within this of 1.
FULL = 0.1
# A step shorter than this ran into inactive kinks, and the next starts to heed them this much.
_BLOCKED_STEP, _FIRST_DAMPING = 0.25, 0.005
# That grows by the first factor with each such step, and falls by the second with each full one.
_MORE_DAMPING, _LESS_DAMPING = 4, 30


class KinkErrors(NamedTuple):
    """What a certificate says of one site."""

    gap: Array  # Its share of ε.
    surcharge: Any  # The part of that which is due to a constraint's cap.
    own_gap: Array  # Without that part, nor what is due to the kinks that feed a constraint.
    bias: Array | None  # What keeping it nonnegative adds to the smoothed f.
    dual_gain: Array  # From moving its multipliers to its slopes.


def kink_errors(
    form: Form, kinks: list[Kinks], slopes: list[Array], found: Certified
) -> list[KinkErrors]:
    at = found.at
    return list(map(_errors, form.sites, kinks, slopes, at.arguments, found.weights, found.gaps))


def _errors(site: Site, kinks: Kinks, s: Array, a: Array, weight: Array, gap: Array) -> KinkErrors:
    rule, move, own_gap = site.rule, s - kinks.multiplier, gap
    if isinstance(rule, Limit):  # The smoothed row misses its limit by μ times its slope's move.
        own_gap = weighted(weight, kinks.width * (1 + jnp.abs(s)) * jnp.abs(move))
    return KinkErrors(
        gap=gap,
        own_gap=own_gap,
        surcharge=surcharge(site, a, s, weight),
        bias=weighted(weight, kinks.width * rule.floor(s)) if site.keep_nonnegative else None,
        dual_gain=weighted(weight, kinks.width * rule.total(move**2)) / 2,
    )


class Review(NamedTuple):
    """What a pass means for the round."""

    solved: Array
    error: Array  # The kink error.
    narrowing: Array  # The factor by which μ narrows.
    widening: Array


def judge(
    problem: Subproblem,
    step: Step,
    point: Point,
    residual: tuple[Array, Array],
    errors: list[KinkErrors],
    steps: Array,
    last_error: Array,
) -> Review:
    """After so many `steps` of this round. The last round ended with `last_error`."""
    sites, prox, floor = problem.model.form.sites, problem.prox, problem.prox.floor(point.x)
    search, (slope, primal_gain) = step.search, residual
    error = biased_gap = total(point.x, [point.gap, *(e.bias for e in errors)])
    dual_gain, smooth_gap = total(point.x, [e.dual_gain for e in errors]), point.gap
    for site, e in zip(sites, errors, strict=True):
        if isinstance(site.rule, Limit):
            error, smooth_gap = error - e.surcharge, smooth_gap - e.gap
    dual_gain = jnp.maximum(dual_gain, smooth_gap)

    # Only a full step says how much is left: a short one was stopped by kinks it did not see.
    predicted = search.decrement * jnp.minimum(slope / search.gradient_norm, 1) ** 2
    primal_gain = where(search.full, jnp.minimum(predicted, primal_gain), primal_gain)
    settled = biased_gap <= _SETTLED * prox.least
    solved = search.stationary | (~settled & (primal_gain <= _SOLVED * dual_gain))
    slow = solved & (error * _EXPECTED_FALL > last_error) & (biased_gap > floor)
    struggling = (lax.rem(steps, np.int32(_STRUGGLE)) == 0) & search.short
    stuck = prox.most_residual is not None and search.negligible & (slope > prox.most_residual)
    if any(site.nested for site in sites):
        # Smoothing such a kink moves the gradient of what it feeds, which no step can mend.
        # New multipliers can, so they are tried before rounding is blamed.
        mismatched = (slope > _MISMATCH * search.gradient_norm) & (search.decrement <= floor)
        solved, slow = solved | mismatched | (stuck & (steps > 1)), slow | mismatched
    factor = where(steps <= _EASY, _NARROW_EASY, _NARROW_HARD)
    if prox.most_residual is not None:  # The rounding of a kink's argument stays in r, over μ.
        struggling |= settled & stuck
    return Review(
        solved=solved,
        error=error,
        narrowing=where(slow, factor, 1.0),
        widening=~solved & struggling,
    )


def next_kinks(
    form: Form,
    old: list[Kinks],
    slopes: list[Array],
    found: Certified,
    errors: list[KinkErrors],
    review: Review,
) -> list[Kinks]:
    blamed = _blamed(form, errors, review.error)
    kinks = list(map(functools.partial(_next_site, review), form.sites, old, slopes, blamed))
    if not form.may_be_concave:
        return kinks
    return list(map(linearised, form.sites, kinks, found.true_slopes, found.at.adjoints))


def _blamed(form: Form, errors: list[KinkErrors], error: Array) -> list[Any]:
    """The sites that have a good share of the error. A nested kink's shows up in what it feeds.

    A constraint's own share is known, so the kinks inside constraints answer only for the rest.
    """
    if len(errors) == 1 and not form.rows:
        return [True]
    shares = [total(error, [e.own_gap, e.bias]) / error for e in errors]
    own = [~(len(errors) * share < _BLAME) for share in shares]
    inside = form.in_limits and sum(own[i] for i in form.in_limits) + (sum(shares) < _BLAME) > 0
    return [
        inside if i in form.in_limits else site.nested or own[i]
        for i, site in enumerate(form.sites)
    ]


def _next_site(review: Review, site: Site, old: Kinks, slope: Array, blamed: Any) -> Kinks:
    width = old.width / where(blamed, review.narrowing, 1.0)
    width = where(review.widening, jnp.minimum(_WIDEN * width, _WIDEST * old.scale), width)
    return old._replace(
        multiplier=where(review.solved, slope, old.multiplier),
        slope=slope,
        width=jnp.maximum(width, float_range(site.dtype).tiny ** 0.5),
    )


def next_damping(damping: Array, length: Array) -> Array:
    """Rises while steps fall short, and vanishes within a few full steps."""
    relaxed = where(damping > _FIRST_DAMPING / 2, damping / _LESS_DAMPING, 0)
    raised = clip(_MORE_DAMPING * damping, _FIRST_DAMPING, 1)
    return where(length < _BLOCKED_STEP, raised, where(length < 1 - FULL, damping, relaxed))


def linearised(site: Site, kinks: Kinks, true_slope: Array, adjoint: Array) -> Kinks:
    """A concave kink is not smoothed: it keeps its true slope."""
    concave = adjoint < 0
    known = site.rule.spread(concave) & jnp.isfinite(true_slope)
    return kinks._replace(multiplier=where(known, true_slope, kinks.multiplier), concave=concave)
