"""How much of a batch fits in the device's memory at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any

from jax.extend import core

from jaxns import _hardware as hardware
from jaxns._compat import opened

# A program may take this share of what its inputs leave. The rest is for the caller's other arrays,
# and for what XLA adds.
_SHARE = 0.5
# They leave at least this share, or else the device is larger than it was taken to be.
_LEAST_LEFT = 0.25


def _bytes(variables: Iterable[Any]) -> int:
    arrays = (var.aval for var in variables if hasattr(var.aval, "dtype"))
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)


def peak(jaxpr: Any) -> int:
    """The most bytes that it holds at once beside its inputs, if no operations are fused."""

    @functools.cache
    def within(jaxpr: Any) -> int:
        alive = {var for var in jaxpr.outvars if not isinstance(var, core.Literal)}
        given = {*jaxpr.invars, *jaxpr.constvars}
        held = most = _bytes(alive - given)
        for eqn in reversed(jaxpr.eqns):
            if not (results := alive.intersection(eqn.outvars)):
                continue
            operands = {var for var in eqn.invars if not isinstance(var, core.Literal)} - alive
            alive |= operands
            held += _bytes(operands - given)
            inner = max(map(within, map(opened, core.jaxprs_in_params(eqn.params))), default=0)
            most, held = max(most, held + inner), held - _bytes(results)
        return most

    return within(opened(jaxpr))


def share_that_fits(jaxpr: Any) -> float:
    """Of the batch that it solves, on the current hardware. It is 1 if all of it does."""
    memory = hardware.current().memory
    left = max(memory - _bytes(opened(jaxpr).invars), _LEAST_LEFT * memory)
    return min(_SHARE * left / max(peak(jaxpr), 1), 1)
