"""A line search for functions that are close to piecewise quadratic."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import clip, scalar, select, where

# A step ends the search once the slope has flattened to this fraction. A nearly exact search
# is what lets each Newton step pick up new kinks.
_FLAT = 0.1
_ARMIJO = 1e-4
_MAX_TRIALS = 16
# Far from the minimum of a quartic or an exponential, Newton's step is short by a small factor.
MAX_LENGTH = 8.0
# Until a minimum is bracketed, each trial is this many times the last.
_GROWTH = 2.0
# A trial stays this share of its bracket from either end, so that the bracket always shrinks.
_SAFEGUARD = 0.02
# It may come this near the start, since a step that sees no kink can be far too long.
_SHORTEST = 1e-4
# Where the far end says nothing of the minimum's place, the trial goes this share of the way.
_BACKTRACK = 0.25
# Values show where the tangents meet only if they curve by this many rounding errors.
_RESOLVED = 100


class Sample(NamedTuple):
    length: Array
    value: Array
    slope: Array


class _Search(NamedTuple):
    low: Sample  # Acceptable, and still going down.
    high: Sample  # Past a minimum; its length is infinite until one is found.
    length: Array
    trials: Array
    found: Array


def _interpolate(low: Sample, high: Sample, rounding_error: Array) -> Array:
    """The root of a slope that is constant, then rises linearly, then is constant again."""
    span, rise = high.length - low.length, high.slope - low.slope
    secant = -low.slope / rise
    crossing = (high.slope - (high.value - low.value) / span) / rise  # Where the tangents meet.
    crossing = where(rise * span > _RESOLVED * rounding_error, clip(crossing, 0, 1), 0.5)
    start, end = jnp.maximum(2 * crossing - 1, 0), jnp.minimum(2 * crossing, 1)
    fraction = start + (end - start) * secant
    fraction = where((high.slope > 0) & jnp.isfinite(fraction + high.value), fraction, _BACKTRACK)
    least = where(low.length == 0, _SHORTEST, _SAFEGUARD)
    return low.length + span * clip(fraction, least, 1 - _SAFEGUARD)


def line_search(
    line: Callable[[Array], tuple[Array, Array]],
    value: Array,
    slope: Array,
    rounding_error: Array,
    skip: Array,
) -> tuple[Array, Array, Array]:
    """A step length for `line` (a value and a slope), whether it is flat there, and the trials.

    Values are trusted only to within `rounding_error`; below that the slopes decide. `skip` takes
    the full step unseen. At a true kink no length is flat.
    """

    flat = -_FLAT * slope

    def trial(old: _Search) -> _Search:
        new = Sample(old.length, *line(old.length))
        lower = new.value <= value + _ARMIJO * new.length * slope + rounding_error
        lower &= jnp.isfinite(new.slope) & jnp.isfinite(new.value)
        descending = lower & (new.slope < 0)
        found = lower & (jnp.abs(new.slope) <= flat)
        found |= descending & (new.length >= MAX_LENGTH)
        low, high = select(descending, new, old.low), select(descending, old.high, new)
        further = jnp.minimum(_GROWTH * new.length, MAX_LENGTH)
        length = where(high.length == jnp.inf, further, _interpolate(low, high, rounding_error))
        return _Search(low, high, where(found, new.length, length), old.trials + 1, found)

    zero = scalar(0, value)
    first = _Search(
        Sample(zero, value, slope),
        Sample(scalar(jnp.inf, value), value, zero),
        scalar(1, value),
        jnp.int32(0),
        skip,
    )
    done = lax.while_loop(lambda s: ~s.found & (s.trials < _MAX_TRIALS), trial, first)
    return where(done.found, done.length, done.low.length), done.found, done.trials
