"""The cones' part in Newton's equations, and Mehrotra's predictor and corrector."""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import clip, norm, scalar, select, where
from jaxns.inner import linear
from jaxns.inner.interior import correctors
from jaxns.inner.interior.cone import Iterate, lined_up
from jaxns.inner.interior.elimination import Elimination
from jaxns.inner.interior.limits import LimitCone
from jaxns.inner.interior.nonconvex import least_gap
from jaxns.inner.interior.path import Cones, Direction, PassStart
from jaxns.inner.phases import Phase
from jaxns.inner.subproblem import Hessian, Subproblem, System
from jaxns.kinks import FREE, Either, Held, Quadratic

# A solve may leave this share of the gradient, or what would add this share to the gap.
_FORCING = 0.1
# A lone solve leaves only this power of the rounding unit, to find any valley too narrow for the
# factorisation.
_EXACT = 0.83
# The gap is never aimed below this share of what the prox asks for: a point too near the edge of
# the cones cannot follow the next centre.
_ASKED = 0.1
# Mehrotra's power: the more a predictor cuts the gap, the less its corrector centres.
_CENTRING = 3
# A step stops this share of the way short of the edge of the cones. As the centring vanishes so
# does that margin, down to this power of the rounding unit, and the last steps are superlinear.
_MARGIN, _LEAST_MARGIN = 0.01, 0.25
# When rounding spoils a solve, the kinks' curvature is capped this far below its greatest value.
_REGULARISED = 30.0


def _scaled(steps: list[Iterate], share: Array) -> list[Iterate]:
    return jax.tree.map(lambda a: share.astype(a.dtype) * a, steps)


class _Solve(NamedTuple):
    z: Array
    direction: Direction
    accurate: Array
    products: Array
    terms: list[Iterate] | None = None  # With correctors, those of the next solve...
    again: Any = None  # ...and whether that is worth while.


