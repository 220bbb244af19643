"""Interior steps from a cold start, and the method of multipliers from a warm one."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import select, where
from jaxns.inner import multipliers
from jaxns.inner.base import Box, Budget, Dual, Point, ProxProblem, Warm, residual
from jaxns.inner.certificate import Kinks
from jaxns.inner.interior import method
from jaxns.kinks import Model

# Interior steps in a row that gain nothing, before the method of multipliers takes over...
_MAX_FAILURES = 4
# ...and its passes in a row that leave the prox far from solved, before they start again.
_STRUGGLE = 30
# Far from feasible, the first steps are often short, and yet far better than any semismooth ones.
_MAX_SHORT_STEPS = 30
# It takes over with μ narrowed as the root of the gap has fallen, but by no more than this.
_NARROWEST = 1e-4
# Interior steps mind a change of centre far more than a large λ, so λ is large from the start.
# Its prox is then the minimiser itself, on which each outer step gains four digits.
_BUDGET = Budget(
    cheap=200, costly=200, limit=300, patience=8, growth=1e6, first=1e40, fall=1e-4, regime=1
)


class State(NamedTuple):
    smooth: multipliers.State  # Interior steps keep it up to date.
    interior: method.State
    following: Array  # Interior steps have the work.
    usable: Array  # They have not failed on this model.
    failures: Array  # Against whichever has it.

    @property
    def point(self) -> Point:
        return self.smooth.point

    @property
    def nfev(self) -> Array:
        return self.smooth.nfev

    @property
    def distance(self) -> Array:
        return self.smooth.distance

    @property
    def progressing(self) -> Array:
        return self.smooth.progressing


@dataclasses.dataclass(frozen=True)
class Hybrid:
    model: Model
    box: Box
    interior: method.Interior
    semismooth: multipliers.Multipliers

    def budget(self, state: State) -> Budget:
        return select(state.following, _BUDGET, self.semismooth.budget(state.smooth))

    def _start(self, smooth: multipliers.State) -> method.State:
        return self.interior.start(smooth.point, [kinks.scale for kinks in smooth.kinks])

    def init(self, start: Point) -> State:
        smooth = self.semismooth.init(start)
        following = smooth.memory.trial <= 0
        return State(smooth, self._start(smooth), following, jnp.asarray(True), jnp.int32(0))

    def resume(self, state: State, warm: Warm) -> State:
        smooth = self.semismooth.resume(state.smooth, warm)
        smooth = smooth._replace(memory=smooth.memory._replace(trial=0 * smooth.memory.trial))
        return state._replace(smooth=smooth, following=jnp.asarray(False))

    def move(self, state: State, x: Array, fun: Array) -> State:
        smooth = self.semismooth.move(state.smooth, x, fun)
        return state._replace(smooth=smooth, interior=self.interior.move(state.interior))

    def recheck(self, state: State, tolerance: Array) -> tuple[State, Array]:
        smooth, again = self.semismooth.recheck(state.smooth, tolerance)
        return state._replace(smooth=smooth), again

    def duals(self, state: State) -> tuple[list[Dual], Array]:
        """An interior point leaves both slacks and multipliers off zero, each on its own scale."""
        found, regular = self.semismooth.duals(state.smooth)
        separations = (where(state.following, d.scale, d.width) for d in found)
        return [d._replace(separation=s) for d, s in zip(found, separations, strict=True)], regular

    def row_slopes(self, state: State) -> Array:
        return self.semismooth.row_slopes(state.smooth)

    def advance(self, state: State, prox: ProxProblem) -> State:
        return lax.cond(state.following, self.follow, self.finish, state, prox)

    def follow(self, state: State, prox: ProxProblem) -> State:
        new, progressing, convex, distance, nfev = self.interior.step(state.interior, prox)
        narrowing = jnp.clip(jnp.sqrt(new.left), _NARROWEST, 1)
        parts = zip(
            state.smooth.kinks, self.interior.slopes(new.blocks), new.first.slacks, strict=True
        )
        kinks = [
            Kinks(s, s, scale * narrowing.astype(s.dtype), scale, old.concave)
            for old, s, scale in parts
        ]
        followed = state.smooth._replace(point=new.point, kinks=kinks)
        smooth = select(convex & (new.phase > method.Phase.FITTING), followed, state.smooth)
        failures = where(progressing, 0, state.failures + 1)
        infeasible = (new.left > 1) & (self.model.form.rows > 0)
        following = convex & (failures < where(infeasible, _MAX_SHORT_STEPS, _MAX_FAILURES))
        smooth = smooth._replace(
            nfev=smooth.nfev + nfev, progressing=progressing | ~following, distance=distance
        )
        usable = following | (convex & (new.left < _NARROWEST))
        return State(smooth, new, following, usable, where(following, failures, 0))

    def finish(self, state: State, prox: ProxProblem) -> State:
        smooth = self.semismooth.advance(state.smooth, prox)
        point, on_trial = smooth.point, state.smooth.memory.trial > 0
        unsolved = point.gap + residual(point, prox, self.box)[1] > prox.floor(point.x)
        failures = where(unsolved, state.failures + 1, 0)
        far = point.gap > jnp.maximum(
            prox.rounding_error, self.model.form.eps**0.5 * abs(point.fun)
        )
        called_for = (on_trial | (far & (failures >= _STRUGGLE))) & ~jnp.asarray(prox.far)
        again = state.usable & (smooth.memory.trial <= 0) & called_for
        interior = lax.cond(again, lambda: self._start(smooth), lambda: state.interior)
        return State(smooth, interior, again, state.usable, where(again, 0, failures))
