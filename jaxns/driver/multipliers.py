"""Reads the multipliers of the rows and of the bounds off an outcome."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import where
from jaxns._status import Status
from jaxns.driver.task import Outcome
from jaxns.inner.base import Box

# A point that was not polished is taken to be on a bound if its distance, in units, is this many
# times less than its share of the largest push.
_TOUCHING = 1e4


class Multipliers(NamedTuple):
    """Each is None if there are no such limits."""

    rows: Array | None
    bounds: Array | None


def multipliers_of(found: Outcome, box: Box) -> Multipliers:
    """Those that prove infeasibility are scaled so that the rows' largest is ±1."""
    x, v, units, rows, scale = (
        found.point.x,
        found.gradient,
        found.units,
        None,
        jnp.ones_like(found.bound),
    )
    if found.weights is not None:
        rows = found.slopes * found.weights.prices
        scale = where(found.status == Status.INFEASIBLE, jnp.max(jnp.abs(rows)), 1)
        rows /= scale
    if box.lower is None:
        return Multipliers(rows, None)
    distance, push = where(v > 0, x - box.lower, box.upper - x) / units, jnp.abs(v * units)
    held = _TOUCHING * distance * jnp.max(push) <= push
    held |= (found.status == Status.INFEASIBLE) & jnp.isfinite(distance)
    return Multipliers(rows, where(held, 0 - v / scale, 0))
