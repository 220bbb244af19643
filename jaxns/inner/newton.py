"""One semismooth Newton step on the smoothed prox objective."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, norm
from jaxns.inner import linear
from jaxns.inner.base import Box, Request
from jaxns.inner.hessian import Hessian
from jaxns.inner.linesearch import MAX_LENGTH, line_search
from jaxns.kinks import FREE, Held, Model, Reading

# Conjugate gradients stop at this relative residual: the active kinks change before more would pay.
_FORCING = 0.05
# Once they have settled, one long run gains more than several short ones. So it does where the
# stiff rows of constraints would otherwise be all that is solved for.
_FORCING_AT_THE_END = 0.003
# How many times a step is solved again after pinning the entries that it pushes out of the box.
_MAX_PINNINGS = 4
# A step is stretched by up to this factor to reach a bound.
_CORNER = 1.01


class Subproblem(NamedTuple):
    """Minimise the smoothed f plus ‖z − centre‖²/2λ over the box."""

    model: Model
    box: Box
    smoothings: list[Any]
    request: Request

    def value(self, z: Array, held: Held = FREE) -> tuple[Array, list[Reading]]:
        value, readings = self.model.smoothed(z, self.smoothings, held)
        away = z - self.request.centre
        return value + jnp.vdot(away, away) / (2 * self.request.lam), readings

    def hessian(self, z: Array, product: Operator) -> Hessian:
        return Hessian(product, lambda z, held: self.value(z, held)[0], z)

    def slopes(self, arguments: list[Array], changes: list[Array]) -> list[Array]:
        parts = zip(self.model.form.sites, self.smoothings, arguments, changes, strict=True)
        return [
            site.rule.project(s.multiplier, a, site.rule.spread(s.stiffness), da).slope
            for site, s, a, da in parts
        ]


class Step(NamedTuple):
    z: Array
    remainder: Array  # The part of the step that rounding z lost.
    negligible: Array  # The whole step is too small to show in f.
    slopes: list[Array]
    gradient_norm: Array  # Before the step.
    decrement: Array  # The decrease that the step aimed for.
    length: Array  # As a fraction of the full step; 0 if nothing was gained.
    stride: Array  # The distance to the minimum of the step's model; infinite if it is not known.
    gaining: Array  # The decrease is beyond rounding.
    stationary: Array  # There is nothing left to gain but rounding.
    blocked: Array  # The slope never flattened, as at a kink that is not smoothed.
    memory: Any
    nfev: Array


class _Pinning(NamedTuple):
    solution: linear.Solution
    pinned: Array
    rounds: Array
    again: Array


def _corners(box: Box, z: Array, d: Array) -> Array | None:
    """The lengths along d at which each entry has just met its bound."""
    if box.lower is None:
        return None
    corners = (jnp.where(d < 0, box.lower, box.upper) - z) / d * (1 + 4 * jnp.finfo(z.dtype).eps)
    return jnp.where(corners > 0, corners, jnp.inf)


def _take(box: Box, z: Array, move: Array) -> tuple[Array, Array]:
    """z + move within the box, and what rounding lost of it."""
    new = lax.optimization_barrier(z + move)
    remainder = (z - new) + move
    if box.lower is None:
        return new, remainder
    return box.clip(new), jnp.where(box.blocks(new, move), 0, remainder)


@dataclasses.dataclass(frozen=True)
class Newton:
    solver: linear.Solver

    def init(self, z: Array) -> linear.Memory:
        return self.solver.init(z)

    def step(self, problem: Subproblem, z: Array, memory: linear.Memory, polishing: Array) -> Step:
        box, form = problem.box, problem.model.form

        def derivatives(z: Array) -> tuple[tuple[Array, list[Array]], Array]:
            (value, readings), gradient = jax.value_and_grad(problem.value, has_aux=True)(z)
            return (gradient, [reading.argument for reading in readings]), value

        (gradient, arguments), tangents, value = jax.linearize(derivatives, z, has_aux=True)
        hessian = problem.hessian(z, lambda p: tangents(p)[0])
        pinned = box.blocks(z, -gradient)
        d, memory, products = self._direction(
            problem,
            hessian,
            z,
            gradient,
            pinned,
            memory,
            jnp.where(polishing | bool(form.rows), _FORCING_AT_THE_END, _FORCING),
        )
        gradient = jnp.where(pinned, 0, gradient)
        if box.lower is not None:
            # At a bound, curvature that is all but infinite (x·log x at 0) would hold z for ever.
            least = form.eps**0.5 * (1 + jnp.abs(z))
            held = box.blocks(z, gradient) & (jnp.abs(d) < form.eps**0.5 * least)
            d = jnp.where(
                held & (least * jnp.abs(gradient) > problem.request.least),
                -jnp.sign(gradient) * least,
                d,
            )
        slope = jnp.vdot(gradient, d)

        def line(length: Array) -> tuple[Array, Array]:
            there = box.clip(z + length * d)
            heading = jnp.where(box.blocks(there, d), 0, d)
            return jax.jvp(lambda z: problem.value(z)[0], (there,), (heading,))

        noise = 8 * form.eps * jnp.abs(value) + problem.request.noise
        usable = jnp.isfinite(value) & (slope < 0) & jnp.isfinite(slope)
        size_of_z = jnp.abs(z) + 1e-3 * norm(z) / z.size**0.5  # An entry at zero has rounding too.
        below_rounding = jnp.all(jnp.abs(d) <= 64 * form.eps * size_of_z)
        negligible = -slope <= form.eps * jnp.abs(value) + form.eps**0.5 * problem.request.least
        negligible &= norm(d) <= form.eps**0.5 * norm(z)
        skip = below_rounding | ~usable | (negligible & ~jnp.asarray(problem.request.far))
        corners = _corners(box, z, d)
        first = None if corners is None else jnp.min(corners)
        length, found, trials = line_search(line, value, slope, noise, skip, form.suspect, first)
        if corners is not None:  # A search that ends at a later corner ends just short of it.
            length = jnp.max(jnp.where(corners <= _CORNER * length, corners, 0), initial=length)
        length, d = jnp.where(usable, length, 0), jnp.where(usable, d, 0)
        new, remainder = _take(box, z, length * d)
        # The slopes follow the linearised arguments, which spares them the rounding of z + step.
        slopes = problem.slopes(arguments, tangents(new - z + remainder)[1])
        gaining = -length * slope > noise
        size = jnp.where(jnp.isfinite(value), norm(gradient), jnp.nan)
        known = (length < MAX_LENGTH) & jnp.isfinite(slope)
        return Step(
            z=new,
            remainder=remainder,
            negligible=negligible & (jnp.abs(length - 1) < 0.1),
            slopes=slopes,
            gradient_norm=size,
            decrement=-slope,
            length=length,
            stride=jnp.where(known, jnp.maximum(length, 1) * norm(d), jnp.inf),
            gaining=gaining,
            stationary=below_rounding,
            blocked=~found | ~jnp.isfinite(slope),
            memory=memory,
            nfev=products + trials + 2,
        )

    def _direction(
        self,
        problem: Subproblem,
        hessian: Hessian,
        z: Array,
        gradient: Array,
        pinned: Array,
        memory: linear.Memory,
        rtol: Array,
    ) -> linear.Solution:
        box, ridge = problem.box, 1 / problem.request.lam
        if box.lower is None:
            return self.solver.solve(hessian, -gradient, memory, ridge, rtol)

        def solve(old: _Pinning) -> _Pinning:
            b = jnp.where(old.pinned, 0, -gradient)
            new = self.solver.solve(hessian.pin(old.pinned, ridge), b, memory, ridge, rtol)
            blocked = box.blocks(z, new.x)
            new = new._replace(
                x=jnp.where(blocked, 0, new.x), products=old.solution.products + new.products
            )
            again = jnp.any(blocked) & (old.rounds + 1 < _MAX_PINNINGS)
            return _Pinning(new, old.pinned | blocked, old.rounds + 1, again)

        blank = linear.Solution(jnp.zeros_like(z), memory, jnp.int32(0))
        return lax.while_loop(
            lambda p: p.again, solve, _Pinning(blank, pinned, jnp.int32(0), jnp.asarray(True))
        ).solution
