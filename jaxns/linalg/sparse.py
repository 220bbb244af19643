"""A sparse matrix of known pattern, read off coloured products and factorised."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxns.interpreter import CALL, Kernel, Type, from_workspace
from jaxns.linalg import cholesky, routine, tiled
from jaxns.linalg.colouring import Reading
from jaxns.linalg.host import Factors, Library
from jaxns.linalg.indexing import take
from jaxns.linalg.matrix import Matrix
from jaxns.linalg.ordering import dissect
from jaxns.linalg.symbolic import schedule
from jaxns.linalg.tiling import SIDE, Tiling, tiling

# Tiles take as long to compile as so many equations, in a factorisation and in a solve...
_EQUATIONS = 100
# ...and about this share of the supernodes' time to run.
_TILED = 1 / 3
# A factorisation serves about this many solves, which take tiles next to no time.
_SOLVES = 3


class Sparse(Reading):
    """The plan for one pattern."""

    def __init__(self, pattern: csr_array) -> None:
        super().__init__(pattern)
        self._tree = dissect(pattern)
        self.schedule = schedule(pattern, self._tree)

    @property
    def stored(self) -> int:
        """Room for the factor on any platform. Small supernodes have less padding than tiles."""
        return SIDE**2 * -(-(self.schedule.stored + 3 * SIDE * self._read.shape[0]) // SIDE**2)

    @functools.cached_property
    def tiles(self) -> Tiling | None:
        """What a CPU runs, unless they hold too many zeros, or supernodes are the quicker."""
        plan, rival = tiling(self._pattern, self._tree), self.schedule
        quicker = plan.seconds < rival.seconds + _SOLVES * rival.solve_seconds
        return plan if quicker and plan.stored <= self.stored else None

    @functools.cached_property
    def library(self) -> Library:
        return Library.quickest(self._read.shape[0], self.schedule.flops, self.schedule.nonzeros)

    def on_host(self) -> Factors:
        return from_workspace(self, lambda: Factors(*self.entries, self.library.is_dense))

    def matrix(self, values: Array) -> Matrix:
        """The one with these values at the `entries`."""

        def refactor(store: Array, extra: Array) -> Any:
            return tuple(routine.call(_Factor(self), store, values, extra))

        def factor(extra: Array) -> Any:
            return refactor(self.room(values.dtype), extra)

        return Matrix(values[: self._read.shape[0]], factor, self.solve, refactor)

    def room(self, dtype: Any) -> Array:
        """A store for the factor."""
        return jnp.zeros((self.stored // SIDE**2, SIDE, SIDE), dtype)

    def solve(self, store: Array, b: Array) -> Array:
        return routine.call(_Solve(self), store, b)[0]


@dataclasses.dataclass(frozen=True)
class _Factor:
    """On the host, the store holds only the matrix's values, since a library keeps its factors."""

    plan: Sparse
    equations = _EQUATIONS

    def results(self, room: Type, values: Type, extra: Type) -> list[Type]:
        return [room, Type((), np.dtype(bool))]

    def compiled(self, room: Array, values: Array, extra: Array) -> tuple[Array, Array]:
        plan, (rows, columns) = self.plan.schedule, self.plan.entries
        positions = plan.position(plan.places[rows], plan.places[columns])
        store = cholesky.factor(plan, positions, values.at[: extra.size].add(extra))
        positive = jnp.all(take(store, positions[: extra.size]) > 0)
        return jnp.pad(store, (0, room.size - store.size)).reshape(room.shape), positive

    def on_cpu(self, room: Array, values: Array, extra: Array) -> tuple[Array, Array]:
        if (plan := self.plan).tiles is None:
            return self.compiled(room, values, extra)
        values = jnp.concatenate([values[: extra.size] + extra, values[extra.size :]])
        return tiled.factor(plan.tiles, plan.entries, values, room)

    def on_host(self, room: Type, values: Type, extra: Type) -> Kernel:
        library, plan = self.plan.library, self.plan.schedule

        def factor(room: np.ndarray, values: np.ndarray, extra: np.ndarray) -> list[Any]:
            store = np.zeros(room.size, values.dtype)
            store[: values.size] = values
            store[: extra.size] += extra
            positive = self.plan.on_host().factor(store[: values.size])
            return [store.reshape(room.shape), np.bool_(positive)]

        seconds = max(library.seconds - _TILED * plan.seconds, 0) + 300 * CALL
        return Kernel(factor, seconds, allocates=False)


@dataclasses.dataclass(frozen=True)
class _Solve:
    plan: Sparse
    equations = _EQUATIONS

    def results(self, store: Type, b: Type) -> list[Type]:
        return [b]

    def compiled(self, store: Array, b: Array) -> list[Array]:
        return [cholesky.solve(self.plan.schedule, store.ravel(), b)]

    def on_cpu(self, store: Array, b: Array) -> list[Array]:
        tiles = self.plan.tiles
        return [tiled.solve(tiles, store, b)] if tiles else self.compiled(store, b)

    def on_host(self, store: Type, b: Type) -> Kernel:
        plan, count = self.plan, len(self.plan.entries[0])
        seconds = max(plan.library.solve_seconds - _TILED * plan.schedule.solve_seconds, 0)
        solve = lambda store, b: [plan.on_host().solve(store.ravel()[:count], b)]  # noqa: E731
        return Kernel(solve, seconds + 30 * CALL)