class Equations:
    """At one point. Nothing of it counts unless `start.is_interior`."""

    def __init__(self, problem: Subproblem, start: PassStart) -> None:
        model, z, blocks = problem.model, start.point.x, start.path.blocks
        self.start, self._problem, self._model = start, problem, model
        self._cones, sites = Cones(model, problem.box), len(model.form.sites)
        self._eliminated = Elimination(model, z, self._cones.all, blocks, start.path.regularisation)
        slopes, tilts = self._cones.slopes([b.point for b in blocks]), self._eliminated.tilts
        self._slopes = [slope + tilts[i] if i in tilts else slope for i, slope in enumerate(slopes)]
        for i in self._cones.smoothed:
            self._slopes[i] = problem.slope(i, blocks[i].argument)
        self._gradient, pull = jax.linearize(self._stationarity, self._slopes[:sites])
        # How the gradient follows the slopes.
        self._pull = lambda turns: sum(turns[sites:], pull(turns[:sites]))

    def _stationarity(self, slopes: list[Array], held: Held = FREE) -> Array:
        return self._model.stationarity(self.start.point.x, slopes, held)[0]

    def linearise(self, otherwise: tuple[Array, Array] | None = None) -> System:
        """With the cones' slopes and curvatures in place of the smoothings, if they are in use.

        If not, a term in x has the slope and curvature `otherwise`.
        """
        problem, start, used = self._problem, self.start, self.start.is_interior
        local = list(map(Quadratic, self._slopes, self._eliminated.curvatures))
        sites = len(problem.smoothings)
        tilts = {
            i: where(used, lined_up(start.path.blocks[i].weights, tilt) * tilt, 0)
            for i, tilt in self._eliminated.tilts.items()
        }
        in_x = [(where(used, s, 0), where(used, w.diagonal, 0)) for s, w in local[sites:]]
        if otherwise is not None:
            in_x.append((where(used, 0, otherwise[0]), where(used, 0, otherwise[1])))
        foreseen = start.path.trail.offsets if start.path.trail else {}
        if offsets := {i: where(used, offset, 0) for i, offset in foreseen.items()}:
            # They are to change the Hessian, and not the gradient.
            moved = self._stationarity(self._slopes[:sites], Held(offsets=offsets))
            in_x.append((where(used, self._gradient - moved, 0), scalar(0, moved)))

        def barrier(x: Array, arguments: list[Array]) -> Array:
            away = x - start.point.x
            terms = [jnp.vdot(slope + weight * away / 2, away) for slope, weight in in_x]
            # The curvature of an argument goes with its true slope.
            terms += [-jnp.vdot(tilt, arguments[i]) for i, tilt in tilts.items()]
            return functools.reduce(jnp.add, terms).astype(x.dtype)

        either = [
            own if i in self._cones.smoothed else Either(used, local[i], own)
            for i, own in enumerate(problem.smoothings)
        ]
        return problem._replace(
            smoothings=either, barrier=barrier if in_x or tilts else None, offsets=offsets
        ).linearise(start.point.x)

    def standstill(self) -> Direction:
        blocks, zero = self.start.path.blocks, scalar(0, self.start.path.gap)
        return Direction(
            cones=[jax.tree.map(jnp.zeros_like, block.point) for block in blocks],
            growth={i: jnp.zeros_like(blocks[i].weights) for i in self._model.form.in_limits},
            length=zero,
            target=zero,
            centring=zero,
            regularisation=zero,
            positive=jnp.asarray(False),
        )

    def _stiffness(self) -> Array:
        """The greatest weighted curvature of a kink."""
        parts = zip(
            self._model.form.sites,
            self.start.path.blocks,
            self._eliminated.curvatures,
            strict=False,
        )
        each = (b.weights * w.diagonal.reshape(*b.weights.shape, -1).max(-1) for _, b, w in parts)
        return functools.reduce(jnp.maximum, map(jnp.max, each)).astype(self.start.path.gap.dtype)

    def _to_correct(self, i: Array, old: _Solve, new: _Solve, tau: Array) -> _Solve:
        """The better of the two, ready for a corrector. Only the predictor sets the target."""
        assert old.terms is not None
        before, d = old.direction, new.direction
        parts = zip(self._cones.all, self.start.path.blocks, old.terms, d.cones, strict=True)
        terms = [correctors.recentred(*part, d.length, tau) for part in parts]
        again = new.accurate & correctors.is_worthwhile(where(i == 1, 0, before.length), d.length)
        d = d._replace(target=before.target, centring=before.centring)
        predicted = new._replace(terms=d.cones, again=jnp.asarray(True))
        new = select(i == 0, predicted, new._replace(direction=d, terms=terms, again=again))
        better = (i < 2) | (new.accurate & (d.length > before.length))
        return select(better, new, old._replace(products=new.products, again=jnp.asarray(False)))

    def solve(
        self,
        system: System,
        hessian: Hessian,
        solver: linear.Solver,
        factors: linear.Factors,
        otherwise: Array | None = None,
    ) -> tuple[tuple[Array, Direction], Array, Array]:
        """The directions of z and of the cones, the products that they took, and their accuracy.

        One solve predicts, and a second corrects. Until kinks are stiff, rounding harms neither.
        If the cones are not in use, one solve leaves the residual `otherwise`.
        """
        start, cones, eliminated, z = self.start, self._cones, self._eliminated, system.z
        blocks, gap, gradient = start.path.blocks, start.path.gap, hessian.free(system.gradient)
        degree, fitting = cones.degree([b.weights for b in blocks]), start.phase == Phase.FIT
        prox, convex = self._problem.prox, self._model.form.looks_convex
        # Where minimisers reach to infinity, x grows as the gap over the residual. With constraints
        # that is common, so the residual is cut no faster than the gap.
        in_step = self._model.form.rows > 0 and convex and jnp.logical_not(prox.far)
        used = otherwise is None or start.is_interior
        extra = solver.route.correctors
        least_margin = min(self._model.form.eps**_LEAST_MARGIN, _MARGIN)

        def product(p: Array) -> tuple[Array, list[Array]]:
            image, changes = system.tangents(p)
            image = image if convex and otherwise is None else image + factors.shift * p
            return hessian.free(image), changes + [p] * (cones.bounds is not None)

        def solve(i: Array, old: _Solve) -> _Solve:
            guess, tau = old.direction, old.direction.target / degree
            terms = old.terms or guess.cones
            kept = where(in_step, guess.centring, 0)
            misses = [
                -kept * cone.miss(block) if isinstance(cone, LimitCone) else 0.0
                for cone, block in zip(cones.all, blocks, strict=True)
            ]
            turns = cones.slopes(eliminated.steps(misses, tau, terms))
            pull = where(used, hessian.free(self._pull(turns)), 0)
            b = -((1 - kept) * gradient + pull)
            margin = clip(jnp.sqrt(guess.centring), least_margin, _MARGIN)
            # A gap that outruns the residual makes the kinks too stiff for it to catch up.
            residual = where(i == 0, norm(b), margin / _MARGIN * norm(gradient))
            allowed = _FORCING * jnp.maximum(residual, guess.target / (1 + norm(z)))
            if otherwise is not None:
                least = jnp.maximum(otherwise, self._model.form.eps**0.5 * norm(b))
                allowed = where(used, allowed, least)
            exactly = self._model.form.eps**_EXACT * jnp.maximum(norm(b), gap / (1 + norm(z)))
            wanted = where(fitting, jnp.minimum(exactly, allowed), allowed)
            rough = ~fitting & used & ((i == 0) | ~start.is_stiff)
            found = solver.refine(product, factors, b, wanted / norm(b), rough)
            steps, growth = eliminated.recover(
                list(map(operator.add, found.aux, misses)), tau, terms
            )
            length = cones.length(blocks, steps, 1 - where(fitting, _MARGIN, margin))
            new = guess._replace(cones=steps, growth=growth, length=length)
            share = cones.gap(cones.moved(blocks, new, new.length)) / gap
            centring = jnp.minimum(share, 1) ** _CENTRING
            if not convex:
                centring = clip(least_gap(z, gradient, found.x, factors.shift) / gap, centring, 1)
                # Only a part of the predictor's second-order term holds for so short a step.
                new = new._replace(cones=_scaled(steps, where(i == 0, jnp.sqrt(length), 1)))
            target = jnp.maximum(centring * gap, _ASKED * prox.floor(z + found.x))
            new = new._replace(target=target, centring=centring)
            accurate, products = norm(found.residual) <= allowed, old.products + found.steps
            solved = _Solve(found.x, new, accurate, products)
            return self._to_correct(i, old, solved, tau) if extra else solved

        def if_needed(i: Array, old: _Solve) -> _Solve:
            needed = factors.positive & ((i == 0) | (~fitting & used))
            needed &= where(factors.is_old, old.accurate, True)
            needed = needed & old.again if extra else needed
            return lax.cond(needed, lambda: solve(i, old), lambda: old)

        still = self.standstill()
        first = _Solve(jnp.zeros_like(z), still, factors.positive, jnp.int32(0))
        first = first._replace(terms=still.cones, again=factors.positive) if extra else first
        done = lax.fori_loop(0, 2 + extra, if_needed, first)  # A known length needs no test.
        # On a nonconvex f, an early solve is spoilt by the smooth terms, and not by stiff kinks.
        as_it_is = done.accurate if convex else done.accurate | ~start.is_stiff
        softer = where(as_it_is, start.path.regularisation, _REGULARISED / self._stiffness())
        direction = done.direction._replace(regularisation=softer, positive=factors.positive)
        return (done.z, direction), done.products, done.accurate
