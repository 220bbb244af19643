"""Chooses between interpreting a program and compiling it.

Under "auto" it is interpreted until that has cost as much as compiling would, which is at worst
about twice the better choice. The cost is counted and not timed, so the switch comes at the same
point in every run.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Literal

import jax
import numpy as np

from jaxns import _hardware as hardware
from jaxns import interpreter
from jaxns._cpu import to_compile
from jaxns.entry.transforms import devices, kept

Jit = bool | Literal["auto"]

# NumPy fuses nothing. It may hold this many bytes of intermediate values, and this many for each
# byte of the arguments, before the program is compiled for the sake of memory.
_ROOM, _ROOM_FOR_EACH = 2**27, 2
# A traced equation holds this share of a compiled one's memory. No program counts as under so many.
_TRACED, _LEAST_SIZE = 0.25, 400
# What it takes to hand one result to JAX.
_RESULT = 15 * interpreter.CALL


def signature(arguments: Any) -> Hashable:
    """What a program depends on, beside its function."""
    leaves, tree = jax.tree.flatten(arguments)
    shardings = tuple(a.sharding for a in devices.arrays(leaves) if a.committed)
    settings = jax.enable_x64.value, jax.default_device.value
    return tree, tuple(map(jax.typeof, leaves)), shardings, settings


class Tiered:
    """A function of arguments like these, which is traced once for both ways of running it."""

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], **options: Any
    ) -> None:
        mesh = devices.mesh_of(arguments)
        self._device = devices.placed_like(arguments, mesh)(())
        with hardware.traced_for(device := devices.hardware_of(arguments)):
            self.traced = jax.jit(function, **options).trace(*arguments)
        self._is_on_host = mesh is None and device.is_cpu
        self._hardware, self._options, self._is_compiled = device, options, False
        self._size = interpreter.compiled_size(self.traced.jaxpr)
        self.price = interpreter.compile_seconds(self._size)
        self._interpreter = interpreter.Interpreter(self.traced.jaxpr)
        given = sum(getattr(a, "nbytes", 0) for a in jax.tree.leaves(arguments[0]))
        self._room = _ROOM + _ROOM_FOR_EACH * given

    @property
    def spent(self) -> float:
        """What interpreting has cost so far, beside the `price` of compiling."""
        return self._interpreter.meter.spent

    @property
    def weight(self) -> float:
        """The memory that it holds, in compiled equations."""
        own = max(self._size, _LEAST_SIZE) * (_TRACED + self._is_compiled)
        return own + self._interpreter.compiled_size

    def interprets(self, jit: Jit, foreseen: float = 0.0) -> bool:
        """`foreseen` is a cost that is sure to come if it does."""
        pays = self._is_compiled or max(self.spent, foreseen) >= self.price
        return self._is_on_host and not (pays if jit == "auto" else jit)

    @functools.cached_property
    def _tree(self) -> Any:
        return jax.tree.structure(self.traced.out_info)

    def interpreted(self, jit: Jit, *arguments: Any, overrun: float = 1.0) -> Any:
        """NumPy's arrays. Under "auto" it may raise `OverBudget`, at `overrun` times the price."""
        limits = (overrun * self.price, self._room) if jit == "auto" else (math.inf, math.inf)
        before = self.weight
        leaves = self._interpreter(jax.tree.leaves(arguments), *limits)
        if self.weight > before:
            kept.trim()
        return jax.tree.unflatten(self._tree, leaves)

    def on_device(self, results: Any) -> Any:
        """Copies, since a result may be a view of the user's own array."""
        leaves, tree = jax.tree.flatten(results)
        self._interpreter.meter.spent += _RESULT * len(leaves)
        return jax.tree.unflatten(tree, jax.device_put(list(map(np.array, leaves)), self._device))

    @functools.cached_property
    def _compiled(self) -> Callable[..., Any]:
        with hardware.traced_for(self._hardware):
            return jax.jit(to_compile(self.traced), **self._options)

    def compiled(self, *arguments: Any) -> Any:
        if not self._is_compiled:
            self._is_compiled = True
            kept.trim()
        return self._compiled(*arguments)

    def __call__(self, jit: Jit, *arguments: Any) -> Any:
        """A call that outlasts its budget starts again, compiled."""
        try:
            if self.interprets(jit):
                return self.on_device(self.interpreted(jit, *arguments))
        except interpreter.OverBudget:
            pass
        return self.compiled(*arguments)
