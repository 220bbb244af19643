"""Sorted values, without their order or a derivative."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns.interpreter import CALL, Kernel, Type
from jaxns.linalg import routine


def _negatives_reversed(bits: Array) -> Array:
    """Makes the bits of floats order as the floats do, and undoes that."""
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


@dataclasses.dataclass(frozen=True)
class _Sort:
    equations = 10

    def results(self, a: Type) -> list[Type]:
        return [a]

    def compiled(self, a: Array) -> list[Array]:
        return [lax.sort(a, is_stable=False)]

    def on_cpu(self, a: Array) -> list[Array]:
        """XLA sorts integers five times as fast, since it need not call back to compare them."""
        bits = lax.bitcast_convert_type(a, f"int{8 * a.dtype.itemsize}")
        keys = lax.sort(_negatives_reversed(bits), is_stable=False)
        return [lax.bitcast_convert_type(_negatives_reversed(keys), a.dtype)]

    def on_host(self, a: Type) -> Kernel:
        return Kernel(lambda a: [np.sort(a)], 3 * CALL)


def sort(a: Array) -> Array:
    """Along the last axis. NaN may go to either end."""
    return routine.call(_Sort(), a)[0]
