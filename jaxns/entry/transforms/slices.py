"""Runs the compiled loop a slice at a time, since nothing can interrupt a running XLA program.

Where the slices end changes nothing in the result.
"""

from __future__ import annotations

import functools
import math
import operator
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._compat import is_outermost, quick_jit
from jaxns.methods.driver import Checkpoint, Quota

# A slice should take this long. Ctrl-C waits for it, but a shorter one would slow a large model:
# each takes fresh memory, and computes again what does not depend on x.
_SECONDS = 1.5
# A quota is at most this multiple of the work whose speed was measured.
_GROWTH = 16
# It must fit in 32 bits.
_MOST = 2**30
# Zeros of up to this many entries are kept between calls, as making one takes longer than a pass.
_KEPT = 4096

Resume = Callable[[Any, Checkpoint, Quota], tuple[Any, Checkpoint, Quota]]


def _arrays(inputs: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array)]


def can_slice(inputs: Any) -> bool:
    """Not under a transform, nor on several devices, whose hosts might pause at different steps."""
    return (
        is_outermost()
        and jax.sharding.get_abstract_mesh().empty
        and not any(
            isinstance(a, jax.core.Tracer) or a.sharding.num_devices > 1 for a in _arrays(inputs)
        )
    )


def _zeros(shape: tuple[int, ...], dtype: Any, placement: Any) -> Array:
    return jax.device_put(np.zeros(shape, dtype), placement)


_kept_zeros = functools.lru_cache(maxsize=256)(_zeros)


class _Program:
    """One slice, for inputs of one structure. The checkpoint is a flat list, which is quicker."""

    def __init__(self, shapes: Checkpoint, resume: Resume) -> None:
        def run(inputs: Any, leaves: list[Array], quota: Array) -> Any:
            saved = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
            result, saved, left = resume(inputs, saved, Quota(*quota))
            # A weak type would make the next slice compile again.
            leaves = [lax.convert_element_type(a, a.dtype) for a in jax.tree.leaves(saved)]
            return result, leaves, jnp.array([saved.paused, *left], jnp.int32)

        kinds = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)]
        self.run, self._kinds = quick_jit(run), list(dict.fromkeys(kinds))
        self._positions = [self._kinds.index(kind) for kind in kinds]

    def blank(self, inputs: Any) -> list[Array]:
        """Zeros that lie where a slice's own output will, or the second would compile again."""
        placement = next((a.sharding for a in _arrays(inputs) if a.committed), None)
        zeros = [
            (_kept_zeros if math.prod(shape) <= _KEPT else _zeros)(shape, dtype, placement)
            for shape, dtype in self._kinds
        ]
        return [zeros[i] for i in self._positions]


class Sliced:
    """`resume(inputs, checkpoint, quota)` until it ends. `first(inputs)` gives the shapes.

    If a pass takes a `steady` time, the quota is kept between calls, so a short solve is one slice.
    """

    def __init__(self, first: Callable[[Any], Checkpoint], resume: Resume, steady: bool) -> None:
        self._first, self._resume, self._steady = first, resume, steady
        self._programs: dict[Any, _Program] = {}
        self._quota = [1, 1]

    def __call__(self, inputs: Any) -> Any:
        key = jax.tree.structure(inputs), jax.dtypes.canonicalize_dtype(int)
        if key not in self._programs:
            self._programs[key] = _Program(jax.eval_shape(self._first, inputs), self._resume)
        program = self._programs[key]
        saved = program.blank(inputs)
        if not self._steady:
            self._quota = [1, 1]
        while True:
            began, quota = time.perf_counter(), self._quota
            with jax.debug_nans(False), jax.debug_infs(False):  # A sound checkpoint holds both.
                result, saved, report = program.run(inputs, saved, np.array(quota, np.int32))
            paused, *left = np.asarray(report).tolist()
            self._adapt(list(map(operator.sub, quota, left)), time.perf_counter() - began, paused)
            if not paused:
                return result

    def _adapt(self, spent: list[int], seconds: float, paused: bool) -> None:
        """Both limits follow the last slice, as either passes or their products may cost most."""
        wanted = [math.ceil(max(work, 1) * min(_SECONDS / seconds, _GROWTH)) for work in spent]
        if not paused and seconds < _SECONDS:  # The end of a solve says little of its speed.
            wanted = list(map(max, wanted, self._quota))
        self._quota = [min(limit, _MOST) for limit in wanted]
