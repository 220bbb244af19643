"""Sums, extremes and sorts along axes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxns.interpreter.kernel import CALL, ROW, Kernel, Signature, rule, streaming_seconds

Function = Callable[..., Any]
_UFUNCS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
# BLAS sums rows of up to this many entries several times as fast as NumPy.
_SHORT = 64
# Except along contiguous rows, NumPy adds one term after another, so its error grows with each.
# Beyond so many, sums and products are kept in a wider type, and are as accurate as XLA's trees.
_WIDER = {
    np.float16: (1, np.float32),
    np.float32: (_SHORT, np.float64),
    np.complex64: (_SHORT, np.complex128),
    np.float64: (_SHORT**2, np.longdouble),
    np.complex128: (_SHORT**2, np.clongdouble),
}


def _accumulator(ufunc: np.ufunc, dtype: np.dtype, terms: int) -> Any:
    most, wider = _WIDER.get(dtype.type, (math.inf, dtype))
    return wider if ufunc in (np.add, np.multiply) and terms > most else dtype


def _is_ordered(types: Signature) -> bool:
    return all(t.dtype.kind != "c" for t in types.operands)


def _reduce(ufunc: np.ufunc, types: Signature, axes: Sequence[int]) -> Kernel | None:
    axes, shape, dtype = tuple(axes), types.operands[0].shape, types.result.dtype
    if ufunc.identity is None and not (all(shape[axis] for axis in axes) and _is_ordered(types)):
        return None
    seconds = CALL + streaming_seconds(types)
    wider = _accumulator(ufunc, dtype, math.prod(shape[axis] for axis in axes))
    if (len(shape) > 1 or ufunc is np.multiply) and wider is not dtype:
        is_last = sorted(axes) == list(range(len(shape) - len(axes), len(shape)))

        def long_sum(a: np.ndarray) -> np.ndarray:
            is_pairwise = ufunc is np.add and is_last and a.flags.c_contiguous
            return ufunc.reduce(a, axes, dtype if is_pairwise else wider).astype(dtype)

        return Kernel(long_sum, seconds + CALL)
    if len(shape) < 2 or axes != (len(shape) - 1,):
        return Kernel(lambda a: ufunc.reduce(a, axes, dtype), seconds)
    if ufunc is np.add and dtype.kind == "f" and 0 < shape[-1] <= _SHORT:
        ones = np.ones(shape[-1], dtype)
        return Kernel(lambda a: (a.reshape(-1, len(ones)) @ ones).reshape(shape[:-1]), seconds)
    return Kernel(lambda a: ufunc.reduce(a, -1, dtype), seconds + 3 * ROW * types.result.size)


def _accumulate(ufunc: np.ufunc, types: Signature, axis: int, reverse: bool) -> Function | None:
    def forward(a: np.ndarray) -> np.ndarray:
        return ufunc.accumulate(a, axis, wider).astype(dtype, copy=False)

    shape, dtype = types.result
    wider = _accumulator(ufunc, dtype, shape[axis])
    if ufunc.identity is None and not _is_ordered(types):
        return None
    return (lambda a: np.flip(forward(np.flip(a, axis)), axis)) if reverse else forward


def _position(find: Function, types: Signature, axes: Sequence[int], index_dtype: Any) -> Function:
    return lambda a: find(a, axes[0]).astype(index_dtype)


for _name, _ufunc in _UFUNCS.items():
    rule(f"reduce_{_name}")(functools.partial(_reduce, _ufunc))
    rule(f"cum{_name}")(functools.partial(_accumulate, _ufunc))
rule("reduce_and")(functools.partial(_reduce, np.bitwise_and))
rule("reduce_or")(functools.partial(_reduce, np.bitwise_or))
rule("argmax")(functools.partial(_position, np.argmax))
rule("argmin")(functools.partial(_position, np.argmin))


@rule("sort")
def _sort(types: Signature, dimension: int, is_stable: bool, num_keys: int) -> Function | None:
    """As in JAX, NaN comes last and the two zeros are equal."""

    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        if len(operands) == 1:
            return [np.sort(operands[0], dimension)]
        order = np.lexsort(operands[:num_keys][::-1], dimension)
        return [np.take_along_axis(a, order, dimension) for a in operands]

    return sort if _is_ordered(types) else None
