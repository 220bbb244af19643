"""Finds the scale of each row of the constraints, and the units that suit them and f together."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import hashed_uniform, norm, rms
from jaxns.inner.base import Box, Point
from jaxns.kinks import Model, Weights
from jaxns.methods.driver.units import Scaling, find_scaling

# Enough steps to find the norm of nearly every row's gradient within a factor of three.
PROBES = 8
# A row's scale is measured over this share of a unit, so that it is not 0 where its gradient is.
_RADIUS = 0.3
# Rounding alone may put a row off by this power of the rounding unit, relative to its terms.
_ROUNDING = 0.8


class Scales(NamedTuple):
    start: Point  # With the value and gradient of `Model.sensitivities`.
    scaling: Scaling
    slope: Array  # Of f, in a typical variable, for each unit.
    rows: Array  # How much each changes over one unit.


def row_changes(model: Model, box: Box, x: Array, steps: Array) -> Array:
    """How much each row differs, in the mean, between points about `steps` from x.

    Its difference from its value at x would add up the curvature in all variables.
    """

    def add(i: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        (last, spread), u = old, hashed_uniform(x.shape, i, x.dtype)
        step = steps * (u + jnp.sign(u) / 2)
        new = model.parts(box.clip(x + jnp.where(box.blocks(x, step), -step, step))).residuals
        change = jnp.where(jnp.isfinite(new - last), new - last, 0)
        return jnp.where(jnp.isfinite(new), new, last), jnp.hypot(spread, change)

    zeros = jnp.zeros(model.form.rows, x.dtype)
    return lax.fori_loop(0, PROBES, add, (zeros + jnp.nan, zeros))[1] / PROBES**0.5


def equilibrate(model: Model, box: Box, x: Array, guess: Array, thorough: Array) -> Scales:
    """Units from f alone give the rows their scales. Then both are found again, from f and rows."""

    def refine(i: Array, old: tuple[Scales, Array]) -> tuple[Scales, Array]:
        last, slopes = old
        alone, ones = i == 0, jnp.ones_like(last.rows)
        both = model.weighted(Weights(ones[0], last.slope * ones, jnp.where(alone, 1, last.rows)))
        fun, gradient = both.sensitivities(x)
        start = Point(x, fun, jnp.full_like(fun, jnp.inf), gradient)
        scaling = find_scaling(both, box, start, guess, thorough)
        slopes = jnp.where(alone, scaling.slopes, slopes)
        slope = rms(slopes * scaling.units)
        rows = row_changes(model, box, x, _RADIUS * scaling.units) / _RADIUS
        scaling = scaling._replace(nfev=last.scaling.nfev + scaling.nfev + PROBES + 2)
        usable = (slope > 0) & jnp.isfinite(slope)
        return Scales(
            start, scaling, jnp.where(usable, slope, 1), jnp.where(rows > 0, rows, 1)
        ), slopes

    zero, rows = jnp.zeros_like(x[0]), jnp.zeros(model.form.rows, x.dtype)
    nothing = Scales(Point(x, zero, zero, x), Scaling(x, x, zero, jnp.int32(0)), zero, rows)
    return lax.fori_loop(0, 2, refine, (nothing, x))[0]


def allowances(
    model: Model, box: Box, x: Array, units: Array, tol: Array, far: Array
) -> tuple[Array, Array]:
    """How much each row changes when x does by `tol`: of its size, and of its units alone.

    An x that is `far` down a ray has the rounding of its largest entries in all of them.
    """
    if box.lower is not None:  # A row of fixed variables has rounding errors too.
        fixed = box.lower == box.upper
        box = Box(jnp.where(fixed, -jnp.inf, box.lower), jnp.where(fixed, jnp.inf, box.upper))
    rounding = jnp.full_like(tol, model.form.eps**_ROUNDING)
    steps = tol * units + jnp.stack([jnp.maximum(tol, rounding), rounding])[:, None] * jnp.abs(x)
    steps += jnp.where(far, rounding * norm(x / units), 0) * units
    loose, strict = lax.map(lambda steps: row_changes(model, box, x, steps), steps)
    return loose, strict
