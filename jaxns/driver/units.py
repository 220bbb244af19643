"""Finds the problem's own units: those in which f is about as sensitive to each variable.

It equilibrates, as Ruiz's method does a matrix, the gradients at a few points one unit away. That
sees slopes, curvature and kinks alike, and needs only subgradients.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import hashed_uniform, where
from jaxns.inner.base import Box, Point
from jaxns.kinks import Model

# The most by which each round may change a unit, in bits. They shrink so that an exponential,
# which makes every guess overshoot, is bisected.
_LIMITS = (32, 24, 16, 12, 8, 6, 4, 3)
# The rounds end when every variable's effect on f is within this many bits of the target.
_CLOSE = 3
# Within this many bits the user's units serve, and are kept.
_ORDINARY = 10
# All the units grow together only if none would change f in this many of its bits.
_IMPERCEPTIBLE = 27
# A unit stays this many bits below the size whose square would overflow.
_HEADROOM = 8
# Among n slopes, cancellation makes some smaller by this power of n.
_CANCELLATION = 0.75
# A unit must show in the digits of x: it is at least x times this power of the rounding unit.
_FINEST = 0.75
# The gradients are taken between one and two times this share of a unit away.
_PROBE = 0.25


class Scaling(NamedTuple):
    units: Array  # Powers of two, so that scaling rounds nothing.
    slopes: Array  # The size of the gradient's entries, in the user's units.
    nan_share: Array  # Of the points tried at which f is finite, those where its gradient is NaN.
    nfev: Array

    @property
    def no_gradient(self) -> Array:
        return (self.nan_share == 1) & (self.nfev > 0)


class _Round(NamedTuple):
    exponents: Array
    errors: Array  # Of the last round, in bits, or NaN for a variable that had no effect.
    slopes: Array
    target: Array  # How much f should change over one unit, in bits.
    tried: Array  # Points at which f was finite...
    nans: Array  # ...and its gradient NaN.
    number: Array
    done: Array


def _spread(bits: Array) -> Array:
    return jnp.nanmax(bits) - jnp.nanmin(bits)


def find_scaling(model: Model, box: Box, start: Point, guess: Array, thorough: Array) -> Scaling:
    """Unless it is `thorough`, the units are all 1 if none would be far from that."""
    x, size = start.x, jnp.abs(start.fun)
    share, widest = math.log2(x.size), jnp.finfo(x.dtype).maxexp // 2 - _HEADROOM
    room = jnp.inf if box.lower is None else jnp.maximum(_exponents(box.upper - box.lower), 0)
    low, high = jnp.log2(size) - _IMPERCEPTIBLE - share, jnp.log2(1 + size) - share
    # A unit that the slope at x rules out need not be tried.
    finest = jnp.clip(_exponents(jnp.abs(x) * model.form.eps**_FINEST), -widest, 0)
    steepness = where(jnp.isfinite(start.subgradient), jnp.abs(start.subgradient), 0)
    coarsest = jnp.maximum(jnp.floor(high + share) + _ORDINARY - _exponents(steepness), finest)

    def refine(old: _Round) -> _Round:
        first, units = old.number == 0, _power_of_two(old.exponents)
        u = hashed_uniform(x.shape, old.number, x.dtype)
        steps = jnp.stack([units, -units]) * (u + jnp.sign(u)) * _PROBE
        steps = where(box.blocks(x, steps), -steps / 2, steps)
        values, gradients = lax.map(
            model.sensitivities if model.form.rows else model.value_and_subgradient,
            box.clip(x + steps),
        )
        inside = jnp.isfinite(values)[:, None]
        slopes = jnp.max(where(inside & jnp.isfinite(gradients), jnp.abs(gradients), 0), axis=0)
        slopes = where(jnp.any(inside), slopes, old.slopes)
        slopes = where(first, jnp.maximum(slopes, old.slopes), slopes)
        effects = where(slopes > 0, _exponents(slopes) + old.exponents, jnp.nan)

        largest = jnp.nanmax(effects)
        target = where(first, jnp.clip(largest, low, high), old.target)
        errors = jnp.minimum(target - effects, room - old.exponents)
        errors -= jnp.clip(errors, 0, _CANCELLATION * share)
        limit = jnp.asarray(_LIMITS, x.dtype)[old.number]
        moves = jnp.clip(jnp.round(jnp.nan_to_num(errors) / 2), -limit, limit)

        ordinary = first & ~thorough & (largest >= low) & (largest < high + share + _ORDINARY - 2)
        ordinary &= _spread(effects) <= max(_ORDINARY, share + _CLOSE)
        return _Round(
            exponents=where(ordinary, 0, jnp.clip(old.exponents + moves, finest, widest)),
            errors=errors,
            slopes=slopes,
            target=target,
            tried=old.tried + jnp.sum(inside, dtype=x.dtype),
            nans=old.nans + jnp.sum(jnp.any(inside & jnp.isnan(gradients), axis=1), dtype=x.dtype),
            number=old.number + 1,
            done=ordinary | ~jnp.any(jnp.abs(errors) > _CLOSE) | (old.number + 1 == len(_LIMITS)),
        )

    zeros, zero = jnp.zeros_like(x), jnp.zeros_like(size)
    blank = _Round(
        exponents=jnp.minimum(_exponents(guess), coarsest),
        errors=zeros,
        slopes=steepness,
        target=zero,
        tried=zero + 1,
        nans=zero + jnp.any(jnp.isnan(start.subgradient)),
        number=jnp.int32(0),
        done=~jnp.isfinite(size),
    )
    found = lax.while_loop(lambda r: ~r.done, refine, blank)
    # Where f levels off, no unit is large enough. Such a variable is taken to be like the others.
    known = where(found.errors <= _ORDINARY / 2 + _CLOSE, found.exponents, jnp.nan)
    typical = jnp.nan_to_num(jnp.nanmean(known))
    exponents = where(jnp.isnan(known), typical, known)
    ordinary = (_spread(exponents) <= _ORDINARY / 2) & (jnp.abs(typical) <= _ORDINARY / 2 + share)
    exponents = where(ordinary & ~thorough, 0, jnp.round(exponents))
    units = _power_of_two(exponents)
    return Scaling(units, found.slopes, found.nans / found.tried, 2 * found.number)


def _exponents(a: Array) -> Array:
    """The whole part of log₂|a|, many times faster."""
    info = jnp.finfo(a.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(a), f"int{info.bits}")
    return ((bits >> info.nmant) - (info.maxexp - 1)).astype(a.dtype)


def _power_of_two(exponents: Array) -> Array:
    """Exactly, which `exp2` need not be."""
    info = jnp.finfo(exponents.dtype)
    bits = (exponents.astype(f"int{info.bits}") + info.maxexp - 1) << info.nmant
    return lax.bitcast_convert_type(bits, exponents.dtype)
