"""The record of each outer step."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class History(NamedTuple):
    """Entry k is the state after k steps; float entries past `nit` are NaN.

    `fun` is the least f so far and `bound` its certified bound. `envelope`, `grad_norm` and `gap`
    are F^α, ‖g^α‖ and the certified ε at the method's iterate, which is `x` if that was asked for.

    >>> result = jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], history=True)
    >>> float(result.history.fun[0])
    2.0
    """

    fun: Array
    envelope: Array
    grad_norm: Array
    gap: Array
    lam: Array
    nfev: Array
    bound: Array
    x: Array | None = None


def blank_history(x: Array, steps: int, iterates: bool) -> History:
    nans = jnp.full(steps + 1, jnp.nan, x.dtype)
    points = jnp.full((steps + 1, x.size), jnp.nan, x.dtype) if iterates else None
    return History(nans, nans, nans, nans, nans, jnp.zeros(steps + 1, jnp.int32), nans, points)


def write(history: History | None, k: Array, entry: History, condition: Array) -> History | None:
    if history is None:
        return None
    entry = entry if history.x is not None else entry._replace(x=None)
    return jax.tree.map(
        lambda old, new: old.at[k].set(jnp.where(condition, new, old[k])), history, entry
    )


def amend(history: History | None, k: Array, **fields: Array) -> History | None:
    if history is None:
        return None
    new = {name: getattr(history, name).at[k].set(value) for name, value in fields.items()}
    return history._replace(**new)
