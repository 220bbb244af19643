"""Ends interior steps on a constrained model with a few passes of the method of multipliers.

Those put x on the bounds and limits that bind, and the other multipliers at zero. If they do not
settle, interior steps go on from where they were.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import norm, select
from jaxns.inner.base import Box, Budget, Dual, Point, ProxProblem, Warm
from jaxns.inner.interior import hybrid
from jaxns.kinks import Model

# They begin once the bound is within this multiple of the least gap, where a solve would end...
_READY = 4
# ...and have settled once it is there again for two in a row. There are at most so many.
_SETTLED, _PASSES = 2, 16
# Under their λ, a move of this share of x leaves a slope that is worth the least gap.
_NEARBY = 1e-3
# Their first μ, over its scale. Narrower ones would settle doubtful kinks one at a time.
_WIDTH = 3e-3


class State(NamedTuple):
    inner: hybrid.State
    point: Point  # An unsettled one is not shown, or the solve would end there.
    left: Array  # Passes, or −1 before the first.
    streak: Array  # Of those whose bound was small enough.

    @property
    def nfev(self) -> Array:
        return self.inner.nfev

    @property
    def distance(self) -> Array:
        return self.inner.distance

    @property
    def progressing(self) -> Array:
        return self.inner.progressing | (self.left > 0)


@dataclasses.dataclass(frozen=True)
class Crossover:
    model: Model
    box: Box
    inner: hybrid.Hybrid

    def budget(self, state: State) -> Budget:
        return self.inner.budget(state.inner)

    def init(self, start: Point) -> State:
        return State(self.inner.init(start), start, jnp.int32(-1), jnp.int32(0))

    def resume(self, state: State, warm: Warm) -> State:
        return state._replace(inner=self.inner.resume(state.inner, warm))

    def move(self, state: State, x: Array, fun: Array) -> State:
        inner = self.inner.move(state.inner, x, fun)
        return state._replace(inner=inner, point=inner.point)

    def recheck(self, state: State, tolerance: Array) -> tuple[State, Array]:
        inner, again = self.inner.recheck(state.inner, tolerance)
        return state._replace(inner=inner, point=select(again, inner.point, state.point)), again

    def duals(self, state: State) -> tuple[list[Dual], Array]:
        return self.inner.duals(state.inner)

    def row_slopes(self, state: State) -> Array:
        return self.inner.row_slopes(state.inner)

    def advance(self, state: State, prox: ProxProblem) -> State:
        """A step that confirms the answer is an interior one, of which only the length counts."""
        old, crossing = state.inner, state.left > 0
        own = crossing & ~jnp.asarray(prox.far)
        lam = _NEARBY * (1 + norm(old.point.x)) ** 2 / prox.least
        nearby = select(own, prox._replace(centre=old.point.x, lam=lam), prox)
        new = lax.cond(old.following & ~own, self.inner.follow, self.inner.finish, old, nearby)
        ready = self.box.absorb(new.point).bound <= _READY * prox.least

        distance = jnp.where(own, new.distance + jnp.inf, new.distance)
        smooth = select(own, new.smooth, old.smooth)._replace(nfev=new.nfev, distance=distance)
        begins = ready & old.following & new.following & (state.left < 0)
        corner = new.point._replace(x=self.inner.interior.corner(new.interior))
        kinks = [k._replace(width=_WIDTH * k.scale) for k in new.smooth.kinks]
        start = new.smooth._replace(point=corner, kinks=kinks)
        new = new._replace(smooth=select(begins, start, new.smooth))
        new = select(crossing, old._replace(smooth=smooth), new)
        streak = jnp.where(own, (state.streak + 1) * ready, state.streak)
        hidden = begins | (crossing & (streak < _SETTLED))
        left = jnp.where(begins, _PASSES, state.left - (crossing & (own | hidden)))
        return State(new, select(hidden, state.point, new.point), left, streak)
