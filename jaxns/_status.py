"""How a solve ended, and why."""

from __future__ import annotations

import enum


class Status(enum.IntEnum):
    """How a solve ended. `Result.status` holds one of these as an integer array.

    >>> bool(jaxns.solve(lambda x: jnp.abs(x) - 2 * x, 0.0).status == jaxns.Status.UNBOUNDED)
    True
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    TIME_LIMIT = 6


class Cause(enum.IntEnum):
    """Why a solve failed, where its status alone would suggest the wrong remedy."""

    NONE = 0
    NAN_GRADIENT = 1
    WRONG_MODEL = 2
    WRONG_DERIVATIVE = 3
    NAN_CONSTRAINT = 4
    VIOLATED = 5
    FELL_BACK = 6
    ROUNDING = 7
