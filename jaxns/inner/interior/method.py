"""A primal-dual interior method on the prox objective.

Its slopes lie inside C, so each of its iterates has the usual certificate.
"""

from __future__ import annotations

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, norm, rms, select, where
from jaxns.inner import linear
from jaxns.inner.base import Box, Point, ProxProblem, residual
from jaxns.inner.certificate import surcharge, total, weighted
from jaxns.inner.interior.bounds import BoxCone
from jaxns.inner.interior.cone import FIRST_WIDTH, Block, Cone
from jaxns.inner.interior.limits import LimitCone, first_product
from jaxns.inner.interior.path import Direction, Path, Verdict
from jaxns.inner.interior.polyhedral import IntervalCone, SimplexCone
from jaxns.inner.interior.second_order import BallCone
from jaxns.kinks import Form, Limit, Model, Site, joined
from jaxns.kinks.rules.basic import Ball, Interval
from jaxns.kinks.rules.ranking import Top

# The first gap is this multiple of the kinks' size: one that is too large costs only a step or two.
_FIRST_GAP = 2.0
# The start is moved this share of its size away from the bounds.
_FIRST_MARGIN = 0.1
# A site's scale is at most `FIRST_WIDTH` of its part of the first gap, as for a lone kink...
# ...but kinks that a first fit all but zeroes keep this share of their slacks.
_NARROW = 1e-5
# When rounding spoils a solve, the kinks' curvature is capped this far below its greatest value.
_REGULARISED = 30.0
# A step that overshoots a smooth term shrinks by this factor, at most so many times.
_BACKTRACK, _MAX_BACKTRACKS = 0.4, 12
# A step shorter than this is no progress, unless it lowers the bound by this factor.
_SHORT_STEP, _FALL = 0.02, 0.9
# Rounding can spoil a factorisation only once the gap has fallen by this factor.
_STIFF = 1e-3
# A gap this large comes from an infinity that masks an entry, which no slack can follow.
_HUGE = 1e150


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
    return [_cone(site, i in form.in_limits) for i, site in enumerate(form.sites)]


def has_cones(form: Form) -> bool:
    return bool(form.sites) and all(form.in_limits.values()) and all(_cones(form))


class Scales(NamedTuple):
    """Of the point at which the path was joined."""

    gap: Array
    slacks: list[Array]  # For each site.


class Phase(enum.IntEnum):
    """The path is joined in two steps, each of which ends by centring the slopes."""

    BLANK = 0  # Nothing is known but x.
    FITTING = 1  # A step of least squares shows the scale of the kinks.
    FOLLOWING = 2


class State(NamedTuple):
    point: Point
    blocks: list[Block]
    phase: Array
    first: Scales
    gap: Array
    regularisation: Array  # One over the cap on the kinks' weighted curvature.
    bound: Array  # For the prox objective, within 1 + ‖z‖ of z.

    @property
    def left(self) -> Array:
        """The share of the first gap that remains."""
        return jnp.maximum(self.gap, self.point.gap) / self.first.gap


