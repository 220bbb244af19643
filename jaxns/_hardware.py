"""The device that a program is being traced for, on which its routes and its chunks depend.

Outside `jit` that is where the arrays lie. Inside, it is not known until the program is lowered, so
`entry/transforms/staging.py` traces for the default device, and for another only if it is asked to.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import psutil

# As `lax.platform_dependent` names them. The last is any GPU.
PLATFORMS = ("cpu", "tpu", "default")
# The bytes of a device that does not report them: a CPU, or one that is not in this process.
_MEMORY = 16 * 2**30
# On an accelerator, one array of an operation may have an entry for every so many of those bytes.
_BYTES_FOR_ENTRY = 128

T = TypeVar("T")


class Hardware(NamedTuple):
    platform: str
    memory: int = _MEMORY
    problems: int = 1  # Those of a batch that share each of its kernels.

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    def piece(self, cached: int) -> int:
        """The entries to work on at once: `cached` on a CPU, and else what memory allows."""
        return cached if self.is_cpu else self.memory // _BYTES_FOR_ENTRY

    def shared_by(self, problems: int) -> Hardware:
        """A CPU's prices are the same in a batch, so it needs no new trace for each size."""
        return self if self.is_cpu else self._replace(problems=max(self.problems, problems))


# Part of the key of JAX's own caches.
traced_for = jax.make_user_context(None)
_stands_for = {platform: platform for platform in PLATFORMS}  # Only `emulating` changes it.


@functools.cache
def _reported(device: Any) -> int | None:
    stats = device.memory_stats() if device.process_index == jax.process_index() else None
    return (stats or {}).get("bytes_limit")


def of(device: Any) -> Hardware:
    return Hardware(_stands_for[platform_of(device)], _reported(device) or _MEMORY)


@functools.cache
def capacity(device: Any) -> float:
    """The bytes that it really has, or infinity if that is not known."""
    is_cpu = device.platform == "cpu"
    return psutil.virtual_memory().total if is_cpu else _reported(device) or math.inf


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def platform_of(device: Any) -> str:
    """The one of `PLATFORMS` that its programs are lowered for."""
    return device.platform if device.platform in PLATFORMS else "default"


def on(platform: str) -> Hardware:
    """That of this process's device on one of `PLATFORMS`, if it has one."""
    own = (of(d) for d in (default_device(), jax.local_devices()[0]) if platform_of(d) == platform)
    return next(own, Hardware(_stands_for[platform]))


def is_known() -> bool:
    return traced_for.value is not None


def current() -> Hardware:
    return traced_for.value or of(default_device())


def each_platform(function: Callable[..., T]) -> dict[str, Callable[..., T]]:
    """The function as it is traced for each of `PLATFORMS`."""

    def run(platform: str, *arguments: Any, **options: Any) -> T:
        with traced_for(on(platform)):
            return function(*arguments, **options)

    return {platform: functools.partial(run, platform) for platform in PLATFORMS}


def cached(function: Callable[..., T]) -> Any:
    """`functools.lru_cache`, for a function whose result depends on the current hardware."""
    keyed = functools.lru_cache(maxsize=16)(lambda _, *a, **k: function(*a, **k))
    call: Any = functools.wraps(function)(lambda *a, **k: keyed(current(), *a, **k))
    call.cache_clear = keyed.cache_clear
    return call


def require_host(feature: str) -> None:
    """JAX gives a callback its arguments on a CPU device, and fails obscurely if there is none."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        platforms = f"{jax.config.values['jax_platforms'] or 'cuda'},cpu"
        raise RuntimeError(
            f"{feature} calls back to Python, which needs JAX's CPU backend. Set "
            f"JAX_PLATFORMS={platforms}, or leave that variable unset. The solve still runs on "
            "the accelerator."
        ) from error


class Range(NamedTuple):
    tiny: Any
    max: Any
    maxexp: int


def float_range(dtype: Any) -> Range:
    """As in `jnp.finfo`, except that a TPU's float64 has only the exponents of float32."""
    own = jnp.finfo(dtype)
    info = jnp.finfo("float32") if own.bits > 32 and current().platform == "tpu" else own
    return Range(own.dtype.type(info.tiny), own.dtype.type(info.max), info.maxexp)


@contextlib.contextmanager
def emulating(platform: str = "default") -> Iterator[None]:
    """Has the CPU run the programs of an accelerator, so that they can be tested without one."""
    before, _stands_for["cpu"] = _stands_for["cpu"], platform
    jax.clear_caches()
    try:
        yield
    finally:
        _stands_for["cpu"] = before
        jax.clear_caches()
