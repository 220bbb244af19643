"""Plans a sparse Cholesky factorisation: where it fills in, and which supernodes run together.

Supernodes of one height in the tree are independent, and the height grows with log n. Each is
padded to a shape and factorised in a batch. A CPU has a few shapes for all heights, and many small
batches of each. An accelerator has shapes for each height, and one batch of each, so needs no loop.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxns import _hardware as hardware
from jaxns.linalg import costs
from jaxns.linalg.ordering import Tree
from jaxns.linalg.shapes import amalgamate, group, seconds

# On a CPU, a shape's supernodes fill up to this many batches. Each height leaves one part empty.
_FULL_BATCHES = 32
# The kernels of a batch, in a factorisation and in a solve.
_FACTOR_KERNELS, _SOLVE_KERNELS = 8, 10
_NOWHERE = np.iinfo(np.int32).max


class Shape(NamedTuple):
    """Batches of `size` supernodes, each of `width` columns with entries in `depth` later rows."""

    size: int
    width: int
    depth: int
    batches: np.ndarray  # Those of height h are numbered from batches[h] to batches[h + 1].
    first: int  # Its first column, in the padded order.
    start: int  # Where it is stored. A batch has its diagonal blocks, then the blocks below them.

    @property
    def supernodes(self) -> int:
        return int(self.batches[-1]) * self.size

    @property
    def stride(self) -> int:
        return self.size * self.width * (self.width + self.depth)


def _heights(parents: np.ndarray) -> np.ndarray:
    heights = [0] * len(parents)
    for child, parent in enumerate(parents.tolist()):
        if parent >= 0:
            heights[parent] = max(heights[parent], heights[child] + 1)
    return np.asarray(heights)


def _fill(pattern: sparse.csr_array, tree: Tree) -> sparse.csr_array:
    """For each supernode, the later rows in which its columns of the factor have entries."""
    n, count, heights = pattern.shape[0], len(tree.sizes), _heights(tree.parents)
    owners = np.repeat(np.arange(count), tree.sizes)
    entries = sparse.tril(pattern[tree.order][:, tree.order], format="coo")
    nodes, rows, found = owners[entries.col], entries.row.astype(np.int64), []
    for height in range(heights.max() + 1):
        now = heights[nodes] == height
        keys = np.unique((nodes * n + rows)[now & (owners[rows] != nodes)])
        found.append(keys)
        nodes = np.concatenate([nodes[~now], tree.parents[keys // n]])
        rows = np.concatenate([rows[~now], keys % n])
    nodes, rows = divmod(np.concatenate(found), n)
    return sparse.csr_array((np.ones(len(rows), bool), (nodes, tree.order[rows])), (count, n))


def _coarsen(tree: Tree, fill: sparse.csr_array, room: np.ndarray) -> tuple[Tree, sparse.csr_array]:
    joined = amalgamate(tree.sizes, np.diff(fill.indptr), tree.parents, room)
    return tree.merge(joined), fill[np.unique(joined)]


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """Columns are known by their places in the padded order, which has `size` of them."""

    shapes: list[Shape]
    size: int
    stored: int  # Entries of the factor, with its padding.
    places: np.ndarray  # Of the matrix's columns.
    heights: np.ndarray  # Of each place's supernode.
    rows: list[np.ndarray]  # For each shape, the later rows of its supernodes, padded with `size`.
    nonzeros: float  # Of the factor, without its padding...
    flops: float  # ...and the operations that it takes.
    prices: costs.Prices

    @property
    def is_straight(self) -> bool:
        """Each shape is one batch, and they are in order."""
        heights = [s.batches.argmax() for s in self.shapes]
        return all(s.batches[-1] == 1 for s in self.shapes) and heights == sorted(heights)

    @property
    def seconds(self) -> float:
        """For one factorisation."""
        prices = self.prices
        delays = sum(_FACTOR_KERNELS * prices.launch + s.width * prices.pivot for s in self.shapes)
        return delays + sum(s.supernodes * seconds(prices, s.width, s.depth) for s in self.shapes)

    @property
    def solve_seconds(self) -> float:
        launches = _SOLVE_KERNELS * len(self.shapes) * self.prices.launch
        return 3 * self.prices.entry * self.stored + launches

    @property
    def entries(self) -> int:
        """The memory that it needs, in numbers."""
        return 2 * self.stored + sum(s.supernodes * s.depth**2 for s in self.shapes)

    @functools.cached_property
    def _storage(self) -> tuple[np.ndarray, ...]:
        """For each column: its supernode's first and last, and where its two parts are stored."""
        parts = []
        for s in self.shapes:
            column = np.arange(s.supernodes * s.width)
            batch, within = divmod(column, s.size * s.width)
            first, start = s.first + column - column % s.width, s.start + batch * s.stride
            below = start + s.size * s.width**2 + within * s.depth
            parts.append((first, first + s.width - 1, start + within * s.width, below))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        """Every pair of a supernode's first column and one of its later rows, in order."""
        return np.concatenate(
            [
                ((s.first + s.width * np.arange(len(r)))[:, None] * (self.size + 1) + r).ravel()
                for s, r in zip(self.shapes, self.rows, strict=True)
            ]
        )

    def position(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where the entry at two places is stored. One at the place `size` is nowhere."""
        rise = self.heights[row] - self.heights[column]
        swap = (rise < 0) | ((rise == 0) & (row < column))
        row, column = np.where(swap, column, row), np.where(swap, row, column)
        found, real = np.full(row.shape, _NOWHERE, np.int32), row < self.size
        first, last, inside, below = (table[column[real]] for table in self._storage)
        row, base = row[real], first * (self.size + 1)
        rank = np.searchsorted(self._keys, base + row) - np.searchsorted(self._keys, base)
        found[real] = np.where((first <= row) & (row <= last), inside + row - first, below + rank)
        return found

    @functools.cached_property
    def targets(self) -> list[np.ndarray]:
        """For each shape and batch, where the triangles of its Schur complements belong."""
        found = []
        for shape, rows in zip(self.shapes, self.rows, strict=True):
            i, j = np.triu_indices(shape.depth)
            batches = np.split(rows, shape.batches[-1])
            found.append(np.stack([self.position(r[:, i], r[:, j]).ravel() for r in batches]))
        return found


def _groups(tree: Tree, fill: sparse.csr_array) -> list[np.ndarray]:
    """The supernodes of each shape, by rising height."""
    heights, sizes = _heights(tree.parents), np.stack([tree.sizes, np.diff(fill.indptr)])
    if hardware.current().is_cpu:
        return [members[np.argsort(heights[members], kind="stable")] for members in group(*sizes)]
    levels = (np.flatnonzero(heights == height) for height in range(heights.max() + 1))
    return [level[members] for level in levels for members in group(*sizes[:, level])]


def _supernodes(pattern: sparse.csr_array, tree: Tree) -> tuple[Tree, sparse.csr_array]:
    """The tree and its fill, merged where that is cheaper and then where padding leaves room."""
    tree, fill = _coarsen(tree, _fill(pattern, tree), np.zeros_like(tree.sizes))
    room = np.zeros_like(tree.sizes)
    for members in _groups(tree, fill):
        room[members] = tree.sizes[members].max()
    return _coarsen(tree, fill, room)


def schedule(pattern: sparse.csr_array, tree: Tree) -> Schedule:
    """The plan for every positive definite matrix with this pattern, on the current hardware."""
    tree, fill = _supernodes(pattern, tree)
    heights, sizes = _heights(tree.parents), np.stack([tree.sizes, np.diff(fill.indptr)])
    groups, batches = _groups(tree, fill), _FULL_BATCHES if hardware.current().is_cpu else 1

    shapes, firsts, size, stored = [], np.zeros(len(heights), np.int64), 0, 0
    for members in groups:
        width, depth = map(int, sizes[:, members].max(axis=1))
        count = -(-len(members) // batches)
        levels = np.bincount(heights[members], minlength=heights.max() + 1)
        shape = Shape(count, width, depth, np.r_[0, np.cumsum(-(-levels // count))], size, stored)
        gaps = count * shape.batches[:-1] - (np.cumsum(levels) - levels)
        firsts[members] = size + width * (np.arange(len(members)) + gaps[heights[members]])
        shapes.append(shape)
        size += shape.supernodes * width
        stored += int(shape.batches[-1]) * shape.stride

    starts = np.cumsum(tree.sizes) - tree.sizes
    places = np.empty_like(tree.order)
    places[tree.order] = np.repeat(firsts - starts, tree.sizes) + np.arange(len(tree.order))
    tiers = np.zeros(size + 1, np.int16)
    tiers[places[tree.order]], tiers[size] = np.repeat(heights, tree.sizes), heights.max() + 1
    rows = []
    for shape, members in zip(shapes, groups, strict=True):
        own, padded = fill[members].tocoo(), np.full((shape.supernodes, shape.depth), size)
        slots = (firsts[members] - shape.first) // shape.width
        ranks = np.arange(own.nnz) - np.searchsorted(own.row, own.row)
        padded[slots[own.row], ranks] = places[own.col]
        rows.append(np.sort(padded, axis=1))
    widths, depths = sizes.astype(float)
    nonzeros, flops = widths @ (widths / 2 + depths), np.sum((widths + depths) ** 3 - depths**3) / 3
    return Schedule(shapes, size, stored, places, tiers, rows, nonzeros, flops, costs.current())
