"""Runs the loop a slice at a time, since nothing can interrupt a running XLA program.

Between two slices, an interpreted solve may also go over to XLA. Where the compiled ones end
changes nothing in the result.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import operator
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxns import _hardware as hardware
from jaxns._internals import is_eager
from jaxns.driver import Quota
from jaxns.entry.transforms import clock, devices, kept, memory
from jaxns.entry.transforms.batching import Batch, Batching
from jaxns.entry.transforms.chunks import Chunks
from jaxns.entry.transforms.eager import Transforms
from jaxns.entry.transforms.resumable import Resumable, in_chunks, on_devices
from jaxns.entry.transforms.tiers import Jit, Tiered, signature
from jaxns.interpreter import OverBudget, workspace

# A slice should take this long, since the work goes on until its end after Ctrl-C.
_SECONDS = 0.1
# On a CPU each takes fresh memory. For that to cost only a tenth of its time, it takes as long
# again for every so many bytes. An accelerator, which is dear to restart, takes the last multiple.
_BYTES, _ON_ACCELERATOR = 50e6, 10
# A quota is at most this multiple of the work whose speed was measured.
_GROWTH = 16
# An interpreted slice should cost this share of the price of compiling. If its passes turn out far
# dearer than the last ones, it is given up at this multiple of that price.
_SHARE, _OVERRUN = 0.1, 1.25
# Hardly any solve takes fewer passes than this.
_FEWEST_PASSES = 15
# It must fit in 32 bits.
_MOST = 2**30
# Zeros of up to this many entries are kept between calls, as making one takes longer than a pass.
_KEPT = 4096


def can_slice(inputs: Any) -> bool:
    """Not where a program is being built, nor on several hosts, which might pause apart."""
    on_hosts = jax.process_count() > 1 and (
        jax.sharding.get_abstract_mesh().size > 1 or devices.spread_mesh(inputs) is not None
    )
    return is_eager(inputs) and not on_hosts


def _zeros(shape: tuple[int, ...], dtype: Any, placement: Any) -> Array:
    return jax.device_put(np.zeros(shape, dtype), placement)


_kept_zeros = functools.lru_cache(maxsize=256)(_zeros)


def _device_zeros(shape: tuple[int, ...], dtype: Any, placement: Any) -> Array:
    return (_kept_zeros if math.prod(shape) <= _KEPT else _zeros)(shape, dtype, placement)


def _host_zeros(shape: tuple[int, ...], dtype: Any, _: Any) -> np.ndarray:
    return np.zeros(shape, dtype)


@contextlib.contextmanager
def _unchecked() -> Iterator[None]:
    """A sound checkpoint holds both NaN and infinities."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def _next_quota(quota: list[int], left: list[int], share: float, paused: bool) -> list[int]:
    """After a slice that took this `share` of the time that one should.

    Both limits follow it, as either passes or their products may cost most.
    """
    growth = 1 / max(share, 1 / _GROWTH)
    wanted = [math.ceil(max(work, 1) * growth) for work in map(operator.sub, quota, left)]
    if not paused and share < 1:  # The end of a solve says little of its speed.
        wanted = list(map(max, wanted, quota))
    return [min(limit, _MOST) for limit in wanted]


