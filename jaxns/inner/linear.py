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
from jaxns.linalg.krylov import PROBES, Solved, conjugate_gradients, probe
from jaxns.linalg.matrix import Matrix, invert
from jaxns.linalg.woodbury import Rows, woodbury

# Enough for the smoothest mode of a large image to converge.
_MAX_CG_STEPS = 2000
# The greatest numerical rank that conjugate gradients resolve by keeping their residuals.
_MAX_RANK = 32
# They also make up for a factorisation that rounding has spoilt, as stiff kinks make it do.
_MAX_REFINEMENTS = 100
# Enough for the curvature between the linear maps, which is close to diagonal.
_FEW_PROBES = 3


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


def _jacobian(model: Model, route: routes.Route) -> Any:
    """Of the route's rows, with its longer axis last, in the form that the route uses."""

    def rows(z: Array) -> Array:
        return ravel_pytree(model.nodes(z, route.rows))[0].astype(z.dtype)

    z = jnp.zeros(model.form.size, model.form.main.inputs[0].dtype)
    if route.factorisation != "dense":
        return Rows.of(jax.jacrev(rows)(z))
    transposed = jax.jacfwd(rows)(z).T
    return dense.in_chunks(transposed) if route.separable else transposed


@dataclasses.dataclass(frozen=True)
class Solver:
    model: Model
    route: routes.Route
    prepared: Any  # The Jacobian of the route's rows, unless it may never be needed.

    @staticmethod
    def of(model: Model, sharded: bool = False) -> Solver:
        route = routes.choose(model.form, sharded)
        return Solver(
            model, route, _jacobian(model, route) if route.rows and not route.trial else None
        )

    @property
    def _rows(self) -> Any:
        return _jacobian(self.model, self.route) if self.prepared is None else self.prepared

    @property
    def products(self) -> int:
        """Those that it takes to read the matrix."""
        route = self.route
        if route.factorisation == "dense":
            return self.model.form.size
        rows = sum(node.size for node in self.model.form.part(route.rows).outputs)
        return rows + (2 * route.width + 1 if route.plan is None else route.plan.products)

    def init(self, z: Array) -> Memory:
        return Memory(jnp.zeros((), z.dtype), jnp.int32(self.route.trial))

    def _dense(self, hessian: Hessian) -> Array:
        z, largest = hessian.z, self.model.form.largest
        if not self.route.rows:
            return dense.entries(hessian.times, z, largest)
        gradients, c = _gradients(self.model, hessian, self.route.rows)
        eye, rows = jnp.eye(z.size, dtype=z.dtype), self._rows
        if self.route.separable:
            weights = jax.jvp(lambda c: gradients(z, c)[1], (c,), (jnp.ones_like(c),))[1]
            own = jax.vmap(jax.linearize(lambda z: gradients(z, c)[0], z)[1])(eye)
            matrix = own + dense.gram(rows, weights)
        else:
            own, images = jax.vmap(jax.linearize(gradients, z, c)[1])(eye, rows.astype(c.dtype))
            matrix = own + images.astype(z.dtype) @ rows.T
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
        if not route.rows:
            return matrix
        weights = dense.entries(jax.linearize(lambda c: gradients(z, c)[1], c)[1], c, c.size)
        return woodbury(matrix, not route.width, self._rows, weights.astype(z.dtype), hessian.free)

    def factorise(self, hessian: Hessian, shift: Array, ridge: Array) -> tuple[Operator, Array]:
        """The route's inverse of H plus a shift that makes it positive definite, and that shift."""
        return invert(self.matrix(hessian), shift, ridge)

    def _scaling(self, hessian: Hessian) -> tuple[Operator, Array]:
        """A division by H's diagonal, or by its rows' norms, and whether H is close to low rank."""
        model, z = self.model, hessian.z
        scale, low_rank = jnp.ones_like(z), jnp.asarray(False)
        if model.form.work.matrices or not model.form.has_diagonal:
            scale, low_rank = probe(hessian.times, z)
        if model.form.has_diagonal:
            point, unravel = ravel_pytree((z, model.nodes(z, model.form.last_affine)))

            def objective(point: Array) -> Array:
                z, values = unravel(point)
                return hessian.objective(z, Held(values=values))

            own, others = unravel(
                probe(jax.linearize(jax.grad(objective), point)[1], point, _FEW_PROBES)[0]
            )
            diagonal = own + model.diagonal(z, others)
            scale = jnp.where(hessian.free(diagonal) > 0, diagonal, scale)
        factors = 1 / scale
        return lambda r: r * factors, low_rank

    def solve(
        self, hessian: Hessian, b: Array, memory: Memory, ridge: Array, rtol: Any
    ) -> Solution:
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

    def refine(
        self,
        product: Callable[[Array], Any],
        inverse: Operator,
        b: Array,
        rtol: Array,
        rough: Array,
    ) -> Solved:
        """Conjugate gradients, with `has_aux`. A `rough` solve spares the passes over dense data."""

        def refined() -> Solved:
            return conjugate_gradients(product, b, inverse, rtol, _MAX_REFINEMENTS, has_aux=True)

        def trusted() -> Solved:
            return Solved(x := inverse(b), jnp.int32(1), jnp.zeros_like(b), product(x)[1])

        route = self.route
        spares = route.rows and not route.rank and route.plan is None
        return lax.cond(rough, trusted, refined) if spares else refined()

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
            inverse = self.factorise(
                hessian, jnp.zeros((), dtype), jnp.asarray(info.tiny**0.5, dtype)
            )[0]
            if self.route.factorisation == "dense":
                return inverse
        return lambda b: (
            conjugate_gradients(hessian.times, b, inverse, info.eps**0.5, _MAX_CG_STEPS).x
        )
