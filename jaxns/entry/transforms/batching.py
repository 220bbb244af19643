"""How a compiled minimisation runs under `vmap`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.sharding import AxisType, NamedSharding

from jaxns.entry.transforms.chunks import Axis, Chunks
from jaxns.entry.transforms.devices import unchecked
from jaxns.entry.transforms.lockstep import masked

BATCHING = ("auto", "sequential", "lockstep")
# A first answer outside `jit` should come soon, and a batch in lock step takes longer to trace.
# There, fewer problems than this are solved as each would be alone.
_MANY_IF_EAGER = 128
# On a CPU, a chunk of problems shares each kernel's call. It has up to so many, and their Jacobians
# up to so many entries, which stay in the cache.
_CHUNK, _CHUNK_ENTRIES = 256, 2**17
# Fewer problems than this are quicker one at a time, each with its own number of passes.
_FEWEST = 3


class Batch(NamedTuple):
    """What a solve may know of the batch that it is in."""

    lockstep: bool = False
    many: bool = False


class Batching(NamedTuple):
    """How a batch of these problems should run."""

    choice: str = "auto"  # The user's.
    is_regular: bool = False  # They should all take about as many passes.
    entries: int = 1  # Of one problem's Jacobian.

    def is_many(self, size: int, eager: bool = False) -> bool:
        return self.is_regular and (size >= _MANY_IF_EAGER or not eager)

    def chunk(self, size: int, many: bool, on_cpu: bool) -> int | None:
        """How many problems run in lock step, if any do. An accelerator needs them all at once."""
        if size == 0:  # There is no first problem to take.
            return size
        if self.choice != "auto" or not on_cpu:
            return None if self.choice == "sequential" else size
        most = min(_CHUNK, _CHUNK_ENTRIES // self.entries)
        if not many or min(most, size) < _FEWEST:
            return None
        return math.ceil(size / math.ceil(size / most))  # Even chunks leave little to fill up.


def _on_devices(run: Callable[[Any, Axis], Any], inputs: Any, axis: Axis) -> Any:
    if (mesh := axis.split_over(inputs)) is None:
        return run(inputs, axis)
    if AxisType.Explicit in mesh.axis_types:
        split = NamedSharding(mesh, jax.P(mesh.axis_names))
        mapped = axis.each_leaf(inputs, True, False)
        inputs = jax.tree.map(lambda a, has: jax.reshard(a, split) if has else a, inputs, mapped)
    own = axis._replace(size=axis.size // mesh.size)
    return axis.on_each_device(lambda inputs, *_: run(inputs, own), mesh)(inputs)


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

        def local(inputs: Any, axis: Axis) -> Any:
            def schedule(chunk: int | None) -> Callable[[], Any]:
                solve = one(Batch(chunk is not None, many))
                return lambda: Chunks((axis,), chunk).map(solve, inputs)

            cpu, other = (batching.chunk(axis.size, many, on_cpu) for on_cpu in (True, False))
            if cpu == other:
                return schedule(cpu)()
            return lax.platform_dependent(cpu=schedule(cpu), default=schedule(other))

        outputs = _on_devices(local, inputs, Axis(size, tuple(jax.tree.leaves(in_batched[0]))))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return one(Batch())
