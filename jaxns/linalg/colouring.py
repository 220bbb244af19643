"""Groups the columns of a sparse symmetric matrix, so that few products show all its entries.

By symmetry, each entry is read in the sparser of its two rows. So a dense row costs one colour.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse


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
