"""The kinks that rank: sums of the largest entries or magnitudes."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import change, where
from jaxns._hardware import float_range
from jaxns.kinks.rules.basic import Projection, Rule, activity, last_max, last_sum, signs
from jaxns.linalg.sorting import sort


@dataclasses.dataclass(frozen=True)
class Top(Rule):
    """The sum of the k largest entries, or magnitudes if `signed`.

    C is the capped simplex, which for k = 1 is the simplex, or its signed hull. With several
    `counts`, the axis before the last holds one row for each k.
    """

    counts: tuple[int, ...] = (1,)
    signed: bool = False
    ndim = 1

    @property
    def uniform(self) -> bool:
        return len(self.counts) == 1

    def lined_up(self, a: Array) -> Array:
        """Each kink's k, on a last axis of one."""
        counts = jnp.asarray(self.counts, jnp.int32)
        column = counts[0] if self.uniform else counts[:, None]
        return jnp.broadcast_to(column, (*a.shape[:-1], 1))

    def _heights(self, a: Array) -> Array:
        return jnp.abs(a) if self.signed else a

    def _kth(self, heights: Array) -> Array:
        if self.counts == (1,):
            return last_max(heights)[..., None]
        ranks = heights.shape[-1] - self.lined_up(heights)
        return jnp.take_along_axis(sort(heights), ranks, axis=-1)

    def value(self, a: Array) -> Array:
        heights = self._heights(a)
        kth = self._kth(heights)
        if self.counts == (1,):
            return kth[..., 0]
        counts, tied = self.lined_up(a).astype(a.dtype), (heights == kth).astype(a.dtype)
        kth += (self.total(tied * change(heights)) / self.total(tied))[..., None]
        return (counts * kth)[..., 0] + self.total(jnp.maximum(heights - kth, 0))

    def slope(self, a: Array) -> Array:
        heights = self._heights(a)
        kth = self._kth(heights)
        above, tied = (heights > kth).astype(a.dtype), (heights == kth).astype(a.dtype)
        left = self.lined_up(a).astype(a.dtype) - self.spread(self.total(above))
        s = above + tied * left / self.spread(self.total(tied))
        return s * signs(a) if self.signed else s

    def centre(self, shape: tuple[int, ...], dtype: Any) -> Array:
        zeros = super().centre(shape, dtype)
        return zeros if self.signed else zeros + self.lined_up(zeros).astype(dtype) / shape[-1]

    def excess(self, a: Array, s: Array) -> Array:
        heights, shares = self._heights(a), s * signs(a) if self.signed else s
        kth = self._kth(heights)
        excess = self.total(where(heights > kth, 1 - shares, -shares) * (heights - kth))
        if not self.signed:
            return excess
        unused = self.lined_up(a)[..., 0].astype(a.dtype) - self.total(shares)
        return jnp.maximum(excess + kth[..., 0] * unused, 0)

    def width(self, a: Array) -> Array:
        if self.signed:
            return super().width(a)
        distance = jnp.abs(a - self._kth(a))
        unmasked = where(distance < jnp.sqrt(float_range(a.dtype).max), distance, 0)
        return self.total(unmasked) / self.lined_up(a)[..., 0].astype(a.dtype)

    def floor(self, u: Array) -> Array:
        return super().floor(u) * self.signed

    def project(
        self, u: Array, a: Array, stiffness: Array, extra: Any = 0, damping: Any = None
    ) -> Projection:
        # Measured from the k-th largest, the entries that matter are of order one.
        kth = self._kth(self._heights(a + extra))
        sign = signs(u + stiffness * (a + extra)) if self.signed else jnp.ones_like(a)
        y = sign * u + stiffness * ((sign * a - kth) + sign * extra)
        lowest = -stiffness * kth if self.signed else jnp.full_like(kth, -jnp.inf)
        threshold = _threshold(y, self.lined_up(a).astype(a.dtype), lowest)
        s = jnp.clip(y - threshold, 0, 1)
        free = activity(
            (s > 0) & ((s < 1) | (self.counts == (1,))), jnp.abs(y - threshold - s), damping
        )
        normal = where(threshold > lowest, sign * free, 0)
        count = jnp.maximum(self.spread(self.total(free)), float_range(a.dtype).tiny)
        return Projection(
            sign * s,
            lambda t: free * t - normal * self.spread(self.total(normal * t)) / count,
            lambda: free,
        )


class _Bracket(NamedTuple):
    threshold: Array
    low: Array
    high: Array
    moving: Array


def _threshold(y: Array, count: Array, lowest: Array) -> Array:
    """The τ ≥ `lowest` at which clip(y − τ, 0, 1) sums to `count`, by safeguarded Newton steps."""
    resolution = 2 * jnp.finfo(y.dtype).eps

    def refine(old: _Bracket) -> _Bracket:
        s = y - old.threshold
        surplus = last_sum(jnp.clip(s, 0, 1))[..., None] - count
        free = last_sum(((s > 0) & (s <= 1)).astype(y.dtype))[..., None]
        low = where(surplus >= 0, old.threshold, old.low)
        high = where(surplus <= 0, old.threshold, old.high)
        newton = old.threshold + surplus / free
        still = ~(jnp.abs(surplus) > resolution * (count + free * jnp.abs(old.threshold)))
        still |= ~(high - low > resolution * jnp.abs(low))
        new = where((newton > low) & (newton < high), newton, (low + high) / 2)
        return _Bracket(where(still, old.threshold, new), low, high, jnp.any(~still))

    # k entries of y are at least −1, and fewer than k exceed 1.
    low = jnp.maximum(lowest, -2)
    start = jnp.maximum(low, where(count == 1, last_max(y)[..., None] - 1, 0))
    slack = last_sum(jnp.clip(y - lowest, 0, 1))[..., None] <= count
    start = where(slack & (lowest > -jnp.inf), lowest, start)
    first = _Bracket(start, low, jnp.ones_like(low), jnp.asarray(True))
    return lax.while_loop(lambda bracket: bracket.moving, refine, first).threshold
