"""The host's clock, read from inside the compiled loop."""

from __future__ import annotations

import time
from typing import Any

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
