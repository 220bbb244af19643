"""How a compiled minimisation runs under `vmap`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxns import _hardware as hardware
from jaxns.entry.transforms import memory, staging
from jaxns.entry.transforms.chunks import Axis, Chunks, even_chunk
from jaxns.entry.transforms.devices import unchecked
from jaxns.entry.transforms.lockstep import masked

BATCHING = ("auto", "sequential", "lockstep")
# A CPU's first answer outside `jit` should come soon, and lock step takes longer to trace.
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

    def schedule(self, axes: tuple[Axis, ...], eager: bool = False) -> tuple[Chunks, Batch]:
        """On the current hardware, and if memory allows. An accelerator wants all at once."""
        size, on_cpu = math.prod(axis.size for axis in axes), hardware.current().is_cpu
        many = bool(axes) and self.is_regular and (size >= _MANY_IF_EAGER or not (eager and on_cpu))
        most = min(_CHUNK, _CHUNK_ENTRIES // self.entries)
        if size == 0:  # There is no first problem to take.
            chunk: int | None = 0
        elif not axes or self.choice == "sequential":
            chunk = None
        elif self.choice == "lockstep" or not on_cpu:
            chunk = size
        else:
            chunk = even_chunk(size, most) if many and min(most, size) >= _FEWEST else None
        return Chunks(axes, chunk), Batch(chunk is not None, many)


def batchable(run: Callable[[Any, Batch], Any], batching: Batching) -> Callable[[Any], Any]:
    """`run(inputs, batch)` as a function of the inputs, with its own rule for `vmap`.

    Each `vmap` only adds its axis, so that the whole batch is divided at once.
    """

    @functools.cache
    def one(batch: Batch) -> Callable[[Any], Any]:
        def solve(inputs: Any) -> Any:
            return run(inputs, batch)

        return jax.jit(masked(solve)) if batch.lockstep else solve

    def whole(axes: tuple[Axis, ...], inputs: Any) -> Any:
        chunks, batch = batching.schedule(axes)
        with hardware.traced_for(hardware.current().shared_by(chunks.size or 1)):
            if batch.lockstep:
                traced = jax.make_jaxpr(functools.partial(chunks.map, one(batch)))(inputs)
                chunks = chunks.smaller(memory.share_that_fits(traced))
            return chunks.map(one(batch), inputs)

    def over(axes: tuple[Axis, ...], inputs: Any) -> Any:
        def rule(size: int, in_batched: list[Any], inputs: Any) -> Any:
            axis = Axis(size, tuple(jax.tree.leaves(in_batched[0])))
            outputs = axis.spread(lambda inputs, own: over((own, *axes), inputs), inputs)
            return outputs, jax.tree.map(lambda _: True, outputs)

        placed = functools.partial(staging.on_any_device, functools.partial(whole, axes))
        solve = jax.custom_batching.custom_vmap(functools.partial(unchecked, placed))
        solve.def_vmap(rule)
        return solve(inputs)

    return functools.partial(over, ())
