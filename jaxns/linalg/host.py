"""A sparse matrix factorised by a library: QDLDL where the fill is light, and else LAPACK."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from jaxns.linalg import costs

# QDLDL's time for one operation, and for each entry of its factor, which is copied to be checked.
_FLOP, _ENTRY = 6e-10, 3e-8
# A dense matrix may have up to this many entries.
_LARGEST_DENSE = 2**24


class _Latest(threading.local):
    """The libraries keep their factors to themselves, so each thread has those of one matrix."""

    values: np.ndarray | None = None
    factors: Any = None
    positive = False


class Host:
    """For symmetric matrices with entries at these places, of which the diagonal comes first.

    `flops` and `entries` are estimates for the factor.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, flops: float, entries: float) -> None:
        n, places = int(rows.max()) + 1, (np.minimum(rows, columns), np.maximum(rows, columns))
        self._numbered = sparse.csc_matrix((np.arange(len(rows)) + 1, places), (n, n))
        self._latest = _Latest()
        light = _FLOP * flops + _ENTRY * entries
        heavy = costs.FLOP * n**3 / 3 + 4 * costs.ENTRY * n**2
        self._dense = heavy < light and n**2 <= _LARGEST_DENSE
        self.seconds = heavy if self._dense else light
        self.solve_seconds = costs.ENTRY * (n**2 if self._dense else 4 * entries)

    def factor(self, values: np.ndarray) -> bool:
        """Whether the matrix is positive definite."""
        latest, pattern = self._latest, self._numbered
        if latest.values is not None and np.array_equal(values, latest.values, equal_nan=True):
            return latest.positive
        upper = sparse.csc_matrix(
            (values[pattern.data - 1].astype(float), pattern.indices, pattern.indptr), pattern.shape
        )
        latest.values = None  # In case this is interrupted.
        latest.positive = self._by_lapack(upper) if self._dense else self._by_qdldl(upper)
        latest.values = values.copy()
        return latest.positive

    def _by_lapack(self, upper: sparse.csc_matrix) -> bool:
        self._latest.factors = None
        factors, failed = lapack.dpotrf(upper.toarray(order="F"), clean=False, overwrite_a=True)
        self._latest.factors = factors
        return not failed and bool(np.all(np.diag(factors) > 0))

    def _by_qdldl(self, upper: sparse.csc_matrix) -> bool:
        latest = self._latest
        if latest.factors is not None:
            latest.factors.update(upper, upper=True)
        else:
            try:
                latest.factors = qdldl.Solver(upper, upper=True)
            except RuntimeError:  # A pivot is zero.
                return False
        return bool(np.all(latest.factors.factors()[1] > 0))

    def solve(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        """NaN, unless the matrix is positive definite."""
        if not self.factor(values):
            return np.full_like(b, np.nan)
        factors, wide = self._latest.factors, np.array(b, float)
        x = lapack.dpotrs(factors, wide)[0] if self._dense else factors.solve(wide)
        return x.astype(b.dtype, copy=False)
