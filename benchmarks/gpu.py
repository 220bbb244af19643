"""Compiles solves for an H100 on a machine without one, and counts what they would launch.

It needs XLA's CUDA compiler, which is several gigabytes, so give it an environment of its own:

    python -m venv gpu && gpu/bin/pip install . "jax[cuda13]"
    gpu/bin/python -m benchmarks.gpu

Nothing is run, so it gives no times. The GPU waits for the host at each test of a loop whose length
is not known, and at each branch. A pass counts each of those once, though a loop tests at least
twice if it runs.
"""

from __future__ import annotations

import argparse
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

# From the H100's published figures.
_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84942979072 shared_memory_per_block_optin: 232448
  cuda_compute_capability { major: 9 } registers_per_core_limit: 65536
  registers_per_block_limit: 65536 driver_version: "13.0.0" runtime_version: "13.0.0"
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def _programs() -> dict[str, tuple[Callable[..., Any], list[tuple[int, ...]]]]:
    """Each function, with the shapes of its arguments."""
    import jax
    import jax.numpy as jnp

    import jaxns

    def fit(b: Any, a: Any) -> Any:
        return jaxns.solve(lambda x: jnp.abs(a @ x - b).sum(), jnp.zeros(a.shape[1])).x

    def qp(q: Any, p: Any, g: Any, h: Any) -> Any:
        rows = jaxns.Constraint(lambda x: g @ x, upper=h)
        return jaxns.solve(lambda x: x @ p @ x / 2 + q @ x, 0 * q, constraints=rows).x

    def denoise(y: Any) -> Any:
        def f(x: Any) -> Any:
            steps = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in range(x.ndim))
            return jnp.sum((x - y) ** 2) + steps

        return jaxns.solve(f, y).x

    fits = [(4096, 120), (4096, 120, 8)]
    return {
        "fit": (fit, [(120,), (120, 8)]),
        "fits": (jax.vmap(fit), fits),
        "gradient": (jax.grad(lambda b, a: jax.vmap(fit)(b, a).sum()), fits),
        "qps": (jax.vmap(qp, (0, None, None, None)), [(4096, 10), (10, 10), (20, 10), (20,)]),
        "chain": (denoise, [(100_000,)]),
        "image": (denoise, [(128, 128)]),
    }


def _compiled(function: Callable[..., Any], shapes: list[tuple[int, ...]]) -> str:
    import jax
    from jax.experimental import topologies

    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=_H100)
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])
    arguments = (jax.ShapeDtypeStruct(shape, float, sharding=device) for shape in shapes)
    return jax.jit(function).lower(*arguments).compile().as_text()
