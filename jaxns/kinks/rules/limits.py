"""Constraints as kinks: an exact penalty, whose slopes are the multipliers.

The indicator of a ≤ 0 is the support function of [0, ∞), and that of a = 0 of the whole line. Here
those sets are cut off far above the multipliers that are expected, so that every point has a value.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxns._hardware import float_range
from jaxns.kinks.rules.basic import Projection, Rule, clipped, moved

# The cap is this power of the rounding unit: 8,192 in float64. It multiplies the rows' rounding.
_CAP = -0.25
# A row's first μ, for each unit of its scale. A stiffer one makes a narrow valley of a curved row.
_WIDTH = 0.2


def cap(dtype: Any) -> float:
    """The largest slope of a row."""
    return float(jnp.finfo(dtype).eps) ** _CAP


def at_cap(slopes: Array) -> Array:
    """Such a slope is no multiplier: the row would take more."""
    return jnp.abs(slopes) >= 0.99 * cap(slopes.dtype)


def surplus(slopes: Array) -> Array:
    """How far the cap is above one that would be ample for these slopes."""
    return jnp.maximum(cap(slopes.dtype) - 2 * jnp.abs(slopes) - 1, 0)


@dataclasses.dataclass(frozen=True)
class Limit(Rule):
    """The penalty on a ≤ 0, or on a = 0 for an `equation`, in the rows from `start` on."""

    start: int
    equation: bool
    is_capped: bool = True  # Otherwise it serves only for `project`, onto the indicator's own set.
    ndim = 0

    def violation(self, a: Array) -> Array:
        return jnp.abs(a) if self.equation else jnp.maximum(a, 0)

    def value(self, a: Array) -> Array:
        return cap(a.dtype) * self.violation(a)

    def slope(self, a: Array) -> Array:
        return cap(a.dtype) * jnp.sign(a if self.equation else jnp.maximum(a, 0))

    def project(
        self, u: Array, a: Array, stiffness: Array, extra: Any = 0, damping: Any = None
    ) -> Projection:
        high = cap(a.dtype) if self.is_capped else float(float_range(a.dtype).max)
        return clipped(moved(u, a, stiffness, extra), -high if self.equation else 0, high, damping)

    def width(self, a: Array) -> Array:
        return _WIDTH * (1 + self.violation(a))
