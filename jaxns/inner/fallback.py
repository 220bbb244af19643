"""Newton's method for as long as it works, then the bundle method."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select
from jaxns.inner import bundle, multipliers
from jaxns.inner.base import Box, Pace, Point, Request, Warm
from jaxns.kinks import Model

# Newton's line search keeps stopping short at a kink that it cannot see. This many failures,
# less one for each good step, hand the work over.
_STRIKES = 6


class State(NamedTuple):
    smooth: multipliers.State
    cuts: bundle.State
    strikes: Array

    @property
    def switched(self) -> Array:
        return self.strikes > _STRIKES

    @property
    def point(self) -> Point:
        return select(self.switched, self.cuts.point, self.smooth.point)

    @property
    def nfev(self) -> Array:
        return self.smooth.nfev + self.cuts.nfev

    @property
    def stride(self) -> Array:
        return jnp.where(self.switched, self.cuts.stride, self.smooth.stride)

    @property
    def gaining(self) -> Array:
        return jnp.where(self.switched, self.cuts.gaining, self.smooth.gaining | (self.strikes > 0))


@dataclasses.dataclass(frozen=True)
class Fallback:
    first: multipliers.Multipliers
    second: bundle.Bundle

    @property
    def model(self) -> Model:
        return self.first.model

    @property
    def box(self) -> Box:
        return self.first.box

    def pace(self, state: State) -> Pace:
        return select(state.switched, self.second.pace(state.cuts), self.first.pace(state.smooth))

    def init(self, start: Point) -> State:
        return State(self.first.init(start), self.second.init(start), jnp.int32(0))

    def resume(self, state: State, warm: Warm) -> State:
        return state._replace(smooth=self.first.resume(state.smooth, warm))

    def move(self, state: State, x: Array, fun: Array) -> State:
        return State(
            self.first.move(state.smooth, x, fun),
            self.second.move(state.cuts, x, fun),
            state.strikes,
        )

    def advance(self, state: State, request: Request) -> State:
        def newton() -> State:
            smooth = self.first.advance(state.smooth, request)
            strikes = jnp.where(
                smooth.blocked, state.strikes + 2, jnp.maximum(state.strikes - 1, 0)
            )
            cuts = lax.cond(
                strikes > _STRIKES, lambda: self.second.init(smooth.point), lambda: state.cuts
            )
            return State(smooth, cuts, strikes)

        return lax.cond(
            state.switched,
            lambda: state._replace(cuts=self.second.advance(state.cuts, request)),
            newton,
        )

    def recheck(self, state: State, tolerance: Array) -> tuple[State, Array]:
        smooth, again = self.first.recheck(state.smooth, tolerance)
        cuts, anew = self.second.recheck(state.cuts, tolerance)
        return State(smooth, cuts, state.strikes), jnp.where(state.switched, anew, again)
