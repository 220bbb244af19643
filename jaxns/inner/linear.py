"""Solves Newton's equations by the route that was chosen for the model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import CountedOperator, Operator, norm, scalar, where
from jaxns._hardware import float_range
from jaxns.inner import reuse, routes
from jaxns.inner.hessian import Constants, constants, matrix, scaling
from jaxns.inner.subproblem import Hessian
from jaxns.kinks import Form, Model
from jaxns.linalg.krylov import PROBES, Solved, conjugate_gradients
from jaxns.linalg.matrix import MARGIN, Factors, Matrix, invert

# Enough for the smoothest mode of a large image to converge.
_MAX_CG_STEPS = 2000
# The greatest numerical rank that conjugate gradients resolve by keeping their residuals.
_MAX_RANK = 32
# A matrix whose rank was found not to be low is tested again after so many of their steps.
_UNTESTED = 8 * PROBES
# They make up for what a factorisation leaves out in two steps for each rank, and these...
_SPARE_STEPS = 8
# ...and for one that stiff kinks have spoilt by rounding, in up to these.
_MAX_REFINEMENTS = 100
# A factorisation's margin has hidden a valley if it makes up this share of the step's curvature.
_HIDDEN = 1e-3
# They are tried for the price of this many factorised steps: a seventh of a whole interior solve,
# or a start on semismooth steps, which are as many either way and so are compared one by one.
_BEFORE_INTERIOR, _BEFORE_SEMISMOOTH = 2.4, 2
# They seldom take fewer products than this, for a whole solve and for one step.
_SHORTEST_SOLVE, _SHORTEST_STEP = 2500, 15

T = TypeVar("T")


class Memory(NamedTuple):
    """What one solve passes on to the next."""

    shift: Array  # What had to be added to the diagonal to make the matrix positive definite.
    allowance: Array  # Products left before conjugate gradients give way to the factorisation.
    untested: Any  # Products left before they test the matrix for low rank, if they ever run.
    kept: reuse.Kept | None

    def forgotten(self, condition: Any) -> Memory:
        """For a step that is to find any narrow valley, which only this step's matrix shows."""
        kept = self.kept and self.kept._replace(wait=jnp.maximum(self.kept.wait, condition))
        untested = jax.tree.map(lambda left: where(condition, scalar(0, left), left), self.untested)
        return self._replace(untested=untested, kept=kept)


def allowance(form: Form, route: routes.Route, interior: bool) -> int:
    """The products that conjugate gradients may spend before anything is factorised."""
    if interior and form.rows:  # Nothing else bounds the condition of stiff rows.
        return 0
    products = int((_BEFORE_INTERIOR if interior else _BEFORE_SEMISMOOTH) * route.price)
    return products * (
        products >= (_SHORTEST_SOLVE if interior else _BEFORE_SEMISMOOTH * _SHORTEST_STEP)
    )


