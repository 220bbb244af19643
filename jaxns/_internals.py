"""All that is taken from JAX's private or unstable modules, and what happens without each.

Only refs inside `f` and `shard_map`'s check of variance cannot do without. Otherwise a JAX that
lacks one of these solves the same problems, if later, or compiled where it might be interpreted.
"""

from __future__ import annotations

import contextlib
import os
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax

_PACKAGE = os.path.dirname(__file__) + os.sep


def _find(name: str) -> Any:
    """The object of this full name, or None."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


# A tangent that is known to be zero, and the test for an operand that is being transposed.
Zero = _find("jax.interpreters.ad:Zero")
is_transposed = _find("jax.interpreters.ad:is_undefined_primal")
_TABLES = {
    "jvp": Zero and _find("jax.interpreters.ad:primitive_jvps"),
    "transpose": Zero and is_transposed and _find("jax.interpreters.ad:primitive_transposes"),
    "batch": _find("jax.interpreters.batching:fancy_primitive_batchers"),
}
_lower_fun = _find("jax.interpreters.mlir:lower_fun")
_register_lowering = _find("jax.interpreters.mlir:register_lowering")
_top_trace = _find("jax.extend.core:find_top_trace")
_trace_context = _find("jax._src.core:trace_ctx")
_no_axes = _find("jax._src.core:top_axis_env")
_check_variance = _find("jax._src.config:_check_vma")
_register_cache = _find("jax._src.util:register_cache")
_user_frames = _find("jax._src.source_info_util:user_frames")
discharge_state = _find("jax._src.state.discharge:discharge_state")

_can_lower = bool(_lower_fun and _register_lowering)
_can_name_axes = hasattr(_trace_context, "set_axis_env") and _no_axes is not None
_can_transform = _can_lower and all(table is not None for table in _TABLES.values())


def add_rules(
    primitive: Any,
    lowerings: Mapping[str, Callable[..., Any]] | None = None,
    **rules: Any,
) -> bool:
    """Gives a primitive its `jvp`, `transpose` and `batch` rules, and says whether this JAX can.

    `lowerings` are its compiled forms in `jax.numpy`, by platform or "default". A rule for `batch`
    first takes the axis, and is called even if no operand has it.
    """
    if any(_TABLES[kind] is None for kind in rules) or (lowerings and not _can_lower):
        return False
    for platform, form in (lowerings or {}).items():
        lowering = _lower_fun(form, primitive.multiple_results)
        _register_lowering(primitive, lowering, None if platform == "default" else platform)
    for kind, rule in rules.items():
        _TABLES[kind][primitive] = rule
    return True


def is_outermost() -> bool:
    """Whether no transform is known to be tracing."""
    return bool(_top_trace) and type(_top_trace(())).__name__ == "EvalTrace"


def is_eager(inputs: Any) -> bool:
    """Whether a primitive reaches these arrays, under no transform but `vmap` or a derivative."""

    def runs(trace: Any) -> bool:
        kind = type(trace).__name__
        passes_on = kind in ("JVPTrace", "LinearizeTrace") or (
            kind == "BatchTrace" and trace.axis_data.size > 0
        )
        if passes_on and _can_transform and _can_name_axes:
            return runs(trace.parent_trace)
        return kind == "EvalTrace"

    tracers = (a for a in jax.tree.leaves(inputs) if isinstance(a, jax.core.Tracer))
    with contextlib.suppress(AttributeError):
        return bool(_top_trace) and runs(_top_trace(())) and all(runs(a._trace) for a in tracers)
    return False


@contextlib.contextmanager
def without_named_axes() -> Iterator[None]:
    """Beneath a named `vmap`, JAX would refuse to tell or set the mesh, as it does under `jit`."""
    with contextlib.ExitStack() as stack:
        if _can_name_axes:
            stack.callback(_trace_context.set_axis_env, _trace_context.axis_env)
            _trace_context.set_axis_env(_no_axes)
        yield


def no_variance_check() -> contextlib.AbstractContextManager[Any]:
    """`shard_map`'s `check_vma=False` for a block. JAX has no public switch for it."""
    return contextlib.nullcontext() if _check_variance is None else _check_variance(False)


def clear_with_jax(cache: Any) -> None:
    """Has `jax.clear_caches` call its `cache_clear`."""
    if _register_cache:
        _register_cache(cache, "jaxns")


def origin(eqn: Any) -> str:
    """The user's file and line."""
    frames = _user_frames(eqn.source_info.traceback) if _user_frames else ()
    frame = next((f for f in frames if not f.file_name.startswith(_PACKAGE)), None)
    return "an unknown line" if frame is None else f"{frame.file_name}:{frame.start_line}"
