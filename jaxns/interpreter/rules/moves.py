"""Operations that only move entries, by views wherever NumPy has them."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxns.interpreter.kernel import CALL, Kernel, Signature, Type, identity, rule, view

Function = Callable[..., Any]
# Up to this many entries, filling an array is quicker than making a view that repeats them.
_FILLED = 1024


@rule("stop_gradient", "copy")
def _same(types: Signature) -> Function:
    return identity


@rule("xla_metadata_value")
def _with_metadata(types: Signature, xla_metadata_kvs: Any) -> Function:
    return identity


@rule("optimization_barrier")
def _barrier(types: Signature) -> Kernel:
    return view(lambda *operands: operands)


def reshaped(shape: tuple[int, ...]) -> Kernel:
    return view((lambda a: a.reshape(shape)) if shape else lambda a: a.flat[0])


def repeated(like: Type) -> Kernel:
    """Broadcasts a scalar, or an array that has as many axes already."""

    def fill(a: Any) -> np.ndarray:
        result = np.empty(*like)
        result[...] = a
        return result

    if like.size <= _FILLED:
        return Kernel(fill, CALL)
    return Kernel(lambda a: np.broadcast_to(a, like.shape), 4 * CALL, allocates=False)


@rule("reshape")
def _reshape(types: Signature, new_sizes: Any) -> Kernel | Function:
    same = types.operands[0].shape == types.result.shape
    return identity if same else reshaped(types.result.shape)


@rule("squeeze")
def _squeeze(types: Signature, dimensions: Any) -> Kernel:
    return reshaped(types.result.shape)


@rule("transpose")
def _transpose(types: Signature, permutation: Sequence[int]) -> Kernel:
    return view(lambda a: a.transpose(permutation))


@rule("rev")
def _rev(types: Signature, dimensions: Sequence[int]) -> Kernel:
    steps = (-1 if axis in dimensions else 1 for axis in range(len(types.result.shape)))
    return view(operator.itemgetter(tuple(slice(None, None, step) for step in steps)))


@rule("slice")
def _slice(types: Signature, start_indices: Any, limit_indices: Any, strides: Any = None) -> Kernel:
    steps = strides or [1] * len(start_indices)
    return view(operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps))))


@rule("split")
def _split(types: Signature, sizes: Sequence[int], axis: int) -> Kernel:
    limits = itertools.pairwise([0, *itertools.accumulate(sizes)])
    return _parts([slice(*pair) for pair in limits], axis)


@rule("unstack")
def _unstack(types: Signature, axis: int) -> Kernel:
    return _parts(range(len(types.results)), axis)


def _parts(places: Sequence[Any], axis: int) -> Kernel:
    keys = [(*[slice(None)] * axis, place) for place in places]
    return Kernel(lambda a: [a[key] for key in keys], len(keys) * CALL / 2, allocates=False)


@rule("concatenate")
def _concatenate(types: Signature, dimension: int) -> Function:
    return lambda *parts: np.concatenate(parts, dimension)


@rule("stack")
def _stack(types: Signature, axis: int) -> Function:
    return (lambda *parts: np.stack(parts, axis)) if axis else lambda *parts: np.array(parts)


@rule("tile")
def _tile(types: Signature, reps: Sequence[int]) -> Function:
    return lambda a: np.tile(a, reps)


@rule("iota")
def _iota(types: Signature, dtype: Any, shape: tuple[int, ...], dimension: int) -> Kernel:
    column = (-1,) + (1,) * (len(shape) - dimension - 1)
    return view(
        lambda: np.broadcast_to(np.arange(shape[dimension]).astype(dtype).reshape(column), shape)
    )


@rule("empty", "empty2")
def _empty(types: Signature, dtype: Any, shape: Any = (), memory_space: Any = None) -> Function:
    return lambda: np.zeros(*types.result)


@rule("platform_index")
def _platform_index(types: Signature, platforms: Sequence[Any]) -> Kernel:
    index = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return view(lambda: np.int32(index))


@rule("pad")
def _pad(types: Signature, padding_config: Sequence[tuple[int, int, int]]) -> Function:
    """Negative padding cuts entries off."""
    sources, targets = [], []
    sizes = zip(types.operands[0].shape, types.result.shape, padding_config, strict=True)
    for old, new, (low, _, interior) in sizes:
        step = interior + 1
        first, stop = max(-(low // step), 0), min(-((low - new) // step), old)
        stop = max(first, stop)
        sources.append(slice(first, stop))
        targets.append(slice(low + first * step, low + stop * step, step))
    source, target = tuple(sources), tuple(targets)

    def pad(a: Any, filler: Any) -> np.ndarray:
        result = np.empty(*types.result)
        result.fill(filler)
        result[target] = a[source]
        return result

    return pad
