"""Reads a jaxpr into a graph that computes the same values. It looks for no kink."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxns import _compat as compat
from jaxns._arrays import blank, decomposed
from jaxns._hardware import Range, float_range
from jaxns._internals import add_rules
from jaxns.kinks.graph import Graph, Node, Op, Program, loop_op, placeholder
from jaxns.kinks.reading.keys import CUSTOM_CALLS, LeakedRule, equation_key
from jaxns.kinks.reading.smoothness import hides_derivative
from jaxns.kinks.rules.basic import Rule
from jaxns.kinks.structure.linearity import SPARSE_PRODUCTS

_CALLS = {"jit", "pjit", "closed_call", "core_call", "call", "eval_jaxpr", "remat2", "checkpoint"}
_IDENTITIES = {
    *("copy", "copy_p", "name", "pvary", "optimization_barrier", "sharding_constraint"),
    *("device_put", "stage"),
}
# JAX's own functions with a custom derivative that are known to be smooth.
_ELEMENTWISE_LIBRARY = {
    *("logaddexp", "logaddexp2", "xlogy", "xlog1py", "_xlogx", "logit", "_logit", "log1mexp"),
    *("log_ndtr", "_log_ndtr", "_ndtr", "_ndtri", "_erfcx", "_erfcinv", "_dawsn"),
}
_LIBRARY = {
    *("_softmax", "_logsumexp_impl", "_det", "_det_2x2", "_det_3x3", "_pinv", "_slogdet_lu"),
    *("_slogdet_qr", "_slogdet_small", *_ELEMENTWISE_LIBRARY),
}
# These iterate until they converge.
_DECOMPOSITIONS = {"svd", "eigh", "eig", "schur"}
# These may never end, or may fail, if they are run where the user's code would skip them.
_RISKY = {"while", "pure_callback", "io_callback", "ffi_call"}
# The parameters that the rewrites understand. With any other set, an operation is left alone.
_WINDOW = {"window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"}
_UNDERSTOOD: dict[str, set[str]] = {
    **dict.fromkeys(("abs", "max", "min", "clamp", "sign"), set()),
    **dict.fromkeys(("reduce_max", "reduce_min", "reduce_sum"), {"axes", "out_sharding"}),
    **dict.fromkeys(("argmax", "argmin"), {"axes", "index_dtype"}),
    **dict.fromkeys(("cummax", "cummin"), {"axis", "reverse"}),
    **dict.fromkeys(("reduce_window_max", "reduce_window_min"), _WINDOW),
    "sort": {"dimension", "is_stable", "num_keys"},
    "top_k": {"k", "axis", "is_stable"},
    "eigh": {"lower", "sort_eigenvalues", "algorithm"},
    "svd": {"full_matrices", "compute_uv", "algorithm"},
}

_kink_p = core.Primitive("kink")
_kink_p.def_abstract_eval(lambda a, rule, bare: a.update(shape=a.shape[: a.ndim - rule.ndim]))


def _no_derivative(*_: Any, **__: Any) -> Any:
    raise TypeError(
        "`constraints` cannot be used where a custom derivative closes over a value that depends "
        "on x or on `args`. Pass that value to the function as an argument."
    )


add_rules(_kink_p, jvp=_no_derivative)


def kink(rule: Rule, a: jax.Array, bare: bool = False) -> jax.Array:
    """Marks a kink in a function that is about to be read. It cannot be run. See `Site.bare`."""
    return _kink_p.bind(a, rule=rule, bare=bare)


_extreme_p = core.Primitive("extreme")
_extreme_p.def_abstract_eval(lambda of, dtype: jax.core.ShapedArray((), dtype))


def extreme(of: Callable[[Range], float], dtype: Any) -> jax.Array:
    """Likewise, a number near an end of the dtype's range, which depends on the device."""
    return _extreme_p.bind(of=of, dtype=dtype)


class Trace(NamedTuple):
    program: Program  # Its first output is the value, and any others are calls of `jax.debug`.
    arrays: list[Any]  # The values of its inputs after x.


def read(fn: Callable[..., Any], x: Any, *data: Any, rules: bool = True) -> Trace:
    """`rules` says that custom derivatives may be used. If one cannot, this raises `LeakedRule`."""
    with jax.default_matmul_precision("highest"):
        traced = compat.without_refs(jax.make_jaxpr(lambda *values: fn(*values))(x, *data))
        graph, start = Graph(), placeholder(x, live=True)
        variables = compat.opened(traced).invars[1:]
        given = [graph.constant(a, var.aval) for a, var in zip(data, variables, strict=True)]
        effects: list[Node] = []
        (output,) = _Reader(graph, rules, effects).inline(traced, [start, *given])
    program = Program((start, *graph.constants), (output, *effects))
    return Trace(program, list(graph.constants.values()))


