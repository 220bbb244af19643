"""The wait for a batched layer's first call under `jax.jit`, beside qpax's."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import qpax

from benchmarks._measure import chosen, row, table
from benchmarks.batch_models import BATCHES, Family

_LAYERS = "dense_qp/10x20/256", "simplex/50/256", "lasso/40x20/256"


def _first_call(batch: Family, x: Callable[..., Any], gradient: bool) -> tuple[float, int]:
    """The seconds of tracing, compiling and one call, and the number of XLA's fusions."""
    xs = jax.vmap(x, (0, *[None if batch.shared else 0] * len(batch.matrices)))
    function = jax.jit(jax.grad(lambda *data: jnp.sum(xs(*data) ** 2)) if gradient else xs)
    data = jax.device_put((batch.vectors, *batch.matrices))
    jax.clear_caches()
    start = time.perf_counter()
    compiled = function.lower(*data).compile()
    jax.block_until_ready(compiled(*data))
    return time.perf_counter() - start, str(compiled.as_text()).count(" fusion(")


def _compare(name: str) -> None:
    batch = BATCHES[name]()

    def theirs(*data: Any) -> Any:
        return qpax.solve_qp_primal(*map(jnp.asarray, batch.as_qp(*data)))[: batch.size]

    for gradient in (False, True):
        seconds, fusions = _first_call(batch, lambda *data: batch.solve(*data).x, gradient)
        peer, its_fusions = _first_call(batch, theirs, gradient)
        row(name, "yes" if gradient else "no", seconds, fusions, peer, its_fusions, seconds / peer)


def main() -> None:
    names = chosen("layers", __doc__, {name: BATCHES[name] for name in _LAYERS})
    columns = "gradient", "s", "fusions", "qpax s", "its fusions", "times as long"
    table("The first call", "batch", *columns)
    for name in names:
        _compare(name)


if __name__ == "__main__":
    main()
