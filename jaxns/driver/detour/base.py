"""What a search for a way down finds, and what it starts from."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._tolerances import SIGNIFICANT_ERRORS, TARGET
from jaxns.driver.task import Outcome, Task
from jaxns.inner.base import Box
from jaxns.kinks import Model

# A start this share of x aside breaks any symmetry that held the runs on a saddle.
ASIDE = 0.1


class Detour(NamedTuple):
    x: Array  # The start of another run...
    is_lower: Array  # ...if that may end lower.
    is_refuted: Array  # The answer is no success, even if that run comes back to it.
    is_flat: Array  # The least curvature is none at all, so that no valley is hidden.
    hidden: Array  # The entries of x that move along a narrow valley.
    nfev: Array

    @staticmethod
    def none(x: Array) -> Detour:
        no = jnp.asarray(False)
        return Detour(x, no, no, no, jnp.zeros(x.shape, bool), jnp.int32(0))


def least_fall(task: Task, found: Outcome) -> Array:
    """The least that counts."""
    rounding = SIGNIFICANT_ERRORS * found.rounding_error
    return jnp.minimum(TARGET * found.tolerance, jnp.maximum(task.tol * found.scale, rounding))


def in_units(task: Task, found: Outcome) -> tuple[Model, Box, Array]:
    """The function that the run minimised, its box, and its answer."""
    model, box = task.minimised(found.weights), task.box.divided(found.units)
    return model.in_units(found.units, box), box, box.clip(found.point.x / found.units)
