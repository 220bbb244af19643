"""The two loops of a run: outer steps of the method, around passes of the inner solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array, lax

from jaxns._arrays import branch, where
from jaxns._compat import uncounted
from jaxns._status import Status
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import RUNNING


class Iteration(Protocol):
    """A method's iteration, taken apart so that one loop can run any.

    Its state has `inner`, `incumbent`, `confirmation`, `nit` and `status`.
    """

    def start(self, counts: Counts) -> Any:
        """The first state. Its status is `RUNNING` unless the start is not finite."""

    def is_decided(self, state: Any) -> Array:
        """Whether the inner solver has done enough for the next outer step."""

    def inner_pass(self, state: Any) -> Any:
        """The state after one pass of the inner solver. It takes a bounded time."""

    def outer_step(self, state: Any) -> Any:
        """The state after the method's step, with a status if that ends the run."""

    def outcome(self, state: Any, counts: Counts) -> Outcome:
        """The best point and what is known of it. `counts` are those that it started from."""


class Quota(NamedTuple):
    """The work that the loops may do before they pause."""

    passes: Any  # Inner passes and outer steps.
    nfev: Any

    @property
    def remains(self) -> Any:
        return (self.passes > 0) & (self.nfev > 0)


class Loop(NamedTuple):
    state: Any
    quota: Quota | None

    def within_quota(self, condition: Any) -> Any:
        return condition if self.quota is None else condition & self.quota.remains

    def then(self, state: Any) -> Loop:
        if self.quota is None:
            return Loop(state, None)
        nfev = state.inner.nfev - self.state.inner.nfev
        return Loop(state, Quota(self.quota.passes - 1, self.quota.nfev - nfev))


def _if(condition: Any, step: Callable[[Loop], Loop], loop: Loop) -> Loop:
    return branch(condition, lambda: step(loop), lambda: loop)


def iterate(iteration: Iteration, task: Task, began: Any, loop: Loop) -> Loop:
    """Until the state has a status, or the quota is spent."""

    def inner_pass(loop: Loop) -> Loop:
        return loop.then(iteration.inner_pass(loop.state))

    def outer_step(loop: Loop) -> Loop:
        state = iteration.outer_step(loop.state)
        if task.timer is not None:
            late = (state.status == RUNNING) & task.timer.expired(began, state.status)
            state = state._replace(status=where(late, int(Status.TIME_LIMIT), state.status))
        return loop.then(state)

    def is_decided(loop: Loop) -> Array:
        decided, passes = iteration.is_decided(loop.state), loop.state.inner.progress.steps
        if task.timer is not None:
            decided |= (passes > 0) & task.timer.expired(began, passes)
        return decided

    def running(loop: Loop) -> Array:
        return uncounted(loop.within_quota(loop.state.status == RUNNING), loop.state.nit)

    def body(loop: Loop) -> Loop:
        if task.lockstep:  # One loop, so that no problem in a batch waits at the end of each prox.
            loop = inner_pass(loop)
            return _if(is_decided(loop), outer_step, loop)
        loop = lax.while_loop(lambda loop: loop.within_quota(~is_decided(loop)), inner_pass, loop)
        return _if(loop.within_quota(True), outer_step, loop)

    return lax.while_loop(running, body, loop)
