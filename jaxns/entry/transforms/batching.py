"""How a compiled minimisation runs under `vmap`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxns.entry.transforms.devices import spread_mesh, unchecked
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


class Batching(NamedTuple):
    """How a batch of these problems should run."""

    choice: str = "auto"  # The user's.
    gains: bool = False  # A solve has a quicker way for a large batch.
    small: bool = False  # A CPU should then take several problems at once.

    def is_many(self, size: int) -> bool:
        return self.gains and size >= _MANY

    def chunk(self, size: int, many: bool, on_cpu: bool) -> int | None:
        """How many problems run in lock step, if any do.

        A CPU is fastest on one at a time, each with its own number of passes. An accelerator needs
        them all at once.
        """
        if self.choice == "auto" and on_cpu:
            return _CHUNK if many and self.small else None
        return None if self.choice == "sequential" else size


def _in_chunks(run: Callable[[list[Array]], Any], chunk: int, batch: list[Array]) -> Any:
    """The last chunk is filled up from the first problems, so that `run` is compiled only once."""
    size = len(batch[0])
    if chunk == size:
        return run(batch)
    positions = np.resize(np.arange(size, dtype=np.int32), (-(-size // chunk), chunk))
    found = lax.map(lambda chunk: run([leaf[chunk] for leaf in batch]), positions)
    return jax.tree.map(lambda a: a.reshape(positions.size, *a.shape[2:])[:size], found)


def _split(run: Callable[..., Any], leaves: list[Array], flags: list[bool], size: int) -> Any:
    """A batch on several devices is split, so that no loop's test has to be agreed between them."""
    mesh = spread_mesh([leaf for leaf, flag in zip(leaves, flags, strict=True) if flag])
    if mesh is None or size % mesh.size:
        return run(*leaves)
    split = PartitionSpec(mesh.axis_names)
    specs = tuple(split if flag else PartitionSpec() for flag in flags)
    if AxisType.Explicit in mesh.axis_types:
        leaves = [
            jax.reshard(a, NamedSharding(mesh, split)) if flag else a
            for a, flag in zip(leaves, flags, strict=True)
        ]
    return jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(*leaves)


def batchable(run: Callable[[Any, Batch], Any], batching: Batching) -> Callable[[Any], Any]:
    """`run(inputs, batch)` as a function of the inputs, with its own rule for `vmap`."""

    @functools.cache
    def one(batch: Batch) -> Callable[[Any], Any]:
        def solve(inputs: Any) -> Any:
            return run(inputs, batch)

        if batch.lockstep:
            return functools.partial(unchecked, jax.jit(masked(solve)))
        single = jax.custom_batching.custom_vmap(lambda inputs: unchecked(solve, inputs))
        single.def_vmap(functools.partial(rule, batch.many))
        return single

    def rule(many: bool, size: int, in_batched: list[Any], inputs: Any) -> Any:
        many |= batching.is_many(size)
        leaves, tree = jax.tree.flatten(inputs)
        flags = jax.tree.leaves(in_batched[0])

        def local(*leaves: Array) -> Any:
            def solve(lockstep: bool, mapped: list[Array]) -> Any:
                feed = iter(mapped)
                own = [next(feed) if flag else a for a, flag in zip(leaves, flags, strict=True)]
                return one(Batch(lockstep, many))(jax.tree.unflatten(tree, own))

            def schedule(chunk: int | None) -> Callable[[list[Array]], Any]:
                if chunk is None:
                    return functools.partial(lax.map, functools.partial(solve, False))
                return functools.partial(_in_chunks, together, chunk)

            together = jax.vmap(functools.partial(solve, True))
            mapped = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
            cpu, other = (batching.chunk(len(mapped[0]), many, on_cpu) for on_cpu in (True, False))
            if cpu == other:
                return schedule(cpu)(mapped)
            return lax.platform_dependent(mapped, cpu=schedule(cpu), default=schedule(other))

        outputs = _split(local, leaves, flags, size)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return one(Batch())
