"""Finds the problem's own units: those in which f is about as sensitive to each variable.

It equilibrates, as Ruiz's method does a matrix, the gradients at a few points one unit away. That
sees slopes, curvature and kinks alike, and needs only subgradients.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import clip, finite_sizes, hashed_uniform, where
from jaxns._hardware import float_range
from jaxns.inner.base import Box, Point
from jaxns.kinks import Model
from jaxns.linalg.indexing import pick, take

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
    some_nan: Array  # The gradient was NaN at some point that was tried...
    all_nan: Array  # ...or at all of them where f is finite.
    nfev: Array


class _Round(NamedTuple):
    exponents: Array
    errors: Array  # Of the last round, in bits.
    slopes: Array
    target: Array  # How much f should change over one unit, in bits.
    some_nan: Array
    all_nan: Array
    number: Array
    done: Array


def _bits(a: Array) -> Array:
    return jnp.log(a) * (1 / math.log(2))


def find_scaling(model: Model, box: Box, start: Point, guess: Array, thorough: Array) -> Scaling:
    """Unless it is `thorough`, the units are all 1 if none would be far from that."""
    x, size, lenient = start.x, jnp.abs(start.fun), ~thorough
    share, widest = math.log2(x.size), float_range(x.dtype).maxexp // 2 - _HEADROOM
    low, high = _bits(size) - (_IMPERCEPTIBLE + share), _bits(1 + size) - share
    # A unit that the slope at x rules out need not be tried.
    finest = clip(_bits(jnp.abs(x) * model.form.eps**_FINEST), -widest, 0)
    steepness, steepest = finite_sizes(start.subgradient), high + (share + _ORDINARY)
    coarsest = jnp.maximum(steepest - _bits(steepness), finest)
    signs = model.row_signs(2) if model.form.rows else None

    def gradient(probe: tuple[Array, Any]) -> tuple[Array, Array]:
        return (
            model.sensitivities(*probe)
            if model.form.rows
            else model.value_and_subgradient(probe[0])
        )

    sides = np.array([[2 * _PROBE], [-2 * _PROBE]], x.dtype)

    def refine(old: _Round) -> _Round:
        first, u = old.number == 0, hashed_uniform(x.shape, old.number, x.dtype, least=0.5)
        steps = sides * (jnp.exp2(old.exponents) * u)
        if box.lower is not None:
            steps = where(box.blocks(x, steps), -steps / 2, steps)
        values, gradients = model.map(gradient, (box.clip(x + steps), signs))
        inside, is_nan = jnp.isfinite(values), jnp.any(jnp.isnan(gradients), axis=1)
        slopes = jnp.max(where(inside[:, None], finite_sizes(gradients), 0), axis=0)
        slopes = where(first | ~jnp.any(inside), jnp.maximum(slopes, old.slopes), slopes)
        effects, has_effect = _bits(slopes) + old.exponents, slopes > 0

        largest, least = jnp.max(effects), jnp.min(where(has_effect, effects, jnp.inf))
        # Where one unit can get no finer, the others grow to match it.
        coarse = jnp.max(_bits(slopes) + jnp.maximum(old.exponents, finest))
        target = where(first, clip(coarse, low, high), old.target)
        errors = target - effects
        if box.lower is not None:  # No unit need be wider than the box.
            errors = jnp.minimum(
                errors, _bits(jnp.maximum(box.upper - box.lower, 1)) - old.exponents
            )
        errors = where(has_effect, errors - clip(errors, 0, _CANCELLATION * share), 0)
        limit, number = pick(np.array(_LIMITS, x.dtype), old.number), old.number + 1
        exponents = clip(old.exponents + clip(errors / 2, -limit, limit), finest, widest)

        ordinary = first & lenient & (largest >= low) & (largest < steepest - 2)
        ordinary &= largest - least <= max(_ORDINARY, share + _CLOSE)
        return _Round(
            exponents=where(ordinary, 0, exponents),
            errors=errors,
            slopes=slopes,
            target=target,
            some_nan=old.some_nan | jnp.any(inside & is_nan),
            all_nan=old.all_nan & jnp.all(is_nan | ~inside),
            number=number,
            done=ordinary | (jnp.max(jnp.abs(errors)) <= _CLOSE) | (number == len(_LIMITS)),
        )

    is_finite = jnp.isfinite(size)
    is_nan = is_finite & jnp.any(jnp.isnan(start.subgradient))
    first = _Round(
        exponents=jnp.minimum(_bits(guess), coarsest),
        errors=jnp.full_like(x, jnp.inf),
        slopes=steepness,
        target=low,
        some_nan=is_nan,
        all_nan=is_nan,
        number=jnp.int32(0),
        done=~is_finite,
    )
    found = lax.while_loop(lambda r: ~r.done, refine, first)
    units = _powers_of_two(_completed(found, lenient, share), widest)
    return Scaling(units, found.slopes, found.some_nan, found.all_nan, 2 * found.number)


def _completed(found: _Round, lenient: Array, share: float) -> Array:
    """Where f levels off, no unit is large enough. Such a variable gets a typical one."""
    known = (found.errors <= _ORDINARY / 2 + _CLOSE) & (found.slopes > 0)
    count = jnp.maximum(jnp.sum(known, dtype=found.errors.dtype), 1)
    typical = jnp.sum(where(known, found.exponents, 0)) / count
    exponents = where(known, found.exponents, typical)
    ordinary = exponents.max() - exponents.min() <= _ORDINARY / 2
    ordinary &= jnp.abs(typical) <= _ORDINARY / 2 + share
    return where(lenient & ordinary, 0, exponents)


def _powers_of_two(exponents: Array, widest: int) -> Array:
    """The nearest, exactly, which `exp2` need not give."""
    table = np.ldexp(1.0, np.arange(-widest, widest + 1)).astype(exponents.dtype)
    return take(table, clip(exponents + (widest + 0.5), 0, 2 * widest))
