"""The certified prox. Knows of no jaxpr and no outer method."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp

from jaxns.inner import fallback, interior, linear, multipliers
from jaxns.inner.base import Box, Inner
from jaxns.inner.bundle import Bundle
from jaxns.inner.gradient import Gradient
from jaxns.inner.newton import Newton
from jaxns.inner.sensitivity import Dual
from jaxns.kinks import Model


def choose(model: Model, box: Box, optimiser: Any = None, sharded: bool = False) -> Inner:
    """The inner solver for a model. The bundle method is compiled only if it may be needed."""
    form = model.form
    if form.opaque:
        return Bundle(model, box)
    solver = linear.Solver.of(model, sharded)
    smooth = multipliers.Multipliers(
        model, box, Newton(solver) if optimiser is None else Gradient(optimiser)
    )
    if optimiser is None and solver.route.factorisation and interior.applies(form):
        return interior.Interior(smooth, solver)
    return fallback.Fallback(smooth, Bundle(model, box)) if form.suspect else smooth


def duals(state: Any) -> tuple[list[Dual], Any]:
    """The multipliers in an inner solver's state, and whether they account for every kink."""
    if isinstance(state, fallback.State):
        return duals(state.smooth)[0], ~state.switched
    if isinstance(state, interior.State):
        return duals(state.smooth)
    if isinstance(state, multipliers.State):
        return [Dual(k.slope, k.width, k.scale) for k in state.kinks], jnp.asarray(True)
    return [], jnp.asarray(False)
