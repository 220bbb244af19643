"""Groups the columns of a sparse symmetric matrix, so that few products show all its entries.

By symmetry, each entry is read in the sparser of its two rows. So a dense row costs one colour.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxns._arrays import Operator
from jaxns._compat import unfused
from jaxns.linalg.indexing import add_at, take
from jaxns.linalg.matrix import by_groups


def readable(pattern: sparse.csr_array) -> sparse.csr_array:
    """One of each pair of entries: the one whose row has no more entries than its column."""
    rank = np.argsort(np.argsort(np.diff(pattern.indptr), kind="stable"))
    entries = pattern.tocoo()
    kept = rank[entries.row] <= rank[entries.col]
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), pattern.shape
    )


def colour(pattern: sparse.csr_array, read: sparse.csr_array) -> np.ndarray:
    """Greedy colours, such that each entry that is `read` has its colour to itself in its row."""
    n, degrees = pattern.shape[0], np.diff(pattern.indptr)
    reading = read.T.tocsr()
    unread = sparse.csr_array(pattern > reading)
    # For each row, as bits: the colours of all its entries, and of those that are read.
    present, reserved, colours = [0] * n, [0] * n, np.zeros(n, np.int32)
    for column in np.argsort(-degrees, kind="stable").tolist():
        readers, others = (
            m.indices[m.indptr[column] : m.indptr[column + 1]].tolist() for m in (reading, unread)
        )
        taken = 0
        for row in readers:
            taken |= present[row]
        for row in others:
            taken |= reserved[row]
        bit = ~taken & (taken + 1)
        for row in readers:
            reserved[row] |= bit
        for row in readers + others:
            present[row] |= bit
        colours[column] = bit.bit_length() - 1
    return colours


class Reading:
    """How a symmetric matrix of this pattern, which includes the diagonal, is read off products."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self._pattern, self._read = pattern, readable(pattern)

    @functools.cached_property
    def colours(self) -> np.ndarray:
        return colour(self._pattern, self._read)

    @property
    def products(self) -> int:
        return int(self.colours.max()) + 1

    @property
    def fewest_products(self) -> int:
        """Without the time that colouring takes."""
        return int(np.diff(self._read.indptr).max())

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns of what is read, with the diagonal first."""
        entries, every = self._read.tocoo(), np.arange(self._read.shape[0])
        off = entries.row != entries.col
        return np.r_[every, entries.row[off]], np.r_[every, entries.col[off]]

    def values(self, product: Operator, like: Array, largest: int) -> Array:
        """At the `entries`. `largest` is the size of the product's intermediate values."""
        rows, columns = self.entries
        sums = by_groups(product, jnp.asarray(self.colours), self.products, like.dtype, largest)
        return unfused(
            take, sums.ravel(), (self.colours[columns] * like.size + rows).astype(np.int32)
        )

    def assembled(self, parts: Reading, values: Array, sources: np.ndarray) -> Array:
        """From the `values` of a larger matrix, whose variables are copies of these `sources`."""

        def keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            low, high = np.sort([rows, columns], axis=0).astype(np.int64)
            return low * self._read.shape[0] + high

        own, (rows, columns) = keys(*self.entries), parts.entries
        order, wanted = np.argsort(own), keys(sources[rows], sources[columns])
        places = np.where(wanted < 0, own.size, order[np.searchsorted(own[order], wanted)])
        # An entry between two copies of one variable reaches its diagonal from both sides.
        twice = (rows != columns) & (sources[rows] == sources[columns])
        values = values * (1 + twice).astype(values.dtype) if twice.any() else values
        return add_at(jnp.zeros(own.size, values.dtype), places, values)
