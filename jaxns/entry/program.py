"""The solve: one program under `jit`, and the same in slices outside it."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns import inner, methods
from jaxns._arrays import scalar, where
from jaxns._compat import standard_semantics
from jaxns._history import blank_history
from jaxns._internals import is_outermost
from jaxns._result import Certificate, Result
from jaxns._tolerances import COARSE_TOL, TOL
from jaxns.driver import (
    Checkpoint,
    Driver,
    Outcome,
    Quota,
    Task,
    Timer,
    multipliers_of,
)
from jaxns.entry.inputs.layout import Layout
from jaxns.entry.inputs.rows import Rows
from jaxns.entry.inputs.warm import passed_on
from jaxns.entry.transforms import clock, devices, kept, progress, slices, staging
from jaxns.entry.transforms.batching import Batch, Batching, batchable
from jaxns.entry.transforms.derivatives import Minimum, differentiable
from jaxns.entry.transforms.eager import Transforms, beneath_transforms, is_differentiated
from jaxns.entry.transforms.resumable import Resumable
from jaxns.entry.transforms.tiers import Jit
from jaxns.inner import Box, ProxProblem, Setting, Warm
from jaxns.kinks import SMALL, Form, Model, Traced
from jaxns.methods._base import EnvelopeMethod

DEFAULT_STEPS = 2000


@dataclasses.dataclass(frozen=True)
class Spec:
    """Everything that shapes the compiled program."""

    form: Form
    layout: Layout
    rows: Rows | None
    method: methods.Method
    trust_phi: bool
    optimiser: Any
    history: int | None  # Its number of steps.
    iterates: bool
    progress: bool
    sharded: bool
    batching: str


class Inputs(NamedTuple):
    x0: list[Array]
    numbers: list[Array]
    bounds: tuple[list[Array], list[Array]] | None
    tol: Array | None
    lam: Array | None
    max_steps: Any
    time_limit: clock.Limit | None
    phi: Traced | None
    warm: Warm | None
    exact: Any = None  # Whether a derivative needs the exact active set. None spares tracing that.
    found: Minimum | None = None  # By slices. The program then adds only its derivatives.


def _asking(spec: Spec, inputs: Inputs, exact: bool) -> Inputs:
    """Constraints need the polish anyway, so one program serves with and without a derivative."""
    is_traced = (exact or spec.form.rows) and not spec.form.subgradients_only
    return inputs._replace(exact=np.bool_(exact) if is_traced else None)


def run(spec: Spec, inputs: Inputs, jit: Jit) -> Result:
    if not slices.can_slice(inputs):
        return _whole(spec)(inputs)
    try:
        if is_outermost() and devices.mesh_of(inputs) is None:
            return _sliced(spec, _result, jit)(_asking(spec, inputs, False), Transforms())
        asked = _asking(spec, inputs, is_differentiated(inputs))
        inputs = inputs._replace(found=beneath_transforms(_sliced(spec, None, jit), asked))
    finally:
        if spec.progress:
            progress.finish_now()
    if not staging.can_stage(inputs):
        return _whole(spec)(inputs)
    return staging.call(_solve, spec, inputs, jit)


def _box(spec: Spec, inputs: Inputs) -> Box:
    return Box() if inputs.bounds is None else Box(*map(spec.layout.ravel, inputs.bounds))


def _task(spec: Spec, inputs: Inputs, batch: Batch) -> Task:
    box, x0, tol = _box(spec, inputs), spec.layout.ravel(inputs.x0), inputs.tol
    if tol is None:
        tol = scalar(TOL if spec.form.eps < TOL else COARSE_TOL, x0)
    valid = (tol > 0) & (inputs.lam is None or (inputs.lam > 0) & jnp.isfinite(inputs.lam))
    history = None if spec.history is None else blank_history(x0, spec.history, spec.iterates)
    automatic = inputs.lam is None and isinstance(spec.method, EnvelopeMethod)
    return Task(
        method=spec.method,
        model=Model.of(spec.form, inputs.numbers),
        box=box,
        solver=inner.Choice(spec.optimiser, spec.sharded, batch.many, automatic),
        x0=box.clip_finite(x0),
        tol=where(valid, tol, jnp.nan) if isinstance(valid, Array) else tol,
        lenient=inputs.tol is None,
        lam=inputs.lam,
        max_steps=inputs.max_steps,
        phi=inputs.phi,
        trust_phi=spec.trust_phi,
        history=history,
        report=progress.report if spec.progress else None,
        timer=None if inputs.time_limit is None else Timer(clock.read, *inputs.time_limit),
        lockstep=batch.lockstep,
        warm=inputs.warm,
        exact=inputs.exact,
    )


def _minimum(task: Task, outcome: Outcome) -> Minimum:
    point = outcome.point
    chex.assert_equal_shape([task.x0, point.x, point.subgradient, outcome.units])
    rest, multipliers = outcome._replace(duals=[], exact=None), multipliers_of(outcome, task.box)
    is_exact = outcome.regular & outcome.is_exact
    return Minimum(point.x, point.fun, outcome.duals, is_exact, rest, outcome.exact, multipliers)


def _result(spec: Spec, found: Minimum) -> Result:
    outcome, unravel, rows = found.rest, spec.layout.unravel, spec.rows
    history, (given, of_bounds) = outcome.counts.history, found.multipliers
    of_rows: Any = np.zeros(0, found.x.dtype) if given is None else given
    return Result(
        x=unravel(found.x),
        fun=found.value,
        status=outcome.status,
        nit=outcome.counts.nit,
        nfev=outcome.counts.nfev,
        certificate=Certificate(outcome.point.gap, unravel(outcome.point.subgradient)),
        bound=outcome.bound,
        history=history._replace(x=unravel(history.x)) if spec.iterates else history,
        units=unravel(outcome.units),
        cause=outcome.cause,
        multipliers=None if rows is None else rows.multipliers(of_rows),
        violation=jnp.max(outcome.violations) if spec.form.rows else jnp.zeros_like(found.value),
        warm=passed_on(found.duals, outcome.weights and outcome.weights.prices),
        violations=None if rows is None else rows.violations(outcome.violations),
        bounds_multipliers=None if of_bounds is None else unravel(of_bounds),
        hidden=unravel(outcome.hidden + 0 * outcome.units),  # It is then sharded as x is.
    )


def _batching(spec: Spec) -> Batching:
    form, plain = spec.form, spec.optimiser is None and spec.trust_phi and spec.form.size <= SMALL
    is_regular = plain and form.looks_convex and not form.has_unmodelled_kink
    return Batching(spec.batching, is_regular, form.size * form.largest)


def _sliced(
    spec: Spec, finish: Callable[[Spec, Minimum], Result] | None, jit: Jit
) -> slices.Sliced:
    """It gives the minimum, or what `finish` makes of that in the same program."""

    def solve(batch: Batch) -> Resumable:
        driver = Driver()

        def first(inputs: Inputs) -> Checkpoint:
            with standard_semantics():
                return driver.first_checkpoint(_task(spec, inputs, batch))

        def resume(inputs: Inputs, saved: Checkpoint, quota: Quota) -> Any:
            with standard_semantics():
                task = _task(spec, inputs, batch)
                outcome, saved, quota = driver.resume(task, saved, quota)
                found = _minimum(task, outcome)
                return found if finish is None else finish(spec, found), saved, quota

        return Resumable(first, resume)

    # A callback or a loop in f may take any time, whatever it took in the last solve.
    steady = not spec.form.subgradients_only
    return slices.Sliced((spec, finish), solve, functools.partial(_batching, spec), steady, jit)


def _setting(spec: Spec, inputs: Inputs, found: Minimum) -> Setting:
    zero, units = jnp.zeros((), spec.layout.flat.dtype), found.rest.units
    if spec.rows is not None:
        inputs = inputs._replace(numbers=spec.rows.leaning(inputs.numbers, found.rest.slopes))
    model, weights = Model.of(spec.form, inputs.numbers), found.rest.weights
    model = dataclasses.replace(model if weights is None else model.weighted(weights), units=units)
    return model, _box(spec, inputs).divided(units), ProxProblem(zero, zero + np.inf)


@kept.cached
def _transformable(spec: Spec) -> Callable[[Inputs], Minimum]:
    @functools.partial(jax.jit, static_argnums=1)
    def minimise(inputs: Inputs, batch: Batch) -> Minimum:
        with standard_semantics():
            task = _task(spec, inputs, batch)
            return _minimum(task, Driver().minimise(task))

    solve = batchable(minimise, _batching(spec))

    def minimum(inputs: Inputs, exact: bool) -> Minimum:
        return solve(_asking(spec, inputs, exact)) if inputs.found is None else inputs.found

    return differentiable(minimum, functools.partial(_setting, spec), spec.form)


def _placement(spec: Spec, inputs: Inputs) -> Result:
    """The partition specs of a result. Multipliers shaped like a leaf of x lie as it does."""
    partitions = [jax.typeof(leaf).sharding.spec for leaf in inputs.x0]
    x, whole = spec.layout.tree.unflatten(partitions), cast(Any, jax.P())
    like = collections.defaultdict(lambda: whole, zip(spec.layout.shapes, partitions, strict=True))
    rows, slopes = spec.rows, [like[site.shape] for site in spec.form.sites]
    of_rows = rows and rows.tree.unflatten(like[shape] for shape in rows.shapes)
    return Result(
        x=x,
        fun=whole,
        status=whole,
        nit=whole,
        nfev=whole,
        certificate=Certificate(whole, x),
        bound=whole,
        history=None if spec.history is None else whole,
        units=x,
        cause=whole,
        multipliers=of_rows,
        violation=whole,
        warm=(slopes, whole, whole if spec.form.rows else None),
        violations=of_rows,
        bounds_multipliers=None if inputs.bounds is None else x,
        hidden=x,
    )


def _solve(spec: Spec, inputs: Inputs) -> Result:
    result = _result(spec, _transformable(spec)(inputs))
    if spec.progress and inputs.found is None:
        progress.finish(result.nit)
    return result


@kept.cached
def _whole(spec: Spec) -> Callable[[Inputs], Result]:
    solve = functools.partial(_solve, spec)
    return jax.jit(
        lambda inputs: devices.placed_by_compiler(solve, inputs, _placement(spec, inputs))
    )
