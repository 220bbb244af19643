"""Everything that depends on JAX's version, or on how it lays out a jaxpr."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxns import _hardware as hardware
from jaxns._internals import discharge_state, origin

# Before JAX 0.11, XLA's product with the transpose of a tall, thin matrix is several times slower
# if that is stored by rows. Since then, it is if that is stored by columns.
PREFERS_COLUMNS = jax.__version_info__ < (0, 11)
# The parameters in which calls keep their jaxprs.
_BODIES = {
    **dict.fromkeys(("jit", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}

T = TypeVar("T")


def unfused(function: Callable[..., jax.Array], *operands: Any) -> jax.Array:
    """Calls a function on whole operands. Fused, a CPU computes each where it is read."""
    found = jax.jit(function)(*operands)
    return set_xla_metadata(found, inlineable="false") if hardware.current().is_cpu else found


def one_kernel(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Has XLA compile a function's loops into one CPU kernel, as it does by itself for tiny ones.

    Otherwise its runtime spends some 50 ns on every operation of every pass. The function may only
    slice and act entry by entry. A batch runs one problem after another.
    """
    call = jax.jit(function)

    @sequential_vmap
    def marked(*operands: Any) -> jax.Array:
        # XLA would move a constant inside, and cannot compile a kernel with an unused parameter.
        operands = jax.lax.optimization_barrier(operands)
        return set_xla_metadata(call(*operands), xla_cpu_small_call="true", inlineable="false")

    return marked


@contextlib.contextmanager
def standard_semantics() -> Iterator[None]:
    """Traces with NumPy's usual promotions, and with matrix products at full precision."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def as_function(traced: Any, jaxpr: Any = None) -> Callable[..., Any]:
    """What `jax.jit(...).trace` has found, or another jaxpr in its place."""
    run, tree = core.jaxpr_as_fun(jaxpr or traced.jaxpr), jax.tree.structure(traced.out_info)
    return lambda *arguments: jax.tree.unflatten(tree, run(*jax.tree.leaves(arguments)))


def uncounted(running: Any, counter: Any) -> Any:
    """A large loop's test, made to read a counter too, which is never below −1.

    If the test reads one value of the state, XLA copies the loop at each pass to look for its trip
    count. That takes up to a third of the compile time.
    """
    return running & (counter >= -1)


def opened(jaxpr: Any) -> Any:
    """A jaxpr without its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Its own, and those of the jaxprs inside it."""
    for eqn in opened(jaxpr).eqns:
        yield from nested(eqn)


def nested(eqn: Any) -> Iterator[Any]:
    """An equation, and those inside it."""
    yield eqn
    for inner in core.jaxprs_in_params(eqn.params):
        yield from equations(inner)


def binder(eqn: Any) -> Callable[..., Any]:
    """The operation of an equation, as a function."""
    primitive = eqn.primitive
    # The solver leaves the placement of what it computes to the compiler.
    params = {k: None if k in ("sharding", "out_sharding") else v for k, v in eqn.params.items()}

    def bind(*values: Any) -> Any:
        bound = primitive.get_bind_params(params)
        functions, bound = bound if isinstance(bound, tuple) else ((), bound)
        result = primitive.bind(*functions, *values, **bound)
        return list(result) if primitive.multiple_results else result

    return bind


def called(eqn: Any, operands: list[T]) -> tuple[Any, list[T]] | None:
    """If running an equation only runs a jaxpr: that, and the operands that it takes."""
    name, params = eqn.primitive.name, eqn.params
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        own = operands[start : start + lengths.solve]
        return params["jaxprs"].solve, own + operands[sum(lengths) :]
    body = params.get(_BODIES.get(name))
    return (body, operands) if is_jaxpr(body) else None


def scan_operands(params: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carries."""
    if "ft_in" in params:
        consts, carries, _ = (len(group) for group in params["ft_in"].unpack())
        return consts, carries
    return params["num_consts"], params["num_carry"]


def function_name(body: Any) -> tuple[str, bool]:
    """The name of the function behind a jaxpr, and whether it is one of JAX's own."""
    name, _, place = (opened(body).debug_info.func_src_info or "").partition(" at ")
    return name, place.startswith(os.path.dirname(jax.__file__) + os.sep)


def library_call(eqn: Any) -> str | None:
    """The name of the function of JAX's own that an equation calls, if it does."""
    body = eqn.params.get("jaxpr" if eqn.primitive.name in ("jit", "pjit") else "call_jaxpr")
    name, is_library = function_name(body) if is_jaxpr(body) else ("", False)
    return name if is_library and name.isidentifier() else None


def has_effect(item: Any, *kinds: str) -> bool:
    """Whether an equation or a jaxpr has an effect whose class has one of these in its name."""
    return any(kind in type(effect).__name__ for effect in item.effects for kind in kinds)


def without_refs(traced: Any) -> Any:
    """The same function on plain arrays. A ref from outside stands for its present value."""
    if not has_effect(traced, "MutableArray", "Read", "Write", "Accum"):
        return traced
    if discharge_state is None:
        raise TypeError("With this version of JAX, `f` cannot use refs. Use plain arrays.")
    jaxpr = opened(traced)
    constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    outer = {var: value[...] for var, value in constants.items() if isinstance(value, jax.Ref)}
    if has_effect(traced, "Write", "Accum"):
        writes = (e for e in jaxpr.eqns if has_effect(e, "Write", "Accum"))
        eqn = next(e for e in writes if any(var is ref for var in e.invars for ref in outer))
        raise TypeError(
            f"`f` writes to a ref from outside it (`{eqn.primitive.name}` at {origin(eqn)}), so "
            "it is not a function of x. Create the ref inside `f`, or return the value as `aux`."
        )

    def with_own_refs(*inputs: Any) -> Any:
        values = [jax.new_ref(outer[v]) if v in outer else c for v, c in constants.items()]
        return jax.core.eval_jaxpr(jaxpr, values, *inputs)

    avals = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
    return discharge_state(jax.make_jaxpr(with_own_refs)(*avals) if outer else traced)
