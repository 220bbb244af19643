"""The primal-dual iteration, for a model that looks convex and adds up its kinks.

    weights and residuals → factorise → solve → step → certify → next phase

Interior steps come near the answer, and the crossover then finds its active set. They differ only
in the weights W of the matrix H + JᵀWJ, and in how far they go.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import branch, norm, scalar, select, where
from jaxns._tolerances import CANCELLATION, EXACT_ULPS, FLAT_ULPS
from jaxns.inner import crossover, interior, linear, row_weights
from jaxns.inner.base import Box, Dual, Point, ProxProblem, Warm
from jaxns.inner.certificate import Certified, Sides, certify, first_scales, refine
from jaxns.inner.interior.path import PassStart, Path
from jaxns.inner.phases import Phase
from jaxns.inner.polish import MAX_PASSES
from jaxns.inner.progress import Progress
from jaxns.inner.subproblem import Step, Subproblem
from jaxns.kinks import Model

# The crossover gives up after so many in a row that do not halve its error, or after the second
# figure once that error is the third, in rounding units.
_PATIENCE, _PATIENCE_IF_CLOSE, _CLOSE = 60, 4, 50
# From a warm start it has this μ, and so many iterations before interior steps begin afresh.
_WARM_WIDTH, _WARM_ITERATIONS = 0.01, 30
# With good multipliers, μ is this power of the rounding unit times the kinks' scale.
_NARROW = 0.25
# At the horizon, this ridge all but stops x, so that it can settle on its rows.
_BRAKE = 100.0
# A step is spoilt if it raises the bound by this factor.
_SPOILT = 3.0
# It is superlinear if it leaves this share of the gap.
_SUPERLINEAR = 0.01


class State(NamedTuple):
    point: Point  # The latest of the interior steps, or the best of the crossover.
    slopes: list[Array]  # In its certificate. Those of rows go with their first weights.
    error: Array  # Of its optimality conditions, beside their terms. The crossover measures it.
    is_covered: Array  # No slope leads out of its ball.
    phase: Array
    progress: Progress  # In this phase.
    is_resumed: Array  # The interior steps have gone on after a crossover that failed.
    iterate: crossover.Iterate
    path: Path
    scales: list[Array]  # Of each site's first slacks.
    pace: crossover.Pace
    growth: Array | None  # Of each row's weight.
    sides: Sides | None  # If a kink may be concave.
    memory: linear.Memory
    nfev: Array


def _between_floats(
    model: Model, box: Box, point: Point, z: Array, move: Array, slopes: list[Array]
) -> Point:
    """With the gradient at z + move. No float near that point may have one that is as small."""
    if not model.form.is_conic:  # Its gradient is linear only over a short move.
        back, is_short = point.x - z, norm(move) <= model.form.eps**0.5 * norm(z)
        return branch(
            is_short, lambda: refine(model, box, point, slopes, back, move - back), lambda: point
        )
    gradient = jnp.add(*jax.jvp(lambda z: model.stationarity(z, slopes)[0], (z,), (move,)))
    cost = jnp.abs(jnp.vdot(point.subgradient - gradient, point.x - z - move))
    return point._replace(gap=point.gap + cost, subgradient=gradient)


@dataclasses.dataclass(frozen=True)
class PrimalDual:
    """Of each prox, `most` is the duality gap that will do, and `least` the least worth having."""

    model: Model
    box: Box
    solver: linear.Solver
    first: Point
    horizon: Array  # The size of x at which a ray has been followed far enough.
    descends: Any = False  # The crossover takes every step, so that f falls from the start.
    warm: Warm | None = None

    def init(self, is_warm: Any) -> State:
        model, start, x, eps = self.model, self.first, self.first.x, self.model.form.eps
        slopes = [site.rule.centre(site.shape, site.dtype) for site in model.form.sites]
        width, push = where(self.descends, 1, scalar(0, x)), -start.subgradient
        if self.warm is not None:
            slopes = select(is_warm, self.warm.usable_slopes(model.form), slopes)
            width, push = where(is_warm, _WARM_WIDTH, width), -model.linearise(x, slopes).gradient
        return State(
            point=start,
            slopes=slopes,
            error=scalar(jnp.inf, x),
            is_covered=jnp.asarray(False),
            phase=where(width > 0, jnp.int32(Phase.CROSSOVER), jnp.int32(Phase.FIT)),
            progress=Progress.none(x),
            is_resumed=jnp.asarray(False),
            iterate=crossover.Iterate(x, slopes, push),
            path=interior.blank_path(model, self.box),
            scales=first_scales(model, self.box, x),
            pace=crossover.Pace.first(width, eps),
            growth=model.weights and jnp.ones_like(model.weights.rows),
            sides=Sides.first(start.fun) if model.form.may_be_concave else None,
            memory=self.solver.init(x),
            nfev=jnp.int32(2),
        )

    def advance(self, state: State, prox: ProxProblem, tolerance: Array) -> State:
        """One iteration. It does not give up a bound that is within the tolerance."""
        model, box, here = row_weights.grown(self.model, state.growth), self.box, state.iterate
        solver = dataclasses.replace(self.solver, model=model)

        # The phase sets the weights and the residuals.
        start = PassStart(state.phase, state.point._replace(x=here.z), state.path, state.scales)
        start = interior.start(model, box, start, prox)
        is_interior, z = start.is_interior, start.point.x
        if model.weights is not None and model.form.is_conic:
            # Minimisers may fill a line. The rounding of the rows' forces must not carry x off.
            noise = FLAT_ULPS * model.form.eps * row_weights.force(model, here.slopes)
            prox = prox.with_ridge(z, is_interior * noise / start.point.radius)
        problem = Subproblem(model, box, [], prox)
        springs = crossover.Springs(problem, here, state.pace, state.path.gap, ~is_interior)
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

        # An interior step stays inside the cones. One of the crossover stops at a change of face.
        step = interior.step(problem, start, d, direction)
        within = crossover.Iterate(step.z, step.slopes, jnp.zeros_like(z))
        there, length, _ = move = branch(
            is_interior,
            lambda: crossover.Move(within, step.length, scalar(1, z)),
            lambda: springs.step(system, d, memory.shift),
        )
        side = state.sides.number if state.sides else jnp.int32(0)
        found = certify(model, springs.placed(there), there.slopes, start.scales, side)
        found = row_weights.relieved(model, found, there.slopes)

        between = _between_floats(model, box, found.point, z, length * d, there.slopes)
        errors = branch(
            is_interior,
            lambda: crossover.Errors.none(z),
            lambda: springs.errors(found.point, there, between.subgradient, length),
        )
        bounds = [box.absorb(point).bound for point in (between, found.point)]
        point = select(bounds[0] < bounds[1], between, found.point)

        state = state._replace(memory=memory, scales=start.scales, nfev=state.nfev + products + 2)
        followed = interior.followed(problem, state.progress, start, direction, step, found)
        state = select(
            is_interior,
            self._after_interior(prox, state, start, step, followed, point, tolerance),
            self._after_crossover(prox, state, springs, move, errors, point, tolerance),
        )
        return self._reweighted(self._with_true_slopes(state, found, prox, ~is_interior))

    def _after_interior(
        self,
        prox: ProxProblem,
        old: State,
        start: PassStart,
        step: Step,
        followed: tuple[Path, Progress, Array, Array],
        new: Point,
        tolerance: Array,
    ) -> State:
        """The crossover follows once the gap is small, or when these steps no longer cut it."""
        path, progress, is_sound, is_idle = followed
        is_sound &= jnp.isfinite(new.radius)

        # A step that rounding has spoilt is taken again, with less stiff weights.
        bound, before = (self.box.absorb(point).bound for point in (new, old.point))
        is_inaccurate = start.is_stiff & (path.regularisation > old.path.regularisation)
        is_spoilt = (is_inaccurate | (before <= tolerance)) & (bound > _SPOILT * before)
        is_taken = is_sound & ~is_spoilt
        path = select(is_taken, path, start.path._replace(regularisation=path.regularisation))
        point = select(is_taken, new, old.point)
        slopes = select(is_taken, step.slopes, old.iterate.slopes)

        # The gap falls superlinearly once the active set is plain.
        is_plain = path.gap <= jnp.maximum(_SUPERLINEAR * start.path.gap, prox.least)
        is_near = (path.gap <= prox.most) & (jnp.minimum(bound, before) <= tolerance)
        is_near &= where(old.is_resumed, path.gap <= prox.least, is_plain) | ~is_taken
        ends = is_near | is_idle | ~is_sound | (progress.steps >= MAX_PASSES)
        following = jnp.minimum(old.phase + 1, int(Phase.INTERIOR))
        return old._replace(
            point=point,
            slopes=row_weights.scaled(self.model.form, slopes, old.growth),
            is_covered=where(is_taken, step.distance <= point.radius, old.is_covered),
            phase=where(ends, int(Phase.CROSSOVER), following),
            progress=select(ends, Progress.none(point.x), progress),
            iterate=crossover.Iterate(point.x, slopes, -point.subgradient),
            path=path,
        )

    def _after_crossover(
        self,
        prox: ProxProblem,
        old: State,
        springs: crossover.Springs,
        move: crossover.Move,
        errors: crossover.Errors,
        point: Point,
        tolerance: Array,
    ) -> State:
        """Its point is kept if it is exact, if it is lower, or if its bound is smaller."""
        form, exact = self.model.form, self.model.form.eps**CANCELLATION
        (unsolved, unsettled, is_whole), there = errors, move.end
        error = jnp.maximum(unsolved, unsettled)
        is_sound = jnp.isfinite(point.fun + norm(point.subgradient) + point.radius)
        is_lower = point.fun < old.point.fun - prox.rounding_error - prox.most
        bound, before = (self.box.absorb(p).bound for p in (point, old.point))
        # Where both bounds will do, the crossover's point is on its bounds, but may miss its rows.
        if form.rows:
            is_tighter = (bound <= before) & (before > prox.most)
        else:
            is_tighter = bound <= jnp.maximum(before, prox.most)
        is_better = where(old.error > exact, is_tighter | (error <= exact), error <= old.error)
        # No point is worth giving up the tolerance for. Beyond it, exact ones go by their bounds.
        is_at_stake = (before <= tolerance) | (jnp.maximum(error, old.error) <= exact)
        is_at_stake &= jnp.maximum(bound, before) > tolerance
        is_better = where(is_at_stake, bound < before, is_better)
        new = old._replace(
            point=point,
            slopes=row_weights.scaled(form, there.slopes, old.growth),
            error=error,
            is_covered=(unsolved <= exact) | (old.is_covered & ~is_lower),
        )
        pace = springs.next_pace(errors, move)
        new = select(is_sound & (is_better | is_lower), new, old)._replace(
            progress=old.progress.after(error, is_lower, fall=0.5),
            iterate=springs.next_iterate(there, is_whole, is_sound, old.nfev),
            pace=pace._replace(ridge=where(point.radius > self.horizon, _BRAKE, pace.ridge)),
        )
        return (
            new
            if self.warm is None
            else self._unless_cold(new, jnp.minimum(bound, before) > prox.most)
        )

    def _back_in(self, state: State, phase: Phase) -> State:
        """From the crossover's best point."""
        return state._replace(
            error=scalar(jnp.inf, state.error),
            phase=jnp.int32(phase),
            progress=Progress.none(state.error),
            iterate=state.iterate._replace(z=state.point.x),
            pace=crossover.Pace.first(scalar(0, state.error), self.model.form.eps),
        )

    def _unless_cold(self, state: State, is_far: Array) -> State:
        """Interior steps take over from a warm start that has not paid."""
        is_warm = (state.path.first_gap == 0) & ~jnp.asarray(self.descends)
        is_spent = is_warm & is_far & (state.progress.steps >= _WARM_ITERATIONS)
        return select(is_spent, self._back_in(state, Phase.FIT), state)

    def resumed(self, state: State, is_wanted: Array) -> tuple[State, Array]:
        """If the crossover has left the interior point as it was, its steps may go on, once."""
        resumes = is_wanted & (state.error == jnp.inf) & (state.path.gap > 0) & ~state.is_resumed
        deeper = self._back_in(state, Phase.INTERIOR)._replace(is_resumed=resumes)
        return select(resumes, deeper, state), resumes

    def _with_true_slopes(
        self, state: State, found: Certified, prox: ProxProblem, is_taken: Array
    ) -> State:
        """A concave kink keeps its true slope. If the answer lies on one, other sides are tried.

        An interior step that meets one is never taken.
        """
        if state.sides is None:
            return state
        form, slopes, turns = self.model.form, [], jnp.asarray(False)
        parts = form.sites, state.iterate.slopes, found.true_slopes, found.at.adjoints
        for site, slope, true, weights in zip(*parts, strict=True):
            is_concave = is_taken & site.rule.spread(weights < 0) & jnp.isfinite(true)
            slopes += [where(is_concave, true, slope)]
            turns |= jnp.any(jnp.abs(slopes[-1] - slope) > form.eps**CANCELLATION)
        sides = state.sides._replace(on_kink=found.on_concave_kink)
        turned, again = sides.turned(state.point.fun, prox.most + prox.rounding_error)
        again &= self.is_exact(state) & ~turns
        return state._replace(
            error=where(turns | again, jnp.inf, state.error),
            is_covered=state.is_covered & ~again & (self.is_exact(state) | ~sides.on_kink),
            iterate=state.iterate._replace(slopes=slopes),
            sides=select(again, turned, sides),
        )

    def _reweighted(self, state: State) -> State:
        """The slopes of the first fit are no multipliers yet."""
        if state.growth is None:
            return state
        form, slopes = self.model.form, state.iterate.slopes
        factors = where(state.phase == Phase.CENTRE, 1, row_weights.growth(self.model, slopes))
        return state._replace(
            iterate=state.iterate._replace(slopes=row_weights.scaled(form, slopes, 1 / factors)),
            path=row_weights.reweighted(form, state.path, factors),
            growth=state.growth * factors,
        )

    def is_exact(self, state: State) -> Array:
        """Whether its slopes are those of the exact active set."""
        return state.error <= self.model.form.eps**CANCELLATION

    def is_over(self, state: State, iterations: Any, is_good: Array) -> Array:
        """Whether the crossover has done what so many can. A poor bound is allowed the most."""
        (steps, idle, _), eps = state.progress, self.model.form.eps
        is_idle = idle >= where(state.error <= _CLOSE * eps, _PATIENCE_IF_CLOSE, _PATIENCE)
        is_spent = is_idle | (steps >= where(is_good, iterations, MAX_PASSES))
        # A derivative needs the last digit, where one kink too many may still be active.
        enough = eps * where(iterations < MAX_PASSES, EXACT_ULPS, 1)
        return ((state.phase == Phase.CROSSOVER) & is_spent) | (is_good & (state.error <= enough))

    def duals(self, state: State) -> tuple[Model, list[Dual]]:
        """Those of the point, and the model whose rows have the weights that go with them."""
        model, slopes = row_weights.charged(self.model, state.slopes)
        parts, share = zip(slopes, state.scales, strict=True), model.form.eps**_NARROW
        return model, [Dual(slope, share * scale, scale, scale) for slope, scale in parts]
