"""`jax.jit` for calls that may be interpreted, also under a bare `vmap` or derivative.

The call is one primitive. Each transform's rule binds it again with a transformed function, so
that what reaches the arrays is a whole program, which `Tiered` then runs. Along an `Explicit` axis
each device runs its own part of that, since `vmap` cannot give a loop's constants such an axis.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.sharding import NamedSharding

from jaxns._internals import (
    Zero,
    add_rules,
    is_eager,
    is_outermost,
    is_transposed,
    without_named_axes,
)
from jaxns.entry.transforms import kept
from jaxns.entry.transforms.devices import spread_mesh
from jaxns.entry.transforms.tiers import Jit, Tiered, signature

# From a list of arrays to a list of arrays. Equal functions share their programs.
Function = Callable[[Sequence[Any]], Sequence[Any]]
Mask = tuple[bool, ...]


def _chosen(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return list(itertools.compress(items, mask))


def _merged(mask: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    feeds = iter(others), iter(chosen)
    return [next(feeds[on]) for on in mask]


def _others(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return _chosen(items, [not on for on in mask])


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True)
class _Flat:
    function: Callable[[Any, Any], Any]
    static: Hashable
    tree: Any
    constant: bool

    def __call__(self, leaves: Sequence[Any]) -> Sequence[Any]:
        return jax.tree.leaves(self.function(self.static, jax.tree.unflatten(self.tree, leaves)))


@dataclasses.dataclass(frozen=True)
class _Mapped:
    function: Function
    dims: tuple[int | None, ...]
    split: NamedSharding | None = None  # Of the axis, if that is part of its type.

    @property
    def constant(self) -> bool:
        return getattr(self.function, "constant", False)

    def __call__(self, leaves: Sequence[Any]) -> Sequence[Any]:
        mapped = jax.vmap(self.function, (list(self.dims),))
        if self.split is None:
            return mapped(list(leaves))
        mesh, spec = self.split.mesh, self.split.spec
        specs = [jax.P() if d is None else jax.P(*[None] * d, *spec) for d in self.dims]
        leaves = [
            jax.reshard(a, NamedSharding(mesh, s)) for a, s in zip(leaves, specs, strict=True)
        ]
        options: Any = {"mesh": mesh, "in_specs": (specs,), "out_specs": spec, "check_vma": False}
        return jax.shard_map(mapped, **options)(leaves)


@dataclasses.dataclass(frozen=True)
class _Tangents:
    """Takes the operands and then the tangents of the `moving` ones. It is linear in those."""

    function: Function
    moving: Mask

    def __call__(self, leaves: Sequence[Any]) -> Sequence[Any]:
        point, tangents = leaves[: len(self.moving)], list(leaves[len(self.moving) :])

        def moved(own: list[Any]) -> list[Any]:
            results = self.function(_merged(self.moving, own, _others(point, self.moving)))
            return list(filter(_is_inexact, results))

        return jax.jvp(moved, (_chosen(point, self.moving),), (tangents,))[1]


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """Takes the operands that are not `linear`, and then the cotangents that are `given`."""

    function: Function
    linear: Mask
    types: tuple[Any, ...]  # Of the linear operands.
    given: Mask

    def __call__(self, leaves: Sequence[Any]) -> Sequence[Any]:
        count = self.linear.count(False)

        def forward(*own: Any) -> list[Any]:
            return _chosen(self.function(_merged(self.linear, own, leaves[:count])), self.given)

        return list(jax.linear_transpose(forward, *self.types)(list(leaves[count:])))


_call = core.Primitive("jaxns_call")
_call.multiple_results = True


def _tiered(function: Callable[[Any], Any], key: Hashable, argument: Any) -> Tiered:
    # JAX keeps a function's traces for as long as it lives, so each entry has one of its own.
    return kept.get((key, signature(argument)), lambda: Tiered(lambda a: function(a), (argument,)))


@_call.def_impl
def _(*leaves: Any, function: Function, results: Any, jit: Jit) -> Sequence[Any]:
    with without_named_axes():
        return _tiered(function, function, leaves)(jit, leaves)


def _batched(
    axis: Any, leaves: Any, dims: Any, *, function: Function, results: Any, jit: Jit
) -> Any:
    if all(dim is None for dim in dims):
        return _call.bind(*leaves, function=function, results=results, jit=jit), [None] * len(
            results
        )
    results, split = tuple(aval.update(shape=(axis.size, *aval.shape)) for aval in results), None
    if axis.explicit_mesh_axis:
        split = NamedSharding(spread_mesh(leaves), jax.P(axis.explicit_mesh_axis))
        results = tuple(aval.update(sharding=split) for aval in results)
    mapped = _Mapped(function, tuple(dims), split)
    found = _call.bind(*leaves, function=mapped, results=results, jit=jit)
    return found, [0] * len(found)


def _jvp(leaves: Any, tangents: Any, *, function: Function, results: Any, jit: Jit) -> Any:
    found = _call.bind(*leaves, function=function, results=results, jit=jit)
    moving = tuple(
        not isinstance(t, Zero) and _is_inexact(jax.typeof(a))
        for a, t in zip(leaves, tangents, strict=True)
    )
    varies = any(moving) and not getattr(function, "constant", False)
    inexact = [varies and _is_inexact(aval) for aval in results]
    zeros = [Zero(aval.to_tangent_aval()) for aval in _others(results, inexact)]
    if not any(inexact):
        return found, zeros
    changes = _call.bind(
        *leaves,
        *_chosen(tangents, moving),
        function=_Tangents(function, moving),
        results=tuple(_chosen(results, inexact)),
        jit=jit,
    )
    return found, _merged(inexact, changes, zeros)


def _transpose(cotangents: Any, *leaves: Any, function: Function, results: Any, jit: Jit) -> Any:
    linear = tuple(map(is_transposed, leaves))
    given = tuple(not isinstance(cotangent, Zero) for cotangent in cotangents)
    if not any(given):
        return [None] * len(leaves)
    types = tuple(leaf.aval for leaf in _chosen(leaves, linear))
    found = _call.bind(
        *_others(leaves, linear),
        *_chosen(cotangents, given),
        function=_Transposed(function, linear, types, given),
        results=types,
        jit=jit,
    )
    return _merged(linear, found, [None] * len(leaves))


_call.def_abstract_eval(lambda *_, function, results, jit: results)
add_rules(
    _call,
    lowering=lambda *leaves, function, **_: function(leaves),
    batch=_batched,
    jvp=_jvp,
    transpose=_transpose,
)


def can_stage(inputs: Any) -> bool:
    """Not where a program is being built, nor on a mesh of devices."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs))
    plain = jax.sharding.get_abstract_mesh().empty and all(mesh.empty for mesh in meshes)
    return plain and is_eager(inputs)


def call(
    function: Callable[[Any, Any], Any],
    static: Hashable,
    inputs: Any,
    jit: Jit,
    constant: bool = False,
) -> Any:
    """`function(static, inputs)`, if `can_stage(inputs)`. If `constant`, it has no derivative."""
    leaves, tree = jax.tree.flatten(inputs)
    if is_outermost():
        return _tiered(lambda inputs: function(static, inputs), (function, static), inputs)(
            jit, inputs
        )
    flat, types = _Flat(function, static, tree, constant), tuple(map(jax.typeof, leaves))

    def shapes() -> tuple[Any, tuple[Any, ...]]:
        found = jax.eval_shape(lambda inputs: function(static, inputs), inputs)
        return jax.tree.structure(found), tuple(map(jax.typeof, jax.tree.leaves(found)))

    structure, results = kept.get((flat, types, jax.enable_x64.value), shapes)
    return jax.tree.unflatten(
        structure, _call.bind(*leaves, function=flat, results=results, jit=jit)
    )
