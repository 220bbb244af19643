"""The iteration of `LipschitzTr`: each step minimises a model of f itself, over a ball."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import clip, norm, select, where
from jaxns._hardware import float_range
from jaxns._history import History, write
from jaxns._tolerances import EXCUSED_ERRORS
from jaxns.driver import stages
from jaxns.driver.confirmation import Confirmation, work_or_confirm
from jaxns.driver.local_model import LocalModel
from jaxns.driver.stopping import Criterion, Incumbent
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import count_step, first_status, terminate
from jaxns.inner.base import (
    ROUNDING_PROBES,
    Point,
    ProxProblem,
    last_digit_changed,
    prox_gap,
    unknown_duals,
)
from jaxns.inner.progress import Progress
from jaxns.inner.prox import begin
from jaxns.inner.solver import Inner
from jaxns.kinks import Model, surplus
from jaxns.methods._lipschitz_tr import LipschitzTr, reduction_ratio

# Steps in a row without progress that make a stall: enough to shrink the radius by 1e-12.
_PATIENCE = 20
# A bound has made progress once it has fallen by this factor.
_FALL = 0.9
# The ball's multiplier changes by at most this factor at a time, and at most this often in a step.
_MAX_CHANGE, _MAX_CHANGES = 30.0, 40
# The model's bound need only reach the first share of the target, and its prox's gap the second.
_MODEL_SHARE, _GAP_SHARE = 1 / 2, 1 / 8
# The prox's gap takes this share of the decrease that (1.3) may give away.
_RELATIVE_GAP = 1 / 20
# This share of the target is too little to matter.
_NEGLIGIBLE = 1 / 100


class State(NamedTuple):
    inner: Any
    incumbent: Incumbent
    confirmation: Confirmation
    x: Array
    fun: Array
    radius: Array
    model: Model  # Q
    lam: Array  # The reciprocal of the ball's multiplier.
    changes: Array  # Of that multiplier, in this step.
    decided: Array
    progress: Progress  # Its error is the bound.
    nit: Array
    nfev: Array  # Outside the inner solver.
    status: Array
    history: History | None


class _Candidate(NamedTuple):
    d: Array
    most: Array  # No step in the ball decreases Q by more.
    sufficient: Array  # (1.3) holds, or the step is within what the solve aims for.


def _largest(like: Array) -> float:
    """A radius or λ that can still be squared."""
    return float_range(like.dtype).max ** 0.5


@dataclasses.dataclass(frozen=True)
class TrustRegionIteration:
    """Without a `local` model, φ(x, d) = f(x + d) − f(x) and B = 0."""

    method: LipschitzTr
    local: LocalModel | None
    criterion: Criterion
    task: Task

    def _solver(self, model: Model) -> Inner:
        return self.task.solver(model, self.task.box)

    def start(self, counts: Counts) -> State:
        first, zero, given = self.criterion.first, jnp.int32(0), self.method.radius
        model = self.task.model if self.local is None else self.local.linear(first.x)
        solver = self._solver(model)
        inner = begin(solver, first)
        if self.local is not None:
            model = self.local.at(first.x, solver.duals(inner)[0])[0]
        radius = 1 + norm(first.x) if given is None else jnp.asarray(given, first.x.dtype)
        state = State(
            inner=inner,
            incumbent=self.criterion.first_incumbent(),
            confirmation=Confirmation.first(early=False),
            x=first.x,
            fun=first.fun,
            radius=radius,
            model=model,
            lam=stages.natural_lam(radius, self.criterion.steepness),
            changes=zero,
            decided=jnp.asarray(False),
            progress=Progress.none(first.fun),
            nit=jnp.maximum(counts.nit, 0),
            nfev=counts.nfev + 1,
            status=first_status(self.criterion, solver.box),
            history=counts.history,
        )
        state = self._log(state, jnp.full_like(radius, jnp.nan), counts.nit < 0)
        return count_step(state, zero, self.task.max_steps)

    def is_decided(self, state: State) -> Array:
        return state.decided | state.confirmation.refuted

    def inner_pass(self, state: State) -> State:
        """Works on (1.2), and moves the ball's multiplier towards the value at which ‖d‖ = Δ."""
        solver, prox = self._solver(state.model), self._prox(state)
        state = work_or_confirm(state, solver, self.criterion, prox)
        point, check = state.inner.point, state.confirmation
        length, sufficient = norm(point.x - state.x), self._candidate(state).sufficient
        decided = sufficient | solver.is_exhausted(state.inner)
        decided |= state.changes >= _MAX_CHANGES

        change = clip(state.radius / length, 1 / _MAX_CHANGE, _MAX_CHANGE)
        solved = prox_gap(point, prox, solver.box) <= prox.floor(point.x)
        adjust = solved & ~check.active & ~sufficient
        over = check.is_over(state.inner.progress, solver.budget(state.inner))
        return state._replace(
            lam=where(adjust, jnp.minimum(state.lam * change, _largest(change)), state.lam),
            inner=select(adjust, solver.restart(state.inner), state.inner),
            changes=state.changes + adjust,
            decided=where(check.active, over, decided),
        )

    def outer_step(self, old: State) -> State:
        """The step that is meant to confirm a claim has no radius, and counts only if it gains."""
        check, best = old.confirmation, old.incumbent.best
        reached = jnp.maximum(norm(old.inner.point.x - old.x), old.radius)
        old = old._replace(radius=where(check.active, reached, old.radius))

        state, shortfall = self._take_step(old)
        state, point = self._remodel(state, old)
        # A lower point of Q refutes a claim only if it is one of f.
        void = ~old.incumbent.within_tolerance
        refuted = check.refuted & (void | (point.fun < best.fun - old.incumbent.target))
        counted = ~check.active | refuted
        incumbent = self.criterion.observe(self.task.box, old.incumbent, point, counted)
        incumbent = self.criterion.with_rounding(self.task.model, self.task.box, incumbent)

        lower = best.fun - incumbent.best.fun > old.incumbent.resolution
        progress = old.progress.after(incumbent.bound, lower, fall=_FALL)
        progress = select(refuted, progress.afresh(), progress)
        state = state._replace(incumbent=incumbent, confirmation=check._replace(refuted=refuted))
        stuck = progress.idle >= _PATIENCE
        state, _ = terminate(state, self._solver(old.model), self.criterion, stuck)
        lam = old.lam * jnp.minimum(state.radius / old.radius, 1)
        gain = where(check.active, best.fun - point.fun, 0)
        state = count_step(state, counted, self.task.max_steps)._replace(
            inner=self._solver(state.model).restart(state.inner),
            lam=stages.lam_for_move(point.x - best.x, gain, lam),
            changes=0 * old.changes,
            decided=jnp.asarray(False),
            progress=progress,
        )
        return self._log(state, shortfall, counted)

    def outcome(self, state: State, counts: Counts) -> Outcome:
        nfev, solver = state.nfev + state.inner.nfev, self._solver(state.model)
        counts = counts._replace(nit=state.nit, nfev=nfev, history=state.history)
        found = Outcome.after(state.incumbent, state.status, counts, solver, state.inner)
        ours, local = (
            [(s.rule, s.shape) for s in m.form.sites] for m in (self.task.model, solver.model)
        )
        return found if local == ours else found._replace(duals=unknown_duals(self.task.model.form))

    def _prox(self, state: State) -> ProxProblem:
        incumbent = state.incumbent
        return ProxProblem(
            centre=state.x,
            lam=state.lam,
            least=_GAP_SHARE * incumbent.target,
            relative=_RELATIVE_GAP * (1 - self.method.c0),
            rounding_error=incumbent.resolution + _NEGLIGIBLE * incumbent.target,
        )

    def _candidate(self, state: State) -> _Candidate:
        """The inner solver's point, drawn back into the ball, and its test of (1.3)."""
        box, incumbent = self.task.box, state.incumbent
        point = box.absorb(state.inner.point, state.radius)
        d, fall, v = point.x - state.x, state.fun - point.fun, point.subgradient
        shortening = jnp.minimum(state.radius / norm(d), 1)
        most = fall + point.gap + jnp.vdot(v, d) + state.radius * norm(v)
        enough = (shortening * fall >= self.method.c0 * most) & (fall > incumbent.rounding_error)
        finished = box.absorb(state.inner.point).bound <= _MODEL_SHARE * incumbent.target
        return _Candidate(shortening * d, most, enough | (finished & (shortening == 1)))

    def _take_step(self, state: State) -> tuple[State, Array]:
        """The paper's step, and by how much its decrease of Q may fall short of the best."""
        f, candidate = self.task.model, self._candidate(state)
        trial = self.task.box.clip(state.x + candidate.d)
        fun, predicted = f.value(trial), state.fun - state.model.value(trial)
        ratio = reduction_ratio(state.fun - fun, predicted, state.incumbent.resolution)
        if f.form.rows:
            ratio = jnp.fmax(ratio, self._ratio_under_lower_caps(state, trial, fun, predicted))
        ratio = where(jnp.isnan(ratio), where(fun == state.fun, 1, -jnp.inf), ratio)
        x, fun = select(self.method.accepts(ratio), (trial, fun), (state.x, state.fun))
        radius = jnp.minimum(self.method.next_radius(state.radius, ratio), _largest(x))
        state = state._replace(x=x, fun=fun, radius=radius, nfev=state.nfev + 2 + ROUNDING_PROBES)
        return state, jnp.maximum(candidate.most - predicted, 0)

    def _ratio_under_lower_caps(
        self, state: State, trial: Array, fun: Array, predicted: Array
    ) -> Array:
        """Those just above the step's multipliers, which would have given the same step.

        Higher ones would reject any long step along a curved constraint: the Maratos effect.
        """
        f = self.task.model
        assert f.weights is not None
        rates = f.weights.rows * surplus(self._solver(state.model).row_slopes(state.inner))
        places = (f, state.x), (f, trial), (state.model, trial)
        here, there, modelled = (jnp.vdot(rates, model.parts(x).violations) for model, x in places)
        actual, predicted = state.fun - fun - (here - there), predicted - (here - modelled)
        ratio = reduction_ratio(actual, predicted, state.incumbent.resolution)
        return where(predicted > 0, ratio, 0)

    def _remodel(self, state: State, old: State) -> tuple[State, Point]:
        """Builds Q around the new x, and certifies that x for f."""
        if self.local is None:
            return state, state.inner.point
        duals = self._solver(old.model).duals(old.inner)[0]
        model, passes = self.local.at(state.x, duals)
        inner = self._solver(model).move(old.inner, state.x, state.fun)
        point, of_model = inner.point, old.inner.point
        # Over a step too small to show in f, Q is f, and its slope has no fresh rounding in it.
        negligible = jnp.abs(old.fun - of_model.fun) <= old.incumbent.rounding_error
        apart = norm(of_model.x - old.x) + norm(point.x - old.x)
        negligible &= apart <= self.criterion.eps**0.5 * norm(old.x)
        other = point._replace(gap=of_model.gap, subgradient=of_model.subgradient)

        def is_rounding() -> Array:
            assert self.local is not None
            near = last_digit_changed(self.task.model, self.task.box, state.x)
            noise = self.local.gradient_noise(jnp.vstack([state.x, near]), duals)
            return norm(point.subgradient - other.subgradient) <= EXCUSED_ERRORS * noise

        wanted = negligible & (other.bound < point.bound)
        state = state._replace(inner=inner, model=model, nfev=state.nfev + passes + 1)
        return state, select(lax.cond(wanted, is_rounding, lambda: wanted), other, point)

    def _log(self, state: State, gap: Array, wanted: Array) -> State:
        best = state.incumbent.certified
        if self.task.report is not None:
            self.task.report(state.nit, best)
        entry = History(
            fun=best.fun,
            envelope=state.fun,
            grad_norm=norm(best.subgradient),
            gap=gap,
            lam=state.radius,
            nfev=state.nfev + state.inner.nfev,
            bound=best.bound,
            x=self.task.model.placed(state.x),
        )
        return state._replace(history=write(state.history, state.nit, entry, wanted))
