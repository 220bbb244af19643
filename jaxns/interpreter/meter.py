"""Counts what interpreting costs, and foresees what compiling would. Neither reads a clock.

Both are in seconds of a nominal core, so only their ratio matters.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from jaxns._compat import equations

# XLA takes the first for any program, and the second for each equation.
_START, _EQUATION = 0.04, 4e-3

# For a primitive that lowers to many equations: their number, from its parameters.
COMPILED_SIZE: dict[str, Callable[..., float]] = {}


class OverBudget(Exception):
    """A run was given up, since it would take more work or memory than it was allowed."""


@dataclasses.dataclass(slots=True)
class Meter:
    spent: float = 0.0
    limit: float = math.inf  # Of `spent`.
    room: float = math.inf  # Bytes of intermediate values that one block may hold at once.


def compiled_size(jaxpr: Any) -> float:
    """The equations that XLA would be given."""
    return sum(
        COMPILED_SIZE[name](**eqn.params) if (name := eqn.primitive.name) in COMPILED_SIZE else 1
        for eqn in equations(jaxpr)
    )


def compile_seconds(size: float) -> float:
    return _START + _EQUATION * size
