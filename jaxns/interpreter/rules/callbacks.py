"""Calls back into Python, which need no detour when Python is what runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxns.interpreter.kernel import SCALAR, Kernel, Signature, Type, rule


def _calling(types: Signature, callback: Callable[..., Any]) -> Kernel:
    """As under XLA, it is given JAX's arrays, and its failure is an error of JAX's runtime."""

    def call(*operands: Any) -> list[np.ndarray]:
        try:
            answers = callback(*jax.device_put([np.array(a) for a in operands]))
            results = [np.array(answer) for answer in answers]
            results = [a.astype(jax.dtypes.canonicalize_dtype(a.dtype)) for a in results]
            if (found := tuple(Type(a.shape, a.dtype) for a in results)) != types.results:
                raise TypeError(f"It returned {found}, and not {types.results}.")
        except Exception as error:
            raise jax.errors.JaxRuntimeError(f"A callback failed: {error!r}") from error
        return results

    return Kernel(call, SCALAR, pure=False)


@rule("pure_callback")
def _pure_callback(
    types: Signature, callback: Callable[..., Any], result_avals: Any, vmap_method: Any = None
) -> Kernel:
    return _calling(types, callback)


@rule("debug_callback")
def _debug_callback(
    types: Signature, callback: Callable[..., Any], effect: Any, partitioned: bool
) -> Kernel:
    return _calling(types, callback)
