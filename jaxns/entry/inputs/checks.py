"""Checks the user's function and options, and explains their mistakes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns.entry.inputs import digits, foreign

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def split_args(
    args: Any, untraced: Collection[int] = ()
) -> tuple[list[Any], Callable[..., tuple[Any, ...]]]:
    """The arrays and floats in `args`, and a function that puts others in their places.

    Those whose ids are `untraced` stay in their places, as does a matrix, whose `*` is its own.
    """
    if not isinstance(args, tuple):
        raise TypeError(
            f"`args` must be a tuple, not {type(args).__name__}. For one, write args=(value,)."
        )
    leaves, tree = jax.tree.flatten(args)

    def is_traced(leaf: Any) -> bool:
        is_numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biufc"
        is_kept = id(leaf) in untraced or isinstance(leaf, np.matrix)
        return (is_numeric or isinstance(leaf, Array | float)) and not is_kept

    traced = list(map(is_traced, leaves))
    leaves = [digits.untraced(leaf) if id(leaf) in untraced else leaf for leaf in leaves]

    def merge(*arrays: Any) -> tuple[Any, ...]:
        feed = iter(arrays)
        return jax.tree.unflatten(
            tree, [next(feed) if on else leaf for leaf, on in zip(leaves, traced, strict=True)]
        )

    return [leaf for leaf, on in zip(leaves, traced, strict=True) if on], merge


def traced_call(f: Any, x: Any, args: tuple[Any, ...], name: str, remedy: str = "") -> Any:
    try:
        return f(x, *args)
    except (*_NOT_TRACEABLE, TypeError, ValueError) as error:
        if said := foreign.complaint(error):
            raise TypeError(f"{name} {said}") from error
        if not any(isinstance(e, _NOT_TRACEABLE) for e in (error, error.__cause__)):
            raise
        raise TypeError(
            f"{name} cannot be traced: it uses NumPy, `math` or a Python `if` on an array. "
            f"Write it with jax.numpy (jnp.where for `if`, jnp.maximum for `max`){remedy}."
        ) from error


def scalar_value(
    f: Any, x: Any, args: tuple[Any, ...], has_aux: bool = False, name: str = "f"
) -> Array:
    """`f(x, *args)`, with the usual mistakes explained."""
    if not callable(f):
        raise TypeError(f"`{name}` must be a function {name}(x, *args), not {type(f).__name__}.")
    remedy = ", or wrap a function that returns (value, subgradient) in jaxns.oracle"
    value = traced_call(f, x, args, f"`{name}`", remedy)
    if has_aux:
        if not isinstance(value, tuple | list) or len(value) != 2:
            raise TypeError("With `has_aux=True`, `f` must return a pair (value, aux).")
        value = value[0]
    if not isinstance(value, Array | np.ndarray | np.generic | numbers.Number):
        hint = " If it returns (value, aux), pass has_aux=True." if isinstance(value, tuple) else ""
        raise TypeError(f"`{name}` must return a real scalar, not {type(value).__name__}.{hint}")
    array = jnp.asarray(value)
    if array.shape:
        raise ValueError(
            f"`{name}` must return a scalar, not shape {array.shape}. Reduce it, as with jnp.sum."
        )
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"`{name}` must return a real scalar, not a complex one. Take jnp.abs or jnp.real."
        )
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def positive(value: Any, name: str, dtype: Any) -> Any:
    """A positive finite scalar. One that is traced is checked when it is known, by the status."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real | Array | np.ndarray)
        or bool(getattr(value, "shape", None))
    ):
        raise TypeError(
            f"`{name}` must be a positive number, not {value!r}. Use jax.vmap to try several."
        )
    if isinstance(value, jax.core.Tracer):
        return value.astype(dtype)
    if not 0 < float(value) < math.inf:
        raise ValueError(
            f"`{name}` must be positive and finite, not {value}. Leave it out for the default."
        )
    return np.asarray(max(float(value), float(np.finfo(dtype).tiny)), dtype)


def jit_choice(jit: Any) -> Any:
    if isinstance(jit, bool | np.bool_):
        return bool(jit)
    if not (isinstance(jit, str) and jit == "auto"):
        raise ValueError(f'`jit` must be "auto", True or False; got {jit!r}.')
    return jit


def seconds(time_limit: Any) -> Any:
    if isinstance(time_limit, jax.core.Tracer) and not time_limit.shape:
        return time_limit.astype(jnp.float32)
    if np.ndim(time_limit) or np.asarray(time_limit).dtype.kind not in "iuf":
        raise TypeError(f"`time_limit` must be a number of seconds, not {time_limit!r}.")
    if not time_limit >= 0:
        raise ValueError(f"`time_limit` must be 0 or more, not {time_limit}. None is no limit.")
    return np.float32(min(float(time_limit), float(np.finfo(np.float32).max)))


def step_limit(max_steps: Any, static: bool) -> Any:
    if isinstance(max_steps, jax.core.Tracer):
        if static:
            raise TypeError(
                "With `history`, `max_steps` sizes its arrays and must be a plain integer."
            )
        return max_steps.astype(jnp.int32)
    if np.ndim(max_steps) or np.asarray(max_steps).dtype.kind not in "iuf" or max_steps % 1 != 0:
        raise TypeError(f"`max_steps` must be a whole number, not {max_steps!r}.")
    if max_steps < 0:
        raise ValueError(
            f"`max_steps` must not be negative; got {max_steps}. Leave it out for the default."
        )
    return np.int32(min(int(max_steps), np.iinfo(np.int32).max))
