"""The iteration of a method on the envelope: it names trial points, and each gets a prox."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import blank, clip, norm, select, where
from jaxns._history import History, write
from jaxns._tolerances import SIGNIFICANT_ERRORS
from jaxns.driver import stages
from jaxns.driver.confirmation import Confirmation, work_or_confirm
from jaxns.driver.stopping import Criterion, Incumbent
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import RUNNING, count_step, first_status, terminate
from jaxns.inner.base import ROUNDING_PROBES, ProxProblem, gap_with, residual
from jaxns.inner.prox import begin
from jaxns.inner.solver import Inner
from jaxns.methods._base import EnvelopeMethod, Sample, Trial, rise

# With automatic λ, a prox is accurate enough at a gap of this times ‖x − p‖²/λ.
_RELATIVE_GAP = 0.2
# With a fixed λ it is this power of the rounding unit, so that the iterates are the paper's...
_EXACT_GAP = 0.75
# ...down to rounding, or to this power of it times the target.
_DEEPEST = 0.25
# The prox's gap and its residual may each take this share of the target.
_SHARE = 1 / 4
# This share of it is too little to matter.
_NEGLIGIBLE = 1 / 100
# The residual may exceed its allowance by this factor, which the gap alone nearly ensures.
_RESIDUAL_SLACK = 1.5
# A line search or trust region that rejects this many trials in a row is chasing rounding errors.
_MAX_REJECTIONS = 30


class State(NamedTuple):
    inner: Any
    incumbent: Incumbent
    confirmation: Confirmation
    method: Any
    trial: Trial
    starting: Array  # The trial is the method's first point.
    opening: Array  # The bound when work on the trial began.
    rejections: Array
    lam: Array
    natural_lam: Array
    regime: Array  # The inner solver's, when λ was last set.
    stage: stages.Stage
    nit: Array
    nfev: Array  # Outside the inner solver.
    status: Array
    history: History | None


def _most_residual(target: Array, radius: Array) -> Array:
    """The residual that takes its whole share of the target, in a bound over this radius."""
    return _SHARE * target / radius


@dataclasses.dataclass(frozen=True)
class EnvelopeIteration:
    method: EnvelopeMethod
    inner: Inner
    criterion: Criterion
    task: Task

    @property
    def _automatic(self) -> bool:
        return self.task.lam is None

    def start(self, counts: Counts) -> State:
        first = self.criterion.first
        inner, warm = begin(self.inner, first), self.task.warm is not None and counts.nit < 0
        if self.task.warm is not None:
            inner = select(warm, self.inner.resume(inner, self.task.warm), inner)
        budget = self.inner.budget(inner)
        incumbent = self.criterion.first_incumbent()
        natural = stages.natural_lam(incumbent.radius, self.criterion.steepness)
        lam = stages.scaled(natural, budget.first)
        if self.task.warm is not None:  # Near the answer, the proximal term would only hold x back.
            lam *= where(warm, budget.growth**2, 1).astype(lam.dtype)
        early = self._automatic and not self.inner.model.form.subgradients_only
        return State(
            inner=inner,
            incumbent=incumbent,
            confirmation=Confirmation.first(early),
            method=blank(self.method.start, self._sample_of(first.x, first.x, *[first.fun] * 3)),
            trial=Trial(first.x, first.gap, first.gap),
            starting=jnp.asarray(True),
            opening=first.gap,
            rejections=jnp.int32(0),
            lam=lam if self.task.lam is None else self.task.lam,
            natural_lam=natural,
            regime=jnp.int32(budget.regime),
            stage=stages.Stage.first(first.fun),
            nit=counts.nit,
            nfev=counts.nfev + 1,
            status=first_status(self.criterion, self.inner.box),
            history=counts.history,
        )

    def inner_pass(self, state: State) -> State:
        """Improves the prox of the trial, and keeps its point if that is the best so far."""
        state = work_or_confirm(state, self.inner, self.criterion, self._prox(state))
        heeded = ~state.confirmation.active | state.confirmation.refuted
        found = self.criterion.observe(self.inner.box, state.incumbent, state.inner.point, heeded)
        return state._replace(incumbent=found)

    def outer_step(self, old: State) -> State:
        """Shows the method its trial, reviews λ, tests for the end, and turns to the next trial."""
        confirming, refuted = old.confirmation.active, old.confirmation.refuted
        there = self._sample(
            old, ProxProblem(old.trial.x, old.lam, self._least_gap(old.incumbent))
        )[0]
        state = old._replace(
            incumbent=self.criterion.with_rounding(self.inner.model, self.inner.box, old.incumbent),
            nfev=old.nfev + ROUNDING_PROBES,
        )
        state, accepted = self._update_method(state, there)
        state, restart = self._review_stage(state, accepted)

        on_iterate = self._automatic or accepted | old.starting
        state, ending = terminate(state, self.inner, self.criterion, state.stage.stuck, on_iterate)

        # A step that is cut short, by the end of the solve or by a restart, counts as taken.
        counted = accepted | (old.nit < 0) | ending | (restart & (old.stage.steps == 0))
        state = count_step(state, where(confirming, refuted, counted), self.task.max_steps)
        state = self._log(state, old, there)
        return self._next_trial(state, restart)

    def outcome(self, state: State, counts: Counts) -> Outcome:
        nit, nfev = jnp.maximum(state.nit, 0), state.inner.nfev + state.nfev
        counts = counts._replace(nit=nit, nfev=nfev, history=state.history)
        return Outcome.after(state.incumbent, state.status, counts, self.inner, state.inner)

    @property
    def _relative_gap(self) -> float:
        exact = not self._automatic and not self.inner.model.form.subgradients_only
        return self.criterion.eps**_EXACT_GAP if exact else _RELATIVE_GAP

    def _least_gap(self, incumbent: Incumbent) -> Array:
        target = incumbent.target
        if self._automatic:
            return _SHARE * target
        return clip(
            incumbent.measured_error, target * self.criterion.eps**_DEEPEST, _SHARE * target
        )

    def _prox(self, state: State) -> ProxProblem:
        target, measured = state.incumbent.target, state.incumbent.measured_error
        return ProxProblem(
            centre=state.trial.x,
            lam=state.lam,
            least=self._least_gap(state.incumbent),
            most=state.trial.accuracy / state.lam,
            relative=self._relative_gap,
            rounding_error=SIGNIFICANT_ERRORS * measured + _NEGLIGIBLE * target,
            most_residual=_most_residual(target, state.incumbent.radius),
        )

    def _sample_of(self, x: Array, g: Array, fun: Array, gap: Array, error: Array) -> Sample:
        return Sample(x, g, fun, gap, error, noise=None if self._automatic else error)

    def _sample(self, state: State, prox: ProxProblem) -> tuple[Sample, Array, Array]:
        """The envelope at the trial, with the prox's gap and residual."""
        point, lam = state.inner.point, state.lam
        slope, unsolved = residual(point, prox, self.inner.box)
        gap, rounding_error = gap_with(point, unsolved), state.incumbent.rounding_error + prox.least
        sample = self._sample_of(
            prox.centre, prox.centre - point.x, lam * point.fun, lam * gap, lam * rounding_error
        )
        return sample, gap, slope

    def is_decided(self, state: State) -> Array:
        """Stops work on a trial that is accurate, or whose lower bound already rejects it."""
        prox, incumbent, budget = self._prox(state), state.incumbent, self.inner.budget(state.inner)
        (there, gap, slope), x = self._sample(state, prox), state.inner.point.x
        # A small gap is not enough near the end: the certificate needs a small residual.
        allowed = self._relative_gap**0.5 * norm(there.g) / state.lam
        allowed = jnp.maximum(allowed, prox.most_residual)
        done = (gap <= prox.floor(x)) & (slope <= _RESIDUAL_SLACK * allowed)
        least_rise = rise(state.method.here, there) - there.gap
        done |= least_rise > state.trial.ceiling + there.rounding_error
        done |= self.criterion.unbounded(self.inner.box, incumbent) | self.inner.is_exhausted(
            state.inner
        )
        if self._automatic:
            done |= incumbent.within_tolerance & incumbent.on_target
            if self.inner.has_interior:
                done |= (budget.regime != state.regime) | (
                    incumbent.bound < budget.fall * state.opening
                )
        check = state.confirmation
        return where(check.active, check.is_over(state.inner.progress, budget), done)

    def _update_method(self, state: State, there: Sample) -> tuple[State, Array]:
        """The paper's step, and whether it accepted the trial."""
        method, accepted = self.method.update(state.method, there)
        method = select(state.starting, self.method.start(there), method)
        accepted &= ~state.starting & ~state.confirmation.active
        rejections = where(accepted | state.starting, 0, state.rejections + 1)
        return state._replace(method=method, rejections=rejections), accepted

    def _review_stage(self, state: State, accepted: Array) -> tuple[State, Array]:
        """The stage and λ after this trial, and whether the method restarts."""
        incumbent, check = state.incumbent, state.confirmation
        unsolved = self.inner.is_exhausted(state.inner)
        stage, lam = state.stage.after(accepted, state.inner.progress.steps, unsolved), state.lam
        over = (state.rejections >= _MAX_REJECTIONS) | ~jnp.all(jnp.isfinite(state.method.trial.x))
        if self._automatic:
            budget, x = self.inner.budget(state.inner), state.trial.x
            over |= stage.failed | (stage.steps >= stages.AUTOMATIC_STEPS)
            lam = where(over, stages.next_lam(lam, stage, budget), lam)
            if self.inner.has_interior:
                changed = budget.regime != state.regime
                lam, over = (
                    where(changed, stages.scaled(state.natural_lam, budget.first), lam),
                    over | changed,
                )
            gain = where(check.refuted, state.stage.fun - incumbent.best.fun, 0)
            lam = stages.lam_for_move(incumbent.best.x - x, gain, lam)
        else:
            over |= stage.steps >= stages.FIXED_STEPS
        following = stages.review(stage, self.criterion.first.fun, incumbent, self._automatic)
        stage = select(over, following, stage)
        afresh = stages.Stage.first(incumbent.best.fun)
        state = state._replace(stage=select(check.active, afresh, stage), lam=lam)
        return state, (over if self._automatic else over & ~accepted) | check.refuted

    def _log(self, state: State, old: State, there: Sample) -> State:
        best = state.incumbent.best
        if self.task.report is not None:
            self.task.report(state.nit, best)
        if state.history is None:
            return state
        at_start = (state.nit == 0) & (state.status == RUNNING)
        entry = History(
            fun=where(at_start, self.criterion.first.fun, best.fun),
            envelope=old.inner.point.fun + jnp.vdot(there.g, there.g) / (2 * old.lam),
            grad_norm=norm(there.g) / old.lam,
            gap=there.gap / old.lam,
            lam=old.lam,
            nfev=state.inner.nfev + state.nfev,
            bound=state.incumbent.bound + state.incumbent.rounding_error,
            x=self.inner.model.placed(there.x),
        )
        return state._replace(history=write(state.history, state.nit, entry, state.nit > old.nit))

    def _next_trial(self, state: State, restart: Array) -> State:
        """The method's, or the best point if the method restarts or that is to be confirmed."""
        best, unlimited = state.incumbent.best, self.criterion.first.gap
        confirming = state.confirmation.active
        restart |= confirming
        return state._replace(
            inner=self.inner.restart(state.inner),
            trial=select(restart, Trial(best.x, unlimited, unlimited), state.method.trial),
            starting=restart,
            opening=state.incumbent.bound,
            rejections=where(restart, 0, state.rejections),
            regime=jnp.int32(self.inner.budget(state.inner).regime),
            stage=state.stage._replace(fun=where(confirming, best.fun, state.stage.fun)),
        )
