"""Starts the loop that a method needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import select
from jaxns.inner.base import Inner, Point
from jaxns.inner.prox import begin
from jaxns.kinks import Model
from jaxns.methods._base import EnvelopeMethod, Method, ProximalPoint
from jaxns.methods._driver import Driver, Outcome
from jaxns.methods._history import History
from jaxns.methods._lipschitz_tr import LipschitzTr, TrustRegion
from jaxns.methods._local_model import LocalModel
from jaxns.methods._stopping import Goal, Status

# Proximal steps allowed for certifying the point that a user's iteration function led to.
_CERTIFYING_STEPS = 30


class Task(NamedTuple):
    model: Model
    solver: Callable[[Model], Inner]
    x0: Array
    tol: Array
    lenient: bool
    lam: Array | None
    max_steps: Array
    phi: Callable[[Array, Array], Array] | None  # An iteration function not read from `model`.
    history: History | None
    report: Callable[[Array, Point], None] | None
    lockstep: bool


def run(method: Method, task: Task, trust_phi: bool) -> Outcome:
    """`trust_phi` says that φ agrees with f to first order, so that its certificates are f's."""
    model, inner = task.model, task.solver(task.model)
    state, first = begin(inner, task.x0)
    goal = Goal(task.tol, task.lenient, model.form.eps, first)
    if isinstance(method, EnvelopeMethod):
        driver = Driver(method, inner, goal, task.lam, task.max_steps, task.report)
        return driver.run(state, task.history, task.lockstep)

    assert isinstance(method, LipschitzTr)
    local = None
    if not (trust_phi and model.form.suspect):
        local = LocalModel(model, task.phi or model.iteration_function, task.x0, method.curvature)
    found = TrustRegion(method, local, task.solver, model, goal, task.max_steps, task.report).run(
        task.history, task.lockstep
    )
    if trust_phi:
        return found

    claimed = found.status == Status.CONVERGED
    steps = jnp.where(claimed, _CERTIFYING_STEPS, 0)
    check = run(
        ProximalPoint(),
        task._replace(x0=found.point.x, lam=None, max_steps=steps, history=None, report=None),
        True,
    )
    status = jnp.where(check.status == Status.MAX_STEPS, int(Status.STALLED), check.status)
    status = select(claimed, status, found.status)
    return found._replace(point=check.point, status=status, nfev=found.nfev + check.nfev)
