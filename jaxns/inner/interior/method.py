"""A primal-dual interior method on the prox objective.

Its slopes lie inside C, so each of its iterates has the usual certificate.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import norm
from jaxns.inner import linear
from jaxns.inner.audit import total, weighted
from jaxns.inner.base import Box, Point, Request, residual
from jaxns.inner.interior.bounds import BoxCone
from jaxns.inner.interior.cone import Cone
from jaxns.inner.interior.path import Block, Direction, Path
from jaxns.inner.interior.polyhedral import IntervalCone, SimplexCone
from jaxns.inner.interior.second_order import BallCone
from jaxns.kinks import Form, Model, Site
from jaxns.kinks.ranking import Top
from jaxns.kinks.rules import Ball, Interval

# The first gap is this multiple of the kinks' size. One that is too large costs a step or two...
_FIRST_GAP = 2.0
# ...and one that is too small shows in a step shorter than this, which promised this many gaps.
_SETTLED, _CRAMPED = 0.5, 10.0
# When rounding spoils a solve, the kinks' curvature is capped this far below its greatest value.
_SOFTENING = 30.0
# A step that overshoots a smooth term shrinks by this factor, at most so many times.
_BACKTRACK, _MAX_BACKTRACKS = 0.4, 12
# A step shorter than this is no progress, unless it lowers the bound by this factor.
_SHORT_STEP, _FALL = 0.02, 0.9
# Rounding can spoil a factorisation only once the gap has fallen by this factor.
_STIFF = 1e-3
# A gap this large comes from an infinity that masks an entry, which no slack can follow.
_HUGE = 1e150


def _cone(site: Site) -> Cone | None:
    if isinstance(site.rule, Interval):
        return IntervalCone()
    if isinstance(site.rule, Top):
        # A kink passes on its value and not its cone's slack. With many entries, they differ much.
        return None if site.nested else SimplexCone(site.rule, site.shape[-1])
    return BallCone() if site.rule == Ball() else None


def has_cones(form: Form) -> bool:
    return bool(form.sites) and all(map(_cone, form.sites))


class Scales(NamedTuple):
    """Of the point at which the path was joined."""

    gap: Array
    slacks: list[Array]  # For each site.
    room: Array  # From the bounds, if any.


class State(NamedTuple):
    point: Point
    blocks: list[Block]
    starting: Array
    settled: Array  # The first gap has proved large enough.
    first: Scales
    gap: Array
    softness: Array  # One over the cap on the kinks' weighted curvature.
    bound: Array  # For the prox objective, within 1 + ‖z‖ of z.

    @property
    def left(self) -> Array:
        """The share of the first gap that remains."""
        return jnp.maximum(self.gap, self.point.gap) / self.first.gap


class Step(NamedTuple):
    state: State
    gaining: Array
    convex: Array  # Nothing was seen that a convex model would not show.
    nfev: Array


class _Trial(NamedTuple):
    point: Point
    blocks: list[Block]
    share: Array  # Of the direction's length.
    tries: Array
    too_high: Array


@dataclasses.dataclass(frozen=True)
class Interior:
    model: Model
    box: Box
    solver: linear.Solver

    @property
    def _bounds(self) -> list[BoxCone]:
        return [] if self.box.lower is None else [BoxCone(self.box)]

    @property
    def _path(self) -> Path:
        cones = [cone for site in self.model.form.sites if (cone := _cone(site))]
        return Path(self.model, self.box, [*cones, *self._bounds], self.solver)

    def slopes(self, blocks: list[Block]) -> list[Array]:
        return self._path.slopes([block.point for block in blocks])[: len(self.model.form.sites)]

    def _certify(self, z: Array, slopes: list[Array]) -> tuple[Point, list[Array], list[Array]]:
        """The point, and each cone's arguments and weights. A concave kink voids the gap."""
        at = self.model.linearise(z, slopes)
        parts = zip(self.model.form.sites, at.arguments, slopes, at.adjoints, strict=True)
        errors = [
            weighted(w, jnp.where(w < 0, -jnp.inf, site.rule.excess(a, s)))
            for site, a, s, w in parts
        ]
        count = len(self._bounds)
        point = Point(z, at.fun, total(z, errors), at.gradient)
        return point, at.arguments + [z] * count, at.adjoints + [jnp.ones_like(z)] * count

    def start(self, x: Array, centres: list[Array], scales: list[Array]) -> State:
        """From x, given each site's central slopes and the size of its arguments."""
        z = self._bounds[0].inside(x) if self._bounds else x
        point, arguments, weights = self._certify(z, centres)
        gap = total(z, [jnp.sum(w) * scale for w, scale in zip(weights, scales, strict=False)])
        blocks = self._path.start(arguments, weights, gap)
        first, yes = self._scales(z, blocks), jnp.asarray(True)
        bound = jnp.where(first.gap < _HUGE, point.bound, jnp.inf)
        return State(point, blocks, yes, ~yes, first, first.gap, 0 * first.gap, bound)

    def _scales(self, z: Array, blocks: list[Block]) -> Scales:
        parts = zip(self._path.cones[: len(self.model.form.sites)], blocks, strict=False)
        slacks = [
            weighted(b.weights, cone.gap(b.point)) / jnp.sum(b.weights) / 4 for cone, b in parts
        ]
        room = self._bounds[0].room(z) if self._bounds else jnp.zeros((), z.dtype)
        return Scales(self._path.gap(blocks), [jnp.where(s > 0, s, 1) for s in slacks], room)

    def _at(self, z: Array, blocks: list[Block]) -> tuple[Point, list[Block]]:
        point, *sites = self._certify(z, self.slopes(blocks))
        return point, [Block(b.point, a, w) for b, a, w in zip(blocks, *sites, strict=True)]

    def move(self, state: State) -> State:
        """The state that another model left, for this one."""
        point, blocks = self._at(state.point.x, state.blocks)
        return state._replace(point=point, blocks=blocks, gap=self._path.gap(blocks))

    def on_bounds(self, state: State) -> Point:
        """The point, with the entries that are converging to a bound put exactly on it."""
        if not self._bounds:
            return state.point
        left = jnp.where(state.left < _STIFF, state.left, 0)
        return self._bounds[0].snap(self.model.value, state.point, state.first.room, left)

    def _search(self, old: State, d: Direction, request: Request) -> _Trial:
        """Backtracks until f is no higher than the gap allows. Only smooth terms can need that."""
        z, allowed = old.point.x, old.point.fun + jnp.maximum(old.gap, d.target) + request.noise

        def trial(last: _Trial) -> _Trial:
            shrink = jnp.where(last.tries == 0, 1, _BACKTRACK * last.share)
            blocks = self._path.moved(old.blocks, d.cones, shrink * d.length)
            length = shrink * jnp.where(old.starting & (not self._bounds), 1, d.length)
            point, blocks = self._at(self.box.clip(z + length * d.z), blocks)
            pull = jnp.vdot(point.x - z, point.x + z - 2 * request.centre) / (2 * request.lam)
            too_high = ~(point.fun + pull <= allowed)
            return _Trial(point, blocks, shrink.astype(z.dtype), last.tries + 1, too_high)

        first = _Trial(old.point, old.blocks, d.length, jnp.int32(0), jnp.asarray(True))
        return lax.while_loop(lambda t: t.too_high & (t.tries < _MAX_BACKTRACKS), trial, first)

    def _recentred(self, new: _Trial, least: Array) -> tuple[Point, list[Block], Scales]:
        """Starts afresh where a step has led. The first is one of least squares."""
        sites, (_, arguments, weights) = self.model.form.sites, zip(*new.blocks, strict=True)
        parts = zip(sites, arguments, weights, strict=False)
        size = total(least, [weighted(w, site.rule.width(a)) for site, a, w in parts])
        gap = jnp.maximum(_FIRST_GAP * size, least)
        blocks = self._path.start(list(arguments), list(weights), gap)
        point, blocks = self._at(new.point.x, blocks)
        return point, blocks, self._scales(point.x, blocks)

    def step(self, old: State, request: Request) -> Step:
        z, v = old.point.x, old.point.subgradient
        solves = jnp.where(old.starting, 1, 2)
        d, matrix = self._path.direction(z, v, old.blocks, request, old.softness, solves)
        new = self._search(old, d, request)
        promised = jnp.abs(jnp.vdot(v, d.z))
        cramped = ~old.settled & (d.length < _SETTLED) & (promised > _CRAMPED * old.gap)
        least = jnp.where(old.starting, request.least, promised)
        afresh = old.starting | cramped
        point, blocks, first = lax.cond(
            afresh, lambda: self._recentred(new, least), lambda: (new.point, new.blocks, old.first)
        )
        gap = self._path.gap(blocks)
        bound = point.gap + norm(residual(point, request, self.box)[0]) * (1 + norm(point.x))
        gaining = afresh | (bound < _FALL * old.bound) | (point.fun < old.point.fun - old.gap)
        gaining |= (new.share * d.length > _SHORT_STEP) & (gap < (1 - _SHORT_STEP / 2) * old.gap)
        state = State(
            point=point,
            blocks=blocks,
            starting=jnp.asarray(False),
            settled=~afresh,
            first=first,
            gap=gap,
            softness=jnp.where(d.accurate, old.softness, _SOFTENING / matrix.stiffness),
            bound=bound,
        )
        convex = jnp.isfinite(bound + gap) & ~new.too_high & (matrix.positive | (old.left < _STIFF))
        return Step(state, gaining, convex, d.products + new.tries + 2)
