"""A sparse matrix of known pattern, read off coloured products and factorised."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxns._arrays import Operator
from jaxns.interpreter import CALL, Kernel, Type, from_workspace
from jaxns.linalg import cholesky, routine
from jaxns.linalg.colouring import colour, readable
from jaxns.linalg.host import Factors, Library
from jaxns.linalg.indexing import take
from jaxns.linalg.matrix import Matrix, by_groups
from jaxns.linalg.symbolic import schedule

# For each shape of supernode, in a factorisation and in a solve.
_EQUATIONS = 120


class Sparse:
    """The plan for one pattern, which is symmetric and includes the diagonal."""

    def __init__(self, pattern: csr_array) -> None:
        self.schedule = schedule(pattern)
        self._pattern, self._read = pattern, readable(pattern)

    @functools.cached_property
    def colours(self) -> np.ndarray:
        return colour(self._pattern, self._read)

    @property
    def products(self) -> int:
        return int(self.colours.max()) + 1

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns of what is read, with the diagonal first."""
        entries, every = self._read.tocoo(), np.arange(self._read.shape[0])
        off = entries.row != entries.col
        return np.r_[every, entries.row[off]], np.r_[every, entries.col[off]]

    @functools.cached_property
    def library(self) -> Library:
        return Library.quickest(self._read.shape[0], self.schedule.flops, self.schedule.nonzeros)

    def on_host(self) -> Factors:
        return from_workspace(self, lambda: Factors(*self.entries, self.library.is_dense))

    def matrix(self, product: Operator, like: Array, largest: int) -> Matrix:
        rows, columns = self.entries
        sums = by_groups(product, jnp.asarray(self.colours), self.products, like.dtype, largest)
        values = take(sums.ravel(), self.colours[columns] * like.size + rows)

        def factor(extra: Array) -> Any:
            return tuple(routine.call(_Factor(self), values, extra))

        return Matrix(values[: like.size], factor, lambda *at: routine.call(_Solve(self), *at)[0])


@dataclasses.dataclass(frozen=True)
class _Factor:
    """On the host, the store holds only the matrix's values, since a library keeps its factors."""

    plan: Sparse

    @property
    def equations(self) -> int:
        return _EQUATIONS * len(self.plan.schedule.shapes)

    def results(self, values: Type, extra: Type) -> list[Type]:
        return [Type((self.plan.schedule.stored,), values.dtype), Type((), np.dtype(bool))]

    def compiled(self, values: Array, extra: Array) -> tuple[Array, Array]:
        plan, (rows, columns) = self.plan.schedule, self.plan.entries
        positions = plan.position(plan.places[rows], plan.places[columns])
        store = cholesky.factor(plan, positions, values.at[: extra.size].add(extra))
        return store, jnp.all(take(store, positions[: extra.size]) > 0)

    def on_host(self, values: Type, extra: Type) -> Kernel:
        library, plan = self.plan.library, self.plan.schedule

        def factor(values: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, np.bool_]:
            store = np.zeros(plan.stored, values.dtype)
            store[: values.size] = values
            store[: extra.size] += extra
            return store, np.bool_(self.plan.on_host().factor(store[: values.size]))

        return Kernel(factor, max(library.seconds - plan.seconds, 0) + 300 * CALL, allocates=False)


@dataclasses.dataclass(frozen=True)
class _Solve:
    plan: Sparse

    @property
    def equations(self) -> int:
        return _EQUATIONS * len(self.plan.schedule.shapes)

    def results(self, store: Type, b: Type) -> list[Type]:
        return [b]

    def compiled(self, store: Array, b: Array) -> list[Array]:
        return [cholesky.solve(self.plan.schedule, store, b)]

    def on_host(self, store: Type, b: Type) -> Kernel:
        library, count = self.plan.library, len(self.plan.entries[0])
        seconds = max(library.solve_seconds - self.plan.schedule.solve_seconds, 0) + 30 * CALL
        return Kernel(lambda store, b: [self.plan.on_host().solve(store[:count], b)], seconds)
