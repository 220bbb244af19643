"""The central path, and Mehrotra's predictor-corrector direction along it."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import norm, where
from jaxns.inner import linear
from jaxns.inner.base import Box, ProxProblem
from jaxns.inner.hessian import Hessian
from jaxns.inner.interior.cone import Block, Cone, Iterate, lined_up
from jaxns.inner.interior.elimination import Elimination
from jaxns.inner.newton import Subproblem
from jaxns.kinks import FREE, Held, Model, Quadratic
from jaxns.linalg.matrix import invert_semidefinite

# A step goes this share of the way to the edge of the cones.
_TO_BOUNDARY = 0.99
# A solve may leave this share of the gradient, or what would add this share to the gap.
_FORCING = 0.1
# A lone solve leaves only this share, to find any valley too narrow for the factorisation.
_EXACT = 1e-13
# The gap is never aimed below this share of what the prox asks for: a point too near the edge of
# the cones cannot follow the next centre.
_ASKED = 0.1
# Mehrotra's power: the more a predictor cuts the gap, the less its corrector centres.
_CENTRING = 3


class Direction(NamedTuple):
    z: Array
    cones: list[Iterate]
    growth: dict[int, Array]  # Of the weights of kinks inside constraints, as shares.
    length: Array  # Up to 1, and within the cones.
    target: Array  # The gap that the next solve aims for.
    centring: Array  # The share of the gap that it would keep, if that had no floor.
    accurate: Array  # Newton's equations were solved.
    products: Array


class Verdict(NamedTuple):
    """What a step learned of Newton's matrix."""

    positive: Array
    stiffness: Array  # The greatest weighted curvature of a kink.


