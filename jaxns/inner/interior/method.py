"""A primal-dual interior method on the prox objective.

Its slopes lie inside C, so each of its iterates has the usual certificate.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import norm, select
from jaxns.inner import linear
from jaxns.inner.audit import total, weighted
from jaxns.inner.base import Box, Point, Request, residual
from jaxns.inner.interior.cone import Cone
from jaxns.inner.interior.path import Block, Direction, Path
from jaxns.inner.interior.polyhedral import BoxCone, IntervalCone, SimplexCone
from jaxns.inner.interior.second_order import BallCone
from jaxns.kinks import Form, Model, Site
from jaxns.kinks.ranking import Top
from jaxns.kinks.rules import Ball, Interval

# The first gap is this multiple of the kinks' size. One that is too large costs a step or two...
_FIRST_GAP = 2.0
# ...and one that is too small shows in steps shorter than this. It then grows by this much or more.
_SETTLED, _RECENTRING = 0.1, 10.0
# When rounding spoils a solve, the kinks' curvature is capped this far below its greatest value.
_SOFTENING = 30.0
# A step that overshoots a smooth term shrinks by this factor, at most so many times.
_BACKTRACK, _MAX_BACKTRACKS = 0.4, 12
# A step shorter than this is no progress, unless it lowers the bound by this factor.
_SHORT_STEP, _FALL = 0.02, 0.9
# Rounding can spoil a factorisation only once the gap has fallen by this factor.
_STIFF = 1e-3


def _cone(site: Site) -> Cone | None:
    if isinstance(site.rule, Interval):
        return IntervalCone()
    if isinstance(site.rule, Top):
        return SimplexCone(site.rule, site.shape[-1])
    return BallCone() if site.rule == Ball() else None


def has_cones(form: Form) -> bool:
    return bool(form.sites) and (form.conic or __import__('os').environ.get('NEST')) and all(map(_cone, form.sites))


class State(NamedTuple):
    point: Point
    blocks: list[Block]
    starting: Array
    settled: Array  # The first gap has proved large enough.
    first_gap: Array
    gap: Array
    softness: Array  # One over the cap on the kinks' weighted curvature.
    bound: Array  # For the prox objective, within 1 + ‖z‖ of z.


class Step(NamedTuple):
    state: State
    gaining: Array
    convex: Array  # Nothing was seen that a convex model would not show.
    nfev: Array


class _Trial(NamedTuple):
    point: Point
    blocks: list[Block]
    length: Array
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

    def certify(self, z: Array, slopes: list[Array]) -> tuple[Point, list[Array], list[Array]]:
        """The point, and each cone's arguments and weights. A concave kink voids the gap."""
        at = self.model.linearise(z, slopes)
        parts = zip(self.model.form.sites, at.arguments, slopes, at.adjoints, strict=True)
        errors = [
            weighted(w, jnp.where(w < 0, -jnp.inf, site.rule.excess(a, s))) for site, a, s, w in parts
        ]
        count = len(self._bounds)
        point = Point(z, at.fun, total(z, errors), at.gradient)
        return point, at.arguments + [z] * count, at.adjoints + [jnp.ones_like(z)] * count

    def start(self, x: Array, centres: list[Array], scales: list[Array]) -> State:
        """From x, given each site's central slopes and the size of its arguments."""
        z = self._bounds[0].inside(x) if self._bounds else x
        point, arguments, weights = self.certify(z, centres)
        gap = total(z, [jnp.sum(w) * scale for w, scale in zip(weights, scales, strict=False)])
        blocks = self._path.start(arguments, weights, gap)
        gap = self._path.gap(blocks)
        return State(point, blocks, jnp.asarray(True), jnp.asarray(False), gap, gap, jnp.zeros_like(gap), point.bound)

    def _search(self, old: State, d: Direction, request: Request) -> _Trial:
        """Backtracks until f is no higher than the gap allows. Only smooth terms can need that."""
        z, allowed = old.point.x, old.point.fun + jnp.maximum(old.gap, d.target) + request.noise

        def trial(last: _Trial) -> _Trial:
            shrink = jnp.where(last.tries == 0, 1, _BACKTRACK * last.length)
            blocks = self._path.moved(old.blocks, d.cones, shrink * d.length)
            length = shrink * jnp.where(old.starting & (not self._bounds), 1, d.length)
            point, *sites = self.certify(self.box.clip(z + length * d.z), self.slopes(blocks))
            blocks = [Block(b.point, a, w) for b, a, w in zip(blocks, *sites, strict=True)]
            pull = jnp.vdot(point.x - z, point.x + z - 2 * request.centre) / (2 * request.lam)
            too_high = ~(point.fun + pull <= allowed)
            return _Trial(point, blocks, shrink.astype(z.dtype), last.tries + 1, too_high)

        first = _Trial(old.point, old.blocks, d.length, jnp.int32(0), jnp.asarray(True))
        return lax.while_loop(lambda t: t.too_high & (t.tries < _MAX_BACKTRACKS), trial, first)

    def _recentred(self, new: _Trial, least: Array) -> tuple[Point, list[Block]]:
        """Starts afresh where a step has led. The first is one of least squares."""
        sites, (_, arguments, weights) = self.model.form.sites, zip(*new.blocks, strict=True)
        parts = zip(sites, arguments, weights, strict=False)
        size = total(least, [weighted(w, site.rule.width(a)) for site, a, w in parts])
        gap = jnp.maximum(_FIRST_GAP * size, least)
        blocks = self._path.start(list(arguments), list(weights), gap)
        return self.certify(new.point.x, self.slopes(blocks))[0], blocks

    def step(self, old: State, request: Request) -> Step:
        z, v = old.point.x, old.point.subgradient
        solves = jnp.where(old.starting, 1, 2)
        d, matrix = self._path.direction(z, v, old.blocks, request, old.softness, solves)
        new = self._search(old, d, request)
        promised = jnp.abs(jnp.vdot(v, d.z))
        cramped = ~old.settled & (d.length < _SETTLED) & (promised > old.gap)
        least = jnp.where(old.starting, request.least, jnp.maximum(promised, _RECENTRING * old.gap))
        afresh = old.starting | cramped
        point, blocks = lax.cond(afresh, lambda: self._recentred(new, least), lambda: new[:2])
        gap = self._path.gap(blocks)
        bound = point.gap + norm(residual(point, request, self.box)[0]) * (1 + norm(point.x))
        gaining = afresh | (bound < _FALL * old.bound)
        gaining |= (new.length * d.length > _SHORT_STEP) & (gap < (1 - _SHORT_STEP / 2) * old.gap)
        softness = jnp.where(point.gap > 2 * gap, old.softness / _SOFTENING, old.softness)
        state = State(
            point=point,
            blocks=blocks,
            starting=jnp.asarray(False),
            settled=~afresh,
            first_gap=jnp.where(afresh, gap, old.first_gap),
            gap=gap,
            softness=jnp.where(d.accurate, softness, _SOFTENING / matrix.stiffness),
            bound=bound,
        )
        convex = jnp.isfinite(bound + gap) & ~new.too_high & (matrix.positive | (old.gap < _STIFF * old.first_gap))
        return Step(state, gaining, convex, d.products + new.tries + 2)
