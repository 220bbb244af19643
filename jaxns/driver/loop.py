"""The two loops of a run: outer steps of the method, around passes of the inner solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array, lax

from jaxns._arrays import where
from jaxns._compat import uncounted
from jaxns._status import Status
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import RUNNING


class Iteration(Protocol):
    """A method's iteration, taken apart so that one loop can run any.

    Its state has `inner`, `incumbent`, `confirmation`, `nit`, `status`, and `decided`:
    whether the inner solver has done enough for the next outer step.
    """

    def start(self, counts: Counts) -> Any: ...

    def inner_pass(self, state: Any) -> Any: ...

    def outer_step(self, state: Any) -> Any: ...

    def outcome(self, state: Any, counts: Counts) -> Outcome:
        """`counts` are those that it started from."""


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

    @property
    def may_go_on(self) -> Any:
        return True if self.quota is None else self.quota.remains

    def then(self, state: Any) -> Loop:
        if self.quota is None:
            return Loop(state, None)
        nfev = state.inner.nfev - self.state.inner.nfev
        return Loop(state, Quota(self.quota.passes - 1, self.quota.nfev - nfev))


def _if(condition: Array, step: Callable[[Loop], Loop], loop: Loop) -> Loop:
    return lax.cond(condition, step, lambda loop: loop, loop)


def iterate(iteration: Iteration, task: Task, began: Any, loop: Loop) -> Loop:
    """Until the state has a status, or the quota is spent."""

    def inner_pass(loop: Loop) -> Loop:
        state = iteration.inner_pass(loop.state)
        if task.timer is not None:
            state = state._replace(decided=state.decided | task.timer.expired(began, state.decided))
        return loop.then(state)

    def outer_step(loop: Loop) -> Loop:
        state = iteration.outer_step(loop.state)
        if task.timer is not None:
            late = (state.status == RUNNING) & task.timer.expired(began, state.status)
            state = state._replace(status=where(late, int(Status.TIME_LIMIT), state.status))
        return loop.then(state)

    def undecided(loop: Loop) -> Array:
        return uncounted(~loop.state.decided & loop.may_go_on, loop.state.inner.progress.passes)

    def running(loop: Loop) -> Array:
        return uncounted((loop.state.status == RUNNING) & loop.may_go_on, loop.state.nit)

    def body(loop: Loop) -> Loop:
        if task.lockstep:  # One loop, so that no problem in a batch waits at the end of each prox.
            loop = _if(~loop.state.decided, inner_pass, loop)
        else:
            loop = lax.while_loop(undecided, inner_pass, loop)
        may_be_undecided = task.lockstep or loop.quota is not None
        return _if(loop.state.decided, outer_step, loop) if may_be_undecided else outer_step(loop)

    return lax.while_loop(running, body, loop)
