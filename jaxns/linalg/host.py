"""A sparse matrix factorised by a library: QDLDL where the fill is light, and else LAPACK."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from jaxns.linalg import costs

# QDLDL's time for one operation, and for each entry of its factor, which is copied to be checked.
_FLOP, _ENTRY = 6e-10, 3e-8
# A dense matrix may have up to this many entries.
_LARGEST_DENSE = 2**24


class Library(NamedTuple):
    """The one to use, and its times."""

    is_dense: bool
    seconds: float
    solve_seconds: float

    @staticmethod
    def quickest(size: int, flops: float, nonzeros: float) -> Library:
        """Given those of the sparse factor."""
        light = Library(False, _FLOP * flops + _ENTRY * nonzeros, 4 * costs.CPU.entry * nonzeros)
        dense = costs.CPU.flop * size**3 / 3 + 4 * costs.CPU.entry * size**2
        heavy = Library(True, dense, costs.CPU.entry * size**2)
        return heavy if heavy.seconds < light.seconds and size**2 <= _LARGEST_DENSE else light


class Factors:
    """Those of the latest matrix with entries at these places, which include the diagonal."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, is_dense: bool) -> None:
        n, upper = int(rows.max()) + 1, (np.minimum(rows, columns), np.maximum(rows, columns))
        self._numbered = sparse.csc_matrix((np.arange(len(rows)) + 1, upper), (n, n))
        self._is_dense, self._positive = is_dense, False
        self._values: np.ndarray | None = None
        self._factors: Any = None

    def factor(self, values: np.ndarray) -> bool:
        """Whether the matrix is positive definite."""
        if self._values is None or not np.array_equal(values, self._values):
            upper = self._numbered.astype(float)
            upper.data[:] = values[self._numbered.data - 1]
            self._positive = self._by_lapack(upper) if self._is_dense else self._by_qdldl(upper)
            self._values = values.copy()
        return self._positive

    def _by_lapack(self, upper: sparse.csc_matrix) -> bool:
        whole = (
            upper.toarray(order="F") if self._factors is None else upper.toarray(out=self._factors)
        )
        self._factors, failed = lapack.dpotrf(whole, clean=False, overwrite_a=True)
        return not failed and bool(np.all(np.diag(self._factors) > 0))

    def _by_qdldl(self, upper: sparse.csc_matrix) -> bool:
        import qdldl  # Only an interpreted solve needs it.

        if self._factors is not None:
            self._factors.update(upper, upper=True)
        else:
            try:
                self._factors = qdldl.Solver(upper, upper=True)
            except RuntimeError:  # A pivot is zero.
                return False
        return bool(np.all(self._factors.factors()[1] > 0))

    def solve(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        """NaN, unless the matrix is positive definite."""
        if not self.factor(values):
            return np.full_like(b, np.nan)
        factors, x = self._factors, np.array(b, float)
        x = (
            blas.dtrsv(factors, blas.dtrsv(factors, x, trans=1))
            if self._is_dense
            else factors.solve(x)
        )
        return x.astype(b.dtype, copy=False)
