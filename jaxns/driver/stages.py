"""A solve runs in stages. Between two, progress is reviewed and λ may change."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import norm, select, where
from jaxns.driver.stopping import Incumbent
from jaxns.inner.base import Budget, Point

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
    bound: Array  # The bound when it last made progress.
    idle: Array  # Earlier stages in a row without progress.

    @property
    def stuck(self) -> Array:
        return self.idle >= _PATIENCE

    def after(self, accepted: Array, passes: Array, unsolved: Array) -> Stage:
        """One more trial."""
        return self._replace(
            steps=self.steps + accepted,
            hardest=jnp.maximum(self.hardest, passes),
            failed=self.failed | unsolved,
        )

    def reopened(self, condition: Array, bound: Array) -> Stage:
        """With its progress forgotten, if the certificate that showed it was dropped."""
        return select(condition, self._replace(idle=0 * self.idle, bound=bound), self)


def new_stage(fun: Array, bound: Array, idle: Array) -> Stage:
    return Stage(jnp.int32(0), jnp.int32(0), jnp.asarray(False), fun, bound, idle)


def review(stage: Stage, first: Point, incumbent: Incumbent, automatic: bool) -> Stage:
    best, enough = incumbent.best, incumbent.resolution
    if automatic:
        enough += _CRAWL * jnp.minimum(incumbent.bound, first.fun - best.fun)
    bound = incumbent.bound if automatic else jnp.minimum(incumbent.bound, incumbent.latest)
    tighter = bound < (_FALL_AUTOMATIC if automatic else _FALL_FIXED) * stage.bound
    idle = where((stage.fun - best.fun > enough) | tighter, 0, stage.idle + 1)
    return new_stage(best.fun, where(tighter, bound, stage.bound), idle)


def first_lam(first: Point, budget: Budget) -> Array:
    slope = norm(first.subgradient)
    return where(slope > 0, budget.first * (1 + norm(first.x)) / slope, 1)


def lam_for_move(start: Array, end: Array, gain: Array) -> Array:
    """A λ that would not have held back this move."""
    return _SLACK * norm(end - start) ** 2 / gain


def next_lam(lam: Array, stage: Stage, budget: Budget, slope_matters: Array) -> Array:
    """Grows λ while the prox is cheap and the envelope's slope is what holds the bound up."""
    growth = where(stage.hardest <= budget.cheap, budget.growth, budget.growth**0.5)
    factor = where(slope_matters & (stage.hardest <= budget.costly), growth, 1.0)
    factor = where(stage.hardest >= budget.limit, _SHRINK, factor)
    return jnp.minimum(lam * factor.astype(lam.dtype), jnp.finfo(lam.dtype).max ** 0.5)
