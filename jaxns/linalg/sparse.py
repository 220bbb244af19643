"""A sparse matrix of known pattern, read off coloured products and factorised."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxns._arrays import Operator
from jaxns.linalg import cholesky
from jaxns.linalg.colouring import colour, readable
from jaxns.linalg.indexing import take
from jaxns.linalg.matrix import Matrix, by_groups
from jaxns.linalg.symbolic import schedule


class Sparse:
    """The plan for one pattern, which is symmetric and includes the diagonal."""

    def __init__(self, pattern: csr_array) -> None:
        self.schedule = schedule(pattern)
        self._pattern, self._read = pattern, readable(pattern)
        self._factor = jax.jit(self._factorise)
        self._solve = jax.jit(functools.partial(cholesky.solve, self.schedule))

    @functools.cached_property
    def colours(self) -> np.ndarray:
        return colour(self._pattern, self._read)

    @property
    def products(self) -> int:
        return int(self.colours.max()) + 1

    @functools.cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns of what is read, with the diagonal first."""
        entries, every = self._read.tocoo(), np.arange(self._read.shape[0])
        off = entries.row != entries.col
        return np.r_[every, entries.row[off]], np.r_[every, entries.col[off]]

    def _factorise(self, values: Array, extra: Array) -> tuple[Array, Array]:
        plan, (rows, columns) = self.schedule, self._entries
        positions = plan.position(plan.places[rows], plan.places[columns])
        store = cholesky.factor(plan, positions, values.at[: extra.size].add(extra))
        return store, jnp.all(take(store, positions[: extra.size]) > 0)

    def matrix(self, product: Operator, like: Array, largest: int) -> Matrix:
        rows, columns = self._entries
        sums = by_groups(product, jnp.asarray(self.colours), self.products, like.dtype, largest)
        values = take(sums.ravel(), self.colours[columns] * like.size + rows)
        return Matrix(values[: like.size], functools.partial(self._factor, values), self._solve)
