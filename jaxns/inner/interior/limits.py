"""The cone of a constraint's rows, and how large a gap they need at the start."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import rms, select, where
from jaxns.inner.base import Point
from jaxns.inner.interior.cone import Block, Iterate
from jaxns.inner.interior.polyhedral import IntervalCone
from jaxns.kinks import Site, cap


def _generous(dtype: Any) -> float:
    """A slope that falls to its multiplier takes far fewer steps than one that climbs to it."""
    return cap(dtype) ** 0.25


@dataclasses.dataclass(frozen=True)
class LimitCone(IntervalCone):
    """The cap is far off, so that its slack starts small, whether or not the row is violated."""

    equation: bool

    def centre(self, site: Site) -> Array:
        return jnp.full(site.shape, 0 if self.equation else _generous(site.dtype), site.dtype)

    def width(self, start: Iterate) -> Array:
        return super().width(start) / _generous(start.slacks[0].dtype)

    def start(self, a: Array, tau: Array) -> Iterate:
        high = jnp.full_like(a, cap(a.dtype))
        if self.equation:
            return Iterate((tau / high, tau / high), (high, high))
        slack = jnp.maximum(-a, 0) + tau / _generous(a.dtype)
        return Iterate((slack, tau / high), (tau / slack, high - tau / slack))

    def slope(self, point: Iterate) -> Array:
        return super().slope(point) if self.equation else point.duals[0]

    def miss(self, block: Block) -> Array:
        """By how much the slacks fail to add up to the rows' arguments."""
        (below, above), _ = block.point
        return block.argument + below - above

    def reweighted(self, block: Block, growth: Array) -> Block:
        """The same multipliers and products, in rows whose weights have grown by these factors."""
        (slacks, duals), high = block.point, cap(growth.dtype)
        slope = self.slope(block.point) / growth
        new = select(growth > 1, (high + slope if self.equation else slope, high - slope), duals)
        parts = zip(slacks, duals, new, strict=True)
        slacks = tuple(where(growth > 1, s * (old / (growth * z)), s) for s, old, z in parts)
        return Block(Iterate(slacks, new), block.argument, block.weights * growth)


def first_product(point: Point, weights: Array) -> Array:
    """A τ at which slacks as large as x have generous multipliers, given the rows' weights."""
    slope = _generous(weights.dtype) * jnp.sum(weights) / jnp.maximum(jnp.sum(weights > 0), 1)
    return (slope + rms(point.subgradient)) * rms(point.x)
