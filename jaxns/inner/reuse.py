"""Keeps a dear factorisation, to precondition later steps whose weights have hardly changed.

Conjugate gradients show whether they have: if a few do not solve the equations, the matrix is
factorised afresh. Each such miss doubles the wait before old factors are tried again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import where
from jaxns.inner.routes import Route
from jaxns.linalg import dense
from jaxns.linalg.matrix import Factors

T = TypeVar("T")


class Kept(NamedTuple):
    factors: Factors  # Without their `inverse`.
    wait: Array  # Steps until they are tried.
    penalty: Array  # The wait after the next miss.

    @staticmethod
    def none(route: Route, z: Array) -> Kept:
        shape = (z.size, z.size) if route.plan is None else (route.plan.stored,)
        zeros, no = jnp.zeros_like(z), jnp.asarray(False)
        factors = Factors(None, zeros[0], zeros, no, jnp.zeros(shape, z.dtype), no)
        return Kept(factors, jnp.int32(0), jnp.int32(1))


class _Attempt(NamedTuple):
    result: Any
    factors: Factors
    products: Array
    missed: Array
    again: Array


def solved(
    route: Route,
    kept: Kept,
    factorise: Callable[[], Factors],
    use: Callable[[Factors], tuple[T, Array, Array]],
    blank: T,
) -> tuple[T, Array, Kept]:
    """`use` gives a result like `blank`, its products, and whether that is accurate."""
    substitute = dense.substitute if route.plan is None else route.plan.solve
    yes, no = jnp.asarray(True), jnp.asarray(False)

    def attempt(old: _Attempt) -> _Attempt:
        factors = lax.cond(
            kept.factors.positive & (kept.wait == 0) & ~old.missed,
            lambda: old.factors._replace(is_old=yes),
            lambda: factorise()._replace(inverse=None, is_old=no),
        )
        inverse = functools.partial(substitute, factors.parts)
        result, products, accurate = use(factors._replace(inverse=inverse))
        again = factors.is_old & ~accurate
        return _Attempt(result, factors, old.products + products, old.missed | again, again)

    first = _Attempt(blank, kept.factors, jnp.int32(0), no, yes)
    result, factors, products, missed, _ = lax.while_loop(lambda a: a.again, attempt, first)
    wait = where(missed, kept.penalty, jnp.maximum(kept.wait - 1, 0))
    penalty = where(missed, 2 * kept.penalty, where(factors.is_old, 1, kept.penalty))
    return result, products, Kept(factors, wait, penalty)
