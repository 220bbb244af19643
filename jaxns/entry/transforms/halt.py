"""A flag that ends a running slice, so that one may be long and still yield to Ctrl-C.

On a CPU, XLA takes fresh memory for every slice, which costs a large model as much as a few passes.
But there a JAX array can share its memory with NumPy. The loop reads it after each pass, at a place
that depends on the count, so the compiler cannot read it once and for all.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxns.entry.transforms import devices

# XLA copies an array that does not start at a multiple of this many bytes.
_ALIGNMENT = 64


class Halt(NamedTuple):
    on_host: np.ndarray
    flags: Array
    is_shared: bool

    def stop(self) -> None:
        """Ends the slices that were given these flags. Later ones get others."""
        current.cache_clear()
        self.on_host[:] = True


@functools.cache
def current(placement: Any, default_device: Any) -> Halt:
    memory = np.zeros(2 * _ALIGNMENT, bool)
    on_host = memory[-memory.ctypes.data % _ALIGNMENT :][:2]
    flags = jax.device_put(on_host, placement, may_alias=True)
    is_alone = devices.is_cpu(placement) and len(flags.devices()) == 1
    return Halt(on_host, flags, is_alone and flags.unsafe_buffer_pointer() == on_host.ctypes.data)
