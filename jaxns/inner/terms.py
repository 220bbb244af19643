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

from jaxns._arrays import finite_sizes, hashed_uniform, rms, where
from jaxns._hardware import float_range
from jaxns._tolerances import LEAST_ENTRY
from jaxns.kinks import Model, Rule

# Enough that about one sum in a million seems twenty times smaller than its terms.
PROBES = 5

T = TypeVar("T")


def sizes_of_terms(linear: Callable[[Any], T], sizes: Any, values: Any, each: Any = lax.map) -> T:
    """For each entry of a linear function, roughly the root of the sum of its squared terms.

    Terms of one sign round as their sum does, so the function is also taken at the `values`.
    """
    leaves, tree = jax.tree.flatten(sizes)

    def probes(seed: int, size: Array, value: Array) -> Array:
        draws = hashed_uniform((PROBES - 1, *size.shape), seed, size.dtype, least=0.5) / 0.75
        return jnp.concatenate([value[None], size * draws])

    def size(images: Array) -> Array:
        return jnp.max(finite_sizes(images), axis=0)

    moves = map(probes, range(len(leaves)), leaves, jax.tree.leaves(values))
    return jax.tree.map(size, each(linear, jax.tree.unflatten(tree, moves)))


def _for_each_kink(model: Model, sizes: list[Array]) -> list[Array]:
    def mean(rule: Rule, a: Array) -> Array:
        """A square could overflow, so a kink of one entry takes none."""
        return jnp.sqrt(rule.total(a * a) / math.prod(a.shape[-rule.ndim :])) if rule.ndim else a

    return [mean(site.rule, a) for site, a in zip(model.form.sites, sizes, strict=True)]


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
        if model.form.has_power:  # The curvature at the zero of a power holds for no distance.
            x += 4 * eps * where(x < 0, -size, size) * jnp.abs(hashed_uniform(x.shape, 13, x.dtype))

        def change(moves: tuple[Array, list[Array], Array]) -> tuple[Array, Any, Any]:
            found = jax.jvp(model.linearise, (x, slopes), moves[:2])[1]
            spans = jax.jvp(lambda x: model.linearise(x, slopes).arguments, (x,), moves[2:])[1]
            return found.gradient, found.arguments, spans

        moves = size, [abs(s) + LEAST_ENTRY for s in slopes], size + rms(size)
        gradient, *sizes = sizes_of_terms(
            change, moves, (x, [0 * s for s in slopes], 0 * x), model.map
        )
        arguments, spans = (_for_each_kink(model, own) for own in sizes)
        # Any size will do for an argument that x does not move.
        spans = [where(a > 0, a, jnp.max(a) + (jnp.max(a) == 0)) for a in spans]
        arguments = [jnp.maximum(a, eps * span) for a, span in zip(arguments, spans, strict=True)]
        return Terms(size, gradient, arguments, spans)

    def compliances(self, model: Model, x: Array, weights: list[Array]) -> list[Array]:
        """About how far the argument of each kink would move, if its slope changed by 1."""
        along, reach = (
            jax.linearize(model.arguments, x)[1],
            jnp.sqrt(finite_sizes(self.x / self.gradient)),
        )
        roots = _for_each_kink(model, sizes_of_terms(along, reach, 0 * x, model.map))
        return [jnp.abs(w) * root**2 for w, root in zip(weights, roots, strict=True)]

    def ridge(self, share: float) -> Array:
        """The curvature whose slope, as far away as x is long, is this share of the gradient's."""
        return jnp.maximum(
            share * rms(self.gradient) / rms(self.x), float_range(self.x.dtype).tiny ** 0.5
        )
