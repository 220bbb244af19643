"""The one count of idle steps. Passes, stages, trust regions and the polish each keep one."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import scalar, where

# Unless the caller says otherwise, an error has fallen once it is below this share of what it was.
_FALL = 0.8


class Progress(NamedTuple):
    steps: Array
    idle: Array  # Steps in a row without progress.
    error: Array  # When it last fell.

    @staticmethod
    def none(like: Array) -> Progress:
        return Progress(jnp.int32(0), jnp.int32(0), scalar(jnp.inf, like))

    def after(
        self, error: Array, headway: Any, blocked: Any = False, fall: float = _FALL
    ) -> Progress:
        """One more step. `headway` is a gain that the error need not show."""
        fell = error < fall * self.error
        idle = where(where(blocked, False, fell | headway), 0, self.idle + 1)
        return Progress(self.steps + 1, idle, where(fell, error, self.error))

    def afresh(self) -> Progress:
        """For a new kind of step, or of error. Only the number of steps is kept."""
        return Progress.none(self.error)._replace(steps=self.steps)
