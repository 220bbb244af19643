"""Reaches the arrays beneath `vmap` and `grad`, when no `jit` is around them.

The work is one primitive. Each transform's rule only notes that it was there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxns._internals import Zero, add_rules, without_named_axes
from jaxns.entry.transforms.chunks import Axis


class Transforms(NamedTuple):
    axes: tuple[Axis, ...] = ()
    differentiated: bool = False


_work = core.Primitive("jaxns_solve")
_work.multiple_results = True
_work.def_impl(lambda *leaves, run, under: run(leaves, under))


def _batched(axis: Any, leaves: Sequence[Any], dims: Any, *, run: Any, under: Transforms) -> Any:
    mapped = tuple(dim is not None for dim in dims)
    if any(mapped):
        leaves = [jnp.moveaxis(a, d, 0) if d else a for a, d in zip(leaves, dims, strict=True)]
        outermost = Axis(axis.size, mapped, axis.explicit_mesh_axis)
        under = under._replace(axes=(outermost, *under.axes))
    found = _work.bind(*leaves, run=run, under=under)
    return found, [0 if any(mapped) else None] * len(found)


def _constant(leaves: Sequence[Any], tangents: Any, *, run: Any, under: Transforms) -> Any:
    found = _work.bind(*leaves, run=run, under=under._replace(differentiated=True))
    return found, [Zero(jax.typeof(a).to_tangent_aval()) for a in found]


add_rules(_work, batch=_batched, jvp=_constant)


def beneath_transforms(function: Callable[[Any, Transforms], Any], inputs: Any) -> Any:
    """Calls it once, on arrays. Its outputs must begin with the axes, and count as constants."""
    leaves, tree = jax.tree.flatten(inputs)
    structures = []

    def run(leaves: Sequence[Any], under: Transforms) -> list[Any]:
        with without_named_axes():
            found, structure = jax.tree.flatten(function(jax.tree.unflatten(tree, leaves), under))
        structures.append(structure)
        return found

    found = _work.bind(*leaves, run=run, under=Transforms())
    return jax.tree.unflatten(structures[0], found)


def is_differentiated(inputs: Any) -> bool:
    seen: list[Transforms] = []
    beneath_transforms(lambda _, under: seen.append(under), inputs)
    return seen[0].differentiated
