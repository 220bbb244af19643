"""A primal-dual interior method, which starts the method of multipliers near its answer.

Its slopes lie inside C, so each of its iterates has the usual certificate.
"""

from __future__ import annotations

import dataclasses
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import norm, select
from jaxns.inner import linear, multipliers
from jaxns.inner.audit import weighted
from jaxns.inner.base import Box, Pace, Point, Request, residual
from jaxns.inner.interior.cone import Cone
from jaxns.inner.interior.path import T, Block, Path
from jaxns.inner.interior.polyhedral import BoxCone, IntervalCone, SimplexCone
from jaxns.inner.interior.second_order import BallCone
from jaxns.kinks import Form, Model
from jaxns.kinks.ranking import Top
from jaxns.kinks.rules import Ball, Interval, Rule

_STRIKES = 5


def _cone(rule: Rule) -> Cone | None:
    if isinstance(rule, Interval):
        return IntervalCone()
    if isinstance(rule, Top):
        return SimplexCone(rule)
    return BallCone() if isinstance(rule, Ball) and not rule.positive else None


def applies(form: Form) -> bool:
    return form.conic and not form.suspect and form.eps < 1e-10 and bool(form.sites) and all(_cone(s.rule) for s in form.sites)


class Progress(NamedTuple):
    z: Array
    fun: Array
    blocks: list[Block]
    steps: Array
    strikes: Array
    first_gap: Array
    softness: Array
    measure: Array


class State(NamedTuple):
    smooth: multipliers.State
    path: Progress

    @property
    def point(self) -> Point:
        return self.smooth.point

    @property
    def nfev(self) -> Array:
        return self.smooth.nfev

    @property
    def gaining(self) -> Array:
        return self.smooth.gaining


