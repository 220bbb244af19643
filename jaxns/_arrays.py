"""Small helpers on arrays and pytrees that every layer shares."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
Operator = Callable[[Array], Array]
CountedOperator = Callable[[Array], tuple[Array, Any]]  # It also gives the products that it took.

# A table of up to this many numbers is worth keeping in the program.
_FEW = 4096
# Under `jit`, only the mesh of an array is known. One of this size on a mesh is taken to be split.
_SPLIT = 4096
_GOLDEN = 0x9E3779B9


def norm(x: Array) -> Array:
    return jnp.sqrt(jnp.vdot(x, x))


def rms(x: Array) -> Array:
    return norm(x) / x.size**0.5


def _as(a: Any, dtype: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(a, Array):
        a = np.asarray(a, dtype)
    elif a.dtype != dtype:
        a = lax.convert_element_type(a, dtype)
    return a if a.shape == shape else jnp.broadcast_to(a, shape)


def scalar(value: Any, like: Any) -> Any:
    """A number in the dtype of `like`. Unlike one from `jax.numpy`, it is no equation."""
    return np.asarray(value, like.dtype)


def where(condition: Any, yes: Any, no: Any) -> Array:
    """`jnp.where`, as one equation if it can be. A solve has hundreds, and each is traced."""
    if isinstance(condition, bool) or (yes is no and np.ndim(condition) == 0):
        return no if condition is False else yes
    if type(yes) is type(no) and isinstance(yes, int | float) and np.ndim(condition) == 0:
        return lax.select_n(condition, no, yes)
    dtype, is_weak = jax.dtypes.result_type(yes, no, return_weak_type_flag=True)
    if is_weak or not isinstance(condition, Array):
        return jnp.where(condition, yes, no)
    shape = np.broadcast_shapes(*map(np.shape, (condition, yes, no)))
    condition = _as(condition, bool, shape if condition.ndim else ())
    return lax.select_n(condition, _as(no, dtype, shape), _as(yes, dtype, shape))


def clip(a: Array, low: Any, high: Any) -> Array:
    """`jnp.clip`, likewise. It keeps the shape and dtype of `a`."""
    low, high = (_as(b, a.dtype, a.shape if np.ndim(b) else ()) for b in (low, high))
    return lax.clamp(low, a, high)


def finite_sizes(a: Array) -> Array:
    """|a|, with zeros where that is not finite."""
    return where(jnp.isfinite(a), jnp.abs(a), 0)


def decomposed(decompose: Callable[[Array], T], a: Array) -> T:
    """NaN for each matrix that is not finite. LAPACK might never return from one."""
    finite = jnp.all(jnp.isfinite(a), axis=(-2, -1))

    def kept(part: Array, otherwise: float = jnp.nan) -> Array:
        mask = lax.expand_dims(finite, range(finite.ndim, part.ndim))
        return where(mask, part, otherwise) if jnp.issubdtype(part.dtype, jnp.inexact) else part

    return jax.tree.map(kept, decompose(kept(a, 0)))


def select(condition: Any, yes: T, no: T) -> T:
    """`where` for pytrees."""
    return jax.tree.map(functools.partial(where, condition), yes, no)


def branch(condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`lax.cond`, which traces only one side if the condition is a Python Boolean."""
    if isinstance(condition, bool):
        return yes() if condition else no()
    return lax.cond(condition, yes, no)


def first_that_holds(conditions: Mapping[Any, Any], otherwise: int | Array) -> Array:
    """The first key, an `IntEnum`, whose condition holds."""
    found = jnp.asarray(otherwise, jnp.int32)
    for key, condition in reversed(list(conditions.items())):
        found = where(condition, np.int32(key), found)
    return found


def transition(table: Mapping[tuple[Any, Any], Any], state: Array, event: Array) -> Array:
    """One step of a state machine on two `IntEnum`s. If the table is silent, the state stays."""
    states, events = (member.__class__ for member in next(iter(table)))
    following = np.array([table.get((s, e), s) for s in states for e in events], np.int32)
    place = state * len(events) + event
    return lax.dynamic_index_in_dim(following, place, keepdims=False, allow_negative_indices=False)


def is_sharded(arrays: Iterable[Any]) -> bool:
    """Whether any is split over devices."""

    def split(a: Any) -> bool:
        if not isinstance(a, jax.core.Tracer):
            return isinstance(a, Array) and not a.sharding.is_fully_replicated
        mesh = jax.typeof(a).sharding.mesh
        return mesh.size > 1 and not mesh.manual_axes and a.size >= _SPLIT

    return any(map(split, arrays))


def change(a: Array) -> Array:
    """Zeros that have the derivative of `a` where that is finite."""
    fixed = lax.stop_gradient(a)
    return where(jnp.isfinite(fixed), a - fixed, 0)


def blank(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of `function(*arguments)`, from which a loop can start."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda s: (np if s.size < _FEW else jnp).zeros(s.shape, s.dtype), shapes)


def traced_once(function: Callable[..., T], inline: bool = False) -> Callable[..., T]:
    """`jax.jit`, for which every leaf of the arguments but an array is static."""

    @functools.partial(jax.jit, static_argnums=(0, 1), inline=inline)
    def once(tree: Any, static: tuple[Any, ...], *arrays: Array) -> T:
        feed = iter(arrays)
        arguments, options = tree.unflatten([next(feed) if a is None else a for a in static])
        return function(*arguments, **options)

    def call(*arguments: Any, **options: Any) -> T:
        leaves, tree = jax.tree.flatten((arguments, options))
        static = tuple(
            None if isinstance(a, Array | np.ndarray | np.generic) else a for a in leaves
        )
        return once(tree, static, *(a for a, s in zip(leaves, static, strict=True) if s is None))

    return call


def hashed_uniform(shape: tuple[int, ...], seed: Any, dtype: Any, least: float = 0) -> Array:
    """Fixed pseudo-random numbers of either sign, whose sizes lie between `least` and 1.

    A hash compiles far sooner than `jax.random`. If there are few, NumPy works them out beforehand.
    """
    size = math.prod(shape)
    xp: Any = np if isinstance(seed, int) and size <= _FEW else jnp
    offset = (
        np.uint32((seed + 1) * _GOLDEN % 2**32)
        if isinstance(seed, int)
        else (seed.astype(np.uint32) + 1) * np.uint32(_GOLDEN)
    )
    h = xp.arange(size, dtype=np.uint32).reshape(shape or 1) + offset
    for multiplier in (0x21F0AAAD, 0x735A2D97):
        h = (h ^ (h >> 15)) * np.uint32(multiplier)
    u = ((h >> 8).astype(dtype) / 2**23 - 1).reshape(shape)
    return (1 - least) * u + least * xp.sign(u) if least else u
