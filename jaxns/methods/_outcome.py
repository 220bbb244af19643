"""What a run of a method hands back."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns import inner
from jaxns.inner.base import Dual, Point
from jaxns.kinks import Model, Weights
from jaxns.methods._history import History
from jaxns.methods._stopping import Record


class Cause(enum.IntEnum):
    """Why a solve failed, where its status alone would suggest the wrong remedy."""

    NONE = 0
    NAN_GRADIENT = 1
    WRONG_MODEL = 2
    WRONG_DERIVATIVE = 3
    NAN_CONSTRAINT = 4
    VIOLATED = 5
    FELL_BACK = 6


class Tally(NamedTuple):
    nit: Array  # It is −1 before the first run.
    nfev: Array
    history: History | None


class Feasibility(NamedTuple):
    """How the answer stands with its constraints."""

    weights: Weights  # Those of the penalty function that it minimises.
    multipliers: Array  # One for each row.
    violation: Array


class Outcome(NamedTuple):
    point: Point
    units: Array  # Those of the run, in which `bound` is measured.
    bound: Array
    promise: Array  # The bound that success needs.
    noise: Array  # The rounding error of f.
    status: Array
    cause: Array
    tally: Tally
    duals: list[Dual]
    regular: Array  # The duals account for every kink.
    slopes: Array  # Of the constraints' rows.
    feasibility: Feasibility | None = None

    @staticmethod
    def of(record: Record, status: Array, tally: Tally, model: Model, inner_state: Any) -> Outcome:
        point, (duals, regular) = record.certified, inner.duals(inner_state)
        return Outcome(
            point=point,
            units=jnp.ones_like(point.x),
            bound=record.bound + record.noise,
            promise=record.promise,
            noise=record.noise,
            status=status,
            cause=jnp.int32(Cause.NONE),
            tally=tally,
            duals=duals,
            regular=regular,
            slopes=inner.row_slopes(model, inner_state),
        )
