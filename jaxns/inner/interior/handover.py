"""Interior steps from a cold start, and the method of multipliers from a warm one."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select
from jaxns.inner import multipliers
from jaxns.inner.audit import Kinks
from jaxns.inner.base import Box, Pace, Point, Request, Warm, residual
from jaxns.inner.interior import method
from jaxns.kinks import Model

# Interior steps in a row that gain nothing, before the method of multipliers takes over...
_STRIKES = 4
# ...and its passes in a row that leave the prox far from solved, before they start again.
_STRUGGLE = 30
# It takes over with μ narrowed as the root of the gap has fallen, but by no more than this.
_NARROWEST = 1e-4
# Interior steps mind a change of centre far more than a large λ, so λ is large from the start.
# Its prox is then the minimiser itself, on which each outer step gains four digits.
_PACE = Pace(
    cheap=200, costly=200, limit=300, patience=8, growth=1e6, first=1e40, fall=1e-4, regime=1
)


class State(NamedTuple):
    smooth: multipliers.State  # Interior steps keep it up to date.
    interior: method.State
    following: Array  # Interior steps have the work.
    usable: Array  # They have not failed on this model.
    strikes: Array  # Against whichever has it.

    @property
    def point(self) -> Point:
        return self.smooth.point

    @property
    def nfev(self) -> Array:
        return self.smooth.nfev

    @property
    def stride(self) -> Array:
        return self.smooth.stride

    @property
    def gaining(self) -> Array:
        return self.smooth.gaining


@dataclasses.dataclass(frozen=True)
class Handover:
    cold: method.Interior
    warm: multipliers.Multipliers

    @property
    def model(self) -> Model:
        return self.warm.model

    @property
    def box(self) -> Box:
        return self.warm.box

    def pace(self, state: State) -> Pace:
        return select(state.following, _PACE, self.warm.pace(state.smooth))

    def _start(self, smooth: multipliers.State) -> method.State:
        return self.cold.start(smooth.point, [kinks.scale for kinks in smooth.kinks])

    def init(self, start: Point) -> State:
        smooth = self.warm.init(start)
        following = smooth.memory.trial <= 0
        return State(smooth, self._start(smooth), following, jnp.asarray(True), jnp.int32(0))

    def resume(self, state: State, warm: Warm) -> State:
        smooth = self.warm.resume(state.smooth, warm)
        smooth = smooth._replace(memory=smooth.memory._replace(trial=0 * smooth.memory.trial))
        return state._replace(smooth=smooth, following=jnp.asarray(False))

    def move(self, state: State, x: Array, fun: Array) -> State:
        smooth = self.warm.move(state.smooth, x, fun)
        return state._replace(smooth=smooth, interior=self.cold.move(state.interior))

    def recheck(self, state: State, tolerance: Array) -> tuple[State, Array]:
        smooth, again = self.warm.recheck(state.smooth, tolerance)
        return state._replace(smooth=smooth), again

    def advance(self, state: State, request: Request) -> State:
        return lax.cond(state.following, self.follow, self.finish, state, request)

    def follow(self, state: State, request: Request) -> State:
        new, gaining, convex, stride, nfev = self.cold.step(state.interior, request)
        narrowing = jnp.clip(jnp.sqrt(new.left), _NARROWEST, 1)
        parts = zip(state.smooth.kinks, self.cold.slopes(new.blocks), new.first.slacks, strict=True)
        kinks = [
            Kinks(s, s, scale * narrowing.astype(s.dtype), scale, old.concave)
            for old, s, scale in parts
        ]
        followed = state.smooth._replace(point=self.cold.on_bounds(new), kinks=kinks)
        smooth = select(convex & (new.phase > method.Phase.FITTING), followed, state.smooth)
        strikes = jnp.where(gaining, 0, state.strikes + 1)
        following = convex & (strikes < _STRIKES)
        smooth = smooth._replace(
            nfev=smooth.nfev + nfev, gaining=gaining | ~following, stride=stride
        )
        usable = following | (convex & (new.left < _NARROWEST))
        return State(smooth, new, following, usable, jnp.where(following, strikes, 0))

    def finish(self, state: State, request: Request) -> State:
        smooth = self.warm.advance(state.smooth, request)
        point, on_trial = smooth.point, state.smooth.memory.trial > 0
        unsolved = point.gap + residual(point, request, self.box)[1] > request.floor(point.x)
        strikes = jnp.where(unsolved, state.strikes + 1, 0)
        far = point.gap > jnp.maximum(request.noise, self.model.form.eps**0.5 * abs(point.fun))
        called_for = (on_trial | (far & (strikes >= _STRUGGLE))) & ~jnp.asarray(request.far)
        again = state.usable & (smooth.memory.trial <= 0) & called_for
        interior = lax.cond(again, lambda: self._start(smooth), lambda: state.interior)
        return State(smooth, interior, again, state.usable, jnp.where(again, 0, strikes))
