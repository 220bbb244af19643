"""How a compiled minimisation runs under `vmap` and on several devices."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxns._compat import no_variance_check
from jaxns.entry.transforms.lockstep import masked

BATCHING = ("auto", "sequential", "lockstep")
# From this many problems, speed is taken to matter more than the time to compile.
_MANY = 256
# On a CPU, a chunk of this many small problems shares each kernel's call and stays in the cache.
_CHUNK = 32


class Batch(NamedTuple):
    """What a solve may know of the batch that it is in."""

    lockstep: bool = False
    many: bool = False


class Many(NamedTuple):
    """Says that a solve has a quicker way for a large batch."""

    chunked: bool  # Its problems are so small and alike that a CPU should take several at once.


def _spread_mesh(tree: Any) -> Any:
    """The mesh of several devices on which some leaf lies, unless `shard_map` already splits it."""
    for leaf in jax.tree.leaves(tree):
        mesh = jax.typeof(leaf).sharding.mesh
        if mesh.size > 1 and AxisType.Manual not in mesh.axis_types:
            return mesh
    return None


def _unchecked(run: Callable[[Any], Any], inputs: Any) -> Any:
    """Runs without the check that `shard_map` makes of which values vary between devices.

    The solver's loops start from constants and end with such values, which the check refuses.
    """
    types = map(jax.typeof, jax.tree.leaves(inputs))
    axes = tuple({axis for aval in types for axis in aval.manual_axis_type.varying})
    if not axes:
        return run(inputs)
    with no_variance_check():
        outputs = run(inputs)
    return lax.pcast(outputs, axes, to="varying")


def placed_by_compiler(run: Callable[[Any], Any], inputs: Any, placement: Any) -> Any:
    """Where an input's sharding is part of its type, lets the compiler place the solver's arrays.

    `placement` then gives the outputs' partition specs.
    """
    typed = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(inputs)]
    mesh = next((sharding.mesh for sharding in typed if any(sharding.spec)), None)
    if mesh is None:
        return run(inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(run, out_sharding=placement)(inputs)


def _in_chunks(run: Callable[[list[Array]], Any], batch: list[Array]) -> Any:
    """The last chunk is filled up from the first problems, so that `run` is compiled only once."""
    size = len(batch[0])
    positions = np.resize(np.arange(size, dtype=np.int32), (-(-size // _CHUNK), _CHUNK))
    found = lax.map(lambda chunk: run([leaf[chunk] for leaf in batch]), positions)
    return jax.tree.map(lambda a: a.reshape(positions.size, *a.shape[2:])[:size], found)


def batchable(
    run: Callable[[Any, Batch], Any], batching: str, large: Many | None = None
) -> Callable[[Any], Any]:
    """`run(inputs, batch)` as a function of the inputs, with its own rule for `vmap`.

    A CPU is fastest on one problem at a time, each with its own number of passes. An accelerator
    needs them all at once. A batch on several devices is split first, so that no loop's test has
    to be agreed between them.
    """

    @functools.cache
    def one(batch: Batch) -> Callable[[Any], Any]:
        def solve(inputs: Any) -> Any:
            return run(inputs, batch)

        return functools.partial(_unchecked, jax.jit(masked(solve)) if batch.lockstep else solve)

    single = jax.custom_batching.custom_vmap(lambda inputs: one(Batch())(inputs))

    @single.def_vmap
    def rule(size: int, in_batched: list[Any], inputs: Any) -> Any:
        many = large is not None and size >= _MANY
        leaves, tree = jax.tree.flatten(inputs)
        flags = jax.tree.leaves(in_batched[0])

        def local(*leaves: Array) -> Any:
            def on(function: Callable[[Any], Any], mapped: list[Array]) -> Any:
                feed = iter(mapped)
                return function(
                    jax.tree.unflatten(
                        tree, [next(feed) if f else a for a, f in zip(leaves, flags, strict=True)]
                    )
                )

            mapped = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
            alone = functools.partial(on, one(Batch(many=True)) if many else single)
            together = functools.partial(on, one(Batch(lockstep=True, many=many)))
            sequential, lockstep = functools.partial(lax.map, alone), jax.vmap(together)
            if batching != "auto":
                return (sequential if batching == "sequential" else lockstep)(mapped)
            chunks = functools.partial(_in_chunks, lockstep)
            on_cpu = chunks if many and large and large.chunked else sequential
            return lax.platform_dependent(mapped, cpu=on_cpu, default=lockstep)

        mesh = _spread_mesh([leaf for leaf, flag in zip(leaves, flags, strict=True) if flag])
        if mesh is not None and size % mesh.size == 0:
            split = PartitionSpec(mesh.axis_names)
            specs = tuple(split if flag else PartitionSpec() for flag in flags)
            if AxisType.Explicit in mesh.axis_types:
                leaves = [
                    jax.reshard(a, NamedSharding(mesh, s)) if flag else a
                    for a, s, flag in zip(leaves, specs, flags, strict=True)
                ]
            local = jax.shard_map(
                local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
            )
        outputs = local(*leaves)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return single
