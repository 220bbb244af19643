"""Rewrites a program around three faults of XLA's compiler for CPUs."""

from __future__ import annotations

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxns import _hardware as hardware
from jaxns._compat import as_function, binder, is_jaxpr, opened, unfused

# Since this version, asking for the precision that a CPU gives anyway makes the product of a matrix
# and a vector up to eight times slower.
_MINDS_PRECISION = jax.__version_info__ >= (0, 12, 2)
# A kernel may be made to read this many entries from beyond an array, which is a page of float64.
_PAGE = 512
# XLA repeats these wherever their results are used. A test behind so many is stored instead.
_CHEAP = {
    *("add", "add_any", "sub", "mul", "neg", "abs", "sign", "max", "min", "clamp", "integer_pow"),
    *("and", "or", "not", "eq", "ne", "lt", "le", "gt", "ge", "is_finite", "select_n"),
    *("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "stop_gradient"),
}
_WORTH_STORING = 16


def _placed(eqn: Any) -> range:
    """The operands that it puts in one place of a longer result."""
    name = eqn.primitive.name
    if name.startswith("scatter") and eqn.invars[1].aval.ndim == 1:
        return range(2, 3)
    places = {"pad": range(1), "dynamic_update_slice": range(1, 2)}
    return range(len(eqn.invars)) if name == "concatenate" else places.get(name, range(0))


def _reaches_far(short: tuple[int, ...], long: tuple[int, ...]) -> bool:
    gaps = (abs(b - a) for a, b in zip(short[::-1], long[::-1], strict=False))
    return any(gap * math.prod(short[len(short) - i :]) >= _PAGE for i, gap in enumerate(gaps))


def _replaced(eqn: Any, function: Callable[..., Any]) -> Any:
    with eqn.ctx.manager:
        (call,) = jax.make_jaxpr(jax.jit(function))(*(var.aval for var in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _guarded(eqn: Any) -> Any:
    """A short array is stored before it is put into a far longer one.

    Fused, it is read under a mask. With AVX-512, LLVM can move that mask from the load to the
    arithmetic, and the process then reads far beyond the array and crashes.
    """
    types = [var.aval for var in eqn.invars]
    short = [i for i in _placed(eqn) if _reaches_far(types[i].shape, eqn.outvars[0].aval.shape)]
    if not short:
        return eqn

    def apart(*operands: Any) -> Any:
        stored = {i: unfused(lax.optimization_barrier, operands[i]) for i in short}
        return binder(eqn)(*(stored.get(i, a) for i, a in enumerate(operands)))

    return _replaced(eqn, apart)


def _is_cheap(eqn: Any) -> bool:
    if eqn.primitive.name == "jit":
        return all(map(_is_cheap, opened(eqn.params["jaxpr"]).eqns))
    return eqn.primitive.name in _CHEAP


def _stored(eqn: Any) -> Any:
    """The same test. XLA takes a root for too dear to repeat, so it stores one."""
    return _replaced(eqn, lambda *a: lax.sqrt(jax.tree.leaves(binder(eqn)(*a))[0].astype("f4")) > 0)


def _with_tests_stored(eqns: list[Any]) -> list[Any]:
    """XLA would repeat all the cheap steps behind a test, in each array that the test selects.

    A loop's state has dozens, and a solver's tests have hundreds of steps.
    """
    operands = [[v for v in eqn.invars if not isinstance(v, core.Literal)] for eqn in eqns]
    uses = collections.Counter(itertools.chain(*operands))
    uses.update(
        own[0]
        for own, e in zip(operands, eqns, strict=True)
        if own and e.primitive.name == "broadcast_in_dim"
    )
    behind: dict[Any, set[int]] = {}
    eqns = list(eqns)
    for i, eqn in enumerate(eqns):
        if len(eqn.outvars) == 1 and _is_cheap(eqn):
            (var,), steps = eqn.outvars, {i}.union(*(behind.get(v, ()) for v in operands[i]))
            is_test = var.aval.dtype == bool and eqn.primitive.name != "broadcast_in_dim"
            if is_test and len(steps) >= _WORTH_STORING and uses[var] > 1:
                eqns[i] = _stored(eqn)
            else:
                behind[var] = set(itertools.islice(steps, _WORTH_STORING))
    return eqns


def _rewritten(jaxpr: Any) -> Any:
    @functools.cache  # What was shared stays so, and is lowered once.
    def program(jaxpr: Any) -> Any:
        if (inner := opened(jaxpr)) is not jaxpr:
            return jaxpr.replace(jaxpr=program(inner))
        return jaxpr.replace(eqns=_with_tests_stored(list(map(equation, jaxpr.eqns))))

    def equation(eqn: Any) -> Any:
        return _guarded(eqn.replace(params={k: parameter(k, v) for k, v in eqn.params.items()}))

    def parameter(name: str, value: Any) -> Any:
        if name == "precision" and _MINDS_PRECISION and value == (lax.Precision.HIGHEST,) * 2:
            return None
        if name == "branches":
            return tuple(map(program, value))
        return program(value) if is_jaxpr(value) else value

    return program(jaxpr)


def to_compile(traced: Any) -> Callable[..., Any]:
    """What `jax.jit(...).trace` has found, as the current hardware should be given it."""
    return as_function(traced, _rewritten(traced.jaxpr) if hardware.current().is_cpu else None)
