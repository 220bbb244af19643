"""Reads the user's constraints, and explains their mistakes."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import sparse

from jaxns._result import label
from jaxns.entry.inputs import checks
from jaxns.entry.inputs.foreign import SparseOperator

_EXAMPLE = "Write jaxns.Constraint(lambda x: x.sum(), upper=1)."
# A matrix with a smaller share of nonzeros is treated as sparse, however it is stored.
_SPARSE = 0.02


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ fun(x) ≤ upper, entry by entry.

    Attributes:
      fun: Takes x alone, and returns an array of any shape. It may have kinks.
      lower, upper: They broadcast to that shape, and may be traced. `None` or an infinity leaves a
        side open, and equal limits make an equation.

    >>> budget = jaxns.Constraint(lambda x: jnp.abs(x).sum(), upper=1)
    >>> result = jaxns.solve(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), constraints=budget)
    >>> print(np.round(result.x.tolist(), 3), f"{result.multipliers:.2f}")
    [0.5 0.5] 3.00
    """

    fun: Callable[[Any], Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"A Constraint's `fun` must be a function of x, not {type(self.fun).__name__}. "
                f"{_EXAMPLE}"
            )


def _flatten_constraint(c: Constraint) -> tuple[tuple[Any, Any], Any]:
    return (c.lower, c.upper), c.fun


jax.tree_util.register_pytree_node(
    Constraint, _flatten_constraint, lambda fun, limits: Constraint(fun, *limits)
)


def _is_scipy_dict(item: Any) -> bool:
    return isinstance(item, Mapping) and (
        isinstance(item.get("type"), str) or ("fun" in item and callable(item["fun"]))
    )


def _is_one(item: Any) -> bool:
    return _is_scipy_dict(item) or not isinstance(item, list | tuple | dict)


def _linear(matrix: Any) -> Callable[[Any], Array]:
    if not sparse.issparse(matrix) and np.count_nonzero(matrix) < _SPARSE * np.size(matrix):
        matrix = sparse.coo_array(matrix)

    def product(x: Any) -> Array:
        flat = ravel_pytree(x)[0]
        if flat.size != matrix.shape[1]:
            raise ValueError(
                f"A LinearConstraint in `constraints` has {matrix.shape[1]} columns, but `x0` has "
                f"{flat.size} entries."
            )
        if sparse.issparse(matrix):
            return SparseOperator(matrix) @ flat
        return jnp.matmul(np.asarray(matrix, flat.dtype), flat)

    return product


def _from_dict(item: Mapping[str, Any], name: str) -> Constraint:
    kind, fun, args = str(item.get("type")).lower(), item.get("fun"), item.get("args", ())
    if kind not in ("eq", "ineq") or not callable(fun):
        raise ValueError(f'{name} needs a "type" of "eq" or "ineq", and a function as "fun".')
    return Constraint(lambda x: fun(x, *args), 0, 0 if kind == "eq" else None)


def _converted(item: Any, name: str) -> Constraint:
    if isinstance(item, Constraint):
        return item
    if _is_scipy_dict(item):
        return _from_dict(item, name)
    if hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun")):
        if np.any(item.keep_feasible):
            raise ValueError(f"{name} has `keep_feasible`, but only `bounds` hold at every step.")
        return Constraint(item.fun if hasattr(item, "fun") else _linear(item.A), item.lb, item.ub)
    if hasattr(item, "lb"):
        raise TypeError(f"{name} is a `Bounds`. Pass it as `bounds=`.")
    if isinstance(item, bool) or getattr(item, "dtype", None) == np.bool_:
        raise TypeError(
            f"{name} is a comparison such as `x.sum() <= 1`, which has already been made, and not "
            f"a Constraint. {_EXAMPLE}"
        )
    raise TypeError(f"{name} must be a Constraint, not {type(item).__name__}. {_EXAMPLE}")


def _limit(limit: Any, far: float, name: str) -> Any:
    """A NumPy array, unless it is traced."""
    if isinstance(limit, list | tuple):
        limit = jax.tree.map(lambda a: far if a is None else a, limit, is_leaf=lambda a: a is None)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(limit)):
            limit = jnp.asarray(limit)
    if not isinstance(limit, jax.core.Tracer):
        limit = np.asarray(far if limit is None else limit)
    if limit.dtype.kind not in "biuf":
        raise TypeError(f"The limits of {name} must be real numbers, arrays or None.")
    return limit


def _checked(item: Any, name: str) -> Constraint:
    given = _converted(item, name)
    lower = _limit(given.lower, -np.inf, name)
    upper = lower if given.upper is given.lower is not None else _limit(given.upper, np.inf, name)
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"The limits of {name} have shapes {lower.shape} and {upper.shape}, which do not "
            "broadcast."
        ) from None
    low = lower if isinstance(lower, np.ndarray) else -np.inf
    high = upper if isinstance(upper, np.ndarray) else np.inf
    if not np.all(are_sound(low, high)):
        raise ValueError(
            f"The limits of {name} are crossed or NaN: `lower` must be at most `upper`."
        )

    def fun(x: Any) -> Array:
        value = _value(given.fun, x, name)
        for limit in (lower, upper):
            sizes = zip(limit.shape[::-1], (*value.shape[::-1], *[1] * limit.ndim), strict=False)
            if any(a not in (1, b) for a, b in sizes):
                raise ValueError(
                    f"The limits of {name} have shape {limit.shape}, which does not broadcast to "
                    f"the shape {value.shape} of its `fun`."
                )
        return value

    return Constraint(fun, lower, upper)


def are_sound(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _value(fun: Callable[[Any], Any], x: Any, name: str) -> Array:
    value = checks.traced_call(fun, x, (), f"The `fun` of {name}")
    leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(a, Array | np.ndarray | np.generic | numbers.Number) for a in leaves):
        raise TypeError(f"The `fun` of {name} must return an array, not {type(value).__name__}.")
    array = jnp.asarray(value)
    if array.dtype == bool:
        raise TypeError(
            f"The `fun` of {name} returns a comparison. Return the quantity itself, and give its "
            f"limits apart. {_EXAMPLE}"
        )
    if jnp.iscomplexobj(array):
        raise TypeError(f"The `fun` of {name} must be real. Take jnp.abs or jnp.real.")
    return array


def flatten(constraints: Any) -> tuple[list[Constraint], Any]:
    """Each constraint, with its limits as arrays and a `fun` that checks its value; their tree."""
    items, tree = jax.tree.flatten_with_path(constraints, is_leaf=_is_one)
    return [_checked(item, label(path)) for path, item in items], tree
