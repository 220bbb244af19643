"""Reads Newton's matrix off the model, in the form that a route needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxns._arrays import Operator, where
from jaxns.inner.routes import Route
from jaxns.kinks import Held, Model
from jaxns.linalg import dense
from jaxns.linalg.banded import banded
from jaxns.linalg.krylov import probe
from jaxns.linalg.matrix import Matrix
from jaxns.linalg.woodbury import Rows, woodbury

# Enough for the curvature between the linear maps, which is close to diagonal.
_FEW_PROBES = 3


class Hessian(NamedTuple):
    """That of `objective` at `z`, with the rows and columns of ridge·I at the `pinned` entries."""

    product: Operator
    objective: Callable[[Array, Held], Array]
    z: Array
    pinned: Array | None = None
    ridge: Any = 0

    def pin(self, pinned: Array | None, ridge: Any) -> Hessian:
        return self._replace(pinned=pinned, ridge=ridge)

    def free(self, a: Array) -> Array:
        return a if self.pinned is None else where(self.pinned, 0, a)

    def restricted(self, product: Operator) -> Operator:
        if (pinned := self.pinned) is None:
            return product
        return lambda p: where(pinned, self.ridge * p, product(self.free(p)))

    def times(self, p: Array) -> Array:
        return self.restricted(self.product)(p)


def _gradients(
    model: Model, hessian: Hessian, rows: tuple[int, ...], cuts: frozenset[int] = frozenset()
) -> tuple[Callable[[Array, Array], tuple[Array, Array]], Array]:
    """The objective's gradients in z and in the nodes `rows` as a variable c, and c's value."""
    values, unravel = ravel_pytree(model.nodes(hessian.z, rows))
    return jax.grad(lambda z, c: hessian.objective(z, Held(cuts, unravel(c))), (0, 1)), values


def jacobian(model: Model, route: Route) -> Any:
    """Of the route's rows, with its longer axis last, in the form that the route uses."""

    def rows(z: Array) -> Array:
        return ravel_pytree(model.nodes(z, route.rows))[0].astype(z.dtype)

    z = jnp.zeros(model.form.size, model.form.dtype)
    if route.factorisation != "dense":
        return Rows.of(jax.jacrev(rows)(z))
    return jax.jacfwd(rows)(z).T.ravel()  # Flat, so that XLA keeps its long rows contiguous.


def _weights(route: Route, gradients: Callable[..., Any], z: Array, c: Array) -> Array:
    """The Hessian in the rows, or its diagonal if that is all of it."""
    product = jax.linearize(lambda c: gradients(z, c)[1], c)[1]
    found = product(jnp.ones_like(c)) if route.separable else dense.entries(product, c, c.size)
    return found.astype(z.dtype)


def _dense(model: Model, route: Route, rows: Any, hessian: Hessian) -> Array:
    z = hessian.z
    if not route.rows:
        return dense.entries(hessian.times, z, model.form.largest)
    (gradients, c), eye = _gradients(model, hessian, route.rows), jnp.eye(z.size, dtype=z.dtype)
    rows = rows.reshape(z.size, c.size)
    if route.separable:
        own = jax.vmap(jax.linearize(lambda z: gradients(z, c)[0], z)[1])(eye)
        whole = own + dense.gram(rows, _weights(route, gradients, z, c))
    else:
        own, images = jax.vmap(jax.linearize(gradients, z, c)[1])(eye, rows.astype(c.dtype))
        whole = own + images.astype(z.dtype) @ rows.T
    if hessian.pinned is None:
        return whole
    return where(hessian.pinned | hessian.pinned[:, None], hessian.ridge * eye, whole)


def matrix(model: Model, route: Route, rows: Any, hessian: Hessian) -> Matrix:
    """H, or as much of it as the route can factorise. `rows` is its `jacobian`, if it has one."""
    if route.factorisation == "dense":
        return dense.dense(_dense(model, route, rows, hessian))
    z, product = hessian.z, hessian.product
    if route.rows or route.cuts:
        gradients, c = _gradients(model, hessian, route.rows, route.cuts)
        product = jax.linearize(lambda z: gradients(z, c)[0], z)[1]
    if route.plan is None:
        base = banded(hessian.restricted(product), z, route.width)
    else:
        base = route.plan.matrix(hessian.restricted(product), z, model.form.largest)
    if not route.rows:
        return base
    return woodbury(base, not route.width, rows, _weights(route, gradients, z, c), hessian.free)


def scaling(model: Model, hessian: Hessian) -> tuple[Operator, Array]:
    """A division by H's diagonal, or by its rows' norms, and whether H is close to low rank."""
    form, z = model.form, hessian.z
    scale, low_rank = jnp.ones_like(z), jnp.asarray(False)
    if form.work.matrices or not form.has_diagonal:
        scale, low_rank = probe(hessian.times, z)
    if form.has_diagonal:
        point, unravel = ravel_pytree((z, model.nodes(z, form.last_affine)))

        def objective(point: Array) -> Array:
            z, values = unravel(point)
            return hessian.objective(z, Held(values=values))

        between = jax.linearize(jax.grad(objective), point)[1]
        own, others = unravel(probe(between, point, _FEW_PROBES)[0])
        diagonal = own + model.diagonal(z, others)
        scale = where(hessian.free(diagonal) > 0, diagonal, scale)
    factors = 1 / scale
    return lambda r: r * factors, low_rank
