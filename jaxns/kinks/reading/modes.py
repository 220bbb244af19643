"""How far JAX can differentiate a program, found by trying."""

from __future__ import annotations

import enum
from typing import Any

import jax
import jax.numpy as jnp

from jaxns import _compat as compat
from jaxns._internals import origin
from jaxns.kinks.graph import Node, Program
from jaxns.kinks.interpret import run
from jaxns.kinks.reading.smoothness import is_smooth

# Newton's method cannot use these, even where JAX can differentiate them. It would run a callback
# for each column of the Hessian, and its batches would run every guarded operation.
_CALLBACKS = {"pure_callback", "io_callback", "ffi_call"}
_OPAQUE = {"guarded", "while", *_CALLBACKS}
# JAX differentiates these in every way.
_ORDINARY = {"abs", "max", "min", "sign", "sqrt", "pow", "loop", "sort", "reduce_max", "reduce_min"}


class Mode(enum.Enum):
    TWICE = enum.auto()  # In both modes, and to second order.
    REVERSE = enum.auto()  # Once, in reverse mode.
    FORWARD = enum.auto()


def _is_opaque(node: Node) -> bool:
    inside = [] if node.op.source is None else compat.nested(node.op.source)
    return node.name in _OPAQUE or any(eqn.primitive.name in _CALLBACKS for eqn in inside)


def _failure(program: Program, mode: Mode) -> Exception | None:
    """Why the program cannot be differentiated so, in the inputs that depend on x."""
    moving = [node for node in program.inputs if node.live and node.inexact]

    def derivatives(*inputs: Any) -> Any:
        given = dict(zip(program.inputs, inputs, strict=True))

        def total(point: list[Any]) -> Any:
            values = given | dict(zip(moving, point, strict=True))
            outputs = jax.tree.leaves(run(program, list(values.values()))[0])
            return sum((jnp.sum(a).real for a in outputs), jnp.zeros(()))

        point = [given[node] for node in moving]
        if mode is Mode.REVERSE:
            return jax.grad(total)(point)
        function = total if mode is Mode.FORWARD else lambda p: (total(p), jax.grad(total)(p))
        return jax.vmap(lambda d: jax.jvp(function, (point,), (d,)))([a[None] for a in point])

    try:
        traced = jax.make_jaxpr(derivatives)(*(node.aval for node in program.inputs))
    except Exception as error:
        return error
    if any(eqn.primitive.name == "custom_lin" for eqn in compat.equations(traced)):
        return TypeError("A custom_vjp has no forward mode.")
    return None


def _alone(node: Node) -> Program:
    return Program(tuple(dict.fromkeys(node.inputs)), (node,))


def _unusual(program: Program) -> list[Node]:
    return [n for n in program.walk() if n.live and n.name not in _ORDINARY and not is_smooth(n)]


def suits_newton(program: Program) -> bool:
    unusual = _unusual(program)
    return not unusual or not (any(map(_is_opaque, unusual)) or _failure(program, Mode.TWICE))


def obstacles(program: Program) -> list[Node]:
    """The operations that keep a program from Newton's method."""
    return [n for n in _unusual(program) if _is_opaque(n) or _failure(_alone(n), Mode.TWICE)]


def first_order_mode(program: Program) -> Mode:
    """Raises an error that names the operations to blame if there is none."""
    for mode in (Mode.REVERSE, Mode.FORWARD):
        if (error := _failure(program, mode)) is None:
            return mode
    blamed = [
        node.op.source
        for node in _unusual(program)
        if node.op.source is not None
        and any(_failure(_alone(node), mode) for mode in (Mode.REVERSE, Mode.FORWARD))
    ]
    if not blamed:
        raise error or AssertionError()
    places = " and ".join(f"`{eqn.primitive.name}` at {origin(eqn)}" for eqn in blamed)
    raise TypeError(
        f"JAX cannot differentiate `f`, in reverse or in forward mode, because of {places}. "
        "Give that part a jax.custom_jvp rule, or pass (value, subgradient) through jaxns.oracle."
    ) from error
