"""Makes a batch in lock step skip the work that none of its problems needs.

`vmap` runs both sides of every `cond`, and runs a loop for as long as any problem would go on, even
one that has finished or is on the other side. Here each problem carries a flag that says whether it
is really there, as the threads of a GPU do, and only flagged ones are waited for.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxns import _hardware as hardware
from jaxns._arrays import branch, select
from jaxns._compat import binder, equations, nested, opened, scan_operands

# A side of a branch is small if none of its values has more entries than this, for one problem.
_SMALL = 2**13


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    """Under `vmap`, whether it holds for any problem. That is the same for all of them."""
    return flag


@_anywhere.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(jnp.any(flags)), False


def _batched(active: Array, carry: list[Array]) -> list[Array]:
    """If all its state is batched from the start, `vmap` need not trace a loop again and again."""
    return [lax.select_n(active, a, a) for a in carry]


def _while(active: Array, params: Any, operands: list[Array]) -> list[Array]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(active: Array, carry: list[Array]) -> tuple[Array, list[Array]]:
        return active & _run(active, params["cond_jaxpr"], [*operands[:first], *carry])[0], carry

    def body(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        active, carry = state
        return going(active, _run(active, params["body_jaxpr"], [*operands[first:second], *carry]))

    active, carry = going(active, operands[second:])
    return lax.while_loop(lambda state: state[0], body, (active, _batched(active, carry)))[1]


def _scan(active: Array, params: Any, operands: list[Array]) -> list[Array]:
    consts, carries = scan_operands(params)

    def step(carry: list[Array], sliced: list[Array]) -> Any:
        outputs = _run(active, params["jaxpr"], [*operands[:consts], *carry, *sliced])
        return outputs[:carries], outputs[carries:]

    first, rest = _batched(active, operands[consts:][:carries]), operands[consts + carries :]
    last, stacked = lax.scan(step, first, rest, params["length"], params["reverse"])
    return [*last, *stacked]


def _is_wanted(taken: Array, side: Any) -> Any:
    """To ask, an accelerator must wait for the host. It runs a small side sooner than that."""
    sizes = (getattr(var.aval, "size", 0) for eqn in equations(side) for var in eqn.outvars)
    asks = hardware.current().is_cpu or max(sizes, default=0) > _SMALL
    return _anywhere(taken) if asks else True


def _cond(active: Array, params: Any, operands: list[Array]) -> list[Array]:
    index, *operands = operands
    found: list[Array] | None = None
    for i, side in sorted(enumerate(params["branches"]), key=lambda item: len(item[1].eqns)):
        taken = active & (index == i)

        def take(found: Any = found, taken: Array = taken, side: Any = side) -> Any:
            outputs = _run(taken, side, operands)
            return outputs if found is None else select(taken, outputs, found)

        old = found or [jnp.zeros(aval.shape, aval.dtype) for aval in side.out_avals]
        found = branch(not side.eqns or _is_wanted(taken, side), take, functools.partial(list, old))
    return found or []


def _call(active: Array, params: Any, operands: list[Array]) -> list[Array]:
    return _run(active, params["jaxpr"], operands)


_RULES = {"while": _while, "scan": _scan, "cond": _cond, "jit": _call}


def _branches(eqn: Any) -> bool:
    """Whether it holds a choice that is made while the program runs."""
    choices = (e for e in nested(eqn) if e.primitive.name in ("while", "cond"))
    return not eqn.params.get("branches_platforms") and any(True for _ in choices)


def _run(active: Array, closed: Any, arguments: Sequence[Array]) -> list[Array]:
    jaxpr = opened(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name in _RULES and _branches(eqn):
            results = _RULES[eqn.primitive.name](active, eqn.params, operands)
        else:
            results = binder(eqn)(*operands)
            results = results if eqn.primitive.multiple_results else [results]
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def masked(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The same function, for `vmap` to run in lock step."""

    def run(inputs: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
        outputs = _run(jnp.asarray(True), closed, jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run
