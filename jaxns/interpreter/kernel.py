"""What a rule is: it turns one equation into a NumPy function, or declines to."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

# What NumPy takes beyond XLA, in seconds of a nominal core: for an operation on scalars, for a
# call on arrays, and for each byte that it reads or writes where XLA would have fused.
SCALAR, CALL, BYTE = 1.2e-7, 1e-6, 3e-11
# Where operands differ in shape, NumPy starts its inner loop afresh for each row of the result.
ROW = 1e-8
# These say where a result lies, which on one device changes nothing.
_PLACEMENT = {"sharding", "out_sharding"}
_DTYPES = {np.dtype(code) for code in "?bhiqBHIQfdFD"}


class Type(NamedTuple):
    """That of a value. One of shape () may be a NumPy scalar, and any array may be a view."""

    shape: tuple[int, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        return self.size * getattr(self.dtype, "itemsize", 0)

    @property
    def is_native(self) -> bool:
        """Whether NumPy computes with it as XLA does. Not so with keys, or half precision."""
        return self.dtype in _DTYPES


class Signature(NamedTuple):
    operands: tuple[Type, ...]
    results: tuple[Type, ...]

    @property
    def result(self) -> Type:
        return self.results[0]


class Kernel(NamedTuple):
    """`call` never changes its operands. It returns a sequence if the primitive does."""

    call: Callable[..., Any]
    seconds: float  # What one call takes beyond XLA.
    allocates: bool = True
    pure: bool = True  # The same operands give the same results, and it does nothing else.


# Takes a signature, and as keywords the parameters that it understands. It gives a kernel, or a
# function to be priced by the bytes that it touches, or None to leave the equation to JAX.
Rule = Callable[..., Kernel | Callable[..., Any] | None]
R = TypeVar("R", bound=Rule)

RULES: dict[str, tuple[Rule, frozenset[str]]] = {}
# The primitives whose rules broadcast their operands as NumPy does.
ELEMENTWISE: set[str] = set()
# Those whose values only their own rules can read, so that no loop over one may be left to XLA.
PRIVATE: set[str] = set()


def rule(*names: str, elementwise: bool = False, private: bool = False) -> Callable[[R], R]:
    """Makes a function the rule of the primitives with these names."""

    def register(function: R) -> R:
        understood = frozenset(inspect.signature(function).parameters)
        RULES.update(dict.fromkeys(names, (function, understood)))
        ELEMENTWISE.update(names if elementwise else ())
        PRIVATE.update(names if private else ())
        return function

    return register


def view(call: Callable[..., Any]) -> Kernel:
    """A kernel that copies nothing."""
    return Kernel(call, CALL / 2, allocates=False)


def identity(a: Any) -> Any:
    """A rule that gives this costs nothing: its equation is left out."""
    return a


def streaming_seconds(signature: Signature) -> float:
    types = (*signature.operands, *signature.results)
    if not (shapes := {t.shape for t in types if t.shape}):
        return SCALAR
    rows = max(math.prod(shape[:-1]) for shape in shapes) if len(shapes) > 1 else 0
    return CALL + BYTE * sum(t.bytes for t in types) + ROW * rows


def kernel_for(name: str, signature: Signature, params: Mapping[str, Any]) -> Kernel | None:
    """None unless a rule understands the primitive, its dtypes and each parameter that is set."""
    if name not in RULES or not all(t.is_native for types in signature for t in types):
        return None
    function, understood = RULES[name]
    given = {k: v for k, v in params.items() if v is not None and k not in _PLACEMENT}
    found = function(signature, **given) if given.keys() <= understood else None
    if found is None or isinstance(found, Kernel):
        return found
    return Kernel(found, streaming_seconds(signature))
