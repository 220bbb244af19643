"""The sizes of the terms that add up to a gradient, and to each kink's argument.

Rounding is proportional to them in any units, so they say what counts as zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import hashed_uniform, rms, select, where
from jaxns._tolerances import LEAST_ENTRY
from jaxns.kinks import Model

# Enough that about one sum in a million seems twenty times smaller than its terms.
PROBES = 5
# The probes are taken together if no value has more entries than this.
_AT_ONCE = 2**14

T = TypeVar("T")


def sizes_of_terms(linear: Callable[[Any], T], sizes: Any, values: Any, at_once: bool = False) -> T:
    """For each entry of a linear function, roughly the root of the sum of its squared terms.

    Terms of one sign round as their sum does, so the function is also taken at the `values`.
    """
    leaves, tree = jax.tree.flatten(sizes)

    def probe(seed: Array) -> T:
        draws = (hashed_uniform(a.shape, seed + PROBES * i, a.dtype) for i, a in enumerate(leaves))
        moves = [a * (u + jnp.sign(u)) / 1.5 for a, u in zip(leaves, draws, strict=True)]
        return linear(select(seed == 0, values, jax.tree.unflatten(tree, moves)))

    def size(images: Array) -> Array:
        return jnp.max(where(jnp.isfinite(images), jnp.abs(images), 0), axis=0)

    seeds = jnp.arange(PROBES, dtype=jnp.int32)
    return jax.tree.map(size, jax.vmap(probe)(seeds) if at_once else lax.map(probe, seeds))


def _for_each_kink(model: Model, sizes: list[Array]) -> list[Array]:
    means = (
        site.rule.total(a * a) * (math.prod(site.count_shape) / a.size)
        for site, a in zip(model.form.sites, sizes, strict=True)
    )
    return [jnp.sqrt(mean) for mean in means]


class Terms(NamedTuple):
    x: Array  # Its own entries, but none all but zero.
    gradient: Array
    arguments: list[Array]  # One for each kink.
    spans: list[Array]  # What those would be if no entry of x were small. μ is measured in them.

    @staticmethod
    def of(model: Model, x: Array, slopes: list[Array]) -> Terms:
        """x should be in units in which f is about as sensitive to each entry."""
        eps = model.form.eps
        size = jnp.abs(x) + LEAST_ENTRY * rms(x) + eps**0.5

        def change(moves: tuple[Array, list[Array], Array]) -> tuple[Array, Any, Any]:
            found = jax.jvp(model.linearise, (x, slopes), moves[:2])[1]
            spans = jax.jvp(lambda x: model.linearise(x, slopes).arguments, (x,), moves[2:])[1]
            return found.gradient, found.arguments, spans

        moves = size, [abs(s) + LEAST_ENTRY for s in slopes], size + rms(size)
        gradient, *sizes = sizes_of_terms(
            change, moves, (x, [0 * s for s in slopes], 0 * x), model.form.largest <= _AT_ONCE
        )
        arguments, spans = (_for_each_kink(model, own) for own in sizes)
        # Any size will do for an argument that x does not move.
        spans = [where(a > 0, a, jnp.max(a) + (jnp.max(a) == 0)) for a in spans]
        arguments = [jnp.maximum(a, eps * span) for a, span in zip(arguments, spans, strict=True)]
        return Terms(size, gradient, arguments, spans)

    def ridge(self, share: float) -> Array:
        """The curvature whose slope, as far away as x is long, is this share of the gradient's."""
        return jnp.maximum(share * rms(self.gradient) / rms(self.x), jnp.finfo(self.x).tiny ** 0.5)
