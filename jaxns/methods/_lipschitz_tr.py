"""The trust region with its radius bounded below, of Zhou, Zhang and Sun. It works on f itself."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import norm, select
from jaxns.inner import duals, row_slopes
from jaxns.inner.base import NOISE_PROBES, Inner, Point, Request
from jaxns.inner.prox import Effort, begin, exhausted, no_effort, prox_gap
from jaxns.kinks import Model
from jaxns.kinks.limits import surplus
from jaxns.methods import _stages as stages
from jaxns.methods import _stopping as stopping
from jaxns.methods._base import Method
from jaxns.methods._confirmation import Confirmation, work_or_confirm
from jaxns.methods._driver import nested_loops
from jaxns.methods._history import History, write
from jaxns.methods._local_model import LocalModel
from jaxns.methods._outcome import Outcome, Tally
from jaxns.methods._stopping import RUNNING, Goal, Record

# Steps in a row without progress that make a stall: enough to shrink the radius by 1e-12.
_PATIENCE = 20
# A bound has made progress once it has fallen by this factor.
_FALL = 0.9
# The ball's multiplier changes by at most this factor at a time, and at most this often in a step.
_MAX_CHANGE = 30.0
_MAX_CHANGES = 40


@dataclasses.dataclass(frozen=True)
class LipschitzTr(Method):
    """A trust region on f whose radius is at least `min_radius` after each accepted step.

    Each step minimises φ(x, d) + ½dᵀBd over ‖d‖ ≤ Δ, to a fraction `c0` of the best decrease.
    It is accepted if the ratio of actual to predicted decrease exceeds `c2`. The radius grows by
    `c4` if the ratio exceeds `c1`, and shrinks by `c3` on rejection. It starts at `radius`, or
    at 1 + ‖x0‖. `phi(x, d, *args)` replaces the iteration function read from the trace, and
    `curvature=False` sets B = 0.

    >>> method = jaxns.methods.LipschitzTr(radius=0.5, min_radius=0.1)
    >>> bool(jaxns.solve(lambda x: jnp.abs(x**2 - 2).sum(), [1.0], method).success)
    True
    """

    name = "lipschitz_tr"
    c0: float = 0.5
    c1: float = 0.5
    c2: float = 0.05
    c3: float = 0.25
    c4: float = 3.0
    radius: float | None = None
    min_radius: float = 1e-4
    phi: Callable[..., Any] | None = None
    curvature: bool = True

    def __post_init__(self) -> None:
        self._require("c0", 0, 1, closed="high")
        self._require("c1", 0, 1)
        self._require("c2", 0, self.c1)
        self._require("c3", 0, 1)
        self._require("c4", 1, math.inf)
        self._require("min_radius", 0, math.inf)
        if self.radius is not None:
            self._require("radius", 0, math.inf)
        if self.phi is not None and not callable(self.phi):
            raise TypeError("LipschitzTr: `phi` must be a function phi(x, d, *args), or None.")

    def next_radius(self, radius: Array, ratio: Array) -> Array:
        kept = jnp.maximum(self.min_radius, jnp.where(ratio > self.c1, self.c4 * radius, radius))
        return jnp.where(ratio > self.c2, kept, self.c3 * radius)


def _ratio(actual: Array, predicted: Array, noise: Array) -> Array:
    """(1.4), steadied against rounding."""
    return (actual + noise) / (jnp.maximum(predicted, 0) + noise)


class State(NamedTuple):
    x: Array
    fun: Array
    radius: Array
    model: Model  # Q
    inner: Any
    effort: Effort
    lam: Array  # The reciprocal of the ball's multiplier.
    changes: Array  # Of that multiplier, in this step.
    decided: Array
    confirmation: Confirmation
    record: Record
    least_bound: Array  # When it last made progress.
    idle: Array
    nit: Array
    nfev: Array  # Outside the inner solver.
    status: Array
    history: History | None


class _Candidate(NamedTuple):
    d: Array
    most: Array  # No step in the ball decreases Q by more.
    sufficient: Array  # (1.3) holds, or the step is within what the solve aims for.


@dataclasses.dataclass(frozen=True)
class TrustRegion:
    """Runs the method. Without a `local` model, φ(x, d) = f(x + d) − f(x) and B = 0."""

    method: LipschitzTr
    local: LocalModel | None
    solver: Callable[[Model], Inner]
    f: Model
    goal: Goal
    max_steps: Array
    report: Callable[[Array, Point], None] | None = None

    def run(self, tally: Tally, lockstep: bool) -> Outcome:
        first, zero = self.goal.first, jnp.int32(0)
        x, model = first.x, self.f if self.local is None else self.local.linear(first.x)
        inner = begin(self.solver(model), first)
        if self.local is not None:
            model = self.local.at(x, [dual.slope for dual in duals(inner)[0]])[0]
        radius = (
            1 + norm(x) if self.method.radius is None else jnp.asarray(self.method.radius, x.dtype)
        )
        slope = norm(first.subgradient)
        lam = jnp.where(slope > 0, radius / slope, 1)
        record, status = (
            self.goal.first_record(),
            stopping.first_status(self.goal, self.solver(self.f)),
        )
        state = State(
            x=x,
            fun=first.fun,
            radius=radius,
            model=model,
            inner=inner,
            effort=no_effort(x),
            lam=lam,
            changes=zero,
            decided=jnp.asarray(False),
            confirmation=Confirmation.first(early=False),
            record=record,
            least_bound=first.gap,
            idle=zero,
            nit=jnp.maximum(tally.nit, 0),
            nfev=tally.nfev + 1,
            status=status,
            history=tally.history,
        )
        state = self._note(state, jnp.full_like(radius, jnp.nan), tally.nit < 0)
        state = state._replace(
            status=jnp.where(
                (status == RUNNING) & (self.max_steps == 0), int(stopping.Status.MAX_STEPS), status
            )
        )
        state = nested_loops(state, self._advance, self._conclude, lockstep)
        tally = Tally(state.nit, state.nfev + state.inner.nfev, state.history)
        found = Outcome.of(state.record, state.status, tally, state.model, state.inner)
        return found._replace(duals=[])  # They are the local model's.

    def _candidate(self, state: State) -> _Candidate:
        """The inner solver's point, drawn back into the ball, and its test of (1.3)."""
        box = self.solver(state.model).box
        point = box.absorb(state.inner.point, state.radius)
        d, fall = point.x - state.x, state.fun - point.fun
        shortening = jnp.minimum(state.radius / norm(d), 1)
        most = (
            fall
            + point.gap
            + jnp.vdot(point.subgradient, d)
            + state.radius * norm(point.subgradient)
        )
        aim = state.record.aim
        enough = (shortening * fall >= self.method.c0 * most) & (fall > state.record.noise)
        finished = (shortening == 1) & (box.absorb(state.inner.point).bound <= aim / 2)
        return _Candidate(shortening * d, most, enough | finished)

    def _request(self, state: State) -> Request:
        aim = state.record.aim
        return Request(
            state.x,
            state.lam,
            aim / 8,
            relative=(1 - self.method.c0) / 20,
            noise=4 * state.record.noise + aim / 100,
        )

    def _advance(self, state: State) -> State:
        goal, solver, request = self.goal, self.solver(state.model), self._request(state)
        active, record = state.confirmation.active, state.record
        inner, effort, found = work_or_confirm(
            solver, state.inner, state.effort, request, goal, record, state.confirmation
        )
        state = state._replace(inner=inner, effort=effort, confirmation=found)
        solved = prox_gap(solver, inner.point, request) <= request.floor(inner.point.x)
        # The ball's multiplier moves towards the value at which ‖d‖ = Δ.
        change = jnp.clip(
            state.radius / norm(inner.point.x - state.x), 1 / _MAX_CHANGE, _MAX_CHANGE
        )
        lam = jnp.minimum(state.lam * change, jnp.finfo(change.dtype).max ** 0.5)
        pressing = (
            norm(inner.point.x - state.x) / state.lam * (1 + norm(state.x)) > request.least / 100
        )
        sufficient = self._candidate(state).sufficient
        adjust = solved & ~active & ~sufficient & (pressing | (change < 1))
        decided = sufficient | exhausted(solver, inner, effort) | (state.changes >= _MAX_CHANGES)
        decided = jnp.where(active, found.over(effort, solver.pace(inner)), decided)
        lam, effort = select(adjust, (lam, no_effort(lam)), (state.lam, effort))
        return state._replace(
            lam=lam, effort=effort, changes=state.changes + adjust, decided=decided
        )

    def _conclude(self, state: State) -> State:
        """The step that is meant to confirm a claim has no radius, and counts only if it gains."""
        (confirming, covered, refuted, unresolved, _), best = state.confirmation, state.record.best
        reached = jnp.maximum(norm(state.inner.point.x - state.x), state.radius)
        state = state._replace(radius=jnp.where(confirming, reached, state.radius))
        goal, solver, candidate = self.goal, self.solver(state.model), self._candidate(state)
        noise, trial = 4 * state.record.noise, solver.box.clip(state.x + candidate.d)
        fun, predicted = self.f.value(trial), state.fun - state.model.value(trial)
        ratio = _ratio(state.fun - fun, predicted, noise)
        if self.f.form.rows:
            ratio = jnp.fmax(ratio, self._fair_ratio(state, trial, fun, predicted, noise))
        ratio = jnp.where(jnp.isnan(ratio), jnp.where(fun == state.fun, 1, -jnp.inf), ratio)
        x, fun = select(ratio > self.method.c2, (trial, fun), (state.x, state.fun))
        radius = jnp.minimum(
            self.method.next_radius(state.radius, ratio), jnp.finfo(x.dtype).max ** 0.5
        )

        inner, model, point, nfev = state.inner, state.model, state.inner.point, 2 + NOISE_PROBES
        if self.local is not None:
            model, passes = self.local.at(x, [dual.slope for dual in duals(inner)[0]])
            inner, nfev = self.solver(model).move(inner, x, fun), nfev + passes + 1
            point = self._sharper(inner.point, state)
        confirmed = confirming & ~(refuted & (point.fun < best.fun - state.record.aim))
        record = goal.observe(solver.box, state.record, point, ~confirmed)
        record = goal.measure_noise(self.solver(self.f), record)
        tighter = record.bound < _FALL * state.least_bound
        idle = jnp.where((best.fun - record.best.fun > noise) | tighter, 0, state.idle + 1)
        stuck = idle >= _PATIENCE
        claimed = (record.met | (stuck & goal.settled(record))) & ~confirming
        turned, again = solver.recheck(inner, record.aim + noise)
        again &= claimed
        record = record.without_certificate(again)
        nit, doubted = state.nit + ~confirmed, claimed & ~again & ~covered
        converged = (claimed & ~again & covered) | (confirmed & ~unresolved)
        stuck = (stuck & ~again) | unresolved
        status = stopping.verdict(converged, goal.unbounded(record), stuck, nit >= self.max_steps)
        lam = state.lam * jnp.minimum(radius / state.radius, 1)
        state = State(
            x=x,
            fun=fun,
            radius=radius,
            model=model,
            inner=select(again, turned, inner),
            effort=no_effort(x),
            lam=jnp.where(
                confirming, stages.lam_for_move(best.x, point.x, best.fun - point.fun), lam
            ),
            changes=0 * state.changes,
            decided=jnp.asarray(False),
            confirmation=state.confirmation.restarted(doubted),
            record=record,
            least_bound=jnp.where(tighter | again, record.bound, state.least_bound),
            idle=idle,
            nit=nit,
            nfev=state.nfev + nfev,
            status=jnp.where(doubted, RUNNING, status),
            history=state.history,
        )
        return self._note(state, jnp.maximum(candidate.most - predicted, 0), ~confirmed)

    def _fair_ratio(
        self, state: State, trial: Array, fun: Array, predicted: Array, noise: Array
    ) -> Array:
        """Under caps just above the step's multipliers, which would have given the same step.

        Higher ones would reject any long step along a curved constraint: the Maratos effect.
        """
        assert self.f.weights is not None
        rates = self.f.weights.rows * surplus(row_slopes(state.model, state.inner))
        places = (self.f, state.x), (self.f, trial), (state.model, trial)
        here, there, modelled = (jnp.vdot(rates, model.parts(x).violations) for model, x in places)
        predicted -= here - modelled
        return jnp.where(
            predicted > 0, _ratio(state.fun - fun - (here - there), predicted, noise), 0
        )

    def _sharper(self, point: Point, state: State) -> Point:
        """Over a step too small to show in f, Q is f, and its slope has no fresh rounding in it."""
        of_model, eps = state.inner.point, self.goal.eps
        negligible = jnp.abs(state.fun - of_model.fun) <= state.record.noise
        apart = norm(of_model.x - state.x) + norm(point.x - state.x)
        negligible &= apart <= eps**0.5 * norm(state.x)
        other = point._replace(gap=of_model.gap, subgradient=of_model.subgradient)
        return select(negligible & (other.bound < point.bound), other, point)

    def _note(self, state: State, gap: Array, wanted: Array) -> State:
        best = state.record.certified
        if self.report is not None:
            self.report(state.nit, best)
        entry = History(
            best.fun,
            state.fun,
            norm(best.subgradient),
            gap,
            state.radius,
            state.nfev + state.inner.nfev,
            best.bound,
            self.f.placed(state.x),
        )
        return state._replace(history=write(state.history, state.nit, entry, wanted))
