"""Objectives that are not a plain `jax.numpy` function."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxns import _hardware as hardware
from jaxns.entry.inputs.checks import split_args
from jaxns.entry.inputs.digits import is_narrowed


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _packed(a: Any) -> Any:
    """As bytes, if JAX would drop some of its digits."""
    return np.array(a)[..., None].view(np.uint8) if is_narrowed(a) else a


def _unpacked(a: np.ndarray, dtype: Any) -> np.ndarray:
    return a if dtype is None else a.view(dtype)[..., 0]


@dataclasses.dataclass(frozen=True, eq=False)
class _HostCall:
    """Calls the user's function with NumPy arrays. Equal calls share a compiled solve."""

    fun: Callable[..., Any]
    tree: Any
    static: tuple[Any, ...]  # The leaves of (x, args), with None for each array.
    dtypes: tuple[Any, ...]  # For each array, its own if it travels as bytes.

    @property
    def _key(self) -> Any:
        """What has no hash, as a sparse matrix or a table has not, counts by its identity."""
        static = (a if _is_hashable(a) else id(a) for a in self.static)
        return self.fun, self.tree, self.dtypes, *static

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HostCall) and self._key == other._key

    def __call__(self, *arrays: Array) -> tuple[np.ndarray, np.ndarray]:
        feed = map(_unpacked, map(np.array, arrays), self.dtypes)
        x, args = self.tree.unflatten(
            [next(feed) if leaf is None else leaf for leaf in self.static]
        )
        leaves = jax.tree.leaves(x)
        size, dtype = sum(leaf.size for leaf in leaves), np.result_type(*leaves)
        answer = self.fun(x, *args)
        if not isinstance(answer, tuple | list) or len(answer) != 2 or np.size(answer[0]) != 1:
            raise TypeError("The function given to jaxns.oracle must return (value, subgradient).")
        slope = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(answer[1])])
        if slope.size != size:
            raise ValueError(
                f"The oracle's subgradient has {slope.size} entries, but x has {size}."
            )
        return np.asarray(answer[0], dtype).reshape(()), slope.astype(dtype)


def oracle(fun: Callable[..., tuple[Any, Any]]) -> Callable[..., Array]:
    """Makes an objective from NumPy or compiled code, for the bundle method.

    Args:
      fun: `fun(x, *args)` takes NumPy arrays, and returns the value and a subgradient like `x`.

    >>> f = jaxns.oracle(lambda x: (np.abs(x - 2).sum(), np.sign(x - 2)))
    >>> print(jaxns.solve(f, [0.0, 5.0]).x.round(3))
    [2. 2.]
    """
    if not callable(fun):
        raise TypeError("`fun` must be a function that returns (value, subgradient).")

    def objective(x: Any, *args: Any) -> Array:
        hardware.require_host("`jaxns.oracle`")
        arrays, merge = split_args((x, args))
        marks = merge(*[_HostCall] * len(arrays))
        leaves, tree = jax.tree.flatten(marks)
        static = tuple(None if leaf is _HostCall else leaf for leaf in leaves)
        data = arrays[(count := len(jax.tree.leaves(x))) :]
        dtypes = (np.result_type(a).str if is_narrowed(a) else None for a in data)
        host = _HostCall(fun, tree, static, (*[None] * count, *dtypes))
        flat, unravel = ravel_pytree(x)
        shapes = jax.ShapeDtypeStruct((), flat.dtype), jax.ShapeDtypeStruct(flat.shape, flat.dtype)

        def call(flat: Array, data: list[Any]) -> tuple[Array, Array]:
            return jax.pure_callback(
                host, shapes, *jax.tree.leaves(unravel(flat)), *data, vmap_method="sequential"
            )

        value = jax.custom_jvp(lambda flat, data: call(flat, data)[0])

        @functools.partial(value.defjvp, symbolic_zeros=True)
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            if not all(isinstance(t, jax.custom_derivatives.SymbolicZero) for t in tangents[1]):
                raise TypeError(
                    "No derivative is available: jaxns.oracle gives none with respect to `args`."
                )
            result, slope = call(*primals)
            return result, jnp.vdot(slope, tangents[0], precision="highest")

        return value(flat, list(map(_packed, data)))

    return objective


@dataclasses.dataclass(frozen=True)
class Composite:
    h: Callable[[Any], Array]
    c: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Array:
        return self.h(self.c(x, *args))

    def phi(self, x: Any, d: Any, *args: Any) -> Array:
        """φ(x, d) = h(c(x) + c′(x)d) − h(c(x))."""
        value, change = jax.jvp(lambda x: self.c(x, *args), (x,), (d,))
        return self.h(jax.tree.map(jnp.add, value, change)) - self.h(value)


def composite(h: Callable[[Any], Array], c: Callable[..., Any]) -> Callable[..., Array]:
    """The objective h(c(x, *args)), for convex h and smooth c.

    Every `algo` accepts it. `lipschitz_tr` linearises c alone, and keeps all of h in its model.

    >>> f = jaxns.composite(lambda r: jnp.abs(r).sum(), lambda x: x**2 - 4)
    >>> print(jaxns.solve(f, [1.0], "lipschitz_tr").x.round(3))
    [2.]
    """
    if not (callable(h) and callable(c)):
        raise TypeError("`h` and `c` must both be functions: the objective is h(c(x, *args)).")
    return Composite(h, c)
