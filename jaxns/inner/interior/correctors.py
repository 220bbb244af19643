"""Gondzio's centrality correctors: further solves with one factorisation, for a longer step.

Each looks a little beyond the step that it has, and pulls the products that would stray there back
towards τ. It does so through the second-order terms, which Mehrotra's corrector has too.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxns.inner.interior.cone import Block, Cone, Iterate, Orthant, lined_up

# A step of at least this length needs none.
_LONG = 0.7
# Each aims at a step of this many times the length, and this much more...
_STRETCH, _REACH = 1.5, 0.1
# ...and the next is tried if it has gone this share of the way there.
_ENOUGH = 0.1
# Products within this factor of τ are left alone.
_SPREAD = 10


def _aim(length: Array) -> Array:
    return jnp.minimum(_STRETCH * length + _REACH, 1)


def is_worthwhile(before: Array, length: Array) -> Array:
    """Whether to try another, after a solve that took the length from `before`."""
    return (length < _LONG) & (length > before + _ENOUGH * (_aim(before) - before))


def recentred(
    cone: Cone, block: Block, terms: Iterate, step: Iterate, length: Array, tau: Array
) -> Iterate:
    """The next terms, after a `step` that these gave. Only their products count."""
    if not isinstance(cone, Orthant):
        return terms

    def corrected(slack: Array, dual: Array, one: Array, other: Array) -> Array:
        product, own = slack * dual, lined_up(block.share(tau), slack)
        wanted = jnp.clip(product, own / _SPREAD, own * _SPREAD)
        return one * other - jnp.maximum(wanted - product, -own * _SPREAD)

    products = map(corrected, *block.point.plus(step, _aim(length)), *terms)
    return Iterate(tuple(products), tuple(map(jnp.ones_like, terms.duals)))
