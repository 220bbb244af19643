"""Runs the compiled loop a slice at a time, since nothing can interrupt a running XLA program.

Where the slices end changes nothing in the result.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns._compat import is_outermost, quick_jit
from jaxns.methods.driver import Checkpoint, Quota

# A slice should take this long: Ctrl-C waits for it, and handing over its state should not show.
_SECONDS = 0.5
# A quota is at most this multiple of the work whose speed was measured.
_GROWTH = 16
# It must fit in 32 bits.
_MOST = 2**30
# Zeros of up to this many entries are kept between calls, as making one takes longer than a pass.
_KEPT = 4096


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


class _Blank:
    """Makes a checkpoint of zeros, in which leaves of one shape share their memory."""

    def __init__(self, shapes: Checkpoint) -> None:
        leaves, self._tree = jax.tree.leaves(shapes), jax.tree.structure(shapes)
        kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
        self._kinds = list(dict.fromkeys(kinds))
        self._positions = [self._kinds.index(kind) for kind in kinds]

    def __call__(self, placement: Any) -> Checkpoint:
        zeros = [
            (_kept_zeros if math.prod(shape) <= _KEPT else _zeros)(shape, dtype, placement)
            for shape, dtype in self._kinds
        ]
        return jax.tree.unflatten(self._tree, [zeros[i] for i in self._positions])


class Sliced:
    """`resume(inputs, checkpoint, quota)` until it ends. `first(inputs)` gives the shapes."""

    def __init__(
        self,
        first: Callable[[Any], Checkpoint],
        resume: Callable[[Any, Checkpoint, Quota], tuple[Any, Checkpoint, Quota]],
    ) -> None:
        def one_slice(inputs: Any, saved: Checkpoint, quota: Array) -> Any:
            result, saved, left = resume(inputs, saved, Quota(*quota))
            # A weak type would make the next slice compile again.
            saved = jax.tree.map(lambda a: jax.lax.convert_element_type(a, a.dtype), saved)
            return result, saved, jnp.array([saved.paused, *left], jnp.int32)

        self._first, self._slice = first, quick_jit(one_slice)
        self._blanks: dict[Any, _Blank] = {}
        # It is kept between calls, so that a short solve is one slice.
        self._quota = np.ones(2, np.int32)

    def __call__(self, inputs: Any) -> Any:
        saved = self._blank(inputs)
        while True:
            began, quota = time.perf_counter(), self._quota
            with jax.debug_nans(False), jax.debug_infs(False):  # A sound checkpoint holds both.
                result, saved, report = self._slice(inputs, saved, quota)
            paused, *left = np.asarray(report).tolist()
            self._adapt(quota - left, time.perf_counter() - began, paused)
            if not paused:
                return result

    def _blank(self, inputs: Any) -> Checkpoint:
        """It lies where a slice's own output will, or the second slice would compile again."""
        key = jax.tree.structure(inputs), jnp.result_type(int)
        if key not in self._blanks:
            self._blanks[key] = _Blank(jax.eval_shape(self._first, inputs))
        return self._blanks[key](next((a.sharding for a in _arrays(inputs) if a.committed), None))

    def _adapt(self, spent: np.ndarray, seconds: float, paused: bool) -> None:
        """Both limits follow the last slice, as either passes or their products may cost most."""
        wanted = np.ceil(np.maximum(spent, 1) * min(_SECONDS / seconds, _GROWTH))
        if not paused and seconds < _SECONDS:  # The end of a solve says little of its speed.
            wanted = np.maximum(wanted, self._quota)
        self._quota = np.minimum(wanted, _MOST).astype(np.int32)
