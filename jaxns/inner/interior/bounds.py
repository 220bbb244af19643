"""The cone of the bounds on x, and how an interior point is put on them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select
from jaxns.inner.base import Box, Point
from jaxns.inner.interior.cone import Diagonal, Iterate, Orthant, shortfalls

# An entry that ends on its bound nears it as the gap falls, and one that only just does as the root
# of that. So powers of the fall from 1/2 upwards are tried, in steps of this.
_SNAP_STEP = 0.2

# In a narrow box, a start keeps this share of the width from either bound.
_MOST_MARGIN = 0.25


@dataclasses.dataclass(frozen=True)
class BoxCone(Orthant):
    """The slacks are x's distances from its bounds. An open side has a slack of 1 and no more."""

    box: Box

    def _closed(self) -> tuple[Array, ...]:
        return tuple(jnp.isfinite(side) & (self.box.lower < self.box.upper) for side in self.box)

    def _masked(self, parts: Any, filler: float = 0) -> tuple[Array, ...]:
        return tuple(jnp.where(on, a, filler) for on, a in zip(self._closed(), parts, strict=True))

    def inside(self, x: Array, margin: Array) -> Array:
        """The nearest point that is `margin` from the bounds, or else well away from them."""
        lower, upper = self.box
        margin = jnp.minimum(margin, _MOST_MARGIN * (upper - lower))
        return jnp.clip(x, lower + margin, upper - margin)

    def room(self, x: Array) -> Array:
        """The mean distance of x's bounded entries from their nearer bound."""
        distance = jnp.minimum(x - self.box.lower, self.box.upper - x)
        return jnp.mean(distance, where=jnp.logical_or(*self._closed()))

    def settle(self, x: Array, within: Array) -> Array:
        """x, with the entries that are so near a bound put on it."""
        lower, upper = self.box
        nearer = jnp.where(x - lower < upper - x, lower, upper)
        return jnp.where(jnp.abs(x - nearer) <= within, nearer, x)

    def snap(self, f: Callable[[Array], Array], point: Point, room: Array, fall: Array) -> Point:
        """Puts on a bound the entries that are converging to it, unless that doubles the gap."""
        z, fun, gap, v = point

        def attempt(last: tuple[Point, Array]) -> tuple[Point, Array]:
            x = self.settle(z, room * fall ** last[1])
            drift = (value := f(x)) - fun - jnp.vdot(v, x - z)
            return Point(x, value, gap + jnp.maximum(drift, 0), v), last[1] + _SNAP_STEP

        def fails(found: Point) -> Array:
            return ~(found.gap <= gap + self.box.absorb(point).gap)

        first = point._replace(gap=gap + jnp.inf), jnp.full_like(gap, 0.5)
        found = lax.while_loop(lambda last: fails(last[0]) & (last[1] < 1), attempt, first)[0]
        return select(fails(found), point, found)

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
        return sum(jax.tree.map(jnp.int32, self._closed()))

    def speed(self, here: tuple[Array, ...], step: tuple[Array, ...]) -> Array:
        return super().speed(self._masked(here, 1), step)
