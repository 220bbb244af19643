"""Linear algebra as one primitive: JAX code where it is compiled, and a library on the host.

The code is traced only if it is compiled. A routine has no derivative.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxns import _hardware as hardware
from jaxns import interpreter
from jaxns._compat import standard_semantics
from jaxns._internals import add_rules
from jaxns.interpreter import Kernel, Type

# For each `vmap` around a routine, from the outermost: the operands that begin with its axis.
Axes = tuple[tuple[bool, ...], ...]


class Routine(Protocol):
    """It must have a hash. Factors are laid out as suits the form that made them."""

    @property
    def equations(self) -> int:
        """About how many `compiled` has."""

    @property
    def results(self) -> Callable[..., Sequence[Type]]:
        """Their types, from those of the operands."""

    @property
    def compiled(self) -> Callable[..., Sequence[Array]]:
        """The results from the operands, in JAX, and in a form that suits an accelerator."""

    @property
    def on_cpu(self) -> Callable[..., Sequence[Array]]:
        """The same for a CPU."""

    @property
    def on_host(self) -> Callable[..., Kernel]:
        """The same in NumPy, for operands of these types."""


_routine = core.Primitive("routine")
_routine.multiple_results = True


def call(routine: Routine, *operands: Array) -> list[Array]:
    bind = _routine.bind if _HAS_RULES else _by_platform
    return bind(*map(lax.stop_gradient, operands), routine=routine, axes=())


def _unbatched(operands: Sequence[Any], axes: Axes) -> tuple[list[int], list[Type]]:
    """The sizes of the batch, and the types of one problem's operands."""
    sizes, shapes = [], [a.shape for a in operands]
    for mapped in axes:
        sizes.append(shapes[mapped.index(True)][0])
        shapes = [shape[on:] for shape, on in zip(shapes, mapped, strict=True)]
    return sizes, [Type(shape, a.dtype) for shape, a in zip(shapes, operands, strict=True)]


@_routine.def_abstract_eval
def _(*operands: Any, routine: Routine, axes: Axes) -> list[Any]:
    sizes, types = _unbatched(operands, axes)
    like = operands[-1].update(sharding=operands[-1].sharding.update(spec=jax.P()))
    return [like.update(shape=(*sizes, *t.shape), dtype=t.dtype) for t in routine.results(*types)]


def _compiled(*operands: Array, routine: Routine, axes: Axes) -> list[Array]:
    function = routine.on_cpu if hardware.current().is_cpu else routine.compiled
    for mapped in reversed(axes):
        function = jax.vmap(function, tuple(0 if on else None for on in mapped))
    with standard_semantics():
        return list(function(*operands))


def _by_platform(*operands: Array, routine: Routine, axes: Axes) -> list[Array]:
    forms = hardware.each_platform(functools.partial(_compiled, routine=routine, axes=axes))
    return lax.platform_dependent(*operands, **forms)


def _batched(_: Any, operands: Sequence[Array], dims: Any, *, routine: Routine, axes: Axes) -> Any:
    operands = [jnp.moveaxis(a, d, 0) if d else a for a, d in zip(operands, dims, strict=True)]
    mapped = tuple(dim is not None for dim in dims)
    results = _routine.bind(
        *operands, routine=routine, axes=(mapped, *axes) if any(mapped) else axes
    )
    return results, [0 if any(mapped) else None] * len(results)


@interpreter.rule("routine", private=True)
def _on_host(types: interpreter.Signature, routine: Routine, axes: Axes) -> Kernel:
    sizes, own = _unbatched(types.operands, axes)
    kernel, has_axis = routine.on_host(*own), np.array(axes, bool).T

    def each(*operands: np.ndarray) -> list[np.ndarray]:
        stacks = [np.empty(*t) for t in types.results]
        for place in np.ndindex(*sizes):
            parts = (
                a[tuple(np.compress(has, place))] for a, has in zip(operands, has_axis, strict=True)
            )
            for stack, result in zip(stacks, kernel.call(*parts), strict=True):
                stack[place] = result
        return stacks

    seconds = np.prod(sizes) * (kernel.seconds + 10 * interpreter.CALL * len(types.operands))
    return Kernel(each, float(seconds)) if axes else kernel


_routine.def_impl(jax.jit(_by_platform, static_argnames=("routine", "axes")))
_HAS_RULES = add_rules(_routine, hardware.each_platform(_compiled), batch=_batched)
interpreter.COMPILED_SIZE["routine"] = lambda routine, axes: routine.equations
