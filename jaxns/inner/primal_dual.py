"""The primal-dual iteration, for a quadratic f whose kinks and rows have affine arguments.

    weights and residuals → factorise → solve → step → certify → next phase

Interior steps come near the answer, and the crossover then finds its active set. They differ only
in the weights W of the matrix H + JᵀWJ, and in how far they go.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import branch, norm, scalar, select, where
from jaxns._tolerances import CANCELLATION, EXACT_ULPS
from jaxns.inner import crossover, interior, linear
from jaxns.inner.base import Box, Dual, Point, ProxProblem
from jaxns.inner.certificate import Certified, Sides, certify, first_scales, surcharge, total
from jaxns.inner.interior.limits import LimitCone
from jaxns.inner.interior.path import Direction, PassStart, Path
from jaxns.inner.phases import Phase
from jaxns.inner.progress import Progress
from jaxns.inner.subproblem import Step, Subproblem
from jaxns.kinks import Limit, Model, Weights, cap, joined, rows_of, surplus

# No phase takes more iterations than this.
MAX_ITERATIONS = 300
# The crossover gives up after so many in a row that do not halve its error, or fewer once exact.
_PATIENCE, _PATIENCE_IF_EXACT = 40, 4


class State(NamedTuple):
    point: Point  # The latest of the interior steps, or the best of the crossover.
    slopes: list[Array]  # In its certificate. Those of rows go with the first weights.
    error: Array  # Of its optimality conditions, beside their terms. Infinite before the crossover.
    is_covered: Array  # No slope leads out of its ball.
    phase: Array
    progress: Progress  # In this phase.
    path: Path
    scales: list[Array]  # Of each site's first slacks.
    iterate: crossover.Iterate
    share: Array  # The crossover's μ.
    growth: Array | None  # Of each row's weight, which follows its multiplier.
    sides: Sides | None  # If a kink may be concave.
    memory: linear.Memory
    nfev: Array


@dataclasses.dataclass(frozen=True)
class PrimalDual:
    model: Model
    box: Box
    solver: linear.Solver

    def init(self, start: Point, descends: Any) -> State:
        """If it `descends`, the crossover takes every step."""
        model, x, zero = self.model, start.x, scalar(0, start.x)
        slopes = [site.rule.centre(site.shape, site.dtype) for site in model.form.sites]
        return State(
            point=start,
            slopes=slopes,
            error=scalar(jnp.inf, x),
            is_covered=jnp.asarray(False),
            phase=where(descends, jnp.int32(Phase.CROSSOVER), jnp.int32(Phase.FIT)),
            progress=Progress.none(x),
            path=interior.blank_path(model, self.box),
            scales=first_scales(model, self.box, x),
            iterate=crossover.Iterate(x, slopes, -start.subgradient),
            share=where(descends, 1, zero),
            growth=model.weights and jnp.ones_like(model.weights.rows),
            sides=Sides.first(start.fun) if model.form.may_be_concave else None,
            memory=self.solver.init(x),
            nfev=jnp.int32(2),
        )

    def _grown(self, growth: Array | None) -> Model:
        if (weights := self.model.weights) is None or growth is None:
            return self.model
        return dataclasses.replace(self.model, weights=weights._replace(rows=weights.rows * growth))

    def _times(self, slopes: list[Array], factors: Any) -> list[Array]:
        """With a factor on the slope of each row."""
        parts = zip(self.model.form.sites, slopes, strict=True)
        return [
            s * rows_of(site, factors) if isinstance(site.rule, Limit) else s for site, s in parts
        ]

    def _certified(
        self, state: State, x: Array, slopes: list[Array], scales: list[Array]
    ) -> Certified:
        """A row's miss is charged at about twice its multiplier, but in full if f has no weight."""
        model, side = self._grown(state.growth), state.sides.number if state.sides else jnp.int32(0)
        found = certify(model, x, slopes, scales, side)
        if model.weights is None:
            return found
        _, _, arguments, weights = found.at
        relief = total(x, list(map(surcharge, model.form.sites, arguments, slopes, weights)))
        relief, (_, fun, gap, v) = model.weights.objective * relief, found.point
        return found._replace(point=Point(x, fun - relief, jnp.maximum(gap - relief, 0), v))

    def advance(self, state: State, prox: ProxProblem) -> State:
        model, box = self._grown(state.growth), self.box
        solver, problem = (
            dataclasses.replace(self.solver, model=model),
            Subproblem(model, box, [], prox),
        )

        # The phase sets the weights and the residuals.
        start = PassStart(
            state.phase, state.point._replace(x=state.iterate.z), state.path, state.scales
        )
        start = interior.start(model, box, start, prox)
        is_interior, z = start.is_interior, start.point.x
        springs = crossover.Springs(
            problem, state.iterate, state.share, state.path.gap, ~is_interior
        )
        equations = interior.Equations(springs.problem, start)
        system = equations.linearise(springs.in_x)
        hessian = system.hessian.pin(None if box.lower is None else box.lower == box.upper, 1)

        # One factorisation serves the predictor and the corrector.
        (d, direction), memory, products = solver.factorised(
            hessian,
            state.memory.forgotten((state.phase == Phase.FIT) | prox.far),
            1 / prox.lam,
            is_interior,
            lambda factors: equations.solve(system, hessian, solver, factors, springs.tolerance),
            (z, equations.standstill()),
        )

        step = interior.step(problem, start, d, direction)
        there, length = branch(
            is_interior,
            lambda: (crossover.Iterate(step.z, step.slopes, jnp.zeros_like(z)), step.length),
            lambda: springs.step(system, d, memory.shift),
        )
        found = self._certified(state, springs.placed(there), there.slopes, start.scales)

        state = state._replace(memory=memory, scales=start.scales, nfev=state.nfev + products + 2)
        state = select(
            is_interior,
            self._after_interior(problem, state, start, direction, step, found),
            self._after_crossover(prox, state, springs, there, length, found),
        )
        return self._repriced(self._with_true_slopes(state, found, prox))

    def _after_interior(
        self,
        problem: Subproblem,
        old: State,
        start: PassStart,
        direction: Direction,
        step: Step,
        found: Certified,
    ) -> State:
        """The crossover follows once the gap is small, or when these steps no longer cut it."""
        prox = problem.prox
        path, progress, is_sound, is_over = interior.followed(
            problem, old.progress, start, direction, step, found
        )
        point, slopes = select(
            is_sound, (found.point, step.slopes), (old.point, old.iterate.slopes)
        )
        is_over |= ~is_sound | (path.gap <= prox.least) | (progress.steps >= MAX_ITERATIONS)
        phase = where(
            is_over, int(Phase.CROSSOVER), jnp.minimum(old.phase + 1, int(Phase.INTERIOR))
        )
        return old._replace(
            point=point,
            slopes=select(is_sound, self._times(slopes, old.growth), old.slopes),
            is_covered=is_sound & (step.distance <= point.radius),
            phase=phase,
            progress=select(is_over, Progress.none(point.x), progress),
            path=path,
            iterate=crossover.Iterate(point.x, slopes, -point.subgradient),
        )

    def _after_crossover(
        self,
        prox: ProxProblem,
        old: State,
        springs: crossover.Springs,
        there: crossover.Iterate,
        length: Array,
        found: Certified,
    ) -> State:
        point, box, exact = found.point, self.box, self.model.form.eps**CANCELLATION
        unsolved, unsettled = springs.errors(point, there.slopes)
        error, is_covered = jnp.maximum(unsolved, unsettled), unsolved <= exact
        is_sound = jnp.isfinite(point.fun + norm(point.subgradient))
        is_lower = point.fun < old.point.fun - prox.rounding_error - 4 * prox.least
        is_tighter = box.absorb(point).bound <= box.absorb(old.point).bound
        is_tighter &= (old.error > exact) & (is_covered | ~old.is_covered)
        is_better = is_sound & ((error <= jnp.minimum(exact, old.error)) | is_lower | is_tighter)
        slopes = self._times(there.slopes, old.growth)
        new = old._replace(point=point, slopes=slopes, error=error, is_covered=is_covered)
        iterate = select(length == 1, there, old.iterate._replace(z=there.z))
        return select(is_better, new, old)._replace(
            progress=old.progress.after(error, is_lower, fall=0.5),
            iterate=select(is_sound, iterate, old.iterate),
            share=springs.next_share(unsolved, unsettled, old.progress.error, length),
        )

    def _with_true_slopes(self, state: State, found: Certified, prox: ProxProblem) -> State:
        """A concave kink keeps its true slope. If the answer lies on one, other sides are tried."""
        if state.sides is None:
            return state
        slopes, turns = [], jnp.asarray(False)
        parts = self.model.form.sites, state.iterate.slopes, found.true_slopes, found.at.adjoints
        for site, slope, true, weights in zip(*parts, strict=True):
            is_concave = site.rule.spread(weights < 0) & jnp.isfinite(true)
            slopes += [where(is_concave, true, slope)]
            turns |= jnp.any(
                is_concave & (jnp.abs(true - slope) > self.model.form.eps**CANCELLATION)
            )
        sides = state.sides._replace(on_kink=found.on_concave_kink)
        turned, again = sides.turned(state.point.fun, 4 * prox.least + prox.rounding_error)
        again &= self.is_exact(state) & ~turns
        return state._replace(
            error=where(turns | again, jnp.inf, state.error),
            iterate=state.iterate._replace(slopes=slopes),
            sides=select(again, turned, sides),
        )

    def _excess(self, slopes: list[Array]) -> Array:
        """By what factor each row's weight must grow, if its slope is to stay well within C."""
        assert self.model.weights is not None
        sizes = self.model.weights.objective * jnp.abs(joined(self.model.form.sites, slopes))
        return jnp.fmax(sizes / cap(sizes.dtype) ** 0.5, 1)

    def _repriced(self, state: State) -> State:
        """A row's weight grows with its multiplier, so that nothing limits that."""
        if state.growth is None:
            return state
        factors, blocks = self._excess(state.iterate.slopes), list(state.path.blocks)
        for i, site in enumerate(self.model.form.sites):
            if isinstance(site.rule, Limit):
                blocks[i] = LimitCone(site.rule.equation).reweighted(
                    blocks[i], rows_of(site, factors)
                )
        return state._replace(
            iterate=state.iterate._replace(slopes=self._times(state.iterate.slopes, 1 / factors)),
            path=state.path._replace(blocks=blocks),
            growth=state.growth * factors,
        )

    def is_exact(self, state: State) -> Array:
        """Whether its slopes are those of the exact active set."""
        return state.error <= self.model.form.eps**CANCELLATION

    def is_over(self, state: State, iterations: Any) -> Array:
        """Whether the crossover has done what so many can."""
        steps, idle, _ = state.progress
        is_idle = idle >= where(self.is_exact(state), _PATIENCE_IF_EXACT, _PATIENCE)
        is_spent = (state.phase == Phase.CROSSOVER) & (is_idle | (steps >= iterations))
        return is_spent | (state.error <= EXACT_ULPS * self.model.form.eps)

    def duals(self, state: State) -> tuple[Model, list[Dual]]:
        """Those of the point, and the model whose rows have the weights that they go with."""
        model, slopes = self.model, state.slopes
        if model.weights is not None:
            model, slopes = (
                self._grown(growth := self._excess(slopes)),
                self._times(slopes, 1 / growth),
            )
            rows, weights = joined(model.form.sites, slopes), cast(Weights, model.weights)
            charges = 1 - weights.objective * surplus(rows) / cap(rows.dtype)
            model = dataclasses.replace(model, weights=weights._replace(charges=charges))
        share = model.form.eps**0.25
        return model, [
            Dual(s, share * scale, scale, scale)
            for s, scale in zip(slopes, state.scales, strict=True)
        ]
