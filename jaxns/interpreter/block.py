"""Writes the steps of one jaxpr out as a Python function, the first time that it is run."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jaxns._compat import opened
from jaxns.interpreter.graph import Graph, Kernels, Step, Value, type_of
from jaxns.interpreter.kernel import CALL, Kernel
from jaxns.interpreter.meter import Meter, OverBudget

# A value of up to this many bytes is worked out once if it is constant...
_FOLDED = 2**19
# ...and one of more than this many is freed after its last use.
_FREED = 2**14


class Context(Protocol):
    meter: Meter
    kernels: Kernels

    def kernel(self, step: Step, used: Sequence[bool]) -> Kernel:
        """For a step that has none. Only the results that are `used` need be right."""


class Block:
    """`run(*operands)` gives the outputs, with None for those that are not `used`.

    `constants` are the first operands as far as they are known, with None for the others.
    """

    def __init__(
        self,
        context: Context,
        traced: Any,
        constants: Sequence[Any] = (),
        used: Sequence[bool] | None = None,
    ) -> None:
        self._context, self._traced = context, traced
        self._constants, self._used = constants, used

    @functools.cached_property
    def run(self) -> Callable[..., Any]:
        graph, types = Graph(self._context.kernels), (v.aval for v in opened(self._traced).invars)
        inputs = list(itertools.starmap(Value, _padded(map(type_of, types), self._constants)))
        outputs = graph.inline(self._traced, inputs)
        wanted = zip(outputs, self._used or itertools.repeat(True), strict=False)
        returned = [value if on else None for value, on in wanted]
        steps = self._resolved(graph.needed_for([a for a in returned if a]), returned)
        return _Source(self._context.meter, inputs).function(steps, returned)

    def _resolved(self, steps: list[Step], returned: Sequence[Value | None]) -> list[Step]:
        """Each with its kernel, and without those whose results are constant."""
        read, left = {*returned, *(a for step in steps for a in step.operands)}, []
        for step in steps:
            if step.kernel is None:
                kernel = self._context.kernel(step, [value in read for value in step.results])
                left.append(step._replace(kernel=kernel, unpacks=True))
            elif _is_constant(step):
                found = step.kernel.call(*(a.constant for a in step.operands))
                for value, a in zip(step.results, found if step.unpacks else [found], strict=True):
                    value.constant = a
            else:
                left.append(step)
        return left


def _padded(types: Any, constants: Sequence[Any]) -> Any:
    return zip(types, itertools.chain(constants, itertools.repeat(None)), strict=False)


def _is_constant(step: Step) -> bool:
    assert step.kernel is not None
    if any(a.constant is None for a in step.operands) or not step.kernel.pure:
        return False
    return not step.kernel.allocates or all(a.type.bytes <= _FOLDED for a in step.results)


def _is_large(value: Value) -> bool:
    return bool(value.type.shape) and value.constant is None and value.type.bytes > _FREED


class _Source:
    """Values are local variables. Kernels and constants are globals."""

    def __init__(self, meter: Meter, inputs: list[Value]) -> None:
        self._scope: dict[str, Any] = {"meter": meter, "OverBudget": OverBudget}
        self._names = {value: f"v{i}" for i, value in enumerate(inputs)}
        self._signature = f"def block({', '.join(self._names.values())}):"

    def _global(self, item: Any) -> str:
        self._scope[name := f"g{len(self._scope)}"] = item
        return name

    def _name(self, value: Value | None) -> str:
        if value is not None and value not in self._names:
            is_local = value.constant is None
            self._names[value] = (
                f"v{len(self._names)}" if is_local else self._global(value.constant)
            )
        return "None" if value is None else self._names[value]

    def _listed(self, values: Sequence[Value | None]) -> str:
        return ", ".join(map(self._name, values))

    def function(self, steps: list[Step], returned: list[Value | None]) -> Callable[..., Any]:
        last = {a: i for i, step in enumerate(steps) for a in (*step.results, *step.operands)}
        dying: dict[int, list[Value]] = {}
        for value in filter(_is_large, last.keys() - set(returned)):
            dying.setdefault(last[value], []).append(value)

        lines, seconds, held, total, peak = [], CALL, {}, 0, 0
        for i, step in enumerate(steps):
            assert step.kernel is not None
            results = (
                f"[{self._listed(step.results)}]" if step.unpacks else self._name(*step.results)
            )
            lines.append(
                f"{results} = {self._global(step.kernel.call)}({self._listed(step.operands)})"
            )
            seconds += step.kernel.seconds
            if step.kernel.allocates and (large := list(filter(_is_large, step.results))):
                held.update({value: value.type.bytes for value in large})
                total += sum(value.type.bytes for value in large)
                peak = max(peak, total)
            for value in dying.get(i, ()):
                lines.append(f"del {self._name(value)}")
                total -= held.pop(value, 0)

        head = [
            f"if meter.spent > meter.limit or meter.room < {peak}: raise OverBudget",
            f"meter.spent += {float(seconds)}",
        ]
        body = [self._signature, *head, *lines, f"return [{self._listed(returned)}]"]
        exec(compile("\n ".join(body), "<jaxpr>", "exec"), self._scope)
        return self._scope.pop("block")
