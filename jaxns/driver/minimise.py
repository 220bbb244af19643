"""A solve is a sequence of runs. It can pause in any, and be resumed."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, first_that_holds, select, traced_once, where
from jaxns._compat import uncounted
from jaxns._history import amend
from jaxns._status import Cause, Status
from jaxns.driver import constrained, detour, unconstrained, working_set
from jaxns.driver.loop import Loop, Quota, iterate
from jaxns.driver.run import Frame, Run, Start, finished, frame_of, iteration_of
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import RUNNING
from jaxns.methods._base import ProximalPoint

# Proximal steps allowed for certifying the point that a user's iteration function led to.
_CERTIFYING_STEPS = 30

T = TypeVar("T")


class Strategy(Protocol):
    """Decides what each run minimises. Its plan is all that it remembers between two."""

    def first_plan(self, task: Task) -> Any:
        """That of the first run."""

    def plan_from(self, plan: Any, x: Array) -> Any:
        """That of a fresh start from x, after the runs have ended."""

    def prepare(self, task: Task, plan: Any, counts: Counts) -> Start:
        """What the planned run minimises, from where, and in which units."""

    def review(self, task: Task, plan: Any, start: Start, run: Run) -> tuple[Any, Run, Array]:
        """The next plan, the run as it should be reported, and whether another should follow.

        The runs must end after finitely many.
        """

    def conclude(self, task: Task, plan: Any, best: Run) -> Outcome:
        """The solve's outcome, checked against the user's own functions."""


class _Runs(NamedTuple):
    plan: Any
    best: Any  # A `Run`, once its shapes are known.
    counts: Counts
    again: Array
    is_doubted: Array  # The runs have taken a detour from the best, and found nothing lower yet.
    descends: Array  # They have found a point that a certificate had missed.
    ceiling: Array  # After a detour, no run counts unless it ends below this.


class _Open(NamedTuple):
    """A run that has begun."""

    start: Start
    frame: Frame
    counts: Counts  # When it began. The history is in the state.
    state: Any  # Its iteration's.


class Checkpoint(NamedTuple):
    """All that a paused solve knows. One of zeros stands for a solve that has not begun."""

    runs: _Runs
    run: _Open
    paused: Array


def _unless(known: Array, value: T, compute: Callable[[], T]) -> T:
    return lax.cond(known, lambda: value, compute)


def _repeat(task: Task, running: Callable[[T], Array], body: Callable[[T], T], first: T) -> T:
    """After a working set there is seldom a run, and XLA would still do all that runs share."""
    loop = functools.partial(lax.while_loop, running, body, first)
    return loop() if working_set.choose(task) is None else _unless(~running(first), first, loop)


def _strategy(task: Task) -> Strategy:
    return constrained if task.model.form.rows else unconstrained


class Driver:
    """What opens and closes a run is traced once, for a checkpoint's shapes and for the loop."""

    def __init__(self) -> None:
        self._open, self._close = traced_once(_open), traced_once(_close)

    def minimise(self, task: Task) -> Outcome:
        """The whole solve."""

        def body(runs: _Runs) -> _Runs:
            run, _ = _iterate(task, self._open(task, runs._replace(best=None)), None)
            return self._review(task, runs, run)

        def running(runs: _Runs) -> Array:
            return uncounted(runs.again, runs.counts.nit)

        best = blank(lambda: self.first_checkpoint(task).runs.best)
        return _conclude(task, _repeat(task, running, body, _begun(task, best)))

    def resume(
        self, task: Task, saved: Checkpoint, quota: Quota
    ) -> tuple[Outcome, Checkpoint, Quota]:
        """The same solve, until the quota is spent. The outcome is blank if it has paused."""

        def body(carry: tuple[Checkpoint, Quota]) -> tuple[Checkpoint, Any]:
            (runs, run, paused), quota = carry
            run = _unless(paused, run, lambda: self._open(task, runs._replace(best=None)))
            run, left = _iterate(task, run, quota)
            paused = run.state.status == RUNNING
            runs = _unless(paused, runs, lambda: self._review(task, runs, run))
            return Checkpoint(runs, run, paused), left

        def running(carry: tuple[Checkpoint, Quota]) -> Array:
            now, quota = carry
            return now.runs.again & (quota.remains | ~now.paused)

        best = blank(lambda: saved.runs.best)
        runs = _unless(saved.paused, saved.runs, lambda: _begun(task, best))
        saved = saved._replace(runs=runs)
        saved, quota = _repeat(task, running, body, (saved, quota))
        conclude = jax.jit(functools.partial(_conclude, task))
        found = _unless(saved.paused, blank(conclude, saved.runs), lambda: conclude(saved.runs))
        return found, saved, quota

    def first_checkpoint(self, task: Task) -> Checkpoint:
        run = blank(functools.partial(self._open, task), _first_runs(task, None))
        best = blank(functools.partial(self._close, task), run)[0]
        return Checkpoint(_first_runs(task, _kept(best)), run, jnp.asarray(False))

    def _review(self, task: Task, runs: _Runs, run: _Open) -> _Runs:
        """Keeps the better run. After a detour, only a lower point is better."""
        (last, counts), old = self._close(task, run), runs.best
        is_late = last.outcome.status == Status.TIME_LIMIT
        plan, last, wanted = _strategy(task).review(task, runs.plan, run.start, last)
        is_lower = last.is_feasible & (last.outcome.point.fun < runs.ceiling)
        is_better = runs.is_doubted | last.is_as_good_as(old)
        is_better &= is_lower | (runs.ceiling == jnp.inf)
        best = select(is_better, _kept(last), old)
        is_doubted, found, status = runs.is_doubted & ~is_lower, best.outcome, last.outcome.status

        # A doubted answer is no success if the runs were cut short, or if they failed in a valley.
        is_stopped = is_late | (wanted & (counts.nit >= task.max_steps))
        again, is_open = wanted & ~is_stopped, is_doubted | (found.status == Status.STALLED)
        is_stopped = is_open & (is_stopped | (is_doubted & ~again & (status == Status.MAX_STEPS)))
        in_valley = is_doubted & ~again & jnp.any(found.hidden) & (status != Status.CONVERGED)
        statuses = {
            Status.TIME_LIMIT: is_stopped & is_late,
            Status.MAX_STEPS: is_stopped,
            Status.STALLED: in_valley,
        }
        found = found._replace(
            status=first_that_holds(statuses, found.status),
            cause=where(is_stopped, int(Cause.NONE), found.cause),
        )
        is_void = last.is_feasible & jnp.isinf(last.outcome.point.gap)
        best = best._replace(outcome=found)
        runs = _Runs(plan, best, counts, again, is_doubted, is_void, runs.ceiling)
        return _with_detour(task, runs) if detour.may_exist(task.model.form) else runs


