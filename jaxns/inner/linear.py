"""Solves Newton's equations by the route that was chosen for the model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxns._arrays import Operator
from jaxns.inner import routes
from jaxns.kinks import Held, Model
from jaxns.linalg import dense
from jaxns.linalg.banded import banded
from jaxns.linalg.krylov import PROBES, conjugate_gradients, probe
from jaxns.linalg.matrix import Matrix, invert
from jaxns.linalg.woodbury import woodbury

# Enough for the smoothest mode of a large image to converge.
_MAX_CG_STEPS = 2000
# The greatest numerical rank that conjugate gradients resolve by keeping their residuals.
_MAX_RANK = 32


class Hessian(NamedTuple):
    """That of `objective` at `z`, with the rows and columns of ridge·I at the `pinned` entries."""

    product: Operator
    objective: Callable[[Array, Held], Array]
    z: Array
    pinned: Array | None = None
    ridge: Any = 0

    def pin(self, pinned: Array, ridge: Any) -> Hessian:
        return self._replace(pinned=pinned, ridge=ridge)

    def free(self, a: Array) -> Array:
        return a if self.pinned is None else jnp.where(self.pinned, 0, a)

    def restricted(self, product: Operator) -> Operator:
        if (pinned := self.pinned) is None:
            return product
        return lambda p: jnp.where(pinned, self.ridge * p, product(self.free(p)))

    def times(self, p: Array) -> Array:
        return self.restricted(self.product)(p)


class Memory(NamedTuple):
    """What one solve passes on to the next."""

    shift: Array  # What had to be added to the diagonal to make the matrix positive definite.
    trial: Array  # Products left before conjugate gradients give way to the factorisation.


class Solution(NamedTuple):
    x: Array
    memory: Memory
    products: Array


def _gradients(
    model: Model, hessian: Hessian, rows: tuple[int, ...], cuts: frozenset[int] = frozenset()
) -> tuple[Callable[[Array, Array], tuple[Array, Array]], Array]:
    """The objective's gradients in z and in the nodes `rows` as a variable c, and c's value."""
    values, unravel = ravel_pytree(model.nodes(hessian.z, rows))
    return jax.grad(lambda z, c: hessian.objective(z, Held(cuts, unravel(c))), (0, 1)), values


@dataclasses.dataclass(frozen=True)
class Solver:
    model: Model
    route: routes.Route
    jacobian: Array | None  # Of the route's rows, with its longer axis last.
    squares: Any = None

    @staticmethod
    def of(model: Model, sharded: bool = False) -> Solver:
        route, x = routes.choose(model.form, sharded), model.form.main.inputs[0]

        def rows(z: Array) -> Array:
            return ravel_pytree(model.nodes(z, route.rows))[0]

        if not route.rows:
            return Solver(model, route, None)
        z = jnp.zeros(x.shape, x.dtype)
        tall = route.factorisation == "dense"
        j = jax.jacfwd(rows)(z).T if tall else jax.jacrev(rows)(z)
        return Solver(model, route, j, j * j)

    @property
    def products(self) -> int:
        """Those that it takes to read the matrix."""
        route = self.route
        if route.factorisation == "dense":
            return self.model.form.size
        rows = 0 if self.jacobian is None else len(self.jacobian)
        return rows + (2 * route.width + 1 if route.plan is None else route.plan.products)

    def init(self, z: Array) -> Memory:
        return Memory(jnp.zeros((), z.dtype), jnp.int32(self.route.trial))

    def _dense(self, hessian: Hessian) -> Array:
        z, transposed = hessian.z, self.jacobian
        if transposed is None:
            return dense.entries(hessian.times, z, self.model.form.largest)
        gradients, c = _gradients(self.model, hessian, self.route.rows)
        eye = jnp.eye(z.size, dtype=z.dtype)
        in_z, in_rows = jax.vmap(jax.linearize(gradients, z, c)[1])(eye, transposed)
        matrix = (in_z + in_rows @ transposed.T).astype(z.dtype)
        if hessian.pinned is None:
            return matrix
        return jnp.where(hessian.pinned | hessian.pinned[:, None], hessian.ridge * eye, matrix)

    def matrix(self, hessian: Hessian) -> Matrix:
        """H, or as much of it as the route can factorise."""
        route, z, product = self.route, hessian.z, hessian.times
        if route.factorisation == "dense":
            return dense.dense(self._dense(hessian))
        if route.rows or route.cuts:
            gradients, c = _gradients(self.model, hessian, route.rows, route.cuts)
            product = hessian.restricted(jax.linearize(lambda z: gradients(z, c)[0], z)[1])
        if route.plan is None:
            matrix = banded(product, z, route.width)
        else:
            matrix = route.plan.matrix(product, z, self.model.form.largest)
        if self.jacobian is None:
            return matrix
        weights = dense.entries(jax.linearize(lambda c: gradients(z, c)[1], c)[1], c, c.size)
        return woodbury(matrix, hessian.free(self.jacobian), self.squares, weights.astype(z.dtype))

    def factorise(self, hessian: Hessian, shift: Array, ridge: Array) -> tuple[Operator, Array]:
        """The route's inverse of H plus a shift that makes it positive definite, and that shift."""
        return invert(self.matrix(hessian), shift, ridge)

    def _scaling(self, hessian: Hessian) -> tuple[Operator, Array]:
        """A division by H's diagonal, or by its rows' norms, and whether H is close to low rank."""
        (scale, low_rank), model, z = probe(hessian.times, hessian.z), self.model, hessian.z
        if model.form.has_diagonal:
            point, unravel = ravel_pytree((z, model.nodes(z, model.form.last_affine)))

            def objective(point: Array) -> Array:
                z, values = unravel(point)
                return hessian.objective(z, Held(values=values))

            own, others = unravel(probe(jax.linearize(jax.grad(objective), point)[1], point)[0])
            diagonal = own + model.diagonal(z, others)
            scale = jnp.where(hessian.free(diagonal) > 0, diagonal, scale)
        factors = 1 / scale
        return lambda r: r * factors, low_rank

    def solve(self, hessian: Hessian, b: Array, memory: Memory, ridge: Array, rtol: Any) -> Solution:
        """Solves (H + shift)x = b. `ridge` is the least curvature that H has if f is convex."""
        route = self.route

        def factorised() -> Solution:
            inverse, shift = self.factorise(hessian, memory.shift, ridge)
            if self.exact:
                return Solution(inverse(b), memory._replace(shift=shift), jnp.int32(self.products))
            found = conjugate_gradients(
                lambda p: hessian.times(p) + shift * p, b, inverse, rtol**2, self.refinements
            )
            return Solution(found.x, memory._replace(shift=shift), found.steps + self.products)

        def iterative() -> Solution:
            scaling, low_rank = self._scaling(hessian)
            x, steps, *_ = lax.cond(
                low_rank,
                lambda: conjugate_gradients(hessian.times, b, lambda r: r, rtol, _MAX_RANK, ridge),
                lambda: conjugate_gradients(hessian.times, b, scaling, rtol, _MAX_CG_STEPS),
            )
            products = steps + PROBES
            return Solution(x, memory._replace(trial=memory.trial - products), products)

        if route.trial:
            return lax.cond(memory.trial > 0, iterative, factorised)
        return iterative() if route.factorisation is None else factorised()

    @property
    def exact(self) -> bool:
        """Whether the factorisation is of the whole matrix, and backward stable."""
        route = self.route
        return route.factorisation == "dense" or not (route.rank or route.rows)

    @property
    def refinements(self) -> int:
        """Enough steps of conjugate gradients to make up for what the factorisation leaves out."""
        return 2 * self.route.rank + 8

    def accurate_inverse(self, hessian: Hessian) -> Operator:
        """H⁻¹ to many digits, with any factorisation done once."""
        dtype, info = hessian.z.dtype, jnp.finfo(hessian.z.dtype)
        if self.route.factorisation is None:
            inverse = self._scaling(hessian)[0]
        else:
            inverse = self.factorise(hessian, jnp.zeros((), dtype), jnp.asarray(info.tiny**0.5, dtype))[0]
            if self.route.factorisation == "dense":
                return inverse
        return lambda b: conjugate_gradients(hessian.times, b, inverse, info.eps**0.5, _MAX_CG_STEPS).x
