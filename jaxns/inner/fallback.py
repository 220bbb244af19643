"""Newton's method for as long as it works, then the bundle method."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select, where
from jaxns.inner import bundle, multipliers
from jaxns.inner.base import Box, Budget, Dual, Point, ProxProblem, Warm
from jaxns.kinks import Model

# Newton's line search keeps stopping short at a kink that it cannot see. Each such failure counts
# this much, and each good step takes 1 off. Beyond the limit, the bundle method has the work.
_FAILURE, _MAX_FAILURES = 2, 6


class State(NamedTuple):
    smooth: multipliers.State
    cuts: bundle.State
    failures: Array

    @property
    def switched(self) -> Array:
        return self.failures > _MAX_FAILURES

    @property
    def point(self) -> Point:
        return select(self.switched, self.cuts.point, self.smooth.point)

    @property
    def nfev(self) -> Array:
        return self.smooth.nfev + self.cuts.nfev

    @property
    def distance(self) -> Array:
        return where(self.switched, self.cuts.distance, self.smooth.distance)

    @property
    def progressing(self) -> Array:
        return where(
            self.switched, self.cuts.progressing, self.smooth.progressing | (self.failures > 0)
        )


@dataclasses.dataclass(frozen=True)
class Fallback:
    model: Model
    box: Box
    first: multipliers.Multipliers
    second: bundle.Bundle

    def budget(self, state: State) -> Budget:
        return select(
            state.switched, self.second.budget(state.cuts), self.first.budget(state.smooth)
        )

    def init(self, start: Point) -> State:
        return State(self.first.init(start), self.second.init(start), jnp.int32(0))

    def resume(self, state: State, warm: Warm) -> State:
        return state._replace(smooth=self.first.resume(state.smooth, warm))

    def move(self, state: State, x: Array, fun: Array) -> State:
        return State(
            self.first.move(state.smooth, x, fun),
            self.second.move(state.cuts, x, fun),
            state.failures,
        )

    def advance(self, state: State, prox: ProxProblem) -> State:
        def newton() -> State:
            smooth = self.first.advance(state.smooth, prox)
            failures = where(
                smooth.blocked, state.failures + _FAILURE, jnp.maximum(state.failures - 1, 0)
            )
            cuts = lax.cond(
                failures > _MAX_FAILURES, lambda: self.second.init(smooth.point), lambda: state.cuts
            )
            return State(smooth, cuts, failures)

        return lax.cond(
            state.switched,
            lambda: state._replace(cuts=self.second.advance(state.cuts, prox)),
            newton,
        )

    def recheck(self, state: State, tolerance: Array) -> tuple[State, Array]:
        smooth, again = self.first.recheck(state.smooth, tolerance)
        cuts, anew = self.second.recheck(state.cuts, tolerance)
        return State(smooth, cuts, state.failures), where(state.switched, anew, again)

    def duals(self, state: State) -> tuple[list[Dual], Array]:
        return self.first.duals(state.smooth)[0], ~state.switched

    def row_slopes(self, state: State) -> Array:
        return where(state.switched, state.cuts.row_slopes, self.first.row_slopes(state.smooth))
