"""The linear recurrence v ← Mv + b, along a stack of small matrices."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._compat import one_kernel
from jaxns.interpreter import CALL, Kernel, Type
from jaxns.linalg import routine
from jaxns.linalg.indexing import each, pick, put


@dataclasses.dataclass(frozen=True)
class _Recurrence:
    """Its result has the last v, and then each earlier one in the place of its matrix."""

    reverse: bool
    equations = 30

    def results(self, matrices: Type, terms: Type, start: Type) -> list[Type]:
        return [Type((terms.shape[0] + 1, *start.shape), start.dtype)]

    def compiled(self, matrices: Array, terms: Array, start: Array) -> list[Array]:
        def step(v: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.sum(stage[0] * v, axis=1) + stage[1], v

        last, earlier = lax.scan(step, start, (matrices, terms), reverse=self.reverse)
        return [jnp.concatenate([last[None], earlier])]

    def on_cpu(self, matrices: Array, terms: Array, start: Array) -> list[Array]:
        @one_kernel
        def run(columns: Array, terms: Array, v: Array) -> Array:
            def step(i: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
                (v, found), t = old, len(terms) - 1 - i if self.reverse else i
                add = lambda k, new: new + pick(pick(columns, t), k) * pick(v, k)  # noqa: E731
                return each(0, len(v), add, pick(terms, t)), put(found, t + 1, v)

            found = jnp.zeros((len(terms) + 1, len(v)), v.dtype)
            last, found = each(0, len(terms), step, (v, found))
            return put(found, jnp.int32(0), last)

        return [run(matrices.mT, terms, start)]

    def on_host(self, matrices: Type, terms: Type, start: Type) -> Kernel:
        count = terms.shape[0]

        def run(matrices: np.ndarray, terms: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
            found = np.empty((count + 1, len(v)), v.dtype)
            for t in range(count)[:: -1 if self.reverse else 1]:
                found[t + 1], v = v, matrices[t] @ v + terms[t]
            found[0] = v
            return [found]

        return Kernel(run, 5 * CALL * count)


def sweep(matrices: Array, terms: Array, start: Array, reverse: bool) -> tuple[Array, Array]:
    """The last v, and the one that each matrix multiplied."""
    (found,) = routine.call(_Recurrence(reverse), matrices, terms, start)
    return found[0], found[1:]
