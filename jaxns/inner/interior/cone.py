"""What an interior step needs of each kind of kink, and the part that polyhedral kinds share.

A kink has slacks and multipliers, each in a cone, whose products are driven to a common τ. A step
da in its argument then moves its slope by ds = W·da + const. A softness μ keeps W below 1/μ, as a
proximal term on the slopes would.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import where
from jaxns.kinks import Site


def lined_up(each: Array, a: Array) -> Array:
    """One number for each kink, with axes to match `a`."""
    return each.reshape(each.shape + (1,) * (a.ndim - each.ndim))


# Half of a kink's first gap is its argument, and the method of multipliers starts at half of that.
FIRST_WIDTH = 0.25


class Iterate(NamedTuple):
    """A point of the cones, or a step from one."""

    slacks: tuple[Array, ...]
    duals: tuple[Array, ...]

    def plus(self, step: Iterate, length: Array) -> Iterate:
        return jax.tree.map(lambda a, d: a + length.astype(a.dtype) * d, self, step)

    def reweighted(self, point: Iterate, growth: Array) -> Iterate:
        """This step from `point`, with the multipliers grown and the slacks shrunk by a share."""
        shares = jax.tree.map(lambda a: lined_up(growth, a) * a, point)
        slacks = map(jnp.subtract, self.slacks, shares.slacks)
        return Iterate(tuple(slacks), tuple(map(jnp.add, self.duals, shares.duals)))


class Block(NamedTuple):
    """The kinks of one site, or the bounds. `weights` are their adjoints, and 0 masks one."""

    point: Iterate
    argument: Array
    weights: Array

    def masked(self, a: Array) -> Array:
        return where(lined_up(self.weights > 0, a), a, 0)

    def share(self, tau: Array) -> Array:
        """Each kink's own τ, at which its products are worth `tau`."""
        return (tau / where(self.weights > 0, self.weights, 1)).astype(self.weights.dtype)


class Diagonal(NamedTuple):
    diagonal: Array

    def times(self, change: Array) -> Array:
        return self.diagonal * change


class Cone(abc.ABC):
    """`tau`, `softness`, and the results of the last three methods have one entry for each kink."""

    def centre(self, site: Site) -> Array:
        """The slopes that `start` gives, or a guess at them."""
        return site.rule.centre(site.shape, site.dtype)

    def width(self, start: Iterate) -> Array:
        """A μ on the scale of the first slacks."""
        return FIRST_WIDTH * self.gap(start)

    @abc.abstractmethod
    def start(self, a: Array, tau: Array) -> Iterate:
        """Central slopes, and slacks that fit `a` with products of about τ or more."""

    @abc.abstractmethod
    def slope(self, point: Iterate) -> Array:
        """Linear in `point`."""

    @abc.abstractmethod
    def curvature(self, point: Iterate, regularisation: Array) -> Any:
        """W, with the method `times` and the field `diagonal`."""

    @abc.abstractmethod
    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        """Newton's step towards τ, corrected for the second-order term of `guess`."""

    @property
    @abc.abstractmethod
    def degree(self) -> Any:
        """The number of products."""

    @abc.abstractmethod
    def gap(self, point: Iterate) -> Array:
        """The sum of the products."""

    @abc.abstractmethod
    def speed(self, here: tuple[Array, ...], step: tuple[Array, ...]) -> Array:
        """One over the length at which slacks, or multipliers, leave their cone."""


@dataclasses.dataclass(frozen=True)
class NoCone(Cone):
    """For kinks whose weights may be negative. They stay smoothed, as in a semismooth step."""

    degree = 0

    def start(self, a: Array, tau: Array) -> Iterate:
        return Iterate((jnp.zeros_like(tau),), (jnp.zeros_like(a),))

    def slope(self, point: Iterate) -> Array:
        return point.duals[0]

    def curvature(self, point: Iterate, regularisation: Array) -> Diagonal:
        return Diagonal(point.duals[0])

    def step(
        self, point: Iterate, curvature: Any, a: Array, da: Any, tau: Array, guess: Iterate
    ) -> Iterate:
        return point

    def gap(self, point: Iterate) -> Array:
        return point.slacks[0]

    def speed(self, here: tuple[Array, ...], step: tuple[Array, ...]) -> Array:
        return jnp.zeros((), here[0].dtype)


class Orthant(Cone):
    """Every slack and multiplier is positive, and they pair off entry by entry."""

    def gap(self, point: Iterate) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, *point))

    def speed(self, here: tuple[Array, ...], step: tuple[Array, ...]) -> Array:
        return functools.reduce(jnp.maximum, (-d / a for a, d in zip(here, step, strict=True)))


def shortfalls(point: Iterate, tau: Array, guess: Iterate) -> list[Array]:
    """For each pair, what slack·d(dual) + dual·d(slack) is to equal."""
    return [tau - s * z - ds * dz for s, z, ds, dz in zip(*point, *guess, strict=True)]
