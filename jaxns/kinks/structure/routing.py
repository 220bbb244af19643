"""Which entries of its operands each entry of a linear operation reads.

The operands here are arrays of labels, with 0 for none. Where NumPy has no such operation, the
operation itself is run on the labels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxns.interpreter import evaluate
from jaxns.kinks.graph import Node
from jaxns.kinks.structure.linearity import SCATTER_SUMS, moves

# A convolution with more weights than this for each result is as good as dense.
_MAX_TAPS = 400


def _slice(node: Node, a: np.ndarray) -> np.ndarray:
    p = node.params
    strides = p["strides"] or [1] * a.ndim
    return a[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _broadcast(node: Node, a: np.ndarray) -> np.ndarray:
    sizes = dict(zip(node.params["broadcast_dimensions"], a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(node.shape))]), node.shape)


_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda n, a: a.reshape(n.shape),
    "squeeze": lambda n, a: a.reshape(n.shape),
    "transpose": lambda n, a: a.transpose(n.params["permutation"]),
    "rev": lambda n, a: np.flip(a, n.params["dimensions"]),
    "concatenate": lambda n, *parts: np.concatenate(parts, n.params["dimension"]),
    "stack": lambda n, *parts: np.stack(parts, n.params["axis"]),
}


def index_operands(node: Node) -> list[Node]:
    """The operands that say where a linear operation reads or writes."""
    indexed = node.name.startswith(("gather", "scatter", "dynamic_", "bcoo_dot", "bcsr_dot"))
    return [n for n in node.inputs if indexed and jnp.issubdtype(n.dtype, jnp.integer)]


def _run(function: Callable[..., Any], *arrays: Any) -> Any:
    """Labels come back exactly, and anything else, such as a NaN that fills a gap, as 0."""

    def label(a: Any) -> np.ndarray:
        a = np.real(np.asarray(a))
        return np.rint(np.where(a > 0, a, 0)).astype(np.int64)

    return jax.tree.map(label, evaluate(function, *arrays))


def _numbered(node: Node, operands: list[np.ndarray]) -> tuple[list[Any], np.ndarray] | None:
    """The operands with their entries numbered from 1, and the label of each number."""
    indices, arrays, labels, count = index_operands(node), [], [np.zeros(1, np.int32)], 1
    for child, operand in zip(node.inputs, operands, strict=True):
        if child in indices:
            if child.name != "known":
                return None
            arrays.append(child.params["value"])
        elif moves(child):
            arrays.append(np.arange(count, count + child.size).reshape(child.shape))
            labels.append(operand.ravel())
            count += child.size
        else:
            arrays.append(np.zeros(child.shape))
    exact = all(
        max(count, node.size) * float(jnp.finfo(n.dtype).eps) < 1 for n in node.inputs if moves(n)
    )
    typed = [np.asarray(a, child.dtype) for a, child in zip(arrays, node.inputs, strict=True)]
    return (typed, np.concatenate(labels)) if exact else None


def move(node: Node, operands: list[np.ndarray]) -> Any:
    """The labels after an operation that moves entries, or None if its indices are not known."""
    if node.name in _IN_NUMPY:
        return _IN_NUMPY[node.name](node, *operands)
    if (numbered := _numbered(node, operands)) is None:
        return None
    arrays, labels = numbered
    assert node.op.call is not None
    return jax.tree.map(lambda a: labels[a * (a < len(labels))], _run(node.op.call, *arrays))


def _convolution_taps(node: Node, image: np.ndarray, call: Any) -> np.ndarray | None:
    """For each weight, the number that each result reads."""
    kernel, features = node.inputs[1], node.params["dimension_numbers"].rhs_spec[0]
    shape = [1 if axis == features else size for axis, size in enumerate(kernel.shape)]
    if moves(kernel) or math.prod(shape) > _MAX_TAPS:
        return None
    impulses = np.eye(math.prod(shape), dtype=kernel.dtype).reshape(-1, *shape)
    kernels = np.broadcast_to(impulses, (len(impulses), *kernel.shape))
    return _run(lambda a, ks: jax.lax.map(lambda k: call(a, k), ks), image, kernels)


def _window_taps(node: Node, image: np.ndarray) -> np.ndarray | None:
    p = node.params
    plain = set(p["base_dilation"]) == {1} and np.min(p["padding"]) >= 0
    if math.prod(p["window_dimensions"]) > _MAX_TAPS or not plain:
        return None
    spans = [
        (w - 1) * d + 1 for w, d in zip(p["window_dimensions"], p["window_dilation"], strict=True)
    ]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, p["padding"]), spans)
    steps = tuple(slice(None, None, k) for k in (*p["window_strides"], *p["window_dilation"]))
    return windows[steps].reshape(node.size, -1).T.astype(np.int64)


def terms(node: Node, operands: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """For an operation that adds entries up: the result and the label of each term, if known."""
    if node.name == "sparse_product":
        slices, x = node.params["slices"][0], operands[2].reshape(len(operands[2]), -1)
        labels = np.pad(x, [(0, 1), (0, 0)])[slices.columns]
        results = slices.rows[:, None] * x.shape[1] + np.arange(x.shape[1])
        return np.broadcast_to(results, labels.shape).ravel(), labels.ravel()
    if (numbered := _numbered(node, operands)) is None:
        return None
    (arrays, labels), call, taps = numbered, node.op.call, None
    assert call is not None
    if node.name in SCATTER_SUMS:  # Its transpose reads, for each update, where that is added.

        def targets(places: Any, base: Any, index: Any, updates: Any) -> Any:
            return abs(jax.vjp(lambda u: call(base, index, u), updates)[1](places)[0])

        places = np.arange(1, node.size + 1, dtype=node.dtype).reshape(node.shape)
        found = _run(targets, places, *arrays).ravel()
        return found[found > 0] - 1, operands[2].ravel()[found > 0]
    if node.name == "conv_general_dilated":
        taps = _convolution_taps(node, arrays[0], call)
    elif node.name == "reduce_window_sum":
        taps = _window_taps(node, arrays[0])
    return (
        None if taps is None else (np.tile(np.arange(node.size), len(taps)), labels[taps].ravel())
    )
