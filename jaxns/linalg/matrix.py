"""What every direct solver offers, and how its matrix is made positive definite."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxns import _hardware as hardware
from jaxns._arrays import Operator, blank, scalar, select, where

# Entries of intermediate results that a CPU holds at once while multiplying by many vectors.
_CHUNK = 2**20
# Products with fewer vectors than this are slow, so they may hold up to this many entries.
_ENOUGH, _LARGEST_CHUNK = 16, 2**22
# Eightfold shifts that span every float64 scale that matters.
_MAX_SHIFTS = 40
# Sixteenfold margins, from one unit in the last place, that span what rounding can do.
_MAX_MARGINS = 3
# The margin of a matrix that may be shifted, in such units.
MARGIN = 8


class Matrix(NamedTuple):
    """A symmetric matrix that can be factorised."""

    diagonal: Array
    factor: Callable[[Array], tuple[Any, Array]]  # Adds to the diagonal -> factors, success.
    solve: Callable[[Any, Array], Array]
    refactor: Callable[[Any, Array], tuple[Any, Array]] | None = None  # Overwrites old factors.


class Factors(NamedTuple):
    inverse: Operator  # A pytree, whose leaves are the factors.
    shift: Array  # What made the matrix positive definite.
    margin: Array  # What was added to its diagonal against rounding.
    positive: Array
    is_old: Any = False  # They are those of an earlier matrix.


class _Attempt(NamedTuple):
    factors: Any
    positive: Array
    last: tuple[Array, Array]  # The shift, and the margin in units in the last place.
    next: tuple[Array, Array]
    tries: Array


def invert(matrix: Matrix, previous: Array, ridge: Array, semidefinite: Any = False) -> Factors:
    """Factorises the matrix plus a shift, which grows from near the `previous` until that works.

    One that should be `semidefinite` gets no shift, but the least margin that rounding needs.
    """
    last_place = jnp.finfo(matrix.diagonal.dtype).eps * jnp.abs(matrix.diagonal)
    least = jnp.maximum(ridge, MARGIN * jnp.min(last_place))
    factor = jax.jit(matrix.factor)  # Traced once, for both its shapes and the loop.

    def attempt(old: _Attempt) -> _Attempt:
        shift, units = old.next
        extra = units * last_place + shift
        factors, positive = (
            matrix.refactor(old.factors, extra) if matrix.refactor else factor(extra)
        )
        more = select(semidefinite, (shift, 16 * units), (jnp.maximum(8 * shift, least), units))
        return _Attempt(factors, positive, old.next, more, old.tries + 1)

    zero, relaxed = scalar(0, least), where(previous > 8 * least, previous / 16, 0)
    first = select(semidefinite, (zero, zero + 1), (relaxed, zero + MARGIN))
    most = where(semidefinite, _MAX_MARGINS, _MAX_SHIFTS)
    none = _Attempt(blank(factor, last_place)[0], jnp.asarray(False), first, first, jnp.int32(0))
    done = lax.while_loop(lambda a: ~a.positive & (a.tries < most), attempt, none)
    shift, units = done.last
    return Factors(
        inverse=Partial(matrix.solve, done.factors),
        shift=where(done.positive, shift, 0),
        margin=units * last_place,
        positive=done.positive,
    )


def by_groups(product: Operator, groups: Array, count: int, dtype: Any, largest: int) -> Array:
    """Row g is the sum of the columns in group g. `largest` is the size of `product`'s values."""
    room = hardware.current().piece(_CHUNK)
    at_once = max(room // largest, min(_ENOUGH, _LARGEST_CHUNK // largest), 1)
    chunks = -(-count // at_once)
    numbers = jnp.arange(-(-count // chunks) * chunks, dtype=groups.dtype)
    sums = jax.vmap(lambda group: product((groups == group).astype(dtype)))
    if chunks == 1:
        return sums(numbers)
    return lax.map(sums, numbers.reshape(chunks, -1)).reshape(len(numbers), -1)[:count]