class _Program:
    """Slices, for inputs of one structure. The checkpoint is a flat list, which is quicker.

    It has one `place` from the start, or the second slice would compile again.
    """

    def __init__(
        self,
        solve: Resumable,
        inputs: Any,
        place: devices.Placement,
        device: hardware.Hardware,
    ) -> None:
        with hardware.traced_for(device):
            shapes, tree = jax.tree.flatten(jax.eval_shape(solve.first, inputs))
        kinds = [(leaf.shape, leaf.dtype, place(leaf.shape)) for leaf in shapes]

        def run(inputs: Any, leaves: list[Array], quota: Array) -> Any:
            saved = jax.tree.unflatten(tree, leaves)
            with hardware.traced_for(device):
                result, saved, left = solve.resume(inputs, saved, Quota(*quota))
            # A weak type would make the next slice compile again too.
            leaves = [lax.convert_element_type(a, a.dtype) for a in jax.tree.leaves(saved)]
            return result, leaves, jnp.array([saved.paused, *left], jnp.int32)

        self._kinds = list(dict.fromkeys(kinds))
        self._positions = [self._kinds.index(kind) for kind in kinds]
        self._places = [placement for *_, placement in kinds]
        self._device = device
        options = {"out_shardings": (None, self._places, None)} if place(()) else {}
        types = [jax.ShapeDtypeStruct(shape, dtype, sharding=at) for shape, dtype, at in kinds]
        with _unchecked():
            self._slice = Tiered(run, (inputs, types, np.zeros(2, np.int32)), **options)
        self.quota, self._interpreted_quota = [1, 1], [1, 1]

    @property
    def weight(self) -> float:
        return self._slice.weight

    @functools.cached_property
    def _length(self) -> float:
        """Of a compiled slice, over the shortest."""
        if not self._device.is_cpu:
            return _ON_ACCELERATOR
        return max(memory.peak(self._slice.traced.jaxpr) / _BYTES, 1)

    def share_that_fits(self) -> float:
        with hardware.traced_for(self._device):
            return memory.share_that_fits(self._slice.traced.jaxpr)

    def _blank(self, zeros: Callable[..., Any]) -> list[Any]:
        distinct = [zeros(*kind) for kind in self._kinds]
        return [distinct[i] for i in self._positions]

    def __call__(self, inputs: Any, jit: Jit) -> Any:
        if not self._slice.interprets(jit):
            return self._compiled(inputs, self._blank(_device_zeros))
        result, saved = self._interpreted(inputs, jit)
        if saved is None:
            return self._slice.on_device(result)
        saved, began = jax.device_put(list(map(np.array, saved)), self._places), time.perf_counter()
        self._run(inputs, saved, [0, 0])  # Without a quota, it only compiles.
        return self._compiled(clock.excuse(inputs, time.perf_counter() - began), saved)

    def _interpreted(self, inputs: Any, jit: Jit) -> tuple[Any, list[Any] | None]:
        """The result, or else the checkpoint from which to go on compiled."""
        one, saved, each_pass = self._slice, self._blank(_host_zeros), 0.0
        with contextlib.suppress(OverBudget), workspace():
            while one.interprets(jit, foreseen=_FEWEST_PASSES * each_pass):
                before, quota = one.spent, self._interpreted_quota
                given = inputs, saved, np.array(quota, np.int32)
                result, saved, report = one.interpreted(jit, *given, overrun=_OVERRUN)
                (paused, *left), cost = report.tolist(), one.spent - before
                self._interpreted_quota = _next_quota(
                    quota, left, cost / one.price / _SHARE, paused
                )
                if not paused:
                    return result, None
                each_pass = cost / max(quota[0] - left[0], 1)
        return None, saved

    def _run(self, inputs: Any, saved: list[Array], quota: list[int]) -> Any:
        with _unchecked():
            result, saved, report = self._slice.compiled(inputs, saved, np.array(quota, np.int32))
        return result, saved, np.asarray(report.block_until_ready()).tolist()

    def _compiled(self, inputs: Any, saved: list[Array]) -> Any:
        while True:
            began, quota = time.perf_counter(), self.quota
            result, saved, (paused, *left) = self._run(inputs, saved, quota)
            share = (time.perf_counter() - began) / (_SECONDS * self._length)
            self.quota = _next_quota(quota, left, share, paused)
            if not paused:
                return result


@dataclasses.dataclass(frozen=True)
class Sliced:
    """A solve, or a batch of them, run until it ends. Those with one `key` share their programs.

    If a pass takes a `steady` time, the quota is kept between calls, so a short solve is one slice.
    """

    key: Hashable
    solve: Callable[[Batch], Resumable]
    batching: Callable[[], Batching]
    steady: bool
    jit: Jit

    def __call__(self, inputs: Any, under: Transforms) -> Any:
        if (mesh := devices.mesh_of(inputs)) is None:
            return self._run(inputs, under, None)
        batch = [axis.devices for axis in under.axes]
        return devices.on_automatic_axes(
            lambda inputs, auto: self._run(inputs, under, auto), inputs, mesh, batch
        )

    def _run(self, inputs: Any, under: Transforms, mesh: Mesh | None) -> Any:
        under = under if under.axes else Transforms()  # A lone solve is the same for any use.
        key = self.key, under, bool(under.axes) and self.jit is True, signature(inputs)
        program = kept.get(key, lambda: self._program(inputs, under, mesh))
        if not self.steady:
            program.quota = [1, 1]
        return program(inputs, self.jit)

    def _program(self, inputs: Any, under: Transforms, mesh: Mesh | None) -> _Program:
        place, device = devices.placed_like(inputs, mesh), devices.hardware_of(inputs)
        if not under.axes:
            return _Program(self.solve(Batch()), inputs, place, device)
        outer, *rest = under.axes
        spread = outer.split_over(inputs)
        axes = outer._replace(size=outer.size // (1 if spread is None else spread.size)), *rest
        with hardware.traced_for(device):
            chunks, batch = self.batching().schedule(axes, eager=self.jit is not True)
        solve, device = self.solve(batch), device.shared_by(chunks.size or 1)

        def program(chunks: Chunks) -> _Program:
            whole = in_chunks(solve, chunks)
            if mesh is None or spread is None:
                return _Program(whole, inputs, place, device)
            return _Program(
                on_devices(whole, outer, mesh), inputs, devices.placed_apart(mesh), device
            )

        first = program(chunks)
        fitting = chunks.smaller(first.share_that_fits()) if batch.lockstep else chunks
        return first if fitting == chunks else program(fitting)