class Step(NamedTuple):
    state: State
    progressing: Array
    convex: Array  # Nothing was seen that a convex model would not show.
    distance: Array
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
        cones = [cone for cone in _cones(self.model.form) if cone]
        return Path(self.model, self.box, [*cones, *self._bounds], self.solver)

    def slopes(self, blocks: list[Block]) -> list[Array]:
        return self._path.slopes([block.point for block in blocks])[: len(self.model.form.sites)]

    def _certify(
        self, z: Array, blocks: list[Block], slopes: list[Array]
    ) -> tuple[Point, list[Block]]:
        """The point, and the blocks with its arguments and weights. Concavity voids the gap."""
        at, sites = self.model.linearise(z, slopes), self.model.form.sites
        errors = [
            weighted(w, where(w < 0, -jnp.inf, site.rule.excess(a, s)))
            for site, a, s, w in zip(sites, at.arguments, slopes, at.adjoints, strict=True)
        ]
        parts = zip(blocks, [*at.arguments, z], [*at.adjoints, jnp.ones_like(z)], strict=False)
        point = Point(z, at.fun, total(z, errors), at.gradient)
        return point, [Block(block.point, a, w) for block, a, w in parts]

    def start(self, point: Point, scales: list[Array]) -> State:
        """At the point's x, given a guess at the size of each site's arguments."""
        z, zero = point.x, jnp.zeros_like(point.fun)
        if self._bounds:
            z = self._bounds[0].inside(z, _FIRST_MARGIN * (1 + jnp.mean(jnp.abs(z))))
        sites = self.model.form.sites
        arguments = [jnp.zeros(site.shape, site.dtype) for site in sites] + [z] * len(self._bounds)
        weights = [jnp.zeros(site.count_shape, site.dtype) for site in sites] + arguments[
            len(sites) :
        ]
        blocks = blank(self._path.start, arguments, weights, zero)
        first, phase = Scales(zero, scales), jnp.int32(Phase.BLANK)
        return State(point._replace(x=z), blocks, phase, first, zero, zero, zero)

    def move(self, state: State) -> State:
        """The state that another model left, for this one."""
        point, blocks = self._certify(state.point.x, state.blocks, self.slopes(state.blocks))
        return state._replace(point=point, blocks=blocks, gap=self._path.gap(blocks))

    def _direction(self, old: State, prox: ProxProblem) -> tuple[Direction, Verdict]:
        z, v = old.point.x, old.point.subgradient
        solves = where(old.phase == Phase.FITTING, 1, 2)

        def stay() -> tuple[Direction, Verdict]:
            return self._path.standstill(z, old.blocks), Verdict(
                jnp.asarray(True), old.regularisation
            )

        def go() -> tuple[Direction, Verdict]:
            return self._path.direction(
                z, v, old.blocks, prox, old.regularisation, solves, old.left < _STIFF
            )

        return lax.cond(old.phase == Phase.BLANK, stay, go)

    def _search(self, old: State, d: Direction, centred: Array, prox: ProxProblem) -> _Trial:
        """Backtracks until f is no higher than the gap allows. Only smooth terms can need that."""
        z, allowed = (
            old.point.x,
            old.point.fun + jnp.maximum(old.gap, d.target) + prox.rounding_error,
        )
        sites = self.model.form.sites
        centres = [cone.centre(site) for cone, site in zip(self._path.cones, sites, strict=False)]
        # Only a fit that ignores the bounds shows how far from them the constraints put x.
        fitting = (old.phase == Phase.FITTING) & (not self._bounds or self.model.form.rows > 0)
        length = where(fitting, 1, d.length)

        def trial(last: _Trial) -> _Trial:
            share = _BACKTRACK ** last.tries.astype(z.dtype)
            blocks = self._path.moved(old.blocks, d, share * d.length)
            slopes = select(centred, centres, self.slopes(blocks))
            x = z + share * length * d.z
            if self._bounds and self.model.form.rows:
                x = where(
                    fitting, self._bounds[0].inside(x, share * (rms(x) + _FIRST_MARGIN * rms(z))), x
                )
            point, blocks = self._certify(self.box.clip(x), blocks, slopes)
            pull = jnp.vdot(point.x - z, point.x + z - 2 * prox.centre) / (2 * prox.lam)
            parts = zip(sites, blocks, slopes, strict=False)
            relief = total(z, [surcharge(site, b.argument, s, b.weights) for site, b, s in parts])
            too_high = ~(point.fun - relief + pull <= allowed) & (old.phase != Phase.BLANK)
            return _Trial(point, blocks, share * d.length, last.tries + 1, too_high)

        first = _Trial(old.point, old.blocks, d.length, jnp.int32(0), jnp.asarray(True))
        return lax.while_loop(lambda t: t.too_high & (t.tries < _MAX_BACKTRACKS), trial, first)

    def _centre(self, old: State, new: _Trial, least: Array) -> tuple[list[Block], Scales]:
        """Joins the path where a step has led, with a gap of `least` or more."""
        sites, z, guessing = self.model.form.sites, new.point.x, old.phase == Phase.BLANK
        sizes = [
            weighted(b.weights, where(guessing, guess, _FIRST_GAP * site.rule.width(b.argument)))
            for site, b, guess in zip(sites, new.blocks, old.first.slacks, strict=False)
        ]
        _, arguments, weights = map(list, zip(*new.blocks, strict=True))
        if self.model.form.rows:
            product = first_product(new.point, joined(sites, weights[: len(sites)]))
            least = jnp.maximum(least, product * self._path.degree(weights))
        blocks = self._path.start(arguments, weights, jnp.maximum(total(z, sizes), least))
        slacks = list(map(self._scale, sites, self._path.cones, blocks, sizes))
        return blocks, Scales(self._path.gap(blocks), slacks)

    def _scale(self, site: Site, cone: Cone, block: Block, size: Array) -> Array:
        """Of a site's first slacks. A gap that suits the rows of constraints overstates it."""
        found = weighted(block.weights, cone.width(block.point))
        if self.model.form.rows and not isinstance(site.rule, Limit):
            found = jnp.clip(FIRST_WIDTH * size, _NARROW * found, found)
        return where(found > 0, found / block.weights.sum(), 1)

    def step(self, old: State, prox: ProxProblem) -> Step:
        d, matrix = self._direction(old, prox)
        afresh = old.phase < Phase.FOLLOWING
        new = self._search(old, d, afresh, prox)
        point = new.point
        blocks, first = lax.cond(
            afresh, lambda: self._centre(old, new, prox.least), lambda: (new.blocks, old.first)
        )
        if self.model.form.rows:  # A row's first slope depends on how slack it is.
            point, blocks = lax.cond(
                afresh,
                lambda: self._certify(point.x, blocks, self.slopes(blocks)),
                lambda: (point, blocks),
            )
        gap = self._path.gap(blocks)
        bound = point.gap + norm(residual(point, prox, self.box)[0]) * (1 + norm(point.x))
        progressing = afresh | (bound < _FALL * old.bound) | (point.fun < old.point.fun - old.gap)
        progressing |= (new.length > _SHORT_STEP) & (gap < (1 - _SHORT_STEP / 2) * old.gap)
        state = State(
            point=point,
            blocks=blocks,
            phase=old.phase + afresh,
            first=first,
            gap=gap,
            regularisation=where(d.accurate, old.regularisation, _REGULARISED / matrix.stiffness),
            bound=bound,
        )
        convex = (bound + gap < _HUGE) & ~new.too_high & (matrix.positive | (old.left < _STIFF))
        distance = where(convex & ~afresh, norm(d.z), jnp.inf)
        return Step(state, progressing, convex, distance, d.products + new.tries + 2)