@dataclasses.dataclass(frozen=True)
class Solver:
    model: Model
    route: routes.Route
    allowance: int  # Products that conjugate gradients may spend before anything is factorised...
    credit: int  # ...and those that each step gives back.
    known: Constants | None  # Unless they may never be needed.

    @staticmethod
    def of(
        model: Model, sharded: bool = False, interior: bool = False, batched: bool = False
    ) -> Solver:
        """Conjugate gradients go first where they may be the quicker, for as long as they are."""
        route = routes.choose(model.form, sharded, batched)
        first, credit = allowance(model.form, route, interior), 0 if interior else route.price
        return Solver(model, route, first, credit, None if first else constants(model, route))

    @property
    def products(self) -> int:
        """Those that it takes to read the matrix."""
        route = self.route
        if route.factorisation == "dense" and route.blocks is None:
            return self.model.form.size
        return route.products + (1 if route.separable else self.model.form.count(route.rows))

    def init(self, z: Array) -> Memory:
        kept = reuse.Kept.none(self.route, z) if self.route.reuse else None
        untested = jnp.int32(0) if self.allowance or not self.route.factorisation else None
        return Memory(scalar(0, z), jnp.int32(self.allowance), untested, kept)

    def matrix(self, hessian: Hessian) -> Matrix:
        known = constants(self.model, self.route) if self.known is None else self.known
        return matrix(self.model, self.route, known, hessian)

    def factorises(self, memory: Memory) -> Any:
        """Whether the next step is `factorised`, or is to `iterate`."""
        return memory.allowance <= 0 if self.allowance else self.route.factorisation is not None

    def factorised(
        self,
        hessian: Hessian,
        memory: Memory,
        ridge: Array,
        convex: Any,
        use: Callable[[Factors], tuple[T, Array, Array]],
        blank: T,
    ) -> tuple[T, Memory, Array]:
        """What `use` makes of H's factors, the next memory, and the products.

        Unless f is taken to be `convex`, H is shifted until it is positive definite. `ridge` is
        the least curvature that it has if f is convex. `reuse.solved` describes the rest.
        """

        def factorise() -> Factors:
            return invert(self.matrix(hessian), memory.shift, ridge, convex)

        if memory.kept is None:
            factors, kept = factorise(), None
            result, products, _ = use(factors)
        else:
            result, products, kept = reuse.solved(memory.kept, factorise, use, blank)
            factors = kept.factors
        products += where(factors.is_old, 0, self.products)
        return result, memory._replace(shift=factors.shift, kept=kept), products

    def solve(
        self, hessian: Hessian, factors: Factors, b: Array, rtol: Any, atol: Any
    ) -> tuple[Array, Array, Any]:
        """The solution of (H + shift)x = b, the products that it took, and whether it will do.

        However large b is, a residual above `atol` is refined.
        """
        route = self.route

        def product(p: Array) -> Array:
            return hessian.times(p) + factors.shift * p

        def refined() -> tuple[Array, Array, Any]:
            budget = where(factors.is_old, route.reuse, 2 * route.rank + _SPARE_STEPS)
            share = jnp.minimum(rtol**2, atol / (size := norm(b)))
            found = conjugate_gradients(product, b, factors.inverse, share, budget)
            accurate = not route.reuse or norm(found.residual) <= rtol**2 * size
            return found.x, found.steps, accurate

        if not route.exact or route.plan is not None:
            return refined()
        x = factors.inverse(b)
        residual = factors.margin * x
        hidden = (jnp.vdot(x, residual) > _HIDDEN * jnp.vdot(x, b)) | (norm(residual) > atol)
        exact = x, jnp.int32(0), True
        return lax.cond(where(factors.is_old, True, hidden), refined, lambda: exact)

    def iterate(
        self, hessian: Hessian, b: Array, memory: Memory, ridge: Array, rtol: Any
    ) -> tuple[Array, Memory, Array]:
        """The solution by conjugate gradients alone, the next memory, and the products."""
        scaled, low_rank = scaling(self.model, hessian, tested := memory.untested <= 0)
        budget = jnp.minimum(memory.allowance, _MAX_CG_STEPS) if self.allowance else _MAX_CG_STEPS
        x, steps, *_ = lax.cond(
            low_rank,
            lambda: conjugate_gradients(hessian.times, b, lambda r: r, rtol, _MAX_RANK, ridge),
            lambda: conjugate_gradients(hessian.times, b, scaled, rtol, budget),
        )
        products = steps + where(tested | (not self.model.form.has_diagonal), PROBES, 1)
        left = jnp.minimum(memory.allowance + self.credit - products, self.allowance)
        memory = memory._replace(
            allowance=where(products < memory.allowance, left, 0),
            untested=where(low_rank, 0, where(tested, _UNTESTED, memory.untested) - steps),
        )
        return x, memory, products

    def refine(
        self, product: Callable[[Array], Any], factors: Factors, b: Array, rtol: Array, rough: Array
    ) -> Solved:
        """Conjugate gradients, with `has_aux`. A `rough` solve spares passes over dense data."""
        inverse, route = factors.inverse, self.route

        def refined() -> Solved:
            budget = where(factors.is_old, route.reuse, _MAX_REFINEMENTS)
            return conjugate_gradients(product, b, inverse, rtol, budget, has_aux=True)

        def trusted() -> Solved:
            return Solved(x := inverse(b), jnp.int32(1), jnp.zeros_like(b), product(x)[1])

        spares = route.rows and not route.rank and route.plan is None
        rough = where(factors.is_old, False, rough)
        return lax.cond(rough, trusted, refined) if spares else refined()

    @property
    def factorises_at_once(self) -> bool:
        return self.route.factorisation is not None and not self.allowance

    def accurate_inverse(self, hessian: Hessian) -> Operator:
        """H⁻¹ to many digits, with any factorisation done once."""
        zero = jnp.zeros_like(hessian.z[0])
        if self.route.factorisation is None:
            inverse = scaling(self.model, hessian)[0]
        else:
            least = zero + float_range(zero.dtype).tiny ** 0.5
            inverse = invert(self.matrix(hessian), zero, least).inverse
        if self.route.factorisation == "dense":
            return inverse
        return lambda b: _refined(hessian.times, inverse, b)[0]

    def regularised_inverse(self, hessian: Hessian, least: Array) -> CountedOperator:
        """That of H with a few rounding errors on its diagonal.

        Where factors need a shift, it is sought from `least` upwards.
        """
        if self.factorises_at_once:
            inverse, shift, margin, *_ = invert(self.matrix(hessian), 0 * least, least)
            if self.route.exact:
                return lambda b: (inverse(b), 0)
        else:
            inverse, shift = scaling(self.model, hessian)[0], 0 * least
            margin = MARGIN * self.model.form.eps / inverse(jnp.ones_like(hessian.z))
        return lambda b: _refined(lambda p: hessian.times(p) + (shift + margin) * p, inverse, b)


def _refined(product: Operator, precondition: Operator, b: Array) -> tuple[Array, Array]:
    rtol = jnp.finfo(b.dtype).eps ** 0.5
    return conjugate_gradients(product, b, precondition, rtol, _MAX_CG_STEPS)[:2]
