"""Flattens a jaxpr into steps: calls are inlined, and what is repeated or unused is dropped.

A broadcast is put off until something other than elementwise arithmetic needs it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxns._compat import called, opened
from jaxns.interpreter.kernel import ELEMENTWISE, Kernel, Signature, Type, identity, kernel_for
from jaxns.interpreter.rules.moves import repeated, reshaped


@dataclasses.dataclass(slots=True, eq=False)
class Value:
    type: Type
    constant: Any = None
    compact: Value | None = None  # What it is a broadcast of.


class Step(NamedTuple):
    """One without a kernel is a loop, a branch, or an equation for JAX."""

    kernel: Kernel | None
    operands: Sequence[Value]
    results: Sequence[Value]
    eqn: Any
    unpacks: bool  # The kernel returns a sequence.

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def has_effects(self) -> bool:
        return self.eqn is not None and bool(self.eqn.effects)


def type_of(aval: Any) -> Type:
    return Type(aval.shape, aval.dtype)


def on_host(value: Any, like: Type) -> Any:
    """Without a copy, if it has that dtype. Keys stay JAX's arrays, as only JAX will read them."""
    return np.asarray(value, like.dtype)[()] if isinstance(like.dtype, np.dtype) else value


class Kernels:
    """Asks the rules once for each distinct equation."""

    def __init__(self) -> None:
        self._found: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        try:
            return self._found[key]
        except KeyError:
            return self._found.setdefault(key, make())
        except TypeError:  # A parameter has no hash.
            return make()

    def of(self, eqn: Any, types: Signature) -> Kernel | None:
        key = eqn.primitive, tuple(eqn.params.items()), types
        return self.once(key, lambda: kernel_for(eqn.primitive.name, types, eqn.params))


class Graph:
    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        self._steps: list[Step] = []
        self._seen: dict[Hashable, Any] = {}

    def needed_for(self, outputs: Sequence[Value]) -> list[Step]:
        needed, steps = set(outputs), []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.results) or step.has_effects:
                needed.update(step.operands)
                steps.append(step)
        return steps[::-1]

    def inline(self, traced: Any, operands: Sequence[Value]) -> list[Value]:
        jaxpr = opened(traced)
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for var, constant in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            values[var] = self._constant(constant, var.aval)

        def read(var: Any) -> Value:
            return self._constant(var.val, var.aval) if type(var) is core.Literal else values[var]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, constant: Any, aval: Any) -> Value:
        like = type_of(aval)
        value = Value(like, on_host(constant, like))
        if not isinstance(value.constant, np.generic):
            return value
        return self._seen.setdefault((like, value.constant.tobytes()), value)

    def _equation(self, eqn: Any, operands: list[Value]) -> Sequence[Value]:
        name = eqn.primitive.name
        if (call := called(eqn, operands)) is not None:
            return self.inline(*call)
        results = tuple(type_of(var.aval) for var in eqn.outvars)
        if name == "broadcast_in_dim" and results[0].is_native:
            return [self._broadcast(operands[0], results[0], eqn.params["broadcast_dimensions"])]
        if name in ELEMENTWISE and any(value.compact for value in operands):
            chooses = name == "select_n" and not operands[0].type.shape  # That copies nothing.
            if not chooses and (found := self._compactly(eqn, operands, results[0])):
                return [found]
        kernel = self._kernels.of(eqn, Signature(tuple(a.type for a in operands), results))
        return self._add(kernel, operands, results, eqn)

    def _add(
        self, kernel: Kernel | None, operands: list[Value], types: Sequence[Type], eqn: Any = None
    ) -> Sequence[Value]:
        if kernel is not None and kernel.call is identity:
            return operands
        unpacks = eqn is not None and eqn.primitive.multiple_results
        step = Step(kernel, operands, list(map(Value, types)), eqn, unpacks)
        if kernel is not None and kernel.pure:
            earlier = self._seen.setdefault((kernel, *operands), step)
            if earlier is not step:
                return earlier.results
        self._steps.append(step)
        return step.results

    def _compactly(self, eqn: Any, operands: list[Value], result: Type) -> Value | None:
        operands = [value.compact or value for value in operands]
        shapes = [value.type.shape for value in operands if value.type.shape]
        shape = tuple(map(_broadcast_size, zip(*shapes, strict=True)))
        types = Signature(tuple(a.type for a in operands), (Type(shape, result.dtype),))
        if (kernel := self._kernels.of(eqn, types)) is None:
            return None
        return self._expanded(self._add(kernel, operands, types.results, eqn)[0], result)

    def _broadcast(self, a: Value, result: Type, axes: Sequence[int]) -> Value:
        a = a.compact or a
        sizes = dict(zip(axes, a.type.shape, strict=False))
        shape = tuple(sizes.get(axis, 1) for axis in range(len(result.shape)))
        if list(axes) != sorted(axes) and a.type.shape:
            order = tuple(np.argsort(axes).tolist())
            kernel = reshaped(shape)._replace(call=lambda a: a.transpose(order).reshape(shape))
            (a,) = self._add(kernel, [a], [Type(shape, result.dtype)])
        elif a.type.shape not in ((), shape):
            kernel = self._kernels.once((reshaped, shape), lambda: reshaped(shape))
            (a,) = self._add(kernel, [a], [Type(shape, result.dtype)])
        return self._expanded(a, result)

    def _expanded(self, a: Value, like: Type) -> Value:
        if a.type == like:
            return a
        kernel = self._kernels.once((repeated, like), lambda: repeated(like))
        (full,) = self._add(kernel, [a], [like])
        full.compact = a
        return full


def _broadcast_size(sizes: tuple[int, ...]) -> int:
    return max(sizes) if min(sizes) else 0
