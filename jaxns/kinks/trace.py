"""Reads a jaxpr into a graph. Everything that depends on JAX's version is here."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxns.kinks.graph import Graph, Node, Op, Program, loop_op, placeholder
from jaxns.kinks.rules import Ball, Rule

_CALLS = {"jit", "pjit", "closed_call", "core_call", "call", "eval_jaxpr", "remat2", "checkpoint"}
_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
_IDENTITIES = {"copy", "copy_p", "name", "pvary", "optimization_barrier", "sharding_constraint"}
# JAX gives these a custom derivative although they have a kink. Its others are smooth.
_KINKED_LIBRARY = {"relu", "relu6"}
_ELEMENTWISE_LIBRARY = {"logaddexp", "logaddexp2", "xlogy", "xlog1py", "logit", "log_ndtr"}
# Reverse-mode differentiation cannot see through these.
OPAQUE = {"custom", "pure_callback", "io_callback", "ffi_call", "while"}
# Before JAX 0.11, XLA's product with the transpose of a tall, thin matrix is several times slower
# if that is stored by rows. Since then, it is if that is stored by columns.
PREFERS_COLUMNS = jax.__version_info__ < (0, 11)

_kink_p = core.Primitive("kink")
_kink_p.def_abstract_eval(lambda a, rule: a.update(shape=a.shape[: a.ndim - rule.ndim]))


def no_variance_check() -> contextlib.AbstractContextManager[Any]:
    """`shard_map`'s `check_vma=False` for a block. JAX has no public switch for it."""
    switch = getattr(jax._src.config, "_check_vma", None)
    return contextlib.nullcontext() if switch is None else switch(False)


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`. Before JAX 0.11, XLA's older CPU emitters compile a solve a third sooner.

    The solve runs as fast with them, but only an outermost `jit` may ask for them.
    """
    plain = jax.jit(function, **options)
    if jax.__version_info__ >= (0, 11):
        return plain
    quick = jax.jit(function, compiler_options={"xla_cpu_use_fusion_emitters": False}, **options)

    def call(*arguments: Any) -> Any:
        outermost = type(core.find_top_trace(())).__name__ == "EvalTrace"
        return (quick if outermost else plain)(*arguments)

    return call


def kink(rule: Rule, a: jax.Array) -> jax.Array:
    """Marks a kink in a function that is about to be read. It cannot be run."""
    return _kink_p.bind(a, rule=rule)


@contextlib.contextmanager
def standard_semantics() -> Iterator[None]:
    """Traces with NumPy's usual promotions, and with matrix products at full precision."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def read(fn: Callable[..., Any], x: Any, *data: Any) -> tuple[Program, list[Any]]:
    """The program of `fn(x, *data)`, and the values of its inputs after x."""
    with jax.default_matmul_precision("highest"):
        graph, traced = Graph(), jax.make_jaxpr(lambda *values: fn(*values))(x, *data)
    start = placeholder(x, live=True)
    given = [
        graph.constant(value, var.aval)
        for value, var in zip(data, _open(traced).invars[1:], strict=True)
    ]
    (output,) = _inline(graph, traced, [start, *given])
    return Program((start, *graph.constants), (output,)), list(graph.constants.values())


def emit(graph: Graph, fn: Callable[..., Any], *inputs: Node) -> Node:
    """Adds `fn(*inputs)`, written in `jax.numpy`, to the graph."""
    traced = jax.make_jaxpr(lambda *values: fn(*values))(*(node.aval for node in inputs))
    return _inline(graph, traced, inputs)[0]


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _inline(graph: Graph, traced: Any, inputs: Sequence[Node]) -> list[Node]:
    jaxpr = _open(traced)
    env = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
        if not isinstance(value, jax.Array):
            # JAX remembers the type of a NumPy array even after x64 has been switched.
            value = np.asarray(value, jax.dtypes.canonicalize_dtype(var.aval.dtype))
        env[var] = graph.constant(value, value)

    def node_of(var: Any) -> Node:
        if not isinstance(var, core.Literal):
            return env[var]
        aval: Any = var.aval
        return graph.constant(var.val, aval) if aval.shape else graph.literal(var.val, aval.dtype)

    for eqn in jaxpr.eqns:
        if eqn.outvars:
            outputs = _read_equation(graph, eqn, [node_of(var) for var in eqn.invars])
            env.update(zip(eqn.outvars, outputs, strict=True))
    return [node_of(var) for var in jaxpr.outvars]


def _read_equation(graph: Graph, eqn: Any, inputs: list[Node]) -> list[Node]:
    name, params = eqn.primitive.name, eqn.params
    avals = [var.aval for var in eqn.outvars]
    if name in _IDENTITIES or (
        name == "convert_element_type" and inputs[0].dtype == avals[0].dtype
    ):
        return inputs
    if name == "scan":
        return _read_scan(graph, params, inputs, avals)
    if name == "cond":
        return _read_cond(graph, params["branches"], inputs)
    if name in _CALLS | _CUSTOM:
        body = next(value for value in params.values() if _is_jaxpr(value))
        library = _library_name(body)
        if library == "hypot":
            return [emit(graph, _hypot, *inputs)]
        if name in _CALLS or library in _KINKED_LIBRARY or not (library or _is_opaque(body)):
            return _inline(graph, body, inputs)
        # A user's rule may close over arrays that the key cannot see: never share it then.
        unique = object() if params.get("num_consts") and not library else None
        key: Hashable = (name, _open(body).debug_info.func_src_info, _freeze(body), unique)
        kind = (
            "elementwise" if library in _ELEMENTWISE_LIBRARY else "library" if library else "custom"
        )
        op = Op(kind, key, {}, _binder(eqn))
    else:
        op = Op(name, _freeze(params), params, _binder(eqn))
    if not eqn.primitive.multiple_results:
        return [graph.add(op, inputs, avals[0].shape, avals[0].dtype)]
    group = graph.add(op, inputs, (), None)
    return [graph.pick(group, i, aval) for i, aval in enumerate(avals)]


def _binder(eqn: Any) -> Callable[..., Any]:
    primitive = eqn.primitive
    # The solver leaves the placement of what it computes to the compiler.
    params = {k: None if k in ("sharding", "out_sharding") else v for k, v in eqn.params.items()}

    def bind(*values: Any) -> Any:
        bound = primitive.get_bind_params(params)
        functions, bound = bound if isinstance(bound, tuple) else ((), bound)
        return primitive.bind(*functions, *values, **bound)

    return bind


def _hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    pair = jnp.stack(jnp.broadcast_arrays(a, b), axis=-1)
    return kink(Ball(), pair.astype(jnp.result_type(pair, float)))


def _library_name(body: Any) -> str | None:
    """The name of the function behind `body`, if it is one of JAX's own."""
    name, _, place = (_open(body).debug_info.func_src_info or "").partition(" at ")
    return name if place.startswith(os.path.dirname(jax.__file__) + os.sep) else None


def _is_opaque(body: Any) -> bool:
    return any(
        eqn.primitive.name in OPAQUE or any(map(_is_opaque, core.jaxprs_in_params(eqn.params)))
        for eqn in _open(body).eqns
    )


def _read_scan(graph: Graph, params: Any, inputs: list[Node], avals: list[Any]) -> list[Node]:
    if "ft_in" in params:
        consts, carries, _ = (len(group) for group in params["ft_in"].unpack())
    else:
        consts, carries = params["num_consts"], params["num_carry"]
    traced, live = params["jaxpr"], [node.live for node in inputs]
    while True:  # A carry is live if it ever becomes so.
        inner = Graph()
        holders = [
            placeholder(v.aval, on) for v, on in zip(_open(traced).invars, live, strict=True)
        ]
        outputs = _inline(inner, traced, holders)
        woken = [consts + i for i in range(carries) if outputs[i].live and not live[consts + i]]
        if not woken:
            break
        live = [on or i in woken for i, on in enumerate(live)]
    extra = [graph.constant(value, node) for node, value in inner.constants.items()]
    body = Program((*inner.constants, *holders), tuple(outputs))
    op = loop_op(body, len(extra) + consts, carries, params["length"], params["reverse"])
    group = graph.add(op, [*extra, *inputs], (), None)
    return [graph.pick(group, i, aval) for i, aval in enumerate(avals)]


def _read_cond(graph: Graph, branches: Sequence[Any], inputs: list[Node]) -> list[Node]:
    """Runs every branch and selects. A guard keeps the NaNs of the others out of the gradient."""
    index, *operands = inputs
    results = []
    for i, branch in enumerate(branches):
        op = Op("guard", i, {}, lambda a, k, i=i: jnp.where(k == i, a, jax.lax.stop_gradient(a)))
        guarded = [graph.add(op, [a, index], a.shape, a.dtype) if a.live else a for a in operands]
        results.append(_inline(graph, branch, guarded))
    return [emit(graph, jax.lax.select_n, index, *cases) for cases in zip(*results, strict=True)]


def _freeze(value: Any) -> Hashable:
    """A key that is equal for parameters that mean the same."""
    if _is_jaxpr(value):
        graph = Graph()
        holders = [placeholder(var.aval, live=False) for var in _open(value).invars]
        outputs = _inline(graph, value, holders)
        return object() if graph.constants else Program(tuple(holders), tuple(outputs))
    if isinstance(value, dict):
        return tuple((key, _freeze(item)) for key, item in sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_freeze, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, float):
        return repr(value)  # NaN differs from itself.
    try:
        hash(value)
    except TypeError:
        return object()
    return value
