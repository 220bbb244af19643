"""Guesses which kinks, rows and bounds are active, and measures how far that is from exact.

Each has two distances, of which one is zero at a minimiser: its argument's from the kink, and its
slope's from the edge of C. It is taken for active if the first is the smaller.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import rms, where
from jaxns._tolerances import GRADIENT_ULPS, SLOPE_ULPS
from jaxns.inner.base import Box
from jaxns.inner.terms import Terms
from jaxns.kinks import Limit, Model, Rule

# A guess is in doubt if both distances are within this many times the point's error.
_DOUBT = 10
# A move of so many rounding units takes a slope out of C only if it is on the edge.
_NUDGE = 8


def is_active(rule: Rule, slope: Array, a: Array, span: Array) -> Array:
    """For each kink, whether its slope, moved by its argument, stays within C."""
    stiffness = _stiffness(rule, slope, span)
    moved, projected = slope + stiffness * a, rule.project(slope, a, stiffness).slope
    outside = jnp.abs(moved - projected) > SLOPE_ULPS * jnp.finfo(a.dtype).eps * abs(projected)
    return rule.total(outside.astype(a.dtype)) == 0


def is_on_edge(rule: Rule, slope: Array, direction: Array) -> Array:
    """For each kink, whether the least move in this direction takes its slope out of C."""
    size = rule.total(jnp.abs(direction))
    return (size > 0) & ~is_active(
        rule, slope, _NUDGE * jnp.finfo(size.dtype).eps * direction, size
    )


def _stiffness(rule: Rule, slope: Array, size: Array) -> Array:
    """At this 1/μ, an argument of this size and its slope have the same rounding."""
    return rule.spread((1 + (0 if rule.ndim else jnp.abs(slope))) / size)


def _kink_errors(model: Model, z: Array, slopes: list[Array], sizes: list[Array]) -> list[Array]:
    """The smaller distance of each entry, relative to its size."""
    at, errors = model.linearise(z, slopes), []
    for site, s, a, weight, size in zip(
        model.form.sites, slopes, at.arguments, at.adjoints, sizes, strict=True
    ):
        move = site.rule.project(s, a, _stiffness(site.rule, s, size)).slope - s
        errors.append(where(site.rule.spread(weight) == 0, 0, abs(move) / (1 + abs(s))))
    return errors


def _largest(arrays: list[Array]) -> Array:
    return jnp.max(jnp.array([jnp.max(a) for a in arrays], arrays[0].dtype))


def gradient_error(box: Box, terms: Terms, z: Array, r: Array) -> Array:
    """Beside its terms, how far the gradient r is from zero where no bound holds it back."""
    return jnp.max(where(box.blocks(z, -r) | (r == 0), 0, abs(r) / terms.gradient / GRADIENT_ULPS))


def errors(
    model: Model, box: Box, terms: Terms, z: Array, r: Array, slopes: list[Array]
) -> tuple[Array, Array]:
    """That of the gradient, and how far the kinks are from their slopes."""
    of_kinks = _largest([0 * z[0], *_kink_errors(model, z, slopes, terms.arguments)])
    return gradient_error(box, terms, z, r), of_kinks


class Guess(NamedTuple):
    z: Array  # With the entries whose bounds are active put on them.
    doubtful: Array  # About a bound, a row, or a kink that pins entries of x.


def guess(model: Model, box: Box, terms: Terms, z: Array, slopes: list[Array]) -> Guess:
    at, form = model.linearise(z, slopes), model.form
    push, placed = where(at.gradient == 0, 0, abs(at.gradient) / terms.gradient), z
    room = jnp.full_like(z, jnp.inf)
    if box.lower is not None:
        bound = where(at.gradient > 0, box.lower, box.upper)
        room = abs(z - bound) / rms(terms.x)
        placed = where(room < push, bound, z)
        placed = where(jnp.isfinite(model.value(placed)), placed, z)
    doubt = _DOUBT * _largest(
        [jnp.minimum(room, push), *_kink_errors(model, z, slopes, terms.spans)]
    )
    doubtful = jnp.any(jnp.maximum(room, push) < doubt)
    for i, (site, s, a, span) in enumerate(
        zip(form.sites, slopes, at.arguments, terms.spans, strict=True)
    ):
        if i in form.pinning or isinstance(site.rule, Limit):
            rule = site.rule
            outwards = s / rule.spread(jnp.sqrt(rule.total(s * s))) if rule.ndim else 1
            step = doubt * rule.spread(span) * outwards
            step = where(jnp.isnan(step), 0, step)
            one, other = (is_active(rule, s, a + side, span) for side in (step, -step))
            doubtful |= jnp.any(one != other)
    return Guess(placed, doubtful)


def with_zeros(model: Model, z: Array, slopes: list[Array], spans: list[Array]) -> Array:
    """z, with the entries that an active kink pins, such as a lasso's zeros, exactly on it."""
    positions = model.form.pinning

    def arguments(z: Array) -> list[Array]:
        return [a for i, a in enumerate(model.arguments(z)) if i in positions]

    at_zero, forward = jax.linearize(arguments, jnp.zeros_like(z))
    at, active = model.linearise(z, slopes), []
    for i in positions:  # A kink that has no weight is not there.
        rule, has_weight = model.form.sites[i].rule, at.adjoints[i] != 0
        active += [rule.spread(has_weight & is_active(rule, slopes[i], at.arguments[i], spans[i]))]

    def gathered(values: list[Array]) -> Array:
        masked = [where(on, value, 0) for on, value in zip(active, values, strict=True)]
        return jax.linear_transpose(forward, z)(masked)[0]

    weights = gathered(forward(jnp.ones_like(z)))
    return where(weights > 0, 0 - gathered(at_zero) / weights, z)
