"""`jax.jit` for calls that are not traced until it is known how and where they will run.

The call is one primitive. Each transform's rule binds it again with a transformed function, so
that what reaches the arrays is a whole program, which `Tiered` then runs. Inside `jit`, it is
traced when it is lowered. Either way the device is known by then, and a batch that would not fit in
its memory is divided. Along an `Explicit` axis each device runs its own part of the batch, since
`vmap` cannot give a loop's constants such an axis.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.sharding import NamedSharding

from jaxns import _hardware as hardware
from jaxns._compat import as_function
from jaxns._cpu import to_compile
from jaxns._internals import (
    Zero,
    add_rules,
    is_eager,
    is_outermost,
    is_transposed,
    without_named_axes,
)
from jaxns.entry.transforms import kept, memory
from jaxns.entry.transforms.chunks import Axis, Chunks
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
    x64: bool  # It may be lowered after that setting has changed.

    def __call__(self, leaves: Sequence[Any]) -> Sequence[Any]:
        with jax.enable_x64(self.x64):
            return jax.tree.leaves(self.function(self.static, self.tree.unflatten(leaves)))


@dataclasses.dataclass(frozen=True)
class _Mapped:
    function: Function
    dims: tuple[int | None, ...]
    size: int
    split: NamedSharding | None = None  # Of the axis, if that is part of its type.
    share: float = 1  # Of the batch, that runs at once.

    @property
    def constant(self) -> bool:
        return getattr(self.function, "constant", False)

    def __call__(self, leaves: Sequence[Any]) -> Sequence[Any]:
        leaves = [jnp.moveaxis(a, d, 0) if d else a for a, d in zip(leaves, self.dims, strict=True)]
        axis = Axis(self.size, tuple(d is not None for d in self.dims))
        if self.split is None:
            return axis.spread(self._run, leaves) if self.share < 1 else self._run(leaves, axis)
        mesh, spec = self.split.mesh, self.split.spec
        specs = axis.each_leaf(leaves, spec, jax.P())
        leaves = [
            jax.reshard(a, NamedSharding(mesh, s)) for a, s in zip(leaves, specs, strict=True)
        ]
        own = axis._replace(size=self.split.shard_shape((self.size,))[0])
        options: Any = {"mesh": mesh, "in_specs": (specs,), "out_specs": spec, "check_vma": False}
        return jax.shard_map(lambda leaves: self._run(leaves, own), **options)(leaves)

    def _run(self, leaves: Sequence[Any], axis: Axis) -> Sequence[Any]:
        """A chunk is computed again for its cotangents, so that none outlives its turn."""
        function = self.function if self.share == 1 else jax.checkpoint(self.function)
        with hardware.traced_for(hardware.current().shared_by(axis.size)):
            return Chunks((axis,), axis.size).smaller(self.share).map(function, leaves)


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


def _divided(function: Any, share: float) -> Function:
    """With this share of its batch running at once."""
    if isinstance(function, _Flat) or share == 1:
        return function
    if not isinstance(function, _Mapped):
        return dataclasses.replace(function, function=_divided(function.function, share))
    inner = _divided(function.function, min(share * function.size, 1))
    return dataclasses.replace(function, function=inner, share=share)


def _fitted(function: Function, leaves: Sequence[Any]) -> Any:
    """Its trace, within the memory of the current hardware."""
    traced = jax.jit(lambda *leaves: function(leaves)).trace(*leaves)
    divided = _divided(function, memory.share_that_fits(traced.jaxpr))
    return traced if divided == function else jax.jit(lambda *a: divided(a)).trace(*leaves)


_call = core.Primitive("jaxns_call")
_call.multiple_results = True


def _tiered(function: Callable[[Any], Any], key: Hashable, argument: Any) -> Tiered:
    # JAX keeps a function's traces for as long as it lives, so each entry has one of its own.
    return kept.get((key, signature(argument)), lambda: Tiered(lambda a: function(a), (argument,)))


@_call.def_impl
def _(*leaves: Any, function: Function, results: Any, jit: Jit) -> Sequence[Any]:
    def run(leaves: Sequence[Any]) -> Sequence[Any]:
        return as_function(_fitted(function, leaves))(*leaves)

    with without_named_axes():
        return _tiered(run, function, leaves)(jit, leaves)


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
    mapped = _Mapped(function, tuple(dims), axis.size, split)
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
_HAS_RULES = add_rules(
    _call,
    hardware.each_platform(lambda *a, function, **_: to_compile(_fitted(function, a))(*a)),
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
    if is_outermost():
        return _tiered(lambda inputs: function(static, inputs), (function, static), inputs)(
            jit, inputs
        )
    leaves, tree = jax.tree.flatten(inputs)
    key = function, static, tree, tuple(map(jax.typeof, leaves)), jax.enable_x64.value
    like = kept.get(key, lambda: jax.eval_shape(functools.partial(function, static), inputs))
    return later(function, static, inputs, like, jit, constant)


def later(
    function: Callable[[Any, Any], Any],
    static: Hashable,
    inputs: Any,
    like: Any,
    jit: Jit = True,
    constant: bool = False,
) -> Any:
    """`call`, also within a program, for a function whose results have the types of `like`."""
    if not _HAS_RULES:
        return function(static, inputs)
    (leaves, tree), (results, structure) = map(jax.tree.flatten, (inputs, like))
    flat = _Flat(function, static, tree, constant, jax.enable_x64.value)
    types = tuple(map(jax.typeof, results))
    return jax.tree.unflatten(structure, _call.bind(*leaves, function=flat, results=types, jit=jit))


def on_any_device(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`function(inputs)`, as it is traced for whichever device the program is lowered for.

    It is traced now for the default device, which gives the types of its results.
    """
    if hardware.is_known():
        return function(inputs)
    with hardware.traced_for(hardware.current()):
        traced = jax.jit(function).trace(inputs)
        run = to_compile(traced)
    other = functools.partial(later, operator.call, function, like=traced.out_info)
    forms: dict[str, Any] = dict.fromkeys(hardware.PLATFORMS, other)
    forms[hardware.platform_of(hardware.default_device())] = run
    return jax.lax.platform_dependent(inputs, **forms)