def _kept(run: Run) -> Run:
    """Without what only the next plan needs."""
    return run._replace(unfinished=None, ran_off=None)


def _with_detour(task: Task, runs: _Runs) -> _Runs:
    """After a success, or a stall in a valley, the runs start afresh from any way down."""
    plan, best, counts, again, is_doubted, descends, ceiling = runs
    found, is_over = best.outcome, ~again & ~is_doubted
    way = detour.find(task, found, is_over & best.is_feasible)
    leaves = way.is_lower & ((found.status == Status.CONVERGED) | jnp.any(way.hidden))
    may = counts.nit < task.max_steps
    # The second look at a claim can chase the gradient's rounding along a flat direction.
    chased = (found.bound <= found.tolerance) & way.is_flat & ~way.is_lower & found.regular
    statuses = {
        Status.MAX_STEPS: leaves & ~may,
        Status.STALLED: leaves & way.is_refuted,
        Status.CONVERGED: chased & (not task.model.form.rows),
    }
    found = found._replace(
        status=first_that_holds(statuses, found.status),
        hidden=where(is_over, way.hidden, found.hidden),
    )
    return _Runs(
        plan=select(leaves, _strategy(task).plan_from(plan, way.x), plan),
        best=best._replace(outcome=found),
        counts=counts._replace(nfev=counts.nfev + way.nfev),
        again=again | (leaves & may),
        is_doubted=is_doubted | leaves,
        descends=where(leaves, ~jnp.any(way.hidden), descends),
        ceiling=where(leaves, found.point.fun - detour.least_fall(task, found), ceiling),
    )


