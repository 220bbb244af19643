"""The loop that runs a method on the envelope, and says how the solve ended."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import norm, select
from jaxns._compat import uncounted
from jaxns.inner.base import NOISE_PROBES, Inner, Point, Request, residual
from jaxns.inner.prox import Effort, exhausted, no_effort, prox_gap
from jaxns.methods import _stages as stages
from jaxns.methods import _stopping as stopping
from jaxns.methods._base import EnvelopeMethod, Sample, Trial, rise
from jaxns.methods._confirmation import Confirmation, work_or_confirm
from jaxns.methods._history import History, write
from jaxns.methods._outcome import Outcome, Tally
from jaxns.methods._stopping import RUNNING, Goal, Record

# With automatic λ, a prox is accurate enough at a gap of this times ‖x − p‖²/λ.
_RELATIVE_GAP = 0.2
# A line search or trust region that rejects this many trials in a row is chasing rounding errors.
_MAX_REJECTIONS = 30


class State(NamedTuple):
    inner: Any
    effort: Effort
    record: Record
    method: Any
    trial: Trial
    starting: Array  # The trial is the method's first point.
    decided: Array  # The trial needs no more work.
    opening: Array  # The bound when work on the trial began.
    confirmation: Confirmation
    rejections: Array
    lam: Array
    regime: Array  # The inner solver's, when λ was last set.
    stage: stages.Stage
    nit: Array
    probes: Array  # Passes through f outside the inner solver.
    status: Array
    history: History | None


def nested_loops(
    state: Any,
    advance: Callable[..., Any],
    conclude: Callable[..., Any],
    lockstep: bool,
) -> Any:
    """Alternates passes of `advance`, until the state is `decided`, with one of `conclude`.

    In `lockstep` the two loops become one, so that no problem in a batch waits for the others
    at the end of each prox.
    """

    def undecided(state: Any) -> Array:
        return uncounted(~state.decided, state.effort.passes)

    def body(state: Any) -> Any:
        if lockstep:
            state = select(state.decided, state, advance(state))
            return select(state.decided, conclude(state), state)
        return conclude(lax.while_loop(undecided, advance, state))

    return lax.while_loop(lambda s: uncounted(s.status == RUNNING, s.nit), body, state)


@dataclasses.dataclass(frozen=True)
class Driver:
    method: EnvelopeMethod
    inner: Inner
    goal: Goal
    fixed_lam: Array | None
    max_steps: Array
    report: Callable[[Array, Point], None] | None = None

    def run(self, inner_state: Any, tally: Tally, lockstep: bool, warm: Array | None) -> Outcome:
        first, zero, no = self.goal.first, jnp.int32(0), jnp.asarray(False)
        pace, opaque = self.inner.pace(inner_state), self.inner.model.form.opaque
        lam = stages.first_lam(first, pace)
        if warm is not None:  # Near the answer, the proximal term would only hold x back.
            lam *= jnp.where(warm, pace.growth**2, 1).astype(lam.dtype)
        here = Sample(first.x, first.subgradient, first.fun, first.gap, first.gap)
        state = State(
            inner=inner_state,
            effort=no_effort(first.x),
            record=self.goal.first_record(),
            method=self.method.start(here),
            trial=Trial(first.x, first.gap, first.gap),
            starting=~no,
            decided=no,
            opening=first.gap,
            confirmation=Confirmation.first(early=self.fixed_lam is None and not opaque),
            rejections=zero,
            lam=lam if self.fixed_lam is None else self.fixed_lam,
            regime=jnp.int32(pace.regime),
            stage=stages.new_stage(first.fun, first.gap, zero),
            nit=tally.nit,
            probes=tally.nfev + 1,
            status=stopping.first_status(self.goal, self.inner),
            history=tally.history,
        )
        state = nested_loops(state, self._advance, self._conclude, lockstep)
        tally = Tally(jnp.maximum(state.nit, 0), state.inner.nfev + state.probes, state.history)
        return Outcome.of(state.record, state.status, tally, self.inner.model, state.inner)

    def _request(self, state: State) -> Request:
        return Request(
            state.trial.x,
            state.lam,
            self._least_gap(state),
            state.trial.accuracy / state.lam,
            self._relative_gap,
            4 * state.record.jitter + state.record.aim / 100,
        )

    @property
    def _relative_gap(self) -> float:
        """With a fixed λ the prox is close to exact, so that the iterates are the paper's."""
        exact = self.fixed_lam is not None and not self.inner.model.form.opaque
        return self.goal.eps**0.75 if exact else _RELATIVE_GAP

    def _least_gap(self, state: State) -> Array:
        aim = state.record.aim
        if self.fixed_lam is None:
            return aim / 4
        return jnp.clip(state.record.jitter, aim * self.goal.eps**0.25, aim / 4)

    def _sample(self, state: State, request: Request) -> Sample:
        point, lam, noise = state.inner.point, state.lam, state.record.noise + request.least
        gap = prox_gap(self.inner, point, request)
        return Sample(
            request.centre, request.centre - point.x, lam * point.fun, lam * gap, lam * noise
        )

    def _accurate(self, state: State, request: Request) -> Array:
        point = state.inner.point
        r, unsolved = residual(point, request, self.inner.box)
        # A small gap is not enough near the end: the certificate needs a small residual.
        slope = norm(request.centre - point.x) / state.lam
        allowed = jnp.maximum(
            self._relative_gap**0.5 * slope, state.record.aim / (4 + 4 * norm(point.x))
        )
        return (point.gap + unsolved <= request.floor(point.x)) & (norm(r) <= 1.5 * allowed)

    def _switched(self, state: State) -> Array:
        return self.inner.pace(state.inner).regime != state.regime

    def _decide(self, state: State) -> State:
        """Stops work on a trial that is accurate, or whose lower bound already rejects it."""
        request, record, pace = self._request(state), state.record, self.inner.pace(state.inner)
        there = self._sample(state, request)
        rejected = rise(state.method.here, there) - there.gap > state.trial.ceiling + there.noise
        done = self._accurate(state, request) | rejected | self.goal.unbounded(record)
        done |= exhausted(self.inner, state.inner, state.effort)
        if self.fixed_lam is None:
            done |= record.met | self._switched(state) | (record.bound < pace.fall * state.opening)
        confirmation = state.confirmation
        done = jnp.where(confirmation.active, confirmation.over(state.effort, pace), done)
        return state._replace(decided=done)

    def _advance(self, state: State) -> State:
        goal, record, old = self.goal, state.record, state.confirmation
        inner, effort, found = work_or_confirm(
            self.inner, state.inner, state.effort, self._request(state), goal, record, old
        )
        record = goal.observe(self.inner.box, record, inner.point, ~old.active | found.refuted)
        state = state._replace(inner=inner, effort=effort, record=record, confirmation=found)
        return self._decide(state)

    def _review(
        self, state: State, accepted: Array, lost: Array
    ) -> tuple[stages.Stage, Array, Array]:
        """The stage after this trial, the next λ, and whether the method restarts."""
        automatic, lam = self.fixed_lam is None, state.lam
        stage = state.stage._replace(
            steps=state.stage.steps + accepted,
            hardest=jnp.maximum(state.stage.hardest, state.effort.passes),
            failed=state.stage.failed | exhausted(self.inner, state.inner, state.effort),
        )
        if automatic:
            over = lost | stage.failed | (stage.steps >= stages.AUTOMATIC_STEPS)
            x = state.trial.x
            slope_part = norm(x - state.inner.point.x) / lam * (1 + norm(x))
            matters = slope_part > state.record.aim / 100
            pace = self.inner.pace(state.inner)
            lam = jnp.where(over, stages.next_lam(lam, stage, pace, matters), lam)
            lam = jnp.where(self._switched(state), stages.first_lam(self.goal.first, pace), lam)
            over |= self._switched(state)
        else:
            over = (
                lost | (stage.failed & (state.rejections > 4)) | (stage.steps >= stages.FIXED_STEPS)
            )
        stage = select(over, stages.review(stage, self.goal, state.record, automatic), stage)
        return stage, lam, over & (automatic | ~accepted)

    def _entry(self, state: State, there: Sample, fun: Array) -> History:
        return History(
            fun=fun,
            envelope=state.inner.point.fun + jnp.vdot(there.g, there.g) / (2 * state.lam),
            grad_norm=norm(there.g) / state.lam,
            gap=there.gap / state.lam,
            lam=state.lam,
            nfev=state.inner.nfev + state.probes,
            bound=state.record.bound + state.record.noise,
            x=self.inner.model.placed(there.x),
        )

    def _conclude(self, state: State) -> State:
        """Shows the method its trial, and moves on to the next."""
        goal, automatic = self.goal, self.fixed_lam is None
        confirming, covered, refuted, unresolved, _ = state.confirmation
        there = self._sample(state, self._request(state))
        record = goal.measure_noise(self.inner, state.record)
        method, accepted = self.method.update(state.method, there)
        method = select(state.starting, self.method.start(there), method)
        accepted &= ~state.starting & ~confirming
        rejections = jnp.where(accepted | state.starting, 0, state.rejections + 1)
        lost = (rejections >= _MAX_REJECTIONS) | ~jnp.all(jnp.isfinite(method.trial.x))
        stage, lam, restart = self._review(
            state._replace(record=record, rejections=rejections), accepted, lost
        )
        if automatic:
            gain = state.stage.fun - record.best.fun
            lam = jnp.where(refuted, stages.lam_for_move(state.trial.x, record.best.x, gain), lam)
        afresh = stages.new_stage(record.best.fun, goal.first.gap, jnp.int32(0))
        stage = select(confirming, afresh, stage)
        restart |= refuted

        stuck = stage.stuck
        on_iterate = automatic | accepted | state.starting
        claimed = (record.met & on_iterate) | (stuck & goal.settled(record))
        claimed &= ~confirming
        turned, again = self.inner.recheck(state.inner, record.aim + record.noise)
        again &= claimed
        record = record.without_certificate(again)
        stage = select(again, stage._replace(idle=0 * stage.idle, bound=record.latest), stage)
        unbounded = goal.unbounded(record)
        ending = (claimed | stuck) & ~again | unbounded
        # A step that is cut short, by the end of the solve or by a restart, counts as taken.
        counted = accepted | (state.nit < 0) | ending | (restart & (state.stage.steps == 0))
        nit = state.nit + jnp.where(confirming, refuted, counted)
        doubted = claimed & ~again & ~covered
        converged = (claimed & ~again & covered) | (confirming & ~refuted & ~unresolved)
        stuck = (stuck & ~again) | unresolved
        status = stopping.verdict(converged, unbounded, stuck, nit >= self.max_steps)
        status = jnp.where(doubted, RUNNING, status)
        probes = state.probes + NOISE_PROBES
        fun = jnp.where((nit == 0) & (status == RUNNING), goal.first.fun, record.best.fun)
        entry = self._entry(state._replace(record=record, probes=probes), there, fun)
        if self.report is not None:
            self.report(nit, record.best)
        unlimited = goal.first.gap
        restart |= doubted  # The trial and the stage then keep the point that is in doubt.
        stage = stage._replace(fun=jnp.where(doubted, record.best.fun, stage.fun))
        state = State(
            inner=select(again, turned, state.inner),
            effort=no_effort(there.x),
            record=record,
            method=method,
            trial=select(restart, Trial(record.best.x, unlimited, unlimited), method.trial),
            starting=restart,
            decided=state.decided,
            opening=record.bound,
            confirmation=state.confirmation.restarted(doubted),
            rejections=jnp.where(restart, 0, rejections),
            lam=lam,
            regime=jnp.int32(self.inner.pace(state.inner).regime),
            stage=stage,
            nit=nit,
            probes=probes,
            status=status,
            history=write(state.history, nit, entry, nit > state.nit),
        )
        return self._decide(state)
