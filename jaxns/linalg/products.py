"""Products with a sparse matrix of known pattern, by gathers in both directions.

Each row is cut into padded slices of equal length, as in the ELLPACK format. A product gathers and
sums along the slices, and scatters only their sums. Its transpose does the same by columns.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from scipy import sparse

from jaxns import interpreter
from jaxns._internals import Zero, add_rules
from jaxns.linalg.indexing import take

# Longer slices scatter less, and pad more.
_MAX_SLICE = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Slices:
    """One direction of a product. Its arrays have a column for each slice."""

    size: int  # Of the result.
    rows: np.ndarray  # Of each slice.
    columns: np.ndarray  # Padding points just past the operand's end.
    sources: np.ndarray  # Where each value is in the matrix's data; padding points past its end.

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> Slices:
        """Entries outside `shape` are padding already, and are left out."""
        inside = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))
        order = inside[np.argsort(rows[inside], kind="stable")]
        counts = np.bincount(rows[order], minlength=shape[0])
        length = int(np.clip(len(order) // shape[0] // 2, 1, _MAX_SLICE))
        pieces = -(-counts // length)
        gaps = np.cumsum(length * pieces - counts) - (length * pieces - counts)
        sources = np.full(length * pieces.sum(), len(rows))
        sources[np.arange(len(order)) + gaps[rows[order]]] = order
        sources = np.ascontiguousarray(sources.reshape(-1, length).T)
        owners = np.repeat(np.arange(shape[0], dtype=np.int32), pieces)
        return Slices(shape[0], owners, np.r_[columns, shape[1]][sources], sources)

    def arrange(self, data: Array) -> Array:
        return take(jnp.pad(data, (0, 1)), self.sources)

    def times(self, values: Array, x: Array) -> Array:
        x = jnp.pad(x, [(0, 1)] + [(0, 0)] * (x.ndim - 1))
        values = values.reshape(values.shape + (1,) * (x.ndim - 1))
        terms = [values[k] * take(x, columns) for k, columns in enumerate(self.columns)]
        zeros = jnp.zeros((self.size, *x.shape[1:]), x.dtype)
        return zeros.at[self.rows].add(
            sum(terms[1:], terms[0]), mode="promise_in_bounds", wrap_negative_indices=False
        )


_product = core.Primitive("sparse_product")


def product(by_rows: Array, by_columns: Array, x: Array, slices: tuple[Slices, Slices]) -> Array:
    """The matrix times `x` along its first axis, from the data as both `slices` arrange them."""
    return _product.bind(by_rows, by_columns, x, slices=slices)


def _plain(by_rows: Array, _: Array, x: Array, slices: tuple[Slices, Slices]) -> Array:
    return slices[0].times(by_rows, x)


def _jvp(operands: Any, tangents: Any, slices: Any) -> tuple[Array, Array]:
    (by_rows, by_columns, x), result = operands, _product.bind(*operands, slices=slices)
    terms = [] if isinstance(tangents[0], Zero) else [_plain(tangents[0], by_columns, x, slices)]
    if not isinstance(tangents[2], Zero):
        terms.append(product(by_rows, by_columns, tangents[2], slices))
    return result, functools.reduce(jnp.add, terms or [jnp.zeros_like(result)])


def _transpose(cotangent: Any, by_rows: Any, by_columns: Any, _: Any, slices: Any) -> list[Any]:
    if isinstance(cotangent, Zero):
        return [None] * 3
    return [None, None, product(by_columns, by_rows, cotangent, slices[::-1])]


def _batch(_: Any, operands: Any, axes: Any, slices: Any) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _product.bind(*operands, slices=slices), None
    if axes[0] is None and axes[1] is None:
        x = jnp.moveaxis(operands[2], axes[2], -1)
        return product(operands[0], operands[1], x, slices), x.ndim - 1
    return jax.vmap(functools.partial(_plain, slices=slices), tuple(axes))(*operands), 0


@interpreter.rule("sparse_product")
def _on_host(types: interpreter.Signature, slices: tuple[Slices, Slices]) -> interpreter.Kernel:
    """By SciPy. The matrix is built again only when its data are another array."""
    own, x = slices[0], types.operands[2]
    piece, offset = np.nonzero(x.shape[0] > own.columns.T)
    starts = np.searchsorted(own.rows[piece], np.arange(own.size + 1))
    pattern = own.columns[offset, piece].astype(np.int32), starts.astype(np.int32)

    def times(by_rows: np.ndarray, _: np.ndarray, a: np.ndarray) -> np.ndarray:
        latest: list[Any] = interpreter.from_workspace(own, lambda: [None, None])
        data, matrix = latest
        if data is not by_rows:
            matrix = sparse.csr_array((by_rows[offset, piece], *pattern), (own.size, len(a)))
            latest[:] = by_rows, matrix
        return (matrix @ (a if a.ndim < 3 else a.reshape(len(a), -1))).reshape(types.result.shape)

    return interpreter.Kernel(times, 10 * interpreter.CALL)


interpreter.COMPILED_SIZE["sparse_product"] = lambda slices: 20 + 5 * len(slices[0].columns)
_product.def_impl(_plain)
_product.def_abstract_eval(lambda a, b, x, slices: x.update(shape=(slices[0].size, *x.shape[1:])))
# Without these rules, JAX's own sparse products are left as they are.
IS_AVAILABLE = add_rules(
    _product, {"default": _plain}, jvp=_jvp, transpose=_transpose, batch=_batch
)
