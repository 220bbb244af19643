"""Keys that are equal for operations that mean the same, so that these share a compiled solve."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxns._compat import binder, equations, is_jaxpr, opened

CUSTOM_CALLS = {"custom_jvp_call", "custom_vjp_call"}


class Known:
    """A copy of an array, which is equal to any with the same contents."""

    def __init__(self, value: Any) -> None:
        self.value = np.array(value)

    def __hash__(self) -> int:
        return hash((self.value.shape, self.value.flat[:: self.value.size // 16 + 1].tobytes()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Known) or self.value.dtype != other.value.dtype:
            return False
        same_shape = self.value.shape == other.value.shape
        return self is other or (same_shape and self.value.tobytes() == other.value.tobytes())


class LeakedRule(Exception):
    """A custom rule closes over a traced value, so it can only run while f is traced."""


def equation_key(eqn: Any, rules: bool = True) -> Hashable:
    """With `rules`, the custom derivatives in it count too, with the data that they close over."""
    if eqn.primitive.name not in CUSTOM_CALLS:
        return _freeze(eqn.params, rules)
    body = _freeze(eqn.params["call_jaxpr"], False)
    return body, _freeze(_rule(eqn), False) if rules else None


def _rule(eqn: Any) -> Any:
    """The trace of a custom derivative, in as many of the first operands as it allows."""
    bind, avals = binder(eqn), [var.aval for var in eqn.invars]
    inexact = [i for i, a in enumerate(avals) if jax.dtypes.issubdtype(a.dtype, np.inexact)]
    moving = [i for i in inexact if i >= eqn.params["num_consts"]]

    def derivative(*values: Any) -> Any:
        def call(*moved: Any) -> Any:
            new = dict(zip(moving, moved, strict=True))
            results = bind(*(new.get(i, value) for i, value in enumerate(values)))
            return [r for r in results if jax.dtypes.issubdtype(r.dtype, np.inexact)]

        primals = [values[i] for i in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, primals, primals)
        results, pull = jax.vjp(call, *primals)
        return pull(results)

    while moving:
        try:
            traced = jax.make_jaxpr(derivative)(*avals)
        except jax.errors.UnexpectedTracerError as error:
            raise LeakedRule from error
        except Exception:  # The error comes again, and is shown, if that derivative is needed.
            moving.pop()
            continue
        inner = [j for e in equations(traced) for j in e.params.values() if is_jaxpr(j)]
        closed_over = [c for j in (traced, *inner) for c in getattr(j, "consts", ())]
        if any(isinstance(value, jax.core.Tracer) for value in closed_over):
            raise LeakedRule
        return traced
    return None


def _jaxpr_key(traced: Any, rules: bool) -> Hashable:
    jaxpr = opened(traced)
    made = [*jaxpr.constvars, *jaxpr.invars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)]
    numbers = {var: i for i, var in enumerate(made)}

    def operands(variables: Any) -> Hashable:
        return tuple(Known(v.val) if isinstance(v, core.Literal) else numbers[v] for v in variables)

    return (
        _freeze(list(getattr(traced, "consts", ())), rules),
        tuple(var.aval for var in jaxpr.invars),
        tuple((e.primitive, equation_key(e, rules), operands(e.invars)) for e in jaxpr.eqns),
        operands(jaxpr.outvars),
    )


def _freeze(value: Any, rules: bool) -> Hashable:
    if is_jaxpr(value):
        return _jaxpr_key(value, rules)
    if isinstance(value, dict):
        return tuple((key, _freeze(item, rules)) for key, item in sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(_freeze(item, rules) for item in value)
    if isinstance(value, float):
        return repr(value)  # NaN differs from itself.
    try:
        if hasattr(value, "__array__") and hasattr(value, "ndim") and not isinstance(value, type):
            return Known(value)
        hash(value)
    except TypeError:  # A tracer, or anything else that cannot be compared.
        return object()
    return value
