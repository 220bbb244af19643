"""Reads Newton's matrix off the model, in the form that a route needs."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxns._arrays import Operator, branch, where
from jaxns.inner import blocks, chain
from jaxns.inner.certificate import total
from jaxns.inner.routes import Route
from jaxns.inner.subproblem import Hessian
from jaxns.kinks import Held, Model
from jaxns.linalg import dense
from jaxns.linalg.banded import banded
from jaxns.linalg.indexing import take
from jaxns.linalg.krylov import probe
from jaxns.linalg.matrix import Matrix
from jaxns.linalg.woodbury import Rows, woodbury

# Enough for the curvature between the linear maps, which is close to diagonal.
_FEW_PROBES = 3


class Constants(NamedTuple):
    """The parts of the matrix that no step changes, if the route has them."""

    rows: Any = None  # The Jacobian of its rows, with the longer axis last.
    quadratic: Array | None = None


def _gradients(
    model: Model, route: Route, hessian: Hessian
) -> tuple[Callable[[Array, Array], tuple[Array, Array]], Array]:
    """The objective's gradients in z and in the route's rows as a variable c, and c's value.

    They leave out its quadratic terms.
    """
    values, unravel = ravel_pytree(model.nodes(hessian.z, route.rows))
    terms = model.nodes(hessian.z, route.quadratic)

    def objective(z: Array, c: Array) -> Array:
        return hessian.objective(z, Held(route.cuts, unravel(c) | terms))

    return jax.grad(objective, (0, 1)), values


def constants(model: Model, route: Route) -> Constants:
    """A dense route's are in the user's units, which the problems of a batch may share."""
    if not route.rows and not route.quadratic:
        return Constants()
    z, plain = jnp.zeros(model.form.size, model.form.dtype), dataclasses.replace(model, units=None)

    def rows(model: Model, z: Array) -> Array:
        return ravel_pytree(model.nodes(z, route.rows))[0].astype(z.dtype)

    if route.factorisation != "dense":
        return Constants(Rows.of(jax.jacrev(rows, 1)(model, z)))
    found = Constants()
    if route.rows:  # Flat, so that XLA keeps its long rows contiguous.
        found = found._replace(rows=jax.jacfwd(rows, 1)(plain, z).T.ravel())
    if route.quadratic:
        product = jax.linearize(plain.gradient_through(route.quadratic), z)[1]
        found = found._replace(quadratic=dense.entries(product, z, model.form.largest))
    return found


def _weights(route: Route, gradients: Callable[..., Any], z: Array, c: Array) -> Array:
    """The Hessian in the rows, or its diagonal if that is all of it."""
    product = jax.linearize(lambda c: gradients(z, c)[1], c)[1]
    found = product(jnp.ones_like(c)) if route.separable else dense.entries(product, c, c.size)
    return found.astype(z.dtype)


def _dense(model: Model, route: Route, known: Constants, hessian: Hessian) -> Array:
    z = hessian.z
    if route.blocks is not None:
        return hessian.restricted_entries(blocks.entries(model, *route.blocks, hessian))
    if not route.rows and not route.quadratic:
        return dense.entries(hessian.times, z, model.form.largest)
    (gradients, c), eye = _gradients(model, route, hessian), jnp.eye(z.size, dtype=z.dtype)
    rows, units = known.rows.reshape(z.size, c.size) if route.rows else None, model.placed(1)
    if rows is None or route.separable:
        own = jax.linearize(lambda z: gradients(z, c)[0], z)[1]
        whole = dense.entries(own, z, model.form.largest)
        through_rows = None if rows is None else dense.gram(rows, _weights(route, gradients, z, c))
    else:
        both = jax.linearize(gradients, z, c)[1]
        whole, images = jax.vmap(both)(eye / units, rows.astype(c.dtype))
        whole, through_rows = whole * jnp.reshape(units, (-1, 1)), images.astype(z.dtype) @ rows.T
    whole += jnp.outer(units, units) * total(z, [through_rows, known.quadratic])
    return hessian.restricted_entries(whole)


def _assembled(model: Model, route: Route, hessian: Hessian) -> Array:
    """The values of a sparse matrix, as sums over its elements."""
    assert route.elements is not None and route.plan is not None
    (positions, _, sources), reading = route.elements
    z, (gathered, unravel) = hessian.z, ravel_pytree(model.nodes(hessian.z, positions))
    scales = take(model.placed(hessian.free(jnp.ones_like(z))), sources[z.size :].clip(0))

    def objective(moves: Array) -> Array:
        own, copies = jnp.split(moves, [z.size])
        values = unravel(gathered + (scales * copies).astype(gathered.dtype))
        return hessian.objective(z + hessian.free(own), Held(route.cuts, values))

    zeros = jnp.zeros(sources.size, z.dtype)
    product, largest = jax.linearize(jax.grad(objective), zeros)[1], model.form.largest
    values = route.plan.assembled(reading, reading.values(product, zeros, largest), sources)
    return values.at[: z.size].add(hessian.on_pinned)


def matrix(model: Model, route: Route, known: Constants, hessian: Hessian) -> Matrix:
    """H, or as much of it as the route can factorise."""
    if route.factorisation == "dense":
        return dense.dense(_dense(model, route, known, hessian))
    if route.chain is not None:
        return chain.matrix(model, route.chain, hessian)
    z, product = hessian.z, hessian.product
    if route.rows or route.cuts:
        gradients, c = _gradients(model, route, hessian)
        product = jax.linearize(lambda z: gradients(z, c)[0], z)[1]
    if route.plan is None:
        base = banded(hessian.restricted(product), z, route.width)
    elif route.elements is None:
        base = route.plan.matrix(
            route.plan.values(hessian.restricted(product), z, model.form.largest)
        )
    else:
        base = route.plan.matrix(_assembled(model, route, hessian))
    if not route.rows:
        return base
    weights = _weights(route, gradients, z, c)
    return woodbury(base, not route.width, known.rows, weights, hessian.free)


def _diagonal(model: Model, hessian: Hessian) -> Array:
    z, last = hessian.z, model.form.last_affine
    point, unravel = ravel_pytree((z, model.nodes(z, last)))

    def objective(point: Array) -> Array:
        z, values = unravel(point)
        return hessian.objective(z, Held(values=values))

    between = jax.linearize(jax.grad(objective), point)[1]
    own, others = unravel(probe(between, point, _FEW_PROBES)[0])
    diagonal = hessian.free(own + model.diagonal(z, others)) + hessian.on_pinned
    return where(diagonal > 0, diagonal, 1)


def scaling(model: Model, hessian: Hessian, test_rank: Any = False) -> tuple[Operator, Any]:
    """A division by H's diagonal, or by its rows' norms, and whether H is close to low rank.

    Where the diagonal is known, that takes products of its own, so it must be asked for.
    """
    form, z, no = model.form, hessian.z, jnp.asarray(False)
    if form.has_diagonal:
        scale, test_rank = _diagonal(model, hessian), bool(form.work.matrices) and test_rank
        low_rank = branch(test_rank, lambda: probe(hessian.times, z)[1], lambda: no)
    else:
        scale, low_rank = probe(hessian.times, z)
    factors = 1 / scale
    return lambda r: r * factors, low_rank
