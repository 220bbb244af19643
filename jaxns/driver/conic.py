"""A run on a conic model. λ is so large that every prox is the minimiser itself.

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
from jaxns._tolerances import CANCELLATION, EXACT_ULPS
from jaxns.driver import stages
from jaxns.driver.stopping import Criterion, Incumbent, is_unbounded
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import RUNNING, first_status
from jaxns.inner import primal_dual
from jaxns.inner.base import ROUNDING_PROBES, Point, ProxProblem
from jaxns.inner.primal_dual import MAX_ITERATIONS, PrimalDual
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
# A solve that needs no derivative spends up to so many iterations on its active set.
FEW_ITERATIONS = 24


class State(NamedTuple):
    inner: primal_dual.State
    lowest: Point  # Of those that are feasible. Only x and `fun` are kept.
    target: Array  # The bound to work for.
    is_over: Array
    is_decided: Array
    opening: Array  # The bound at the last outer step.
    method: Any
    steps: Array  # Since the method was started, or −1 before that.
    nit: Array
    status: Array
    history: History | None


@dataclasses.dataclass(frozen=True)
class ConicIteration:
    method: EnvelopeMethod
    inner: PrimalDual
    criterion: Criterion
    task: Task
    is_feasible: Any  # A feasible point is known.

    @property
    def _lam(self) -> Array:
        criterion = self.criterion
        return stages.scaled(stages.natural_lam(criterion.first.radius, criterion.steepness), _LAM)

    def start(self, counts: Counts) -> State:
        first, no = self.criterion.first, jnp.asarray(False)
        inner, zero = self.inner.init(counts.nit < 0), jnp.zeros_like(first.fun)
        method = blank(self.method.start, Sample(first.x, first.x, zero, zero, zero))
        return State(
            inner=inner._replace(nfev=inner.nfev + counts.nfev + 1),
            lowest=self._lower(Point(first.x, first.gap, None, None), first, self._miss(first.x)),
            target=self.criterion.first_incumbent().target,
            is_over=no,
            is_decided=no,
            opening=first.gap,
            method=method._replace(trial=method.trial._replace(x=first.x)),
            steps=jnp.int32(-1),
            nit=counts.nit,
            status=first_status(self.criterion, self.inner.box),
            history=counts.history,
        )

    def _miss(self, x: Array) -> Any:
        """The most by which a row misses its limit, on its own scale."""
        model = self.inner.model
        return jnp.max(model.parts(x).violations) if model.form.rows else scalar(0, x)

    def _lower(self, lowest: Point, point: Point, miss: Array) -> Point:
        is_lower = (point.fun < lowest.fun) & (miss <= self.criterion.eps**CANCELLATION)
        return select(is_lower, point._replace(gap=None, subgradient=None), lowest)

    def _incumbent(self, state: primal_dual.State) -> Incumbent:
        return self.criterion.incumbent_at(self.inner.box.absorb(state.point))

    def inner_pass(self, state: State) -> State:
        inner, target, form = self.inner, state.target, self.inner.model.form
        prox = ProxProblem(
            centre=state.method.trial.x,
            lam=self._lam,
            least=form.eps**_DEEPEST * target,
            most=_SHARE * target,
            rounding_error=form.eps**_DEEPEST * target,
            far=not form.rows and (state.inner.path.gap * _FALL <= target),
        )
        new = inner.advance(state.inner, prox)
        found = self._incumbent(new)

        is_good = found.on_target & found.within_tolerance & new.is_covered
        is_over = inner.is_over(new, where(is_good, self._iterations, MAX_ITERATIONS))
        is_over |= is_good & (self._iterations == 0)
        miss = self._miss(new.point.x)
        is_over |= self._is_on_ray(found, miss)
        lowest = self._lower(state.lowest, new.point, miss)
        if (weights := inner.model.weights) is not None:
            # Restoration ends at a feasible point. Without one, huge multipliers suggest a conflict.
            is_feasible, is_huge = jnp.isfinite(lowest.fun), jnp.any(new.growth > cap(target.dtype))
            is_over |= where(is_feasible, weights.objective == 0, is_huge & ~self.is_feasible)
        return state._replace(
            inner=new,
            lowest=lowest,
            target=found.target,
            is_over=is_over,
            is_decided=is_over | (found.bound < _FALL * state.opening),
        )

    @property
    def _iterations(self) -> Any:
        """For the active set. A derivative needs it, and it shows in zeros, bounds and rows."""
        form, exact = self.inner.model.form, self.task.exact
        few = FEW_ITERATIONS if form.pinning or form.rows or self.task.box.lower is not None else 0
        return few if exact is None else where(exact, MAX_ITERATIONS, few)

    def _is_on_ray(self, found: Incumbent, miss: Array) -> Array:
        """Whether f still falls as it has, so far off that the start and the misses are rounding."""
        first, eps, fall = (
            self.criterion.first,
            self.criterion.eps,
            self.criterion.first.fun - found.best.fun,
        )
        is_far = (found.radius > first.radius / eps**_LOST) & (
            miss <= EXACT_ULPS * eps * found.radius
        )
        return is_far & (fall > 0) & (found.bound > fall / 4)

    def _at_horizon(self, model: Model, point: Point) -> tuple[Point, Array]:
        """A multiple of x that lies beyond it, and whether f falls all the way there."""
        first, horizon, box = self.criterion.first, self.criterion.horizon, self.inner.box
        factor = jnp.maximum(2 * horizon / point.radius, 1)
        far = point._replace(x=(x := box.clip(factor * point.x)), fun=model.value(x))
        falls = first.fun - far.fun >= factor * (first.fun - point.fun) / 2
        far = far._replace(gap=jnp.maximum(point.gap_at(far), 0))
        return far, falls & is_unbounded(far, first.x, box, horizon)

    def is_decided(self, state: State) -> Array:
        return state.is_decided

    def outer_step(self, old: State) -> State:
        """The paper's step. After a few, the method starts again from the prox."""
        point, centre, lam = old.inner.point, old.method.trial.x, self._lam
        there = Sample(centre, centre - point.x, lam * point.fun, lam * point.gap, lam * old.target)
        method, accepted = self.method.update(old.method, there)
        method = select(old.steps < 0, self.method.start(there), method)
        steps = old.steps + 1
        restarts = (steps >= stages.AUTOMATIC_STEPS) | ~jnp.isfinite(norm(method.trial.x))
        trial = method.trial._replace(x=where(restarts, point.x, method.trial.x))

        nit = old.nit + ((accepted & (old.steps >= 0)) | restarts | old.is_over | (old.nit < 0))
        statuses = {Status.CONVERGED: old.is_over, Status.MAX_STEPS: nit >= self.task.max_steps}
        state = old._replace(
            is_decided=jnp.asarray(False),
            opening=self._incumbent(old.inner).bound,
            method=method._replace(trial=trial),
            steps=where(restarts, -1, steps),
            nit=nit,
            status=first_that_holds(statuses, RUNNING),
        )
        return self._log(state, there, nit > old.nit)

    def _log(self, state: State, there: Sample, is_new: Array) -> State:
        point, lam = state.inner.point, self._lam
        fun = where(jnp.isfinite(state.lowest.fun), state.lowest.fun, point.fun)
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

    def outcome(self, state: State, counts: Counts) -> Outcome:
        """A failure has the lowest feasible point, and so has a success that is above the start."""
        inner, criterion, box, point = (
            state.inner,
            self.criterion,
            self.inner.box,
            state.inner.point,
        )
        model, duals = self.inner.duals(inner)
        own = criterion.with_rounding(model, box, self._incumbent(inner))
        is_good = own.within_tolerance & inner.is_covered
        is_good &= own.on_target | criterion.is_settled(own)

        lowest = point._replace(x=state.lowest.x, fun=model.value(state.lowest.x))
        is_start = jnp.all(lowest.x == criterion.first.x)
        is_lower = lowest.fun < point.fun - where(is_good & ~is_start, own.tolerance, 0)
        is_lower &= jnp.isfinite(state.lowest.fun)
        gap = point.gap_at(lowest)  # If it is negative, f is not convex between the two.
        gap = where(gap + own.resolution + own.target < 0, jnp.inf, jnp.maximum(gap, 0))
        far, is_far = self._at_horizon(model, point)
        is_far &= self._is_on_ray(own, self._miss(point.x))
        other = criterion.incumbent_at(
            box.absorb(select(is_far, far, lowest._replace(gap=gap))), own
        )
        found = select(is_lower | is_far, other, own)

        statuses = {Status.CONVERGED: is_good & found.within_tolerance, Status.UNBOUNDED: is_far}
        status = first_that_holds(statuses, Status.STALLED)
        status = where(state.status == Status.CONVERGED, status, state.status)
        nit, nfev = jnp.maximum(state.nit, 0), inner.nfev + ROUNDING_PROBES * (state.nit >= 0)
        counts = counts._replace(nit=nit, nfev=nfev, history=state.history)
        slopes = (
            model.row_slopes(point.x, [d.slope for d in duals]) if model.form.rows else point.x[:0]
        )
        yes = jnp.asarray(True)
        return Outcome.of(found, status, counts, duals, yes, slopes, point)._replace(
            is_exact=self.inner.is_exact(inner), weights=model.weights
        )
