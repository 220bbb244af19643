"""The cones of a model, a point near their central path, and a direction from it."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import where
from jaxns.inner.base import Box, Point
from jaxns.inner.certificate import total
from jaxns.inner.interior.bounds import BoxCone
from jaxns.inner.interior.cone import Block, Cone, Iterate, NoCone, lined_up
from jaxns.inner.interior.limits import LimitCone
from jaxns.inner.interior.nonconvex import Trail
from jaxns.inner.interior.polyhedral import IntervalCone, SimplexCone
from jaxns.inner.interior.second_order import BallCone
from jaxns.inner.phases import takes_interior_step
from jaxns.kinks import Form, Limit, Model, Site
from jaxns.kinks.rules.basic import Ball, Interval
from jaxns.kinks.rules.ranking import Top

# Rounding can spoil a factorisation only once the gap has fallen by this factor.
_STIFF = 1e-3
# Fewer kinks with cones than this are no use among more that stay smoothed.
_HANDFUL = 8


def _cone(site: Site, in_limit: bool) -> Cone | None:
    if isinstance(site.rule, Interval):
        return IntervalCone()
    if isinstance(site.rule, Limit):
        return LimitCone(site.rule.equation)
    if isinstance(site.rule, Top):
        # A kink passes on its value and not its cone's slack. With many entries, they differ much.
        return None if site.nested and not in_limit else SimplexCone(site.rule, site.shape[-1])
    return BallCone() if site.rule == Ball() else None


def _cones(form: Form) -> list[Cone | None]:
    def cone(i: int, site: Site) -> Cone | None:
        found = _cone(site, i in form.in_limits)
        unsure = found is None or not form.added[i]
        return NoCone() if unsure and not form.looks_convex else found

    return list(itertools.starmap(cone, enumerate(form.sites)))


def has_cones(form: Form) -> bool:
    cones = _cones(form)
    inside = all(linear and cones[i] != NoCone() for i, linear in form.in_limits.items())
    sizes = [math.prod(site.shape) for site in form.sites]
    coned = sum(size for size, cone in zip(sizes, cones, strict=True) if cone != NoCone())
    enough = coned > 0 and (form.rows > 0 or coned >= min(sum(sizes) - coned, _HANDFUL))
    return all(cones) and inside and enough


class Path(NamedTuple):
    """What one interior step leaves for the next."""

    blocks: list[Block]
    gap: Array  # The sum of the cones' products.
    first_gap: Array
    regularisation: Array  # One over the cap on the kinks' weighted curvature.
    trail: Trail | None  # If f does not look convex.

    def left(self, point: Point) -> Array:
        """The share of the first gap that remains."""
        return jnp.maximum(self.gap, point.gap) / self.first_gap


class PassStart(NamedTuple):
    """Where a pass starts. It is the solver's own point, unless the pass joins the path."""

    phase: Array
    point: Point
    path: Path
    scales: list[Array]  # Of each site's first slacks.

    @property
    def is_interior(self) -> Array:
        return takes_interior_step(self.phase)

    @property
    def is_stiff(self) -> Array:
        return self.path.left(self.point) < _STIFF


class Direction(NamedTuple):
    cones: list[Iterate]
    growth: dict[int, Array]  # Of the weights of kinks inside constraints, as shares.
    length: Array  # Up to 1, and within the cones.
    target: Array  # The gap that the next solve aims for.
    centring: Array  # The share of the gap that it would keep, if that had no floor.
    regularisation: Array  # For the next step. It rises if Newton's equations were not solved.
    positive: Array  # Their matrix was positive definite.


class Cones:
    """There is one for each site, and then one for the bounds, if any."""

    def __init__(self, model: Model, box: Box) -> None:
        self.bounds = None if box.lower is None else BoxCone.of(box)
        self.all = [cone for cone in (*_cones(model.form), self.bounds) if cone]
        self.smoothed = [i for i, cone in enumerate(self.all) if isinstance(cone, NoCone)]
        self._form = model.form

    def gap(self, blocks: list[Block]) -> Array:
        parts = zip(self.all, blocks, strict=True)
        return total(
            self._form, [jnp.vdot(block.weights, cone.gap(block.point)) for cone, block in parts]
        )

    def degree(self, weights: list[Array]) -> Array:
        """The number of products that the gap sums."""
        parts = zip(self.all, weights, strict=True)
        return total(self._form, [jnp.sum((w > 0) * cone.degree) for cone, w in parts])

    def centred(self, arguments: list[Array], weights: list[Array], tau: Array) -> list[Block]:
        """A point with central slopes, whose products are about τ or more."""
        blocks = []
        for cone, a, w in zip(self.all, arguments, weights, strict=True):
            block = Block(Iterate((), ()), a, w)
            blocks.append(block._replace(point=cone.start(block.masked(a), block.share(tau))))
        return blocks

    def moved(self, blocks: list[Block], d: Direction, length: Array) -> list[Block]:
        parts = zip(blocks, d.cones, strict=True)
        found = [block._replace(point=block.point.plus(step, length)) for block, step in parts]
        for i, growth in d.growth.items():
            (slacks, duals), a, weights = found[i]
            factor = 1 + length.astype(growth.dtype) * growth
            duals = tuple(dual / lined_up(factor, dual) for dual in duals)
            found[i] = Block(Iterate(slacks, duals), a, weights * factor)
        return found

    def slopes(self, points: list[Iterate]) -> list[Array]:
        return [cone.slope(point) for cone, point in zip(self.all, points, strict=True)]

    def length(self, blocks: list[Block], steps: list[Iterate], share: Array) -> Array:
        """The longest step, up to 1, that goes this share of the way to the edge of the cones."""
        speeds = [
            jnp.max(where(block.weights > 0, jnp.maximum(*map(cone.speed, block.point, step)), 0))
            for cone, block, step in zip(self.all, blocks, steps, strict=True)
        ]
        fastest = jnp.maximum(functools.reduce(jnp.maximum, speeds), share)
        return (share / fastest).astype(self._form.dtype)
