"""The certified prox. Knows of no jaxpr and no outer method."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxns.inner import bundle, fallback, interior, linear, multipliers
from jaxns.inner.base import Box, Dual, Inner
from jaxns.inner.bundle import Bundle
from jaxns.inner.gradient import Gradient
from jaxns.inner.newton import Newton
from jaxns.kinks import Form, Model

# With fewer variables and kinks than this, semismooth steps are few too, and they compile sooner.
_LARGE = 1200
# Constraints and bounds make many more corners.
_LARGE_WITH_CONSTRAINTS = 40


def suits_interior_steps(form: Form) -> bool:
    """Their matrices are too ill-conditioned for float32."""
    size = max(form.size, sum(math.prod(site.shape) for site in form.sites))
    large = size > (_LARGE_WITH_CONSTRAINTS if form.rows else _LARGE)
    return (
        large
        and not form.suspect
        and form.looks_convex
        and form.eps < 1e-10
        and interior.has_cones(form)
    )


def choose(model: Model, box: Box, optimiser: Any = None, sharded: bool = False) -> Inner:
    """The inner solver for a model. The bundle method is compiled only if it may be needed."""
    form = model.form
    if form.opaque:
        return Bundle(model, box)
    suited = optimiser is None and suits_interior_steps(form)
    solver = linear.Solver.of(model, sharded, suited)
    smooth = multipliers.Multipliers(
        model, box, Newton(solver) if optimiser is None else Gradient(optimiser)
    )
    if form.suspect:
        return fallback.Fallback(smooth, Bundle(model, box))
    if suited and solver.route.factorisation:
        both = interior.Handover(interior.Interior(model, box, solver), smooth)
        return interior.Crossover(both) if form.rows else both
    return smooth


def duals(state: Any) -> tuple[list[Dual], Any]:
    """The multipliers in an inner solver's state, and whether they account for every kink."""
    if isinstance(state, fallback.State):
        return duals(state.smooth)[0], ~state.switched
    if isinstance(state, interior.crossover.State):
        return duals(state.inner)
    if isinstance(state, interior.handover.State):
        # An interior point leaves both slacks and multipliers off zero, each on its own scale.
        found, regular = duals(state.smooth)
        separations = (jnp.where(state.following, d.scale, d.width) for d in found)
        return [d._replace(separation=s) for d, s in zip(found, separations, strict=True)], regular
    if isinstance(state, multipliers.State):
        return [Dual(k.slope, k.width, k.scale, k.width) for k in state.kinks], jnp.asarray(True)
    return [], jnp.asarray(False)


def row_slopes(model: Model, state: Any) -> Array:
    """The slopes of the constraints' rows in an inner solver's certificate."""
    if not model.form.rows:
        return state.point.x[:0]
    if isinstance(state, bundle.State):
        return state.row_slopes
    found = model.row_slopes(state.point.x, [dual.slope for dual in duals(state)[0]])
    if isinstance(state, fallback.State):
        return jnp.where(state.switched, state.cuts.row_slopes, found)
    return found
