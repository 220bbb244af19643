"""Data that JAX cannot trace as people hold it: SciPy's sparse matrices, and tables."""

from __future__ import annotations

import dataclasses
import itertools
import re
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO
from scipy import sparse

from jaxns.entry.inputs.tables import as_array, is_table

_IN_MESSAGES = re.compile(r"(?:pandas|scipy\.sparse)[\w.]*\.(\w+)")


@dataclasses.dataclass(frozen=True)
class SparseOperator:
    """A SciPy matrix, as far as it multiplies dense arrays."""

    matrix: Any
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def T(self) -> SparseOperator:
        return SparseOperator(self.matrix.T)

    def __matmul__(self, x: Any) -> Array:
        x, least = jnp.asarray(x), complex if self.matrix.dtype.kind == "c" else float
        with jax.core.eval_context():  # Its pattern is then known, even under `jit`.
            stored = BCOO.from_scipy_sparse(self.matrix.astype(jnp.result_type(x, least)))
        return stored @ x

    def __rmatmul__(self, x: Any) -> Array:
        return (self.T @ jnp.asarray(x).T).T

    dot = __matmul__


def _is_foreign(value: Any) -> bool:
    return sparse.issparse(value) or is_table(value)


def _converted(value: Any, integers: bool) -> Any:
    return SparseOperator(value) if sparse.issparse(value) else as_array(value, integers)


def usable(args: Any, trace: Callable[[Any], Any]) -> Any:
    """`args` as they are if they can be traced so, or else with foreign data converted.

    One such argument may stay as it is, for an f that reads it by its own methods. Integers become
    floats, which do not overflow, unless f needs them as they are.
    """
    leaves, tree = jax.tree.flatten(args)
    foreign = {i for i, leaf in enumerate(leaves) if _is_foreign(leaf)}
    if not foreign:
        return args
    failures = []
    choices = dict.fromkeys(map(frozenset, [(), foreign, *(foreign - {i} for i in foreign)]))
    for integers, chosen in itertools.product((False, True), choices):
        try:
            tried = jax.tree.unflatten(
                tree, [_converted(a, integers) if i in chosen else a for i, a in enumerate(leaves)]
            )
            trace(tried)
        except Exception as error:
            failures.append(error)
        else:
            return tried
    failures[0].add_note(f"With the data in `args` converted, it failed with {failures[1]!r}")
    raise failures[0]


def _culprits(error: BaseException) -> list[str]:
    """The types whose methods met a traced array, or that JAX itself refused."""
    if isinstance(error, jax.errors.JAXTypeError) or "Tracer" in str(error):
        owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
        if names := [type(owner).__name__ for owner in owners if _is_foreign(owner)]:
            return names
    quoted = _IN_MESSAGES.findall(str(error)) if isinstance(error, TypeError) else []
    return quoted or (_culprits(error.__cause__) if error.__cause__ else [])


def complaint(error: BaseException) -> str | None:
    """What to tell the user, if the error came from foreign data."""
    if not (names := _culprits(error)):
        return None
    is_sparse = names[0].endswith(("_matrix", "_array"))
    remedy = "jax.experimental.sparse.BCOO.from_scipy_sparse(a)" if is_sparse else "`.to_numpy()`"
    return (
        f"uses a {names[0]} together with x, which JAX cannot trace. Convert it with {remedy}. "
        "jaxns does so itself for one in the `args` of `f` that is only an operand."
    )
