"""For each entry of a value, the set of entries of x that it depends on.

A value is an array of numbers of sets, so an operation that moves entries just moves the numbers,
and the rows of a dense product share one set.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxns._compat import equations, function_name, opened
from jaxns.kinks.graph import Node
from jaxns.kinks.structure import routing
from jaxns.kinks.structure.linearity import (
    ELEMENTARY,
    ENTRYWISE,
    MOVES,
    SCATTER_SUMS,
    curved,
    moves,
)

# Sparse matrix products of more steps than this would take seconds, to find a pattern of no use.
_MAX_STEPS = 2e8
_BY_ENTRY = {
    *ENTRYWISE | ELEMENTARY,
    *("abs", "max", "min", "clamp", "sign", "real", "imag", "conj", "complex"),
}

Pair = tuple[np.ndarray, np.ndarray]


class TooDense(Exception):
    """The pattern would be too large to be worth finding."""


def _extended(buffer: np.ndarray, used: int, more: np.ndarray) -> np.ndarray:
    """The buffer with `more` after its `used` entries. It grows by half, so is seldom copied."""
    end = used + len(more)
    if end > len(buffer):
        old, buffer = buffer, np.empty(end + end // 2, buffer.dtype)
        buffer[:used] = old[:used]
    buffer[used:end] = more
    return buffer


class Sets:
    """Set 0 is empty, and set i + 1 holds variable i alone."""

    def __init__(self, variables: int) -> None:
        self._table = sparse.eye_array(variables + 1, variables, k=-1, dtype=bool, format="csr")
        # The table is a view of these, which have room for more rows.
        self._data = self._table.data
        self._indices = self._table.indices.astype(np.int32)
        self._starts = self._table.indptr.astype(np.int32)

    def sizes(self, sets: np.ndarray) -> np.ndarray:
        return self._table.indptr[sets + 1] - self._table.indptr[sets]

    def members(self, sets: np.ndarray) -> sparse.csr_array:
        """A row for each set."""
        return self._table[sets]

    def collect(self, owners: np.ndarray, sets: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` owners, the union of its sets."""
        if self.sizes(sets).sum(dtype=float) > _MAX_STEPS / 4:
            raise TooDense
        known = self._table.shape[0]
        places = owners.astype(np.int32), sets.astype(np.int32)  # Or the table would be converted.
        choice = sparse.csr_array((np.ones(len(sets), bool), places), (count, known))
        self._append(choice @ self._table)
        return np.arange(known, known + count, dtype=np.int32)

    def _append(self, rows: sparse.csr_array) -> None:
        (known, variables), used = self._table.shape, self._table.nnz
        count, end = known + rows.shape[0], used + rows.nnz
        if end > np.iinfo(np.int32).max:
            raise TooDense
        self._data = _extended(self._data, used, rows.data)
        self._indices = _extended(self._indices, used, rows.indices)
        self._starts = _extended(self._starts, known + 1, used + rows.indptr[1:])
        parts = self._data[:end], self._indices[:end], self._starts[: count + 1]
        self._table = sparse.csr_array(parts, (count, variables))

    def union(self, sets: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """The unions along `axes`. Each distinct one is formed once."""
        kept = [size for axis, size in enumerate(sets.shape) if axis not in axes]
        shape = math.prod(kept), math.prod(sets.shape[axis] for axis in axes)
        rows = np.moveaxis(sets, axes, range(len(kept), sets.ndim)).reshape(shape)
        result = rows.max(axis=1, initial=0)
        mixed = ((rows != result[:, None]) & (rows != 0)).any(axis=1)
        if mixed.any():
            distinct, copies = _distinct(rows[mixed])
            owners = np.repeat(np.arange(len(distinct)), distinct.shape[1])
            result[mixed] = self.collect(owners, distinct.ravel(), len(distinct))[copies]
        return result.reshape(kept)

    def pattern(self, pairs: list[Pair], most: float) -> sparse.csr_array:
        """The symmetric pattern, with its diagonal, that joins the two sets of every pair."""
        found = sparse.eye_array(self._table.shape[1], dtype=bool, format="csr")
        if pairs:
            rows = [np.stack(np.broadcast_arrays(*pair), -1).reshape(-1, 2) for pair in pairs]
            left, right = _distinct(np.concatenate(rows))[0].T
            blocks = self.sizes(left).astype(float) * self.sizes(right)
            if blocks.sum() > _MAX_STEPS or blocks.max(initial=0) > most:
                raise TooDense
            joined = self._table[left].T @ self._table[right]
            found += joined + joined.T
        if found.nnz > most:
            raise TooDense
        return found.tocsr()


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` along the first axis, many times faster by way of a 64-bit hash."""
    weights = np.random.default_rng(0).integers(2**63, size=rows.shape[1]) | 1
    _, firsts, copies = np.unique(rows @ weights, return_index=True, return_inverse=True)
    return rows[firsts], copies


def _contraction(sets: Sets, node: Node, operands: list[np.ndarray]) -> tuple[np.ndarray, Pair]:
    summed, batch = node.params["dimension_numbers"]
    by_result, by_term = [], []
    for side, a in enumerate(operands):
        free = [axis for axis in range(a.ndim) if axis not in (*batch[side], *summed[side])]
        sizes = (math.prod(a.shape[i] for i in axes) for axes in (batch[side], free, summed[side]))
        a = a.transpose(*batch[side], *free, *summed[side]).reshape(*sizes)
        live = moves(node.inputs[side])
        by_result.append(sets.union(a, [2]) if live else np.zeros(a.shape[:2], np.int32))
        by_term.append(sets.union(a, [1]) if curved(node) else a)
    both = np.stack(np.broadcast_arrays(by_result[0][:, :, None], by_result[1][:, None, :]))
    return sets.union(both, [0]).reshape(node.shape), (by_term[0], by_term[1])


def through_steps(
    sets: Sets, loop: Node, operands: list[np.ndarray], states: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """For a loop whose carries have these sets: those of its results, and what each carry reads."""
    consts, count = loop.params["consts"], loop.params["carries"]

    def whole(arrays: list[np.ndarray]) -> np.ndarray:
        return sets.union(np.concatenate([[0], *map(np.ravel, arrays)]), [0])

    sliced = [a.reshape(len(a), -1) for a in operands[consts + count :]]
    fixed = np.broadcast_to(whole(operands[:consts]), len(states) - 1)
    steps = sets.union(np.column_stack([states[:-1], fixed, *sliced]), [1])
    stacked = [steps.reshape(-1, *[1] * len(n.shape)) for n in loop.params["body"].outputs[count:]]
    return [states[-1]] * count + stacked, np.r_[whole(operands[consts:][:count]), steps]


def reduced_axes(node: Node) -> Sequence[int] | None:
    if node.name == "kink":
        return range(len(node.shape), len(node.inputs[0].shape))
    reduces = node.name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod")
    return tuple(node.params["axes"]) if reduces else None


def _normalised_axes(node: Node) -> tuple[int, ...] | None:
    """Those of a softmax or log-sum-exp of one moving array, which its shift by a maximum shows."""
    if node.name != "library" or any(map(moves, node.inputs[1:])):
        return None
    body = node.params["call_jaxpr"]
    if function_name(body)[0] not in ("_softmax", "_logsumexp_impl"):
        return None
    shifts = [eqn for eqn in equations(body) if eqn.primitive.name == "reduce_max"]
    fits = len(shifts) == 1 and shifts[0].invars[0].aval.shape == node.inputs[0].shape
    return tuple(shifts[0].params["axes"]) if fits else None


def propagate(sets: Sets, node: Node, operands: list[np.ndarray]) -> tuple[np.ndarray, Pair]:
    """The sets of a node's entries, and the pairs of sets that it joins if it is curved.

    Any operation that is not understood joins everything that it reads.
    """
    result = None
    if node.name == "dot_general":
        return _contraction(sets, node, operands)
    if (along := _normalised_axes(node)) is not None:
        each = np.expand_dims(sets.union(operands[0], along), along)
        shapes = [var.aval.shape for var in opened(node.params["call_jaxpr"]).outvars]
        results: Any = [each.reshape(s) if math.prod(s) == each.size else each for s in shapes]
        return results, (each, each)
    if node.name == "pick":
        group = operands[0]
        result = group[node.params["index"]] if isinstance(group, list) else group
        result = np.broadcast_to(result, node.shape)
    elif node.name in _BY_ENTRY:
        live = [a for a, child in zip(operands, node.inputs, strict=True) if moves(child)]
        shape = np.broadcast_shapes(*(a.shape for a in operands))
        result = sets.union(np.stack([np.broadcast_to(a, shape) for a in live]), [0])
    elif (axes := reduced_axes(node)) is not None:
        result = sets.union(operands[0], axes)
    elif node.name in MOVES:
        result = routing.move(node, operands)
    elif not curved(node) and (terms := routing.terms(node, operands)) is not None:
        if node.name in SCATTER_SUMS:
            terms = np.r_[terms[0], : node.size], np.r_[terms[1], operands[0].ravel()]
        result = sets.collect(*terms, node.size).reshape(node.shape)
    if result is None:
        live = [np.ravel(a) for a, child in zip(operands, node.inputs, strict=True) if moves(child)]
        result = np.broadcast_to(sets.union(np.concatenate([[0], *live]), [0]), node.shape)
    return result, (result, result)
