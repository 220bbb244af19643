"""One semismooth Newton step on the smoothed prox objective."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import Operator, hashed_uniform, norm, rms, where
from jaxns.inner import linear
from jaxns.inner.base import Box, ProxProblem
from jaxns.inner.hessian import Hessian
from jaxns.inner.linesearch import MAX_LENGTH, line_search
from jaxns.inner.terms import LEAST_ENTRY
from jaxns.kinks import FREE, Held, Model, Reading

# Conjugate gradients stop at this relative residual: the active kinks change before more would pay.
_FORCING = 0.05
# Once they have settled, one long run gains more than several short ones. So it does where the
# stiff rows of constraints would otherwise be all that is solved for.
_FORCING_AT_THE_END = 0.003
# How many times a step is solved again after pinning the entries that it pushes out of the box.
_MAX_PINNINGS = 4
# A step counts as full if its length is within this of 1.
_FULL = 0.1
# Rounding units in the last place: of a value of f, and of a step that only rounding explains.
VALUE_ROUNDING, _STEP_ROUNDING = 8, 64
# A move of x by so many has as much effect on the kinks' arguments as their own rounding.
_KINK_ROUNDING = 2
# A step that may not reach a bound stops this share of the way before it.
_SHORT_OF_BOUND = 0.01


class Subproblem(NamedTuple):
    """Minimise the smoothed f plus ‖z − centre‖²/2λ over the box."""

    model: Model
    box: Box
    smoothings: list[Any]
    prox: ProxProblem

    def value(self, z: Array, held: Held = FREE) -> tuple[Array, list[Reading]]:
        value, readings = self.model.smoothed(z, self.smoothings, held)
        away = z - self.prox.centre
        return value + jnp.vdot(away, away) / (2 * self.prox.lam), readings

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
    distance: Array  # The distance to the minimum of the step's model; infinite if it is not known.
    progressing: Array  # The decrease is beyond rounding.
    stationary: Array  # There is nothing left to gain but rounding.
    blocked: Array  # The slope never flattened, as at a kink that is not smoothed.
    memory: Any
    nfev: Array

    @property
    def full(self) -> Array:
        return jnp.abs(self.length - 1) < _FULL

    @property
    def short(self) -> Array:
        return self.length < 1 - _FULL


class _Search(NamedTuple):
    length: Array
    found: Array
    trials: Array
    negligible: Array
    below_rounding: Array
    rounding_error: Array  # Of the objective.


class _Pinning(NamedTuple):
    solution: linear.Solution
    pinned: Array
    rounds: Array
    again: Array


def _take(box: Box, z: Array, move: Array) -> tuple[Array, Array]:
    """z + move within the box, and what rounding lost of it."""
    new = lax.optimization_barrier(z + move)
    remainder = (z - new) + move
    if box.lower is None:
        return new, remainder
    return box.clip(new), where(box.blocks(new, move), 0, remainder)


def _within_domain(problem: Subproblem, z: Array, d: Array) -> Subproblem:
    """Where f or its slope is not finite on a bound, as with x·log x, a step stops short of it."""
    box = problem.box
    if box.lower is None or not problem.model.form.has_domain:
        return problem
    fun, slopes = problem.model.value_and_subgradient(box.clip(z + d))
    share = where(jnp.isfinite(fun + norm(slopes)), 0, _SHORT_OF_BOUND).astype(z.dtype)
    return problem._replace(box=box.short_of(z, share))


def _search(
    problem: Subproblem,
    z: Array,
    d: Array,
    value: Array,
    slope: Array,
    exact: Array,
    product: Operator,
) -> _Search:
    """Along d, bent at the bounds. A step too small to show in f is taken unseen."""
    box, form, prox = problem.box, problem.model.form, problem.prox

    def line(length: Array) -> tuple[Array, Array]:
        there = box.clip(z + length * d)
        heading = where(box.blocks(there, d), 0, d)
        return jax.jvp(lambda z: problem.value(z)[0], (there,), (heading,))

    rounding = VALUE_ROUNDING * form.eps * jnp.abs(value) + prox.rounding_error
    size_of_z = jnp.abs(z) + LEAST_ENTRY * rms(z)
    below_rounding = jnp.all(jnp.abs(d) <= _STEP_ROUNDING * form.eps * size_of_z)

    def undoes_rounding() -> Array:
        """However long it is, the step gains only what the rounding of stiff kinks lost."""
        noise = form.eps * (z / 4 + size_of_z * hashed_uniform(z.shape, 0, z.dtype))
        return -slope <= _KINK_ROUNDING**2 * jnp.vdot(noise, product(noise))

    below_rounding |= lax.cond(exact, undoes_rounding, lambda: jnp.asarray(False))
    negligible = -slope <= form.eps * jnp.abs(value) + form.eps**0.5 * prox.least
    negligible &= norm(d) <= form.eps**0.5 * norm(z)
    skip = below_rounding | ~_descends(value, slope) | (negligible & ~jnp.asarray(prox.far))
    picky = form.has_unmodelled_kink
    length, found, trials = line_search(line, value, slope, rounding, skip, picky)
    return _Search(length, found, trials, negligible, below_rounding, rounding)


def _descends(value: Array, slope: Array) -> Array:
    return jnp.isfinite(value) & (slope < 0) & jnp.isfinite(slope)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Newton:
    solver: linear.Solver
    exact: Any = np.False_  # The steps go on to rounding.

    def init(self, z: Array) -> linear.Memory:
        return self.solver.init(z)

    def step(self, problem: Subproblem, z: Array, memory: linear.Memory, polishing: Array) -> Step:
        """The solve and the polish share one trace of it, so both give it the same types."""
        centre, lam, least, _, _, rounding_error, far, _ = problem.prox
        lam, least, rounding_error = (jnp.asarray(a, z.dtype) for a in (lam, least, rounding_error))
        prox = ProxProblem(centre, lam, least, rounding_error=rounding_error, far=jnp.bool_(far))
        step = problem.model.form.traced(Newton._step)
        return step(self, problem._replace(prox=prox), z, memory, polishing)

    def _step(self, problem: Subproblem, z: Array, memory: linear.Memory, polishing: Array) -> Step:
        """Linearises the gradient, solves for the direction, and searches along it."""

        def derivatives(z: Array) -> tuple[tuple[Array, list[Array]], Array]:
            (value, readings), gradient = jax.value_and_grad(problem.value, has_aux=True)(z)
            return (gradient, [reading.argument for reading in readings]), value

        (gradient, arguments), tangents, value = jax.linearize(derivatives, z, has_aux=True)
        hessian = problem.hessian(z, lambda p: tangents(p)[0])

        pinned = problem.box.blocks(z, -gradient)
        rtol = where(polishing | bool(problem.model.form.rows), _FORCING_AT_THE_END, _FORCING)
        d, memory, products = self._direction(problem, hessian, z, gradient, pinned, memory, rtol)
        gradient = where(pinned, 0, gradient)

        slope = jnp.vdot(gradient, d)
        problem = _within_domain(problem, z, d)
        search = _search(problem, z, d, value, slope, self.exact, hessian.product)
        length, d = (where(_descends(value, slope), a, 0) for a in (search.length, d))
        new, remainder = _take(problem.box, z, length * d)
        known = (length < MAX_LENGTH) & jnp.isfinite(slope)
        return Step(
            z=new,
            remainder=remainder,
            negligible=search.negligible & (jnp.abs(length - 1) < _FULL),
            # They follow the linearised arguments, which spares them the rounding of z + step.
            slopes=problem.slopes(arguments, tangents(new - z + remainder)[1]),
            gradient_norm=where(jnp.isfinite(value), norm(gradient), jnp.nan),
            decrement=-slope,
            length=length,
            distance=where(known, jnp.maximum(length, 1) * norm(d), jnp.inf),
            progressing=-length * slope > search.rounding_error,
            stationary=search.below_rounding,
            blocked=~search.found | ~jnp.isfinite(slope),
            memory=memory,
            nfev=products + search.trials + 2,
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
        box, ridge = problem.box, 1 / problem.prox.lam
        if box.lower is None:
            return self.solver.solve(hessian, -gradient, memory, ridge, rtol)

        def solve(old: _Pinning) -> _Pinning:
            b = where(old.pinned, 0, -gradient)
            new = self.solver.solve(hessian.pin(old.pinned, ridge), b, memory, ridge, rtol)
            blocked = box.blocks(z, new.x)
            new = new._replace(
                x=where(blocked, 0, new.x), products=old.solution.products + new.products
            )
            again = jnp.any(blocked) & (old.rounds + 1 < _MAX_PINNINGS)
            return _Pinning(new, old.pinned | blocked, old.rounds + 1, again)

        blank = linear.Solution(jnp.zeros_like(z), memory, jnp.int32(0))
        return lax.while_loop(
            lambda p: p.again, solve, _Pinning(blank, pinned, jnp.int32(0), jnp.asarray(True))
        ).solution
