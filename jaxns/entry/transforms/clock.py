"""The host's clock, read from inside the compiled loop."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _milliseconds(after: Any) -> np.ndarray:
    return np.full(after.shape, time.monotonic_ns() // 1_000_000).astype(np.int32)


def read(after: Array) -> Array:
    """Milliseconds, once the scalar `after` is known. They wrap, so only differences count."""
    shape = jax.ShapeDtypeStruct((), jnp.int32)
    return jax.pure_callback(_milliseconds, shape, after, vmap_method="broadcast_all")


class Limit(NamedTuple):
    seconds: Any
    excused: Any = np.int32(0)  # Milliseconds that went on compiling in mid-solve.


def excuse(inputs: Any, seconds: float) -> Any:
    """The inputs, with this much time not counted against any limit among them."""

    def excused(item: Any) -> Any:
        return item._replace(excused=np.int32(1000 * seconds)) if isinstance(item, Limit) else item

    return jax.tree.map(excused, inputs, is_leaf=lambda item: isinstance(item, Limit))
