"""A run of the primal-dual loop. λ is so large that every prox is the minimiser itself.

So one primal-dual iteration serves the whole run. The method takes an outer step, and moves the
proximal centre, each time that the bound has gained a few digits.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import blank, first_that_holds, norm, scalar, select, where
from jaxns._history import History, write
from jaxns._status import Status
from jaxns._tolerances import CANCELLATION
from jaxns.driver import stages
from jaxns.driver.stopping import Criterion, Incumbent, is_unbounded
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import RUNNING, first_status
from jaxns.inner import primal_dual
from jaxns.inner.base import ROUNDING_PROBES, Point, ProxProblem
from jaxns.inner.polish import FEW_PASSES, MAX_PASSES
from jaxns.kinks import Model, cap
from jaxns.methods._base import EnvelopeMethod, Sample

# A gradient step with this λ would move x by this many times its size.
_LAM = 1e38
# An outer step is due when the bound has fallen by this factor.
_FALL = 1e-4
# The duality gap aims at this share of the target.
_SHARE = 1 / 2
# While the active set is in doubt it goes on down, to this power of the rounding unit times that.
_DEEPEST = 0.25
# Beside an x that has grown by this power of one over the rounding unit, the start is lost.
_LOST = 0.85


class _Feasible(NamedTuple):
    x: Array
    fun: Array  # Infinite if there is no such point.


class State(NamedTuple):
    inner: primal_dual.State
    lowest: _Feasible
    target: Array  # The bound to work for.
    tolerance: Array  # The bound that will do.
    is_over: Array
    is_decided: Array
    opening: Array  # The bound at the last outer step.
    method: Any
    steps: Array  # Since the method was started, or −1 before that.
    nit: Array
    status: Array  # `CONVERGED` only says that the iteration is over. `outcome` judges it.
    history: History | None


@dataclasses.dataclass(frozen=True)
class PrimalDualIteration:
    method: EnvelopeMethod
    inner: primal_dual.PrimalDual
    criterion: Criterion
    task: Task
    is_feasible: Any  # An earlier run has found a feasible point, or has sought one.

    @property
    def _lam(self) -> Array:
        radius, steepness = self.criterion.first.radius, self.criterion.steepness
        return stages.scaled(stages.natural_lam(radius, steepness), scalar(_LAM, radius))

    def start(self, counts: Counts) -> State:
        first, no = self.criterion.first, jnp.asarray(False)
        inner, zero = self.inner.init(is_warm=counts.nit < 0), jnp.zeros_like(first.fun)
        method = blank(self.method.start, Sample(first.x, first.x, zero, zero, zero))
        return State(
            inner=inner._replace(nfev=inner.nfev + counts.nfev + 1),
            lowest=self._lower(_Feasible(first.x, zero + jnp.inf), first, self._miss(first.x)),
            target=self.criterion.first_incumbent().target,
            tolerance=zero,
            is_over=no,
            is_decided=no,
            opening=first.gap,
            method=method._replace(trial=method.trial._replace(x=first.x)),
            steps=jnp.int32(-1),
            nit=counts.nit,
            status=first_status(self.criterion, self.inner.box),
            history=counts.history,
        )

    def inner_pass(self, state: State) -> State:
        """One primal-dual iteration, and the verdicts that its point allows."""
        inner, target, form = self.inner, state.target, self.inner.model.form
        prox = ProxProblem(
            centre=state.method.trial.x,
            lam=self._lam,
            least=form.eps**_DEEPEST * target,
            most=_SHARE * target,
            rounding_error=form.eps**_DEEPEST * target,
            far=not form.rows and (state.inner.path.gap * _FALL <= target),
        )
        new = inner.advance(state.inner, prox, state.tolerance)
        found, miss = self._assessed(new.point), self._miss(new.point.x)
        lowest = self._lower(state.lowest, new.point, miss)

        is_good = found.on_target & found.within_tolerance & new.is_covered
        is_over = inner.is_over(new, self._passes, is_good)
        if form.rows:
            new, resumes = inner.resumed(new, is_over & is_good & (miss > form.eps**CANCELLATION))
            is_over &= ~resumes
        is_over |= (is_good & (self._passes == 0)) | self._is_on_ray(found, miss)
        if inner.model.weights is not None and new.growth is not None:
            # Restoration ends at a feasible point. Without one, huge multipliers call for it.
            restores, is_huge = inner.model.weights.objective == 0, new.growth > cap(target.dtype)
            is_over |= where(lowest.fun < jnp.inf, restores, is_huge.any() & ~self.is_feasible)
        return state._replace(
            inner=new,
            lowest=lowest,
            target=found.target,
            tolerance=found.tolerance,
            is_over=is_over,
            is_decided=is_over | (found.bound < _FALL * state.opening),
        )

    def is_decided(self, state: State) -> Array:
        return state.is_decided

    def outer_step(self, old: State) -> State:
        """The paper's step. After a few, the method starts again from the prox."""
        point, centre, lam = old.inner.point, old.method.trial.x, self._lam
        there = Sample(centre, centre - point.x, lam * point.fun, lam * point.gap, lam * old.target)
        method, accepted = self.method.update(old.method, there)
        method, steps = select(old.steps < 0, self.method.start(there), method), old.steps + 1
        restarts = (steps >= stages.AUTOMATIC_STEPS) | ~jnp.isfinite(norm(method.trial.x))
        trial = method.trial._replace(x=where(restarts, point.x, method.trial.x))

        nit = old.nit + ((accepted & (old.steps >= 0)) | restarts | old.is_over | (old.nit < 0))
        statuses = {Status.CONVERGED: old.is_over, Status.MAX_STEPS: nit >= self.task.max_steps}
        state = old._replace(
            is_decided=jnp.asarray(False),
            opening=self._assessed(point).bound,
            method=method._replace(trial=trial),
            steps=where(restarts, -1, steps),
            nit=nit,
            status=first_that_holds(statuses, RUNNING),
        )
        return self._log(state, there, nit > old.nit)

    def outcome(self, state: State, counts: Counts) -> Outcome:
        """A failure has the lowest feasible point, and so has a success that is above the start."""
        inner, criterion, point = state.inner, self.criterion, state.inner.point
        model, duals = self.inner.duals(inner)
        own = criterion.with_rounding(model, self.inner.box, self._assessed(point))
        is_good = own.within_tolerance & inner.is_covered
        is_good &= own.on_target | criterion.is_settled(own)

        far, is_far = self._at_horizon(model, point)
        is_far &= self._is_on_ray(own, self._miss(point.x))
        lowest = point._replace(x=state.lowest.x, fun=model.value(state.lowest.x))
        margin = where(is_good & jnp.any(lowest.x != criterion.first.x), own.tolerance, 0)
        is_lower = (state.lowest.fun < jnp.inf) & (lowest.fun < point.fun - margin)
        other = select(is_far, far, lowest)
        gap = point.gap_at(other)  # If it is negative, f is not convex between the two.
        gap = where(gap + own.resolution + own.target < 0, jnp.inf, jnp.maximum(gap, 0))
        found = select(is_lower | is_far, self._assessed(other._replace(gap=gap), own), own)

        statuses = {Status.CONVERGED: is_good & found.within_tolerance, Status.UNBOUNDED: is_far}
        status = first_that_holds(statuses, Status.STALLED)
        status = where(state.status == Status.CONVERGED, status, state.status)
        nfev = inner.nfev + ROUNDING_PROBES * (state.nit >= 0)
        counts = counts._replace(nit=jnp.maximum(state.nit, 0), nfev=nfev, history=state.history)
        slopes = point.x[:0]
        if model.form.rows:
            slopes = model.row_slopes(point.x, [dual.slope for dual in duals])
        outcome = Outcome.of(found, status, counts, duals, jnp.asarray(True), slopes, point)
        return outcome._replace(is_exact=self.inner.is_exact(inner), weights=model.weights)

    @property
    def _passes(self) -> Any:
        """For the active set. A derivative needs it, and it shows in zeros, bounds and rows."""
        form, exact = self.inner.model.form, self.task.exact
        shows = form.pinning or form.rows or self.task.box.lower is not None
        few: Any = FEW_PASSES if shows else 0
        if form.rows:  # Where those have not sufficed, the rows may hold only on the exact set.
            few = where(self.is_feasible, MAX_PASSES, few)
        return few if exact is None else where(exact, MAX_PASSES, few)

    def _assessed(self, point: Point, like: Incumbent | None = None) -> Incumbent:
        return self.criterion.incumbent_at(self.inner.box.absorb(point), like)

    def _miss(self, x: Array) -> Any:
        """The most by which a row misses its limit, on its own scale."""
        model = self.inner.model
        return jnp.max(model.parts(x).violations) if model.form.rows else scalar(0, x)

    def _lower(self, lowest: _Feasible, point: Point, miss: Array) -> _Feasible:
        is_lower = (point.fun < lowest.fun) & (miss <= self.criterion.eps**CANCELLATION)
        return select(is_lower, _Feasible(point.x, point.fun), lowest)

    def _is_on_ray(self, found: Incumbent, miss: Array) -> Array:
        """Whether f still falls as it has, so far off that the start and the miss are rounding."""
        first, eps, radius = self.criterion.first, self.criterion.eps, found.radius
        if not self.inner.model.form.is_conic:  # It may fall ever more slowly, as −log x does.
            return self.criterion.unbounded(self.inner.box, found)
        is_far = (radius > first.radius / eps**_LOST) & (miss <= eps * radius)
        fall = first.fun - found.best.fun
        return is_far & (fall > 0) & (found.bound > fall / 4)

    def _at_horizon(self, model: Model, point: Point) -> tuple[Point, Array]:
        """A multiple of x that lies beyond it, and whether f falls all the way there."""
        first, horizon, box = self.criterion.first, self.criterion.horizon, self.inner.box
        factor = jnp.maximum(2 * horizon / point.radius, 1)
        far = point._replace(x=(x := box.clip(factor * point.x)), fun=model.value(x))
        falls = first.fun - far.fun >= factor * (first.fun - point.fun) / 2
        return far, falls & is_unbounded(far, first.x, box, horizon)

    def _log(self, state: State, there: Sample, is_new: Array) -> State:
        point, lam = state.inner.point, self._lam
        fun = where(state.lowest.fun < jnp.inf, state.lowest.fun, point.fun)
        if self.task.report is not None:
            self.task.report(state.nit, self.inner.box.absorb(point)._replace(fun=fun))
        if state.history is None:
            return state
        entry = History(
            fun=where((state.nit == 0) & (state.status == RUNNING), self.criterion.first.fun, fun),
            envelope=point.fun + jnp.vdot(there.g, there.g) / (2 * lam),
            grad_norm=norm(there.g) / lam,
            gap=point.gap,
            lam=lam,
            nfev=state.inner.nfev,
            bound=state.opening,
            x=self.inner.model.placed(there.x),
        )
        return state._replace(history=write(state.history, state.nit, entry, is_new))
