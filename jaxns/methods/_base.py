"""What a method on the envelope is: it names a trial point, and judges what is found there.

Methods work on the envelope of λf with unit parameter. Its gradient is x − p, so that the papers'
unit trial step has the right size at every λ, and at λ = 1 nothing is rescaled.
"""

from __future__ import annotations

import abc
import dataclasses
import math
import numbers
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import where

# With ‖g‖² within this factor of the rounding error of F, values no longer tell steps apart.
_UNRESOLVED = 100.0
# The gradients then stand in for them, if the two agree to this many such errors.
_AGREEMENT = 4


class Sample(NamedTuple):
    """The envelope at x: F^α = fun + ‖g‖²/2, which but for rounding is at most `gap` above F."""

    x: Array
    g: Array
    fun: Array
    gap: Array
    rounding_error: Array
    # The same, if the method's own steps must go on below it. A growing λ spares them that.
    noise: Array | None = None


class Trial(NamedTuple):
    """A request for the envelope at x, within `accuracy`.

    The work may stop once F(x) is known to be more than `ceiling` above the current F^α.
    """

    x: Array
    ceiling: Array
    accuracy: Array


def rise(here: Sample, there: Sample) -> Array:
    """F^α(there) − F^α(here), from the gradients where noise hides it from the values."""
    change = there.fun - here.fun + jnp.vdot(there.g - here.g, there.g + here.g) / 2
    if here.noise is None:
        return change
    trapezoid = jnp.vdot(here.g + there.g, there.x - here.x) / 2
    hidden = jnp.vdot(here.g, here.g) < _UNRESOLVED * here.noise
    hidden &= jnp.abs(change - trapezoid) < _AGREEMENT * here.noise
    return where(hidden, trapezoid, change)


def quotient(a: Array, b: Array) -> Array:
    """a/b, or 0 where b is 0: a formula whose history has vanished drops that term."""
    return where(b == 0, 0, a / b)


@dataclasses.dataclass(frozen=True)
class Method:
    """The parameters of an algorithm: what every class in `jaxns.methods` derives from.

    >>> isinstance(jaxns.methods.Mfr(), jaxns.methods.Method)
    True
    """

    name: ClassVar[str]

    def _require(self, field: str, low: float, high: float, *, closed: str = "") -> None:
        """Checks low < field < high; `closed` names the ends, "low" or "high", that are allowed."""
        value = getattr(self, field)
        if not isinstance(value, numbers.Real) or isinstance(value, bool):
            raise TypeError(f"{type(self).__name__}: `{field}` must be a number, not {value!r}.")
        left, right = "[" if "low" in closed else "(", "]" if "high" in closed else ")"
        on_end = (value == low and left == "[") or (value == high and right == "]")
        if not (low < float(value) < high or on_end):
            allowed = f"{left}{low}, {high}{right}"
            raise ValueError(
                f"{type(self).__name__}: `{field}` must lie in {allowed}, not {value}."
            )

    def _require_count(self, field: str) -> None:
        if not isinstance(getattr(self, field), numbers.Integral):
            raise TypeError(f"{type(self).__name__}: `{field}` must be an integer.")
        self._require(field, 1, math.inf, closed="low")


@dataclasses.dataclass(frozen=True)
class EnvelopeMethod(Method, abc.ABC):
    """A method whose state has the fields `here`, a `Sample`, and `trial`, a `Trial`."""

    @abc.abstractmethod
    def start(self, here: Sample) -> Any:
        """The state at a first point."""

    @abc.abstractmethod
    def update(self, state: Any, there: Sample) -> tuple[Any, Array]:
        """The state after seeing its trial point, and whether that completed a step."""


class _Iterate(NamedTuple):
    here: Sample
    trial: Trial


@dataclasses.dataclass(frozen=True)
class ProximalPoint(EnvelopeMethod):
    """The baseline: x₊ = p^α(x), a unit gradient step on the envelope.

    >>> result = jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], jaxns.methods.ProximalPoint())
    >>> bool(result.success)
    True
    """

    name = "proximal_point"

    def start(self, here: Sample) -> _Iterate:
        unlimited = jnp.full_like(here.fun, jnp.inf)
        return _Iterate(here, Trial(here.x - here.g, unlimited, unlimited))

    def update(self, state: _Iterate, there: Sample) -> tuple[_Iterate, Array]:
        return self.start(there), jnp.asarray(True)