@dataclasses.dataclass(frozen=True)
class Interior:
    finisher: multipliers.Multipliers
    solver: linear.Solver

    @property
    def model(self) -> Model:
        return self.finisher.model

    @property
    def box(self) -> Box:
        return self.finisher.box

    @property
    def path(self) -> Path:
        cones = [cone for site in self.model.form.sites if (cone := _cone(site.rule))]
        bounds = [] if self.box.lower is None else [BoxCone(self.box)]
        return Path(self.model, self.box, [*cones, *bounds], self.solver)

    def _following(self, state: State) -> Array:
        return (state.path.strikes < _STRIKES) & (state.smooth.memory.trial <= 0)

    def pace(self, state: State) -> Pace:
        own = Pace(cheap=100, costly=150, limit=200, patience=8, growth=T("GR", 1e6), first=T("FI", 1e6))
        return select(self._following(state), own, self.finisher.pace(state.smooth))

    def _certify(self, z: Array, slopes: list[Array]) -> tuple[Point, list[Array], list[Array]]:
        at, sites = self.model.linearise(z, slopes), self.model.form.sites
        parts = zip(sites, at.arguments, slopes, at.adjoints, strict=True)
        gap = sum(weighted(w, site.rule.excess(a, s)).astype(z.dtype) for site, a, s, w in parts)
        convex = jnp.all(jnp.array([jnp.all(w >= 0) for w in at.adjoints]))
        return Point(z, at.fun, jnp.where(convex, gap, jnp.inf), at.gradient), at.arguments, at.adjoints

    def init(self, start: Point) -> State:
        smooth, path = self.finisher.init(start), self.path
        z = start.x if self.box.lower is None else BoxCone(self.box).inside(start.x)
        point, arguments, weights = self._certify(z, [k.slope for k in smooth.kinks])
        zero = jnp.zeros_like(start.fun)
        blocks = [Block(None, a, w, zero) for a, w in zip(arguments, weights, strict=True)]
        spread = sum(jnp.sum(w) * k.scale for w, k in zip(weights, smooth.kinks, strict=True))
        if self.box.lower is not None:
            blocks.append(Block(None, z, jnp.ones_like(z), zero))
        blocks = path.restart(blocks, zero + 1)
        blocks = path.restart(blocks, spread / path.degree(blocks))
        strikes = jnp.where(jnp.isfinite(point.bound), jnp.int32(0), _STRIKES)
        return State(smooth, Progress(z, point.fun, blocks, jnp.int32(0), strikes, path.gap(blocks), zero, point.bound))

    def move(self, state: State, x: Array, fun: Array) -> State:
        return state._replace(smooth=self.finisher.move(state.smooth, x, fun))

    def recheck(self, state: State, tolerance: Array) -> tuple[State, Array]:
        smooth, again = self.finisher.recheck(state.smooth, tolerance)
        return state._replace(smooth=smooth), again

    def advance(self, state: State, request: Request) -> State:
        return lax.cond(
            self._following(state),
            lambda: self._step(state, request),
            lambda: state._replace(smooth=self.finisher.advance(state.smooth, request)),
        )

    def _step(self, state: State, request: Request) -> State:
        path, old, form, kinks = self.path, state.path, self.model.form, state.smooth.kinks
        sites, starting = len(kinks), old.steps == 0
        gap, degree = path.gap(old.blocks), path.degree(old.blocks)
        blocks = [b._replace(softness=old.softness * jnp.mean(b.weights)) for b in old.blocks]
        d, positive = path.direction(old.z, blocks, request, T("DA", 8) * form.eps, ~starting)
        length = jnp.where(starting & (self.box.lower is None), 1, d.length)
        z = self.box.clip(old.z + length * d.z)
        moved = path.moved(blocks, d.cones, d.length)
        slopes = [cone.slope(b.point) for cone, b in zip(path.cones[:sites], moved, strict=False)]
        point, arguments, weights = self._certify(z, slopes)
        blocks = [
            b._replace(argument=a, weights=w)
            for b, a, w in zip(moved, [*arguments, z], [*weights, moved[-1].weights], strict=False)
        ]
        size = sum(weighted(w, s.rule.width(a)) for s, a, w in zip(form.sites, arguments, weights))
        size = T("S0", 1) * jnp.maximum(size, T("S1", 1e-3) * jnp.abs(old.fun - point.fun))
        blocks = lax.cond(starting & (size > 0), lambda: path.restart(blocks, size / degree), lambda: blocks)
        new_gap = path.gap(blocks)
        first_gap = jnp.where(starting, new_gap, old.first_gap)

        inaccurate = ~positive | (d.residual > 1)
        stiffest = jnp.max(jnp.array([jnp.max(c.curvature(b.point, b.softness).diagonal) * jnp.mean(b.weights) for c, b in zip(path.cones[:sites], old.blocks)]))
        softness = jnp.where(inaccurate, T("SO", 30) / stiffest, old.softness)
        measure = point.gap + norm(residual(point, request, self.box)[0]) * (1 + norm(z))
        gaining = ((d.length > 0.02) & (new_gap < 0.99 * gap)) | (measure < 0.9 * old.measure) | starting
        sound = jnp.isfinite(point.bound) & jnp.isfinite(new_gap)
        strikes = jnp.where(sound, jnp.where(gaining, 0, old.strikes + 1), _STRIKES)
        if os.environ.get("D"):
            jax.debug.print("{} lam {:.0e} f {:.10e} gap {:.1e} pgap {:.1e} v {:.1e} len {:.3f} soft {:.0e} stiff {:.0e} {} strikes {}", old.steps, request.lam, point.fun, new_gap, point.gap, norm(point.subgradient), d.length, softness, stiffest, positive, strikes)
        narrowing = jnp.clip(jnp.sqrt(new_gap / first_gap), 1e-4, 1)
        kinks = [k._replace(multiplier=s, slope=s, width=k.scale * narrowing) for k, s in zip(kinks, slopes, strict=True)]
        smooth = select(sound, state.smooth._replace(point=point, kinks=kinks), state.smooth)
        return State(
            smooth._replace(nfev=smooth.nfev + d.products + 4, gaining=gaining),
            Progress(z, point.fun, blocks, old.steps + 1, strikes, first_gap, softness, measure),
        )
