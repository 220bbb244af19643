"""One of Mehrotra's predictor-corrector steps along the central path."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, norm, select
from jaxns.inner import linear
from jaxns.inner.base import Box, Request
from jaxns.inner.interior.cone import Cone, Iterate
from jaxns.inner.newton import Subproblem
from jaxns.kinks import FREE, Held, Model, Quadratic
from jaxns.linalg.krylov import conjugate_gradients

T = lambda k, v: float(os.environ.get(k, v))
_TO_BOUNDARY = T("TB", 0.99)


class Block(NamedTuple):
    """The kinks of one site, or the bounds. `weights` are their adjoints, and 0 masks one."""

    point: Iterate
    argument: Array
    weights: Array
    softness: Array


class Direction(NamedTuple):
    z: Array
    cones: list[Iterate]
    length: Array  # The most that stays in the cones, or 1 if that is less.
    target: Array  # The duality gap that it aims for.
    residual: Array  # What solving for it left of the gradient, over what was allowed.
    products: Array


def _masked(block: Block, a: Array) -> Array:
    used = block.weights > 0
    return jnp.where(used.reshape(used.shape + (1,) * (a.ndim - used.ndim)), a, 0)


@dataclasses.dataclass(frozen=True)
class Path:
    """There is a cone for each site, and then one for the bounds, if any."""

    model: Model
    box: Box
    cones: list[Cone]
    solver: linear.Solver

    def total(self, blocks: list[Block], term: Callable[[Cone, Block], Any]) -> Array:
        dtype = self.model.form.main.inputs[0].dtype
        parts = (term(*part) for part in zip(self.cones, blocks, strict=True))
        return functools.reduce(jnp.add, (jnp.sum(part).astype(dtype) for part in parts))

    def gap(self, blocks: list[Block]) -> Array:
        return self.total(blocks, lambda cone, block: block.weights * cone.gap(block.point))

    def degree(self, blocks: list[Block]) -> Array:
        return self.total(blocks, lambda cone, b: (b.weights > 0) * cone.degree(b.point))

    def share(self, block: Block, tau: Array) -> Array:
        """Each kink's own τ, at which its products are worth `tau`."""
        return (tau / jnp.where(block.weights > 0, block.weights, 1)).astype(block.weights.dtype)

    def restart(self, blocks: list[Block], tau: Array) -> list[Block]:
        return [
            block._replace(point=cone.start(_masked(block, block.argument), self.share(block, tau)))
            for cone, block in zip(self.cones, blocks, strict=True)
        ]

    def moved(self, blocks: list[Block], steps: list[Iterate], length: Array) -> list[Block]:
        parts = zip(blocks, steps, strict=True)
        return [b._replace(point=b.point.plus(step, length, length)) for b, step in parts]

    def _length(self, blocks: list[Block], steps: list[Iterate]) -> Array:
        speeds = [
            jnp.max(jnp.maximum(*map(cone.speed, block.point, step)))
            for cone, block, step in zip(self.cones, blocks, steps, strict=True)
        ]
        return 1 / functools.reduce(jnp.maximum, speeds, _TO_BOUNDARY)

    def direction(
        self, z: Array, blocks: list[Block], request: Request, damping: Array, correct: Array
    ) -> tuple[Direction, Array]:
        """The step from z, and whether Newton's matrix was positive definite."""
        sites, parts = len(self.model.form.sites), list(zip(self.cones, blocks, strict=True))
        curvatures = [cone.curvature(block.point, block.softness) for cone, block in parts]
        slopes = [cone.slope(block.point) for cone, block in parts]

        def objective(x: Array, slopes: list[Array], held: Held = FREE) -> Any:
            local = list(map(Quadratic, slopes, curvatures))
            value, readings = Subproblem(self.model, self.box, local[:sites], request).value(x, held)
            arguments = [reading.argument for reading in readings]
            for slope, curvature in local[sites:]:
                value += jnp.vdot(slope + curvature.times(x - z) / 2, x - z)
                arguments.append(x)
            return value, arguments

        (gradient, _), respond = jax.linearize(jax.grad(objective, has_aux=True), z, slopes)
        in_z = jax.linearize(lambda x: jax.grad(objective, has_aux=True)(x, slopes), z)[1]
        in_slopes = jax.linearize(lambda s: jax.grad(objective, has_aux=True)(z, s)[0], slopes)[1]
        hessian = linear.Hessian(lambda p: in_z(p)[0], lambda x, held: objective(x, slopes, held)[0], z)
        if self.box.lower is not None:
            hessian = hessian.pin(self.box.lower == self.box.upper, 1)
        matrix = self.solver.matrix(hessian)
        factors, positive = matrix.factor(damping * jnp.abs(matrix.diagonal))
        inverse: Operator = functools.partial(matrix.solve, factors)
        gap, degree = self.gap(blocks), self.degree(blocks)

        def steps(changes: list[Any], guess: Direction) -> list[Iterate]:
            found = []
            for (cone, block), w, da, old in zip(parts, curvatures, changes, guess.cones, strict=True):
                tau = self.share(block, guess.target / degree)
                step = cone.step(block.point, w, block.argument, da, tau, old)
                found.append(jax.tree.map(functools.partial(_masked, block), step))
            return found

        def product(p: Array) -> Any:
            image, changes = in_z(p)
            return hessian.free(image), changes

        def solve(i: Array, guess: Direction) -> Direction:
            alone = steps([0.0] * len(parts), guess)
            turns = [cone.slope(step) for cone, step in zip(self.cones, alone, strict=True)]
            b = -hessian.free(gradient + in_slopes(turns))
            allowed = jnp.maximum(
                T("RA", 0.01) * norm(hessian.free(gradient)), T("RB", 0.03) * guess.target / (1 + norm(z))
            )
            allowed = jnp.where(i == 0, jnp.maximum(allowed, T("RP", 1e-3) * norm(b)), allowed)
            found = conjugate_gradients(
                product, b, inverse, allowed / norm(b), self.solver.refinements, has_aux=True
            )
            cones = steps(found.aux, guess)
            length = self._length(blocks, cones).astype(z.dtype)
            reached = self.gap(self.moved(blocks, cones, jnp.minimum(length, 1)))
            target = gap * jnp.clip(reached / gap, 0, 1) ** T("SP", 3)
            target = jnp.maximum(target, T("FL", 0.25) * request.floor(z + found.x))
            if os.environ.get("D"):
                jax.debug.print("      len {:.3f} target {:.1e} cg {} res {:.1e} b {:.1e} g {:.1e}", length, target, found.steps, norm(found.residual)/allowed, norm(b), norm(gradient))
            return Direction(
                found.x, cones, length, target, norm(found.residual) / allowed, guess.products + found.steps
            )

        zero, still = jnp.zeros_like(gap), [jax.tree.map(jnp.zeros_like, b.point) for b in blocks]
        first = Direction(jnp.zeros_like(z), still, zero, zero, zero, jnp.int32(self.solver.products))
        found = lax.fori_loop(0, jnp.where(positive, 1 + correct, 0), solve, first)
        return found._replace(length=jnp.minimum(_TO_BOUNDARY * found.length, 1)), positive
