"""How every run ends: a claim of success, a second look at it, and a status."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import first_that_holds, select, where
from jaxns._status import Status
from jaxns.driver.stopping import Criterion
from jaxns.inner.base import Box
from jaxns.inner.solver import Inner

RUNNING = -1


def first_status(criterion: Criterion, box: Box) -> Array:
    first = criterion.first
    sound = jnp.isfinite(first.fun) & jnp.all(jnp.isfinite(first.x)) & (criterion.tol > 0)
    if box.lower is not None:
        sound &= jnp.all(box.lower <= box.upper)
    return where(sound, jnp.int32(RUNNING), int(Status.NONFINITE))


def terminate(
    state: Any, inner: Inner, criterion: Criterion, stuck: Array, on_iterate: Any = True
) -> tuple[Any, Array]:
    """The state of an `Iteration` with its status after an outer step, and whether it is ending.

    A small bound makes a claim, which is success once it has been confirmed. The last pass has
    usually done that. Otherwise the next step does, and the run is ending unless that refutes it.
    """
    incumbent, check = state.incumbent, state.confirmation
    met = where(on_iterate, incumbent.on_target, False) | (stuck & criterion.is_settled(incumbent))
    claimed = met & incumbent.within_tolerance & ~check.active
    turned, doubted = inner.doubt(state.inner, incumbent.target + incumbent.rounding_error)
    doubted = where(doubted, claimed, False)
    to_confirm, unbounded = (
        claimed & where(doubted, True, ~check.covered),
        criterion.unbounded(inner.box, incumbent),
    )
    statuses = {
        RUNNING: to_confirm,
        Status.CONVERGED: claimed | (check.active & ~(check.refuted | check.unresolved)),
        Status.UNBOUNDED: unbounded,
        Status.STALLED: stuck | check.unresolved,
    }
    state = state._replace(
        inner=select(doubted, turned, state.inner),
        incumbent=incumbent.without_certificate(doubted),
        confirmation=check.restarted(to_confirm, refuted=doubted),
        status=first_that_holds(statuses, RUNNING),
    )
    return state, where(doubted, False, claimed | stuck | unbounded)


def count_step(state: Any, counted: Array, max_steps: Array) -> Any:
    """The limit on steps leaves room for confirming a claim."""
    nit = state.nit + counted
    spent = (state.status == RUNNING) & ~state.confirmation.active & (nit >= max_steps)
    return state._replace(nit=nit, status=where(spent, int(Status.MAX_STEPS), state.status))
