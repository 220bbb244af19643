"""Reading and writing at computed places. A window that is out of range is moved or dropped."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxns.interpreter.kernel import BYTE, CALL, Kernel, Signature, rule

Function = Callable[..., Any]
_COMBINE = {"add": np.add, "sub": np.subtract, "mul": np.multiply}
_COMBINE |= {"min": np.minimum, "max": np.maximum}


def _window(shape: Sequence[int], sizes: Sequence[int]) -> Callable[[Sequence[Any]], Any]:
    lasts = [whole - size for whole, size in zip(shape, sizes, strict=True)]

    def place(starts: Sequence[Any]) -> tuple[slice, ...]:
        parts = zip(starts, lasts, sizes, strict=True)
        return tuple(slice(i := min(max(int(s), 0), last), i + size) for s, last, size in parts)

    return place


@rule("dynamic_slice")
def _dynamic_slice(types: Signature, slice_sizes: Sequence[int]) -> Kernel:
    place = _window(types.operands[0].shape, slice_sizes)
    return Kernel(lambda a, *starts: a[place(starts)], 2 * CALL, allocates=False)


@rule("dynamic_update_slice")
def _dynamic_update_slice(types: Signature) -> Function:
    place = _window(types.result.shape, types.operands[1].shape)

    def update(a: Any, values: Any, *starts: Any) -> np.ndarray:
        result = np.array(a)
        result[place(starts)] = values
        return result

    return update


class _Windows(NamedTuple):
    """How a gather's result, or a scatter's updates, lie in the operand."""

    operand: tuple[int, ...]  # Its shape.
    sizes: tuple[int, ...]  # Of a window, along each of its axes.
    indexed: Sequence[int]  # Its axes to which the indices refer.
    batched: dict[int, int]  # Its axes that follow an axis of the indices.
    kept: list[int]  # Its axes that a window keeps...
    spans: Sequence[int]  # ...and the axes of the values that those become.

    def locator(self, indices: tuple[int, ...]) -> Callable[[Any], tuple[Any, Any]]:
        """From indices of this shape to each value's flat position, and whether that was moved."""
        batch, ndim = indices[:-1], len(indices) - 1 + len(self.spans)
        others = [axis for axis in range(ndim) if axis not in self.spans]
        lined_up = [1 if axis in self.spans else batch[others.index(axis)] for axis in range(ndim)]
        strides = [math.prod(self.operand[axis + 1 :]) for axis in range(len(self.operand))]

        def ramp(axis: int, size: int, along: int) -> np.ndarray:
            return np.arange(size).reshape(size, *[1] * (ndim - along - 1)) * strides[axis]

        ramps = [ramp(axis, batch[i], others[i]) for axis, i in self.batched.items()]
        ramps += [ramp(a, self.sizes[a], i) for a, i in zip(self.kept, self.spans, strict=True)]

        def locate(indices: np.ndarray) -> tuple[Any, Any]:
            starts: list[np.ndarray] = []
            moved: Any = np.False_
            for k, axis in enumerate(self.indexed):
                start = indices[..., k].reshape(lined_up).astype(np.intp)
                last = self.operand[axis] - self.sizes[axis]
                if start.view(np.uintp).max(initial=0) > last:
                    start, moved = start.clip(0, last), moved | (start < 0) | (start > last)
                starts.append(start if strides[axis] == 1 else start * strides[axis])
            return functools.reduce(
                np.add, [*(starts or [np.zeros(lined_up, np.intp)]), *ramps]
            ), moved

        return locate


def _is_plain(types: Signature, mode: Any) -> bool:
    known = mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")
    return known and types.operands[0].size > 0 and types.operands[1].dtype != np.uint64


@rule("gather")
def _gather(
    types: Signature,
    dimension_numbers: Any,
    slice_sizes: tuple[int, ...],
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: Any,
    fill_value: Any = None,
) -> Kernel | None:
    if not _is_plain(types, mode):
        return None
    numbers, (operand, indices), result = dimension_numbers, types.operands, types.result
    batched = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    dropped = {*numbers.collapsed_slice_dims, *batched}
    kept = [axis for axis in range(len(operand.shape)) if axis not in dropped]
    windows = _Windows(
        operand.shape, slice_sizes, numbers.start_index_map, batched, kept, numbers.offset_dims
    )
    fills, seconds = mode.name == "FILL_OR_DROP", CALL + BYTE * result.bytes
    if (axis := _lone_axis(windows, len(indices.shape) - 1)) is not None:

        def take(a: np.ndarray, i: np.ndarray) -> Any:
            return a.take(i[..., 0], axis, mode="clip").reshape(result.shape)

        if not fills:
            return Kernel(take, 3 * seconds)
    locate = windows.locator(indices.shape)

    def gather(a: np.ndarray, i: np.ndarray) -> Any:
        positions, moved = locate(i)
        found = a.take(positions)
        return np.where(moved, result.dtype.type(fill_value), found) if fills else found

    return Kernel(gather, 12 * seconds)


def _lone_axis(windows: _Windows, batch_ndim: int) -> int | None:
    """The axis along which `np.take` does the same, if there is one."""
    if windows.batched or len(windows.indexed) != 1:
        return None
    (axis,), shape = windows.indexed, windows.operand
    if windows.sizes != (*shape[:axis], 1, *shape[axis + 1 :]):
        return None
    spans = [
        (a, span) for a, span in zip(windows.kept, windows.spans, strict=True) if shape[a] != 1
    ]
    shift = batch_ndim - (axis not in windows.kept)
    in_order = len(windows.kept) >= len(shape) - (axis not in windows.kept)
    in_order &= all(span == (a if a < axis else a + shift) for a, span in spans if a != axis)
    return axis if in_order else None


def _scatter(
    combine: Any,
    types: Signature,
    dimension_numbers: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: Any,
    update_consts: Any = (),
    update_jaxpr: Any = None,
) -> Kernel | None:
    """A plain scatter with an `update_jaxpr` applies that function, which only JAX can do."""
    if not _is_plain(types, mode) or (combine is None and update_jaxpr is not None):
        return None
    numbers, (operand, indices, updates) = dimension_numbers, types.operands
    if combine is not None and operand.dtype.kind in "bc":
        return None
    batched = dict(
        zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    )
    dropped, spans = {*numbers.inserted_window_dims, *batched}, numbers.update_window_dims
    kept = [axis for axis in range(len(operand.shape)) if axis not in dropped]
    sizes = tuple(
        updates.shape[spans[kept.index(axis)]] if axis in kept else 1
        for axis in range(len(operand.shape))
    )
    indexed = numbers.scatter_dims_to_operand_dims
    locate = _Windows(operand.shape, sizes, indexed, batched, kept, spans).locator(indices.shape)
    write = np.put if combine is None else combine.at

    def scatter(a: Any, i: np.ndarray, values: Any) -> np.ndarray:
        (positions, moved), result = locate(i), np.array(a, order="C")
        if mode.name != "CLIP" and moved.any():
            inside = np.broadcast_to(~moved, updates.shape)
            positions, values = positions[inside], values[inside]
        write(result.reshape(-1), positions.ravel(), values.ravel())
        return result

    return Kernel(scatter, 16 * CALL + BYTE * (2 * operand.bytes + 10 * updates.bytes))


rule("scatter")(functools.partial(_scatter, None))
for _name, _ufunc in _COMBINE.items():
    rule(f"scatter-{_name}", f"scatter_{_name}")(functools.partial(_scatter, _ufunc))
