"""Compiles solves for an H100 on a machine without one, and counts what they would launch.

It needs XLA's CUDA compiler, which is several gigabytes, so give it an environment of its own:

    python -m venv gpu && gpu/bin/pip install . "jax[cuda13]"
    gpu/bin/python -m benchmarks.gpu

Nothing is run, so it gives no times. The GPU waits for the host at each branch, and at each test of
a loop whose length is not known. The waits of a pass are counted at the least, when it enters no
loop or branch, and at the most, when it enters each once. The memory leaves out the data.
"""

from __future__ import annotations

import argparse
import collections
import os
import re
from collections.abc import Callable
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
        "large_fits": (jax.vmap(fit, (0, None)), [(2048, 4000), (4000, 2000)]),
        "tall": (fit, [(400_000,), (400_000, 300)]),
        "chain": (denoise, [(100_000,)]),
        "image": (denoise, [(128, 128)]),
    }


def _compiled(function: Callable[..., Any], shapes: list[tuple[int, ...]]) -> Any:
    import jax
    from jax.experimental import topologies

    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=_H100)
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])
    arguments = (jax.ShapeDtypeStruct(shape, float, sharding=device) for shape in shapes)
    return jax.jit(function).lower(*arguments).compile()


class _Step(NamedTuple):
    """One instruction that the GPU is given."""

    operation: str
    calls: list[list[_Step]]  # A loop's body, or the sides of a branch.
    trips: int | None  # Of a loop, if that is known.

    def nested(self) -> list[_Step]:
        return [self, *(inner for steps in self.calls for s in steps for inner in s.nested())]


def _steps(text: str) -> list[_Step]:
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{$(.*?)^\}", text, re.M | re.S))

    def read(name: str) -> list[_Step]:
        steps = []
        for line in bodies[name].splitlines():
            if found := re.search(r"[\]})] ([a-z][\w-]*)\(", line):
                called = re.findall(r"(?:body|_computations?)=(\{.*?\}|\S+)", line)
                names = re.findall(r"%([\w.-]+)", " ".join(called))
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                steps.append(_Step(found[1], list(map(read, names)), trips and int(trips[1])))
        return steps

    return read(re.findall(r"^ENTRY %(\S+)", text, re.M)[0])


def _waits(steps: list[_Step], enters: bool) -> int:
    total = 0
    for step in steps:
        inner = max((_waits(call, enters) for call in step.calls), default=0)
        if step.operation == "conditional":
            total += 1 + enters * inner
        elif step.operation == "while":
            total += 1 + enters * (1 + inner) if step.trips is None else step.trips * inner
    return total


def _one_pass(steps: list[_Step]) -> list[_Step]:
    """The body of the innermost loop that holds a third of the program or more.

    With constraints, the polish has a smaller one.
    """
    everything = [inner for step in steps for inner in step.nested()]
    loops = (s for s in everything if s.operation == "while" and s.trips is None)
    large = (loop for loop in loops if 3 * len(loop.nested()) >= len(everything))
    return min(large, key=lambda loop: len(loop.nested())).calls[0]


def counts(text: str) -> list[int]:
    """Kernels, copies, loops, branches, and the least and most waits of a pass, in compiled HLO."""
    steps = _steps(text)
    found = collections.Counter(inner.operation for step in steps for inner in step.nested())
    waits = (1 + _waits(_one_pass(steps), enters) for enters in (False, True))
    kernels = found["fusion"] + found["custom-call"]
    return [kernels, found["copy"], found["while"], found["conditional"], *waits]


def main() -> None:
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"  # Tuning would need the GPU.
    from benchmarks._measure import row, table  # JAX must be imported after those are set.

    programs = _programs()
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("programs", nargs="*", default=list(programs), help=", ".join(programs))
    names = parser.parse_args().programs
    columns = "kernels", "copies", "loops", "branches", "least waits in a pass", "most", "MB"
    table("Compiled for an H100", "program", *columns)
    for name in names:
        compiled = _compiled(*programs[name])
        row(name, *counts(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes >> 20)


if __name__ == "__main__":
    main()
