"""Reads the dense Newton matrix of a model with several outputs, by Gram products of its data."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns.inner.subproblem import Hessian
from jaxns.kinks import Blocks, Held, Model
from jaxns.linalg import dense
from jaxns.linalg.colouring import Reading
from jaxns.linalg.indexing import pair_numbers, take
from jaxns.linalg.matrix import by_groups


def _kronecker_sum(a: Array, blocks: Array, pairs: np.ndarray) -> Array:
    """Σ Gᵢ ⊗ aᵢaᵢᵀ, with the axes output, column, output, column. The data's rows are last."""
    grams, places = dense.grams(a, blocks[*pairs.T]), pair_numbers(len(blocks), *pairs.T)
    return take(jnp.pad(grams, [(0, 1), (0, 0), (0, 0)]), places).transpose(0, 2, 1, 3)


def entries(model: Model, blocks: Blocks, reading: Reading, hessian: Hessian) -> Array:
    """`reading` is of the blocks' pattern. No entry is pinned."""
    z, side, largest = hessian.z, blocks.side, model.form.largest
    position, (data_axis, own_axis) = model.form.main.nodes.index(blocks.product), blocks.summed
    data, variables = blocks.product.inputs[side], blocks.product.inputs[1 - side]
    c, a = model.values(z, [blocks.product, data])

    def objective(z: Array, by_output: Array) -> Array:
        return hessian.objective(z, Held(values={position: jnp.moveaxis(by_output, -1, side)}))

    c = jnp.moveaxis(c, side, -1)
    in_product = jax.linearize(lambda c: jax.grad(objective, 1)(z, c), c)[1]
    combs = jnp.broadcast_to(jnp.eye(len(c), dtype=c.dtype)[..., None], (len(c), *c.shape))
    summed = _kronecker_sum(
        jnp.moveaxis(a, data_axis, 0), jax.vmap(in_product)(combs), blocks.pairs
    )

    pull = jax.vjp(lambda z: jnp.moveaxis(model.values(z, [variables])[0], own_axis, -1), z)[1]
    pulled = jax.vmap(lambda cotangent: pull(cotangent.astype(c.dtype))[0])
    shape = summed.shape[:2]
    whole = pulled(pulled(summed.reshape(-1, *shape)).T.reshape(-1, *shape))

    own = reading.values(jax.linearize(lambda z: jax.grad(objective)(z, c), z)[1], z, largest)
    rows, columns = reading.entries
    whole = whole.at[np.r_[rows, columns[z.size :]], np.r_[columns, rows[z.size :]]].add(
        jnp.concatenate([own, own[z.size :]])
    )
    if not (count := blocks.joined.size):
        return whole
    groups = np.full(z.size, -1, np.int32)
    groups[blocks.joined] = np.arange(count)
    true = by_groups(hessian.product, jnp.asarray(groups), count, z.dtype, largest)
    return whole.at[blocks.joined].set(true).at[:, blocks.joined].set(true.T)
