"""What a result passes on to a warm start, and whether that fits the next problem."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._result import Result
from jaxns.entry.inputs.layout import Layout
from jaxns.inner import Dual, Warm
from jaxns.kinks import Form


def passed_on(duals: list[Dual], prices: Array | None) -> tuple[Any, ...]:
    """In plain containers, so that a stored result needs no private class.

    It has the same structure for every method. One that keeps no multipliers gives NaN.
    """
    return jax.lax.stop_gradient(([d.slope for d in duals], [d.width for d in duals], prices))


def warm_state(earlier: Any, layout: Layout, form: Form) -> Warm | None:
    if earlier is None:
        return None
    if not isinstance(earlier, Result):
        raise TypeError(
            f"`warm_start` must be an earlier Result, not {type(earlier).__name__}. "
            "To start from a point, pass it as `x0`."
        )
    leaves, tree = jax.tree.flatten(earlier.x)
    shapes = tuple(map(jnp.shape, leaves))
    if (tree, shapes) != (layout.tree, layout.shapes):
        raise ValueError(
            f"`warm_start` does not fit: its `x` has the structure {tree} with shapes {shapes}, "
            f"and `x0` has {layout.tree} with {layout.shapes}. Map a batch of them with jax.vmap."
        )
    if earlier.warm is None:  # It was stored by a release that kept nothing to start from.
        return None
    warm = Warm(*earlier.warm)
    theirs, ours = list(map(jnp.shape, warm.slopes)), [site.shape for site in form.sites]
    if theirs != ours or (0 if warm.prices is None else warm.prices.size) != form.rows:
        raise ValueError(
            f"`warm_start` does not fit: it is of a problem with other kinks or constraints, of "
            f"shapes {theirs} and not {ours}. Leave it out, and pass its `x` as `x0`."
        )
    return warm
