"""What a rule is, and those of the absolute value and the 2-norm."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import clip, scalar, where

# XLA reduces a short last axis many times more slowly than it combines that axis's slices.
_SHORT_AXIS = 4


def _reduce(
    a: Array, combine: Callable[[Array, Array], Array], whole: Callable[..., Array]
) -> Array:
    if a.shape[-1] > _SHORT_AXIS or a.ndim == 1:
        return whole(a, axis=-1)
    return functools.reduce(combine, (a[..., i] for i in range(a.shape[-1])))


def last_sum(a: Array) -> Array:
    return _reduce(a, jnp.add, jnp.sum)


def last_max(a: Array) -> Array:
    return _reduce(a, jnp.maximum, jnp.max)


class Projection(NamedTuple):
    """s = Proj_C(y), with the derivative of that map at y and the derivative's diagonal part."""

    slope: Array
    derivative: Callable[[Array], Array]
    diagonal: Callable[[], Array]


class Rule(abc.ABC):
    """One kink for each index of all but the last `ndim` axes of its argument."""

    ndim: ClassVar[int]
    polyhedral: ClassVar[bool] = True

    @property
    def uniform(self) -> bool:
        """Whether all its kinks are the same function, so that they can be rearranged."""
        return True

    @abc.abstractmethod
    def value(self, a: Array) -> Array:
        """k(a)."""

    @abc.abstractmethod
    def slope(self, a: Array) -> Array:
        """A point of C at which s·a = k(a)."""

    @abc.abstractmethod
    def project(
        self, u: Array, a: Array, stiffness: Array, extra: Any = 0, damping: Any = None
    ) -> Projection:
        """Projects u + stiffness·(a + extra) onto C, for u in C, without rounding a + extra.

        `damping` gives the derivative a share, which falls with the square of their distance, of
        the kinks that are not active. Newton's step then slows before it runs into them.
        """

    def centre(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """The point of C nearest the origin."""
        return jnp.zeros(shape, dtype)

    def excess(self, a: Array, s: Array) -> Array:
        """k(a) − s·a, which is never negative for s in C."""
        return jnp.maximum(self.value(a) - self.total(s * a), 0)

    def width(self, a: Array) -> Array:
        """A μ at which the smoothing reaches from the kink to `a`."""
        return self.total(jnp.abs(a))

    def floor(self, u: Array) -> Array:
        """How far below zero, in units of μ, the smoothing may take a result that is never so."""
        return self.total(u * u) / 2

    def total(self, a: Array) -> Array:
        """Sums over the axes of one kink."""
        for _ in range(self.ndim):
            a = last_sum(a)
        return a

    def spread(self, w: Array) -> Array:
        """Lines up one number for each kink with the kinks' arguments."""
        return jnp.reshape(w, jnp.shape(w) + (1,) * self.ndim) if self.ndim else w


def activity(active: Array, distance: Array, damping: Any) -> Array:
    if damping is None:
        return active.astype(distance.dtype)
    return where(active, 1, damping / (1 + distance) ** 2).astype(distance.dtype)


def signs(a: Array) -> Array:
    return where(a > 0, scalar(1, a), scalar(-1, a))


def clipped(y: Array, low: float, high: float, damping: Any) -> Projection:
    """Onto an interval."""
    s = clip(y, low, high)

    def diagonal() -> Array:
        return activity((y > low) & (y < high), jnp.abs(y - s), damping)

    return Projection(s, lambda t: diagonal() * t, diagonal)


def moved(u: Array, a: Array, stiffness: Array, extra: Any) -> Array:
    return u + stiffness * (a if isinstance(extra, int) else a + extra)


@dataclasses.dataclass(frozen=True)
class Interval(Rule):
    """|a|, with C = [−1, 1]. It is `one_sided` where it stands for a maximum of two values."""

    one_sided: bool = False
    ndim = 0

    def value(self, a: Array) -> Array:
        return jnp.abs(a)

    def slope(self, a: Array) -> Array:
        return signs(a)

    def project(
        self, u: Array, a: Array, stiffness: Array, extra: Any = 0, damping: Any = None
    ) -> Projection:
        return clipped(moved(u, a, stiffness, extra), -1, 1, damping)

    def floor(self, u: Array) -> Array:
        return (u + self.one_sided) ** 2 / 2


@dataclasses.dataclass(frozen=True)
class Ball(Rule):
    """‖a‖, with C the unit ball; or, if `positive`, the norm of the positive part of a."""

    positive: bool = False
    ndim = 1
    polyhedral = False

    def _part(self, a: Array) -> Array:
        return jnp.maximum(a, 0) if self.positive else a

    def value(self, a: Array) -> Array:
        return jnp.sqrt(last_sum(self._part(a) ** 2))

    def slope(self, a: Array) -> Array:
        norm = self.spread(self.value(a))
        anywhere = jnp.zeros_like(a).at[..., 0].set(0 if self.positive else 1)
        return where(norm > 0, self._part(a) / norm, anywhere)

    def project(
        self, u: Array, a: Array, stiffness: Array, extra: Any = 0, damping: Any = None
    ) -> Projection:
        y = moved(u, a, stiffness, extra)
        # Inside the ball the norm does not matter, and at its centre it has no derivative.
        norm = self.spread(jnp.sqrt(jnp.maximum(last_sum(self._part(y) ** 2), 1)))
        shrink = 1 / norm
        s = self._part(y) * shrink
        diagonal = where((y > 0) | (not self.positive), shrink, 0)
        normal = where(norm > 1, s, 0)
        removed = normal * (1 - activity(norm <= 1, norm - 1, damping) * norm)
        return Projection(
            s,
            lambda t: diagonal * (t - removed * self.spread(self.total(normal * t))),
            lambda: diagonal,
        )
