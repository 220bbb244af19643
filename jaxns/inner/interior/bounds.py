"""The cone of the bounds on x."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import clip, where
from jaxns.inner.base import Box
from jaxns.inner.interior.cone import Diagonal, Iterate, Orthant, shortfalls

# In a narrow box, a start keeps this share of the width from either bound.
_MOST_MARGIN = 0.25


@dataclasses.dataclass(frozen=True)
class BoxCone(Orthant):
    """The slacks are x's distances from its bounds. An open side has a slack of 1 and no more."""

    box: Box
    closed: tuple[Array, ...]  # For each side, the entries that have a slack.

    @staticmethod
    def of(box: Box) -> BoxCone:
        has_room = box.lower < box.upper
        return BoxCone(box, tuple(jnp.isfinite(side) & has_room for side in box))

    def _masked(self, parts: Any, filler: float = 0) -> tuple[Array, ...]:
        return tuple(where(on, a, filler) for on, a in zip(self.closed, parts, strict=True))

    def inside(self, x: Array, margin: Array) -> Array:
        """The nearest point that is `margin` from the bounds, or else well away from them."""
        lower, upper = self.box
        margin = jnp.minimum(margin, _MOST_MARGIN * (upper - lower))
        return clip(x, lower + margin, upper - margin)

    def start(self, a: Array, tau: Array) -> Iterate:
        slacks = self._masked((a - self.box.lower, self.box.upper - a), 1)
        return Iterate(slacks, self._masked([tau / slack for slack in slacks]))

    def slope(self, point: Iterate) -> Array:
        return point.duals[1] - point.duals[0]

    def curvature(self, point: Iterate, regularisation: Array) -> Diagonal:
        return Diagonal(jnp.add(*map(jnp.divide, point.duals, point.slacks)))

    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        slacks = self._masked([da, -da])
        parts = zip(*point, slacks, shortfalls(point, tau, guess), strict=True)
        return Iterate(slacks, self._masked([(r - z * ds) / s for s, z, ds, r in parts]))

    @property
    def degree(self) -> Any:
        return sum(jax.tree.map(jnp.int32, self.closed))

    def speed(self, here: tuple[Array, ...], step: tuple[Array, ...]) -> Array:
        return super().speed(self._masked(here, 1), step)