@dataclasses.dataclass(frozen=True)
class Path:
    """There is a cone for each site, and then one for the bounds, if any."""

    model: Model
    box: Box
    cones: list[Cone]
    solver: linear.Solver

    def _total(self, terms: list[Array]) -> Array:
        dtype = self.model.form.main.inputs[0].dtype
        return functools.reduce(jnp.add, (jnp.sum(term).astype(dtype) for term in terms))

    def gap(self, blocks: list[Block]) -> Array:
        parts = zip(self.cones, blocks, strict=True)
        return self._total([block.weights * cone.gap(block.point) for cone, block in parts])

    def degree(self, weights: list[Array]) -> Array:
        """The number of products that the gap sums."""
        parts = zip(self.cones, weights, strict=True)
        return self._total([(w > 0) * jnp.asarray(cone.degree, w.dtype) for cone, w in parts])

    def start(self, arguments: list[Array], weights: list[Array], gap: Array) -> list[Block]:
        """A point with central slopes, whose gap is at least `gap`."""
        tau, blocks = gap / self.degree(weights), []
        for cone, a, w in zip(self.cones, arguments, weights, strict=True):
            block = Block(Iterate((), ()), a, w)
            blocks.append(block._replace(point=cone.start(block.masked(a), block.share(tau))))
        return blocks

    def moved(self, blocks: list[Block], d: Direction, length: Array) -> list[Block]:
        parts = zip(blocks, d.cones, strict=True)
        found = [block._replace(point=block.point.plus(step, length)) for block, step in parts]
        for i, growth in d.growth.items():
            (slacks, duals), a, weights = found[i]
            factor = 1 + length.astype(growth.dtype) * growth
            duals = tuple(dual / lined_up(factor, dual) for dual in duals)
            found[i] = Block(Iterate(slacks, duals), a, weights * factor)
        return found

    def standstill(self, z: Array, blocks: list[Block]) -> Direction:
        zero, cones = (
            jnp.zeros((), z.dtype),
            [jax.tree.map(jnp.zeros_like, b.point) for b in blocks],
        )
        growth = {i: jnp.zeros_like(blocks[i].weights) for i in self.model.form.in_limits}
        return Direction(
            jnp.zeros_like(z), cones, growth, zero, zero, zero, jnp.asarray(True), jnp.int32(0)
        )

    def slopes(self, points: list[Iterate]) -> list[Array]:
        return [cone.slope(point) for cone, point in zip(self.cones, points, strict=True)]

    def _length(self, blocks: list[Block], steps: list[Iterate]) -> Array:
        speeds = [
            jnp.max(where(block.weights > 0, jnp.maximum(*map(cone.speed, block.point, step)), 0))
            for cone, block, step in zip(self.cones, blocks, steps, strict=True)
        ]
        return _TO_BOUNDARY / jnp.maximum(functools.reduce(jnp.maximum, speeds), _TO_BOUNDARY)

    def direction(
        self,
        z: Array,
        v: Array,
        blocks: list[Block],
        prox: ProxProblem,
        regularisation: Array,
        solves: Array,
        stiff: Array,
    ) -> tuple[Direction, Verdict]:
        """`v` is f's gradient at z with the blocks' slopes.

        One solve predicts, and a second corrects. Until kinks are `stiff`, rounding harms neither.
        """
        sites = len(self.model.form.sites)
        eliminated = Elimination(self.model, z, self.cones, blocks, regularisation)
        curvatures, tilts = eliminated.curvatures, eliminated.tilts
        slopes = self.slopes([block.point for block in blocks])
        gradient = sum(slopes[sites:], v + (z - prox.centre) / prox.lam)
        slopes = [slope + tilts[i] if i in tilts else slope for i, slope in enumerate(slopes)]

        def objective(x: Array, held: Held = FREE, slopes: list[Array] = slopes) -> Any:
            local = list(map(Quadratic, slopes, curvatures))
            problem = Subproblem(self.model, self.box, local[:sites], prox)
            value, readings = problem.value(x, held)
            for i, tilt in tilts.items():  # The curvature of an argument goes with its true slope.
                value -= jnp.vdot(lined_up(blocks[i].weights, tilt) * tilt, readings[i].argument)
            for slope, curvature in local[sites:]:
                value += jnp.vdot(slope + curvature.times(x - z) / 2, x - z)
            return value, [reading.argument for reading in readings] + [x] * len(local[sites:])

        derivatives = jax.grad(objective, has_aux=True)
        with_z = jax.linearize(derivatives, z)[1]
        with_slopes = jax.linearize(lambda slopes: derivatives(z, FREE, slopes)[0], slopes)[1]
        hessian = Hessian(lambda p: with_z(p)[0], lambda *at: objective(*at)[0], z)
        if self.box.lower is not None:
            hessian = hessian.pin(self.box.lower == self.box.upper, 1)
        inverse, positive = invert_semidefinite(self.solver.matrix(hessian))
        gap, degree = self.gap(blocks), self.degree([block.weights for block in blocks])

        # Where minimisers reach to infinity, x grows as the gap over the residual. With constraints
        # that is common, so the residual is cut no faster than the gap.
        in_step = ~jnp.asarray(prox.far) & (self.model.form.rows > 0)

        def product(p: Array) -> tuple[Array, list[Array]]:
            image, changes = with_z(p)
            return hessian.free(image), changes

        def solve(i: Array, guess: Direction) -> Direction:
            tau = guess.target / degree
            turns = self.slopes(eliminated.steps([0.0] * len(blocks), tau, guess.cones))
            b = -hessian.free((1 - in_step * guess.centring) * gradient + with_slopes(turns))
            allowed = _FORCING * jnp.maximum(
                norm(where(i == 0, b, hessian.free(gradient))), guess.target / (1 + norm(z))
            )
            exactly = _EXACT * jnp.maximum(norm(b), gap / (1 + norm(z)))
            wanted = where(solves == 1, jnp.minimum(exactly, allowed), allowed)
            rough = (solves > 1) & ((i == 0) | ~stiff)
            found = self.solver.refine(product, inverse, b, wanted / norm(b), rough)
            cones, growth = eliminated.recover(found.aux, tau, guess.cones)
            length = self._length(blocks, cones).astype(z.dtype)
            new = guess._replace(z=found.x, cones=cones, growth=growth, length=length)
            centring = jnp.minimum(self.gap(self.moved(blocks, new, length)) / gap, 1) ** _CENTRING
            target = jnp.maximum(centring * gap, _ASKED * prox.floor(z + found.x))
            accurate = norm(found.residual) <= allowed
            return new._replace(
                target=target,
                centring=centring,
                accurate=accurate,
                products=new.products + found.steps,
            )

        first = self.standstill(z, blocks)._replace(
            accurate=positive, products=jnp.int32(self.solver.products)
        )
        stiffness = [
            jnp.max(block.weights * w.diagonal.reshape(*block.weights.shape, -1).max(-1))
            for block, w in zip(blocks[:sites], curvatures, strict=False)
        ]
        found = lax.fori_loop(0, where(positive, solves, 0), solve, first)
        return found, Verdict(positive, functools.reduce(jnp.maximum, stiffness).astype(z.dtype))