def emit(graph: Graph, fn: Callable[..., Any], *inputs: Node) -> Node:
    """Adds `fn(*inputs)`, written in `jax.numpy`, to the graph."""
    traced = jax.make_jaxpr(lambda *values: fn(*values))(*(node.aval for node in inputs))
    return _Reader(graph, own=False).inline(traced, inputs)[0]


def _is_datum(node: Node) -> bool:
    """Whether a solve may be differentiated in it."""
    return node.inexact and node.number is None


def _is_risky(eqn: Any) -> bool:
    return any(inner.primitive.name in _RISKY for inner in compat.nested(eqn))


@dataclasses.dataclass(frozen=True)
class _Reader:
    graph: Graph
    rules: bool = True
    effects: list[Node] | None = None  # Collects calls of `jax.debug`, outside loops and branches.
    taken: Node | None = None  # Inside a branch, whether that is the one to run.
    own: bool = True  # The code is the user's, and not a library function or a rewrite.

    def inline(self, traced: Any, inputs: Sequence[Node]) -> list[Node]:
        graph, jaxpr = self.graph, compat.opened(traced)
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
            if aval.shape:
                return graph.constant(var.val, aval)
            return graph.literal(var.val, aval.dtype)

        for eqn in jaxpr.eqns:
            operands, name = [node_of(var) for var in eqn.invars], eqn.primitive.name
            prints = name not in _CALLS and compat.has_effect(eqn, "Debug")
            if prints and self.effects is not None:
                op = Op("effect", (name, equation_key(eqn, False)), {}, compat.binder(eqn))
                self.effects.append(graph.add(op, operands, (), None))
            if eqn.outvars or name in _CALLS:
                reader = dataclasses.replace(self, effects=None) if prints else self
                if self.own:
                    graph.origin = (called := compat.library_call(eqn)) or name, eqn
                    reader = dataclasses.replace(reader, own=False) if called else reader
                results = map(self._unless_empty, reader.equation(eqn, operands))
                env.update(zip(eqn.outvars, results, strict=True))
        return [node_of(var) for var in jaxpr.outvars]

    def _unless_empty(self, node: Node) -> Node:
        """An array without entries is a constant, so no kink is ever empty."""
        if node.size or not node.live:
            return node
        return emit(self.graph, lambda: jnp.zeros(node.shape, node.dtype))

    def equation(self, eqn: Any, inputs: list[Node]) -> list[Node]:
        name, params = eqn.primitive.name, eqn.params
        if name in _IDENTITIES or (
            name == "convert_element_type" and inputs[0].dtype == eqn.outvars[0].aval.dtype
        ):
            return inputs
        if name in _CALLS:
            return self.inline(next(filter(compat.is_jaxpr, params.values())), inputs)
        if name == "extreme":
            of, dtype = key = params["of"], params["dtype"]
            op = Op(name, key, {}, lambda: np.asarray(of(float_range(dtype)), dtype))
            return [self.graph.add(op, [], (), dtype)]
        if name == "cond":
            return self._cond(params["branches"], inputs)
        if self.taken is not None and _is_risky(eqn):
            return self._guarded(eqn, [self.taken, *inputs])
        if name == "scan":
            return self._scan(eqn, inputs)
        if name in CUSTOM_CALLS:
            return self._custom(eqn, inputs)
        if name == "reshape" and params["dimensions"] is not None:
            order, shape = params["dimensions"], params["new_sizes"]
            return [emit(self.graph, lambda a: a.transpose(order).reshape(shape), *inputs)]
        if name in SPARSE_PRODUCTS:  # JAX's gradient would have the dtype of the matrix.
            dtype = eqn.outvars[0].aval.dtype
            inputs = [*inputs[:-1], emit(self.graph, lambda a: a.astype(dtype), inputs[-1])]
        if any(params[key] is not None for key in params.keys() - _UNDERSTOOD.get(name, params)):
            name += " with other parameters"
        return self._bound(eqn, self._op(name, eqn, inputs), inputs)

    def _op(self, name: str, eqn: Any, inputs: list[Node], rules: bool = True) -> Op:
        try:
            key = eqn.primitive, equation_key(eqn, self.rules and rules)
        except LeakedRule:
            if any(node.live for node in inputs):
                raise
            key = eqn.primitive, object()
        bind = compat.binder(eqn)

        def guarded(a: jax.Array, *others: Any) -> Any:
            return decomposed(lambda a: bind(a, *others), a)

        decomposes = name == "library" or eqn.primitive.name in _DECOMPOSITIONS
        decomposes &= any(e.primitive.name in _DECOMPOSITIONS for e in compat.nested(eqn))
        call = guarded if decomposes else bind
        return Op(name, key, eqn.params, call, eqn)

    def _bound(self, eqn: Any, op: Op, inputs: list[Node]) -> list[Node]:
        avals = [var.aval for var in eqn.outvars]
        if not eqn.primitive.multiple_results:
            return [self.graph.add(op, inputs, avals[0].shape, avals[0].dtype)]
        group = self.graph.add(op, inputs, (), None)
        return [self.graph.pick(group, i, aval) for i, aval in enumerate(avals)]

    def _custom(self, eqn: Any, inputs: list[Node]) -> list[Node]:
        """It is the value that is minimised, so a rule is used only where the code cannot serve."""
        body = eqn.params["call_jaxpr"]
        name, is_library = compat.function_name(body)
        if is_library and name in _LIBRARY:
            aligned = all(node.shape in ((), eqn.outvars[0].aval.shape) for node in inputs)
            kind = "elementwise" if name in _ELEMENTWISE_LIBRARY and aligned else "library"
            return self._bound(eqn, self._op(kind, eqn, inputs, rules=False), inputs)
        # `hypot` is found by its arithmetic.
        wanted = is_library and name == "hypot" and any(node.live for node in inputs)
        if wanted or not (_is_risky(eqn) or hides_derivative(self._apart(body, inputs))):
            return self.inline(body, inputs)
        return self._bound(eqn, self._op("custom", eqn, inputs), inputs)

    def _apart(self, body: Any, inputs: list[Node]) -> Program:
        """The body on its own, as a function of the operands that depend on x, or else of all."""
        some = any(node.live for node in inputs)
        graph, holders = Graph(), [placeholder(n, n.live if some else n.inexact) for n in inputs]
        outputs = _Reader(graph, rules=False).inline(body, holders)
        return Program((*holders, *graph.constants), tuple(outputs))

    def _scan(self, eqn: Any, inputs: list[Node]) -> list[Node]:
        params, live = eqn.params, [node.live for node in inputs]
        traced, (consts, carries) = params["jaxpr"], compat.scan_operands(params)
        while True:  # A carry is live if it ever becomes so.
            inner, variables = Graph(), compat.opened(traced).invars
            inner.origin = self.graph.origin
            holders = [placeholder(v.aval, on) for v, on in zip(variables, live, strict=True)]
            outputs = _Reader(inner, self.rules, own=self.own).inline(traced, holders)
            woken = [consts + i for i in range(carries) if outputs[i].live and not live[consts + i]]
            if not woken:
                break
            live = [on or i in woken for i, on in enumerate(live)]
        extra = [self.graph.constant(value, node) for node, value in inner.constants.items()]
        body = Program((*inner.constants, *holders), tuple(outputs))
        op = loop_op(body, len(extra) + consts, carries, params["length"], params["reverse"])
        return self._bound(eqn, op, [*extra, *inputs])

    def _cond(self, branches: Sequence[Any], inputs: list[Node]) -> list[Node]:
        """Runs every branch and selects. Guards keep the others' NaNs out of the gradient."""
        graph, (index, *operands), results, origin = self.graph, inputs, [], self.graph.origin
        for i, branch in enumerate(branches):
            op = Op("guard", i, {}, lambda a, k, i=i: jnp.where(k == i, a, lax.stop_gradient(a)))
            guarded = [
                graph.add(op, [a, index], a.shape, a.dtype) if a.live or _is_datum(a) else a
                for a in operands
            ]
            taken = emit(graph, lambda k, i=i: k == i, index)
            if self.taken is not None:
                taken = emit(graph, jnp.logical_and, self.taken, taken)
            results.append(dataclasses.replace(self, taken=taken).inline(branch, guarded))
        graph.origin = origin
        return [emit(graph, lax.select_n, index, *cases) for cases in zip(*results, strict=True)]

    def _guarded(self, eqn: Any, inputs: list[Node]) -> list[Node]:
        """An operation that runs only if its first input says so."""
        bind = compat.binder(eqn)

        def call(taken: jax.Array, *values: Any) -> Any:
            return lax.cond(taken, lambda: bind(*values), lambda: blank(bind, *values))

        op = self._op("guarded", eqn, inputs)
        return self._bound(eqn, dataclasses.replace(op, call=call), inputs)
