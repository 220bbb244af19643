"""Finds the scale of each row of the constraints, and the units that suit them and f together."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import finite_sizes, rms, scalar, where
from jaxns._hardware import float_range
from jaxns._tolerances import LARGEST_X
from jaxns.driver.proofs import ROW_PROBES, row_changes
from jaxns.driver.units import Scaling, find_scaling
from jaxns.inner.base import Box, Point
from jaxns.kinks import Model, Weights

# A row's scale is measured over this share of a unit, so that it is not 0 where its gradient is.
_RADIUS = 0.3


class Scales(NamedTuple):
    start: Point  # With the value and gradient of `Model.sensitivities`.
    scaling: Scaling
    slope: Array  # Of f, in a typical variable, for each unit.
    rows: Array  # How much each changes over one unit.


class RowScales(NamedTuple):
    """How much each row changes over one of these units, near x."""

    x: Array
    units: Array
    rows: Array

    @staticmethod
    def at(model: Model, box: Box, x: Array, units: Array) -> RowScales:
        rows = row_changes(model, box, x, _RADIUS * units) / _RADIUS
        # A huge violation hides any smaller change, as does a slack. Its square must stay finite.
        (_, residuals, violations), most = model.parts(x), float_range(x.dtype).max ** LARGEST_X
        hidden = jnp.fmax(model.form.eps * violations + finite_sizes(residuals) / most, 1)
        return RowScales(x, units, where(rows > 0, rows, hidden))


def equilibrate(
    model: Model,
    box: Box,
    x: Array,
    guess: Array,
    thorough: Array,
    known: RowScales,
    prices: Array,
    trusts_f: Array,
) -> Scales:
    """Units from f alone give the rows their scales. Then both are found again, from f and rows.

    A row counts for as much as f, or for more at the `prices` that earlier runs have shown.
    A variable that f hardly sees would swamp its rows. So unless it `trusts_f`, the `guess` serves.
    The `known` scales serve wherever they apply. A batch that shares its rows shares those too.
    """

    def refine(i: Array, old: tuple[Scales, Array]) -> tuple[Scales, Array]:
        last, slopes = old
        alone = i == 0
        weights = where(alone, last.slope, jnp.maximum(last.slope, prices * last.rows))
        both = model.weighted(Weights(scalar(1, x), weights, where(alone, 1, last.rows)))
        fun, gradient = both.sensitivities(x, model.row_signs())
        start = Point(x, fun, scalar(jnp.inf, fun), gradient)
        scaling = find_scaling(both, box, start, guess, thorough)
        scaling = scaling._replace(units=where(alone & ~trusts_f, guess, scaling.units))
        slopes = where(alone, scaling.slopes, slopes)
        slope = rms(slopes * scaling.units)
        rows = lax.cond(
            jnp.all((x == known.x) & (scaling.units == known.units)),
            lambda: known.rows,
            lambda: RowScales.at(model, box, x, scaling.units).rows,
        )
        scaling = scaling._replace(nfev=last.scaling.nfev + scaling.nfev + ROW_PROBES + 2)
        usable = (slope > 0) & jnp.isfinite(slope)
        return Scales(start, scaling, where(usable, slope, 1), rows), slopes

    zero, no, rows = scalar(0, x), jnp.asarray(False), jnp.zeros(model.form.rows, x.dtype)
    nothing = Scales(Point(x, zero, zero, x), Scaling(x, x, no, no, jnp.int32(0)), zero, rows)
    return lax.fori_loop(0, 2, refine, (nothing, x))[0]
