"""How every run ends: a claim of success, a second look at it, and a status."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select, where
from jaxns._status import Status
from jaxns.driver.stopping import Criterion
from jaxns.inner.solver import Inner

RUNNING = -1


class Termination(NamedTuple):
    state: Any
    rechecking: Array  # The inner solver wants a second look, so the certificate was dropped.
    ending: Array  # The run is over, or will be once its claim is confirmed.


def first_status(criterion: Criterion, inner: Inner) -> Array:
    first = criterion.first
    sound = jnp.isfinite(first.fun) & jnp.all(jnp.isfinite(first.x)) & (criterion.tol > 0)
    if inner.box.lower is not None:
        sound &= jnp.all(inner.box.lower <= inner.box.upper)
    return where(sound, jnp.int32(RUNNING), int(Status.NONFINITE))


def terminate(
    state: Any, inner: Inner, criterion: Criterion, stuck: Array, on_iterate: Any = True
) -> Termination:
    """Gives the state of an `Iteration` its status after an outer step.

    A small bound makes a claim. That is success if the inner solver stands by it and nothing lies
    beyond the certificate's ball. If that is not yet known, the next step has to confirm it.
    """
    incumbent, check = state.incumbent, state.confirmation
    claimed = (incumbent.met & on_iterate) | (stuck & criterion.settled(incumbent))
    claimed &= ~check.active
    turned, rechecking = inner.recheck(state.inner, incumbent.target + incumbent.rounding_error)
    rechecking &= claimed
    claimed, stuck = claimed & ~rechecking, stuck & ~rechecking

    confirmed = check.active & ~check.refuted & ~check.unresolved
    to_confirm, unbounded = claimed & ~check.covered, criterion.unbounded(incumbent)
    status = where(stuck | check.unresolved, int(Status.STALLED), jnp.int32(RUNNING))
    status = where(unbounded, int(Status.UNBOUNDED), status)
    status = where(claimed | confirmed, int(Status.CONVERGED), status)
    state = state._replace(
        inner=select(rechecking, turned, state.inner),
        incumbent=incumbent.without_certificate(rechecking),
        confirmation=check.restarted(to_confirm),
        status=where(to_confirm, RUNNING, status),
    )
    return Termination(state, rechecking, claimed | stuck | unbounded)


def count_step(state: Any, counted: Array, max_steps: Array) -> Any:
    """The limit on steps leaves room for confirming a claim."""
    nit = state.nit + counted
    spent = (state.status == RUNNING) & ~state.confirmation.active & (nit >= max_steps)
    return state._replace(nit=nit, status=where(spent, int(Status.MAX_STEPS), state.status))
