"""Puts the entries that an active kink pins, such as a lasso's zeros, exactly on it."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select
from jaxns._status import Status
from jaxns.inner.base import Box, Dual
from jaxns.kinks import Model, Site
from jaxns.methods.driver.task import Outcome

# Without multipliers to tell, an entry is pinned within this power of the rounding unit, in units.
_NEAR = 0.45
# A projection that moves a slope by no more than this many rounding units has left it alone.
_ROUNDING_UNITS = 4


def _is_active(site: Site, a: Array, dual: Dual) -> Array:
    """Whether the multiplier, moved by the argument, stays within C."""
    rule, stiffness = site.rule, 1 / dual.separation
    moved, projected = dual.slope + stiffness * a, rule.project(dual.slope, a, stiffness).slope
    outside = jnp.abs(moved - projected) > _ROUNDING_UNITS * jnp.finfo(a.dtype).eps * jnp.abs(
        projected
    )
    return jnp.broadcast_to(rule.spread(rule.total(outside.astype(a.dtype)) == 0), a.shape)


def pin(model: Model, box: Box, found: Outcome) -> Outcome:
    """A success, with x so moved if its certificate still holds there."""
    positions, sites, point = model.form.pinning, model.form.sites, found.point
    if not positions or model.form.subgradients_only:
        return found

    def arguments(x: Array) -> list[Array]:
        return [a for i, a in enumerate(model.arguments(x)) if i in positions]

    at_zero, forward = jax.linearize(arguments, jnp.zeros_like(point.x))
    slopes, here, active = forward(jnp.ones_like(point.x)), arguments(point.x), []
    reach = forward(model.form.eps**_NEAR * found.units)
    for i, a, near in zip(positions, here, reach, strict=True):
        close = jnp.abs(a) <= jnp.abs(near)
        known = _is_active(sites[i], a, found.duals[i]) if found.duals else close
        active.append(jnp.where(found.regular, known, close))

    def gathered(values: list[Array]) -> Array:
        masked = [jnp.where(on, value, 0) for on, value in zip(active, values, strict=True)]
        return jax.linear_transpose(forward, point.x)(masked)[0]

    weights = gathered(slopes)
    x = box.clip(jnp.where(weights > 0, 0 - gathered(at_zero) / weights, point.x))
    moved = point._replace(x=x, fun=model.value(x))
    moved = moved._replace(gap=jnp.maximum(point.gap_at(moved), found.rounding_error))
    bound = moved.bound_in(found.units)
    holds = (found.status == Status.CONVERGED) & (bound <= found.tolerance)
    point, bound = select(holds, (moved, bound), (point, found.bound))
    return found._replace(point=point, bound=bound)
