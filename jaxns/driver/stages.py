"""A solve runs in stages. Between two, progress is reviewed and λ may change."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import where
from jaxns._hardware import float_range
from jaxns.driver.stopping import Incumbent
from jaxns.inner.base import Budget
from jaxns.inner.progress import Progress

# With automatic λ, the method restarts at the best point with a new λ after this many steps:
# the fewest that include a conjugate direction.
AUTOMATIC_STEPS = 2
# With a fixed λ, progress is reviewed this often: two windows of the nonmonotone line search.
FIXED_STEPS = 20
# Reviews in a row without progress that make a stall.
_PATIENCE = 4
# With automatic λ, a fall of f by less than this share of what may be left is no progress.
_CRAWL = 1e-4
# A bound has made progress once it has fallen by this factor, with automatic and with fixed λ.
_FALL_AUTOMATIC, _FALL_FIXED = 0.7, 0.99
# The proximal term should take only a small part of what a move gains.
_SLACK = 100.0
# After a prox that used up its passes, λ shrinks by this factor.
_SHRINK = 0.25


class Stage(NamedTuple):
    steps: Array
    hardest: Array  # The most passes that one prox took.
    failed: Array  # A prox stopped short of its accuracy.
    fun: Array  # The best value before the stage.
    progress: Progress  # Of the stages before this one. Its error is the bound.

    @staticmethod
    def first(fun: Array, progress: Progress | None = None) -> Stage:
        zero, no = jnp.int32(0), jnp.asarray(False)
        return Stage(zero, zero, no, fun, progress or Progress.none(fun))

    @property
    def stuck(self) -> Array:
        return self.progress.idle >= _PATIENCE

    def after(self, accepted: Array, passes: Array, unsolved: Array) -> Stage:
        """One more trial."""
        return self._replace(
            steps=self.steps + accepted,
            hardest=jnp.maximum(self.hardest, passes),
            failed=self.failed | unsolved,
        )


def review(stage: Stage, first: Array, incumbent: Incumbent, automatic: bool) -> Stage:
    """The stage that follows. `first` is f at the start of the run."""
    fun, bound, enough = incumbent.best.fun, incumbent.bound, incumbent.resolution
    if automatic:
        fall, enough = _FALL_AUTOMATIC, enough + _CRAWL * jnp.minimum(bound, first - fun)
    else:
        fall, bound = _FALL_FIXED, jnp.minimum(bound, incumbent.latest)
    return Stage.first(fun, stage.progress.after(bound, stage.fun - fun > enough, fall=fall))


def natural_lam(radius: Array, slope: Array) -> Array:
    """The λ at which a gradient step is as long as the radius."""
    return where(slope > 0, radius / slope, 1)


def scaled(lam: Array, factor: Any) -> Array:
    """A λ that can still be squared."""
    return jnp.minimum(lam * factor, float_range(lam.dtype).max ** 0.5)


def lam_for_move(move: Array, gain: Array, otherwise: Array) -> Array:
    """A λ that would not have held back this move, if it gained."""
    return where(gain > 0, _SLACK * jnp.vdot(move, move) / gain, otherwise)


def next_lam(lam: Array, stage: Stage, budget: Budget) -> Array:
    """Grows λ while the prox is cheap."""
    factor = where(stage.hardest <= budget.cheap, budget.growth, 1.0)
    factor = where(stage.hardest >= budget.limit, _SHRINK, factor)
    return scaled(lam, factor)
