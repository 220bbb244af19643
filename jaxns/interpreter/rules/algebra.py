"""Products, Cholesky factorisations, triangular solves and FFTs, by BLAS, LAPACK and SciPy.

NumPy and SciPy each bring a BLAS, whose idle threads spin and slow the other's several times. So
SciPy's is used only for what NumPy lacks.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.linalg import blas

from jaxns.interpreter.kernel import BYTE, CALL, Kernel, Signature, rule, streaming_seconds

Function = Callable[..., Any]


def _is_uniform(types: Signature, kinds: str) -> bool:
    """Whether the operands have entries, and the result's dtype, which is of these kinds."""
    dtype = types.result.dtype
    return dtype.kind in kinds and all(t.dtype == dtype and t.size for t in types.operands)


@rule("dot_general")
def _dot_general(
    types: Signature,
    dimension_numbers: Any,
    precision: Any = None,
    preferred_element_type: Any = None,
) -> Kernel | None:
    """A precision is at most a permission to be less exact, unless it names an algorithm."""
    if len({t.dtype for side in types for t in side}) > 1 or not isinstance(
        precision, tuple | None
    ):
        return None
    (left, right), (summed, batch) = (t.shape for t in types.operands), dimension_numbers
    seconds = CALL + BYTE * types.result.bytes
    if not (left and right):
        return Kernel(operator.mul, streaming_seconds(types))
    if not batch[0] and len(summed[0]) == 1 and len(left) <= 2 and len(right) <= 2:
        flips = summed[0][0] != len(left) - 1, summed[1][0] != 0
        ways: dict[Any, Function] = {
            (False, False): operator.matmul,
            (True, False): lambda a, b: a.T @ b,
            (False, True): lambda a, b: a @ b.T,
            (True, True): lambda a, b: a.T @ b.T,
        }
        # `dot` is the quicker, but it takes 0 times NaN for 0 where one factor has one entry.
        vectors = len(left) == len(right) == 1 and left != (1,)
        return Kernel(np.ndarray.dot if vectors else ways[flips], seconds)

    def free(side: int, shape: Sequence[int]) -> list[int]:
        return [i for i in range(len(shape)) if i not in (*batch[side], *summed[side])]

    def matrices(shape: Sequence[int], *groups: Sequence[int]) -> Function:
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return lambda a: a.transpose(order).reshape(sizes)

    rows = matrices(left, batch[0], free(0, left), summed[0])
    columns = matrices(right, batch[1], summed[1], free(1, right))
    times = np.matmul if summed[0] else np.multiply
    return Kernel(
        lambda a, b: times(rows(a), columns(b)).reshape(types.result.shape),
        2 * CALL + streaming_seconds(types),
    )


@rule("bcoo_dot_general")
def _bcoo_dot_general(
    types: Signature, dimension_numbers: Any, lhs_spinfo: Any, preferred_element_type: Any = None
) -> Kernel | None:
    """One matrix whose pattern is data, which a batch may share. Entries outside it are padding."""
    (data, indices, dense), (summed, batch) = types.operands, dimension_numbers
    leading = len(batch[0])
    one_matrix = data.shape[:-1] == (1,) * leading and indices.shape == (*data.shape, 2)
    plain = one_matrix and len(summed[0]) == 1 and tuple(batch[0]) == tuple(range(leading))
    if not plain or not _is_uniform(types._replace(operands=(data, dense)), "fc"):
        return None
    axis, shape = summed[0][0] - leading, np.array(lhs_spinfo.shape[leading:])
    first = *summed[1], *batch[1]

    def times(data: np.ndarray, indices: np.ndarray, x: np.ndarray) -> np.ndarray:
        indices = np.where(indices < 0, indices + shape, indices).reshape(-1, 2)
        inside = np.all((indices >= 0) & (indices < shape), axis=1)
        places = indices[inside, 1 - axis], indices[inside, axis]
        matrix = sparse.coo_array((data.ravel()[inside], places), (shape[1 - axis], shape[axis]))
        x = np.moveaxis(x, first, range(len(first)))
        return np.moveaxis((matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]), 0, leading)

    return Kernel(times, 150 * CALL + 10 * streaming_seconds(types))


@rule("cholesky")
def _cholesky(types: Signature) -> Kernel | None:
    """A matrix that has no factor gives NaN."""
    if not _is_uniform(types, "f"):
        return None

    def factor(a: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.cholesky(a)
        except np.linalg.LinAlgError:
            return np.array(list(map(factor, a))) if a.ndim > 2 else np.full_like(a, np.nan)

    return Kernel(factor, 5 * CALL + 4 * BYTE * types.result.bytes)


@rule("triangular_solve")
def _triangular_solve(
    types: Signature,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Kernel | None:
    if not _is_uniform(types, "f"):
        return None
    (*batch, _, columns), dtype = types.result
    trsm, trsv = blas.get_blas_funcs(("trsm", "trsv"), dtype=dtype)

    def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        flip = not a.flags.f_contiguous  # BLAS reads by columns, and would be given a copy.
        a, how = a.T if flip else a, (lower != flip, transpose_a != flip, unit_diagonal)
        if left_side and columns == 1:
            return trsv(a, b[:, 0], 1, 0, *how)[:, None]
        return trsm(1.0, a, b, not left_side, *how)

    def each(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.array([solve(a[i], b[i]) for i in np.ndindex(*batch)]).reshape(b.shape)

    return Kernel(each if batch else solve, 3 * CALL * math.prod(batch) + BYTE * types.result.bytes)


@rule("fft")
def _fft(types: Signature, fft_type: Any, fft_lengths: Sequence[int]) -> Kernel | None:
    if not types.operands[0].size:
        return None
    transform, axes = getattr(fft, f"{fft_type.name.lower()}n"), range(-len(fft_lengths), 0)
    return Kernel(lambda a: transform(a, fft_lengths, axes), 12 * CALL)
