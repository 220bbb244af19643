"""The interpreter: loops and branches over blocks, and JAX for all that has no rule."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxns._compat import binder, nested, opened, scan_operands
from jaxns.interpreter.block import Block
from jaxns.interpreter.graph import Kernels, Step, on_host, type_of
from jaxns.interpreter.kernel import BYTE, CALL, PRIVATE, Kernel
from jaxns.interpreter.meter import Meter, compile_seconds, compiled_size
from jaxns.interpreter.workspace import workspace

# A call of a compiled function, with the conversion of its operands and results.
_CALL_OF_JAX = 50 * CALL
# A scan of this many steps or more is compiled on its own, once that would have paid.
_LONG = 16


class Interpreter:
    """Runs one closed jaxpr, on NumPy's arrays or JAX's. It returns NumPy's, which may be views."""

    def __init__(self, traced: Any) -> None:
        self.meter, self.kernels = Meter(), Kernels()
        self.compiled_size = 0.0  # Of the parts that were left to JAX.
        self._types = [type_of(var.aval) for var in opened(traced).invars]
        self._block = Block(self, traced)

    def __call__(
        self, operands: Sequence[Any], limit: float = math.inf, room: float = math.inf
    ) -> Sequence[Any]:
        """Raises `OverBudget` once the meter passes `limit`, or if a block needs over `room`."""
        self.meter.limit, self.meter.room = limit, room
        with np.errstate(all="ignore"), workspace():
            return self._block.run(*map(on_host, operands, self._types))

    def kernel(self, step: Step, used: Sequence[bool]) -> Kernel:
        way = {"while": self._while, "cond": self._cond, "scan": self._scan}.get(step.name)
        if way is None:
            return Kernel(self._by_jax(step), _CALL_OF_JAX)
        constants = [value.constant for value in step.operands]
        return Kernel(way(step, constants, used), CALL, allocates=False)

    def _while(self, step: Step, constants: list[Any], _: Any) -> Callable[..., Any]:
        params = step.eqn.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test = Block(self, params["cond_jaxpr"], constants[:first])
        body = Block(self, params["body_jaxpr"], constants[first:second])

        def loop(*operands: Any) -> Sequence[Any]:
            tested, fixed, carry = operands[:first], operands[first:second], operands[second:]
            while test.run(*tested, *carry)[0]:
                carry = body.run(*fixed, *carry)
            return carry

        def batched_loop(*operands: Any) -> Sequence[Any]:
            """Under `vmap` there is a test for each problem, and one that fails keeps its state."""
            tested, fixed, carry = operands[:first], operands[first:second], operands[second:]
            while (going := test.run(*tested, *carry)[0]).any():
                pairs = zip(body.run(*fixed, *carry), carry, strict=True)
                carry = tuple(np.where(going.T, new.T, old.T).T for new, old in pairs)
                self.meter.spent += sum(2 * CALL + 3 * BYTE * a.nbytes for a in carry)
            return carry

        if not opened(params["cond_jaxpr"]).outvars[0].aval.shape:
            return loop
        return batched_loop if all(a.type.is_native for a in step.results) else self._by_jax(step)

    def _cond(self, step: Step, constants: list[Any], used: Sequence[bool]) -> Callable[..., Any]:
        blocks = [Block(self, b, constants[1:], used) for b in step.eqn.params["branches"]]
        return lambda index, *operands: blocks[index].run(*operands)

    def _scan(self, step: Step, constants: list[Any], used: Sequence[bool]) -> Callable[..., Any]:
        params, types = step.eqn.params, [value.type for value in step.results]
        fixed, carried = scan_operands(params)
        if not all(
            a.type.is_native for a in (*step.operands[fixed + carried :], *step.results[carried:])
        ):
            return self._by_jax(step)
        body = Block(self, params["jaxpr"], constants[:fixed], [*[True] * carried, *used[carried:]])
        turns = range(params["length"])[:: -1 if params["reverse"] else 1]
        stacked = [i for i in range(carried, len(types)) if used[i]]

        def scan(*operands: Any) -> Sequence[Any]:
            consts, carry = operands[:fixed], operands[fixed : fixed + carried]
            sliced, stacks = operands[fixed + carried :], {i: np.empty(*types[i]) for i in stacked}
            for turn in turns:
                found = body.run(*consts, *carry, *[a[turn] for a in sliced])
                carry = found[:carried]
                for i in stacked:
                    stacks[i][turn] = found[i]
            self.meter.spent += CALL * len(turns) * (1 + len(sliced) + len(stacked)) / 2
            return [*carry, *map(stacks.get, range(carried, len(types)))]

        if len(turns) < _LONG or any(e.primitive.name in PRIVATE for e in nested(step.eqn)):
            return scan
        return self._until_it_pays(scan, step)

    def _until_it_pays(self, scan: Callable[..., Any], step: Step) -> Callable[..., Any]:
        meter, spent = self.meter, 0.0
        price = compile_seconds(compiled_size(step.eqn.params["jaxpr"]))

        def run(*operands: Any) -> Sequence[Any]:
            nonlocal spent
            if spent >= price:
                meter.spent += _CALL_OF_JAX
                return self._by_jax(step)(*operands)
            before, results = meter.spent, scan(*operands)
            spent += meter.spent - before
            return results

        return run

    def _by_jax(self, step: Step) -> Callable[..., Any]:
        """Equal equations share one compiled function."""
        eqn, types = step.eqn, [value.type for value in step.results]

        def make() -> Callable[..., Any]:
            size = 1 + sum(map(compiled_size, jax.extend.core.jaxprs_in_params(eqn.params)))
            self.compiled_size += size
            self.meter.spent += compile_seconds(size)
            compiled = jax.jit(binder(eqn))

            def call(*operands: Any) -> list[Any]:
                with jax.debug_nans(False), jax.debug_infs(False):
                    found = compiled(*operands)
                return list(
                    map(on_host, found if eqn.primitive.multiple_results else [found], types)
                )

            return call

        key = jax, eqn.primitive, tuple(eqn.params.items()), tuple(a.type for a in step.operands)
        return self.kernels.once(key, make)


def evaluate(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as NumPy's arrays, for one that is run once, even while tracing."""
    with jax.core.eval_context():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = Interpreter(traced)(jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
