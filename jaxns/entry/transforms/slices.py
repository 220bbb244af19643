"""Runs the compiled loop a slice at a time, since nothing can interrupt a running XLA program.

Where the slices end changes nothing in the result.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxns._compat import is_eager, quick_jit
from jaxns.entry.transforms import devices
from jaxns.entry.transforms.batching import Batch, Batching
from jaxns.entry.transforms.eager import Transforms
from jaxns.entry.transforms.resumable import Resumable, in_chunks, on_devices
from jaxns.methods.driver import Quota

# A slice should take this long. Ctrl-C waits for it, but a shorter one would slow a large model:
# each takes fresh memory, and computes again what does not depend on x.
_SECONDS = 1.5
# A quota is at most this multiple of the work whose speed was measured.
_GROWTH = 16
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


class _Program:
    """Slices, for inputs of one structure. The checkpoint is a flat list, which is quicker.

    It has one `place` from the start, or the second slice would compile again.
    """

    def __init__(self, solve: Resumable, inputs: Any, place: devices.Placement) -> None:
        shapes, tree = jax.tree.flatten(jax.eval_shape(solve.first, inputs))
        kinds = [(leaf.shape, leaf.dtype, place(leaf.shape)) for leaf in shapes]

        def run(inputs: Any, leaves: list[Array], quota: Array) -> Any:
            saved = jax.tree.unflatten(tree, leaves)
            result, saved, left = solve.resume(inputs, saved, Quota(*quota))
            # A weak type would make the next slice compile again too.
            leaves = [lax.convert_element_type(a, a.dtype) for a in jax.tree.leaves(saved)]
            return result, leaves, jnp.array([saved.paused, *left], jnp.int32)

        placed = None, [placement for *_, placement in kinds], None
        self._run = quick_jit(run, **({"out_shardings": placed} if place(()) else {}))
        self._kinds = list(dict.fromkeys(kinds))
        self._positions = [self._kinds.index(kind) for kind in kinds]
        self.quota = [1, 1]

    def __call__(self, inputs: Any) -> Any:
        zeros = [(_kept_zeros if math.prod(k[0]) <= _KEPT else _zeros)(*k) for k in self._kinds]
        saved = [zeros[i] for i in self._positions]
        while True:
            began, quota = time.perf_counter(), self.quota
            with jax.debug_nans(False), jax.debug_infs(False):  # A sound checkpoint holds both.
                result, saved, report = self._run(inputs, saved, np.array(quota, np.int32))
            paused, *left = np.asarray(report).tolist()
            self._adapt(list(map(operator.sub, quota, left)), time.perf_counter() - began, paused)
            if not paused:
                return result

    def _adapt(self, spent: list[int], seconds: float, paused: bool) -> None:
        """Both limits follow the last slice, as either passes or their products may cost most."""
        wanted = [math.ceil(max(work, 1) * min(_SECONDS / seconds, _GROWTH)) for work in spent]
        if not paused and seconds < _SECONDS:  # The end of a solve says little of its speed.
            wanted = list(map(max, wanted, self.quota))
        self.quota = [min(limit, _MOST) for limit in wanted]


class Sliced:
    """A solve, or a batch of them, run until it ends.

    If a pass takes a `steady` time, the quota is kept between calls, so a short solve is one slice.
    """

    def __init__(
        self, solve: Callable[[Batch], Resumable], batching: Batching, steady: bool
    ) -> None:
        self._solve, self._batching, self._steady = solve, batching, steady
        self._programs: dict[Any, _Program] = {}

    def __call__(self, inputs: Any, under: Transforms) -> Any:
        if (mesh := devices.mesh_of(inputs)) is None:
            return self._run(inputs, under, None)
        batch = [axis.devices for axis in under.axes]
        return devices.on_automatic_axes(
            lambda inputs, auto: self._run(inputs, under, auto), inputs, mesh, batch
        )

    def _run(self, inputs: Any, under: Transforms, mesh: Mesh | None) -> Any:
        shardings = tuple(a.sharding for a in devices.arrays(inputs) if a.committed)
        key = jax.tree.structure(inputs), jax.dtypes.canonicalize_dtype(int), under, shardings
        if key not in self._programs:
            self._programs[key] = self._program(inputs, under, mesh)
        if not self._steady:
            self._programs[key].quota = [1, 1]
        return self._programs[key](inputs)

    def _program(self, inputs: Any, under: Transforms, mesh: Mesh | None) -> _Program:
        place = devices.placed_like(inputs, mesh)
        if not under.axes:
            return _Program(self._solve(Batch()), inputs, place)
        outer, *rest = under.axes
        mapped = list(itertools.compress(jax.tree.leaves(inputs), outer.mapped))
        spread = devices.spread_mesh(mapped)
        parts = 1 if spread is None or outer.size % spread.size else spread.size

        size = math.prod(axis.size for axis in under.axes)
        many = self._batching.is_many(size) and not under.differentiated
        chunk = self._batching.chunk(size // parts, many, devices.is_cpu(place(())))
        axes = outer._replace(size=outer.size // parts), *rest
        batch = in_chunks(self._solve(Batch(chunk is not None, many)), axes, chunk)
        if mesh is None or parts == 1:
            return _Program(batch, inputs, place)
        return _Program(on_devices(batch, outer, mesh), inputs, devices.placed_apart(mesh))
