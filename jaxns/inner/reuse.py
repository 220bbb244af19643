"""Keeps a dear factorisation, to precondition later steps whose weights have hardly changed.

Conjugate gradients show whether they have: if a few do not solve the equations, the matrix is
factorised afresh. Each such miss doubles the wait before old factors are tried again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxns._arrays import where
from jaxns.inner.routes import Route
from jaxns.linalg import dense
from jaxns.linalg.matrix import Factors

T = TypeVar("T")


class Kept(NamedTuple):
    factors: Factors
    wait: Array  # Steps until they are tried.
    penalty: Array  # The wait after the next miss.

    @staticmethod
    def none(route: Route, z: Array) -> Kept:
        if route.plan is None:
            inverse = Partial(dense.substitute, jnp.zeros((z.size, z.size), z.dtype))
        else:
            inverse = Partial(route.plan.solve, route.plan.room(z.dtype))
        zeros, no = jnp.zeros_like(z), jnp.asarray(False)
        factors = Factors(inverse, shift=zeros[0], margin=zeros, positive=no, is_old=no)
        return Kept(factors, wait=jnp.int32(0), penalty=jnp.int32(1))


class _Attempt(NamedTuple):
    result: Any
    factors: Factors
    products: Array
    missed: Array
    again: Array


def solved(
    kept: Kept,
    factorise: Callable[[], Factors],
    use: Callable[[Factors], tuple[T, Array, Array]],
    blank: T,
) -> tuple[T, Array, Kept]:
    """`use` gives a result like `blank`, its products, and whether that is accurate."""
    yes, no = jnp.asarray(True), jnp.asarray(False)

    def attempt(old: _Attempt) -> _Attempt:
        factors = lax.cond(
            kept.factors.positive & (kept.wait == 0) & ~old.missed,
            lambda: old.factors._replace(is_old=yes),
            lambda: factorise()._replace(is_old=no),
        )
        result, products, accurate = use(factors)
        again = factors.is_old & ~accurate
        return _Attempt(result, factors, old.products + products, old.missed | again, again)

    first = _Attempt(blank, kept.factors, jnp.int32(0), no, yes)
    result, factors, products, missed, _ = lax.while_loop(lambda a: a.again, attempt, first)
    wait = where(missed, kept.penalty, jnp.maximum(kept.wait - 1, 0))
    penalty = where(missed, 2 * kept.penalty, where(factors.is_old, 1, kept.penalty))
    return result, products, Kept(factors, wait, penalty)