def _first_runs(task: Task, best: Any) -> _Runs:
    """`best` is only a placeholder, of zeros."""
    zero, yes = jnp.int32(0), jnp.asarray(True)
    counts = Counts(jnp.int32(-1), zero, task.history, None if task.timer is None else zero)
    plan, ceiling = _strategy(task).first_plan(task), jnp.full((), jnp.inf, task.x0.dtype)
    return _Runs(plan, best, counts, yes, ~yes, ~yes, ceiling)


def _prepared(task: Task, plan: Any, counts: Counts) -> tuple[Start, Counts]:
    start = _strategy(task).prepare(task, plan, counts)
    if task.timer is not None:
        now = task.timer.now(start.point.fun)
        counts = counts._replace(began=where(counts.are_blank, now, counts.began))
    return start, counts._replace(nfev=counts.nfev + start.scaling.nfev)


def _begun(task: Task, best: Run) -> _Runs:
    """With the rounds on a working set done, if the model has one."""
    runs = _first_runs(task, best)
    if (cut := working_set.choose(task)) is None:
        return runs
    start, counts = _prepared(task, runs.plan, runs.counts)
    run, solved = working_set.solve(task, cut, start, counts)
    plan = unconstrained.review(task, runs.plan, start, run)[0]
    counts = run.outcome.counts
    counts = counts._replace(nit=where(solved, counts.nit, -1))
    return runs._replace(plan=plan, best=_kept(run), counts=counts, again=~solved)


def _open(task: Task, runs: _Runs) -> _Open:
    start, counts = _prepared(task, runs.plan, runs.counts)
    start = start._replace(descends=runs.descends)
    frame = frame_of(task, start)
    state = iteration_of(task, start, frame).start(counts)
    return _Open(start, frame, counts._replace(history=None), state)


def _iterate(task: Task, run: _Open, quota: Quota | None) -> tuple[_Open, Quota | None]:
    iteration = iteration_of(task, run.start, run.frame)
    state, quota = iterate(iteration, task, run.counts.began, Loop(run.state, quota))
    return run._replace(state=state), quota


def _close(task: Task, run: _Open) -> tuple[Run, Counts]:
    found = iteration_of(task, run.start, run.frame).outcome(run.state, run.counts)
    counts = found.counts
    found = found._replace(counts=counts._replace(history=None))
    return finished(task, run.start, run.frame.units, found), counts


def _conclude(task: Task, runs: _Runs) -> Outcome:
    best = runs.best._replace(outcome=runs.best.outcome._replace(counts=runs.counts))
    found = _strategy(task).conclude(task, runs.plan, best)
    if not task.trust_phi:
        found = _certified(task, found)
    if task.model.form.has_unmodelled_kink:
        failures = Status.STALLED, Status.MAX_STEPS, Status.TIME_LIMIT
        failed = jnp.isin(found.status, jnp.array(failures)) & (found.cause == Cause.NONE)
        cause = where(failed & ~found.regular, int(Cause.FELL_BACK), found.cause)
        found = found._replace(cause=cause)
    found = found._replace(hidden=(found.status == Status.STALLED) & found.hidden)
    nit, nfev, history, _ = found.counts
    history = amend(history, nit, fun=found.point.fun, bound=found.bound, nfev=nfev)
    return found._replace(counts=found.counts._replace(history=history))


def _certified(task: Task, found: Outcome) -> Outcome:
    """A user's iteration function proves nothing about f. Proximal steps from its answer do."""
    claimed = found.status == Status.CONVERGED
    proximal = task._replace(
        method=ProximalPoint(),
        x0=found.point.x,
        lam=None,
        max_steps=where(claimed, _CERTIFYING_STEPS, 0),
        trust_phi=True,
        history=None,
        report=None,
        timer=None,
    )
    check = Driver().minimise(proximal)
    status = where(check.status == Status.MAX_STEPS, int(Status.STALLED), check.status)
    return select(
        found.status == Status.INFEASIBLE, found._replace(counts=check.counts), check
    )._replace(
        status=where(claimed, status, found.status),
        cause=where(claimed, check.cause, found.cause),
        counts=found.counts._replace(nfev=found.counts.nfev + check.counts.nfev),
    )
