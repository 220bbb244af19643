"""`solve`: checks its input, traces f, and runs one cached, compiled program."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns import _inputs, _progress, inner, methods
from jaxns._batching import BATCHING, batchable, placed_by_compiler
from jaxns._bounds import box_leaves
from jaxns._compat import quick_jit, standard_semantics
from jaxns._derivatives import Minimum, differentiable
from jaxns._layout import Layout, flatten, is_sharded
from jaxns._modelling import model_of
from jaxns._objectives import Composite
from jaxns._result import Certificate, Result
from jaxns._rows import Rows
from jaxns._warm import passed_on, warm_state
from jaxns.inner.base import Box, Request, Warm
from jaxns.inner.sensitivity import Setting
from jaxns.kinks import Form, Model, Traced
from jaxns.methods._history import blank_history
from jaxns.methods._leg import Task
from jaxns.methods._run import run
from jaxns.methods._stopping import Status

# A fixed λ can need thousands of steps, where an automatic one needs dozens.
_DEFAULT_STEPS, _DEFAULT_STEPS_FIXED_LAM = 2000, 10_000
_NO_MINIMISER = Status.NONFINITE, Status.UNBOUNDED, Status.INFEASIBLE


@dataclasses.dataclass(frozen=True)
class _Plan:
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


class _Inputs(NamedTuple):
    x0: list[Array]
    numbers: list[Array]
    bounds: tuple[list[Array], list[Array]] | None
    tol: Array | None
    lam: Array | None
    max_steps: Any
    phi: Traced | None
    warm: Warm | None


def solve(
    f: Callable[..., Any],
    x0: Any,
    algo: str | methods.Method = "scg_mbfgs",
    *,
    args: tuple[Any, ...] = (),
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    lam: float | Array | None = None,
    inner: Any = None,
    bounds: Any = None,
    has_aux: bool = False,
    history: bool | str = False,
    progress: bool = False,
    batching: str = "auto",
    constraints: Any = None,
    warm_start: Result | None = None,
) -> Result:
    """Minimises a function with kinks, and certifies the answer.

    It compiles itself, and works inside `jit`, `vmap`, `scan` and `grad`.

    Args:
      f: `f(x, *args)` returns a real scalar, in plain `jax.numpy`.
      x0: The start: an array, or a pytree of arrays. The result has its dtype.
      algo: A name from `jaxns.methods.names()`, or an object from `jaxns.methods`.
      args: Data for `f`. Arrays and floats are traced; anything else is static.
      tol: Accuracy in the value of `f`. By default 1e-8 in float64 and 1e-4 in float32.
      max_steps: Outer iterations. By default 2,000, or 10,000 with a fixed `lam`.
      lam: Fixes the Moreau-Yosida parameter, which is otherwise chosen and grown automatically.
      inner: An optax optimiser, to run the inner loop in place of Newton's method.
      bounds: `(lower, upper)`, each a scalar, a pytree like `x0`, or None; or a
        `scipy.optimize.Bounds`.
      has_aux: Whether `f` returns `(value, aux)`.
      history: Whether to record each step. `"x"` records the iterates too.
      progress: Whether to show a live line on stderr.
      batching: How `vmap` runs a batch: `"sequential"`, `"lockstep"`, or `"auto"`, which is the
        first on a CPU and the second elsewhere.
      constraints: A `Constraint`, or a list, tuple or dict of them. SciPy's `LinearConstraint`,
        `NonlinearConstraint` and dicts will do in their place.
      warm_start: An earlier result of a problem with the same structure, whose multipliers and
        scales are reused. `x0` is still the start.

    Raises:
      TypeError, ValueError: For mistakes in shapes, dtypes and names. Trouble in the values
        becomes the result's `status`.

    >>> result = jaxns.solve(lambda x: jnp.abs(x - 1).sum() + jnp.sum(x**2), jnp.zeros(2))
    >>> print(result.success, result.x.round(3))
    True [0.5 0.5]
    """
    method = methods.get(algo)
    layout, leaves = flatten(x0, "x0")
    _check_options(inner, history, batching)
    if max_steps is None:
        max_steps = _DEFAULT_STEPS if lam is None else _DEFAULT_STEPS_FIXED_LAM
    steps = _inputs.step_limit(max_steps, static=bool(history))
    tol, lam = (
        None if v is None else _inputs.positive(v, name, layout.flat.dtype)
        for v, name in ((tol, "tol"), (lam, "lam"))
    )
    box = box_leaves(bounds, layout)
    form, numbers, rows, args = model_of(f, layout, args, has_aux, constraints)
    phi, trust_phi = None, True
    if isinstance(method, methods.LipschitzTr):
        trust_phi = method.phi is None
        given = f.phi if trust_phi and isinstance(f, Composite) and not form.suspect else method.phi
        phi = None if given is None else _trace_phi(given, layout, args)
        method = dataclasses.replace(method, phi=None)
    if inner is not None and form.opaque:
        raise ValueError(
            "`inner` needs kinks to smooth, and `f` gives only subgradients. Leave it out."
        )

    plan = _Plan(
        form,
        layout,
        rows,
        method,
        trust_phi,
        inner,
        int(steps) if history else None,
        history == "x",
        bool(progress),
        is_sharded(leaves),
        batching,
    )
    warm = warm_state(warm_start, layout, form)
    result = _compiled(plan)(_Inputs(leaves, numbers, box, tol, lam, steps, phi, warm))
    return dataclasses.replace(result, aux=f(result.x, *args)[1]) if has_aux else result


def _trace_phi(phi: Callable[..., Any], layout: Layout, args: tuple[Any, ...]) -> Traced:
    def flat_phi(x: Array, d: Array) -> Array:
        return _inputs.scalar_value(phi, layout.unravel(x), (layout.unravel(d), *args), name="phi")

    return Traced.of(flat_phi, layout.flat)


def _check_options(optimiser: Any, history: Any, batching: Any) -> None:
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(
            f"`inner` must be None or an optax optimiser, such as optax.lbfgs(); got {optimiser!r}."
        )
    if history not in (False, True, "x"):
        raise ValueError(
            f'`history` must be False, True, or "x" to record the iterates too; got {history!r}.'
        )
    if batching not in BATCHING:
        raise ValueError(f"`batching` must be one of {', '.join(BATCHING)}; got {batching!r}.")


def _box(plan: _Plan, inputs: _Inputs) -> Box:
    return Box() if inputs.bounds is None else Box(*map(plan.layout.ravel, inputs.bounds))


def _minimise(plan: _Plan, inputs: _Inputs, lockstep: bool) -> Minimum:
    with standard_semantics():
        box, eps = _box(plan, inputs), plan.form.eps
        x0 = plan.layout.ravel(inputs.x0)
        tol = (
            jnp.asarray(1e-8 if eps < 1e-10 else 1e-4, x0.dtype)
            if inputs.tol is None
            else inputs.tol
        )
        valid = (tol > 0) & (
            True if inputs.lam is None else (inputs.lam > 0) & jnp.isfinite(inputs.lam)
        )
        task = Task(
            model=Model.of(plan.form, inputs.numbers),
            box=box,
            solver=functools.partial(inner.choose, optimiser=plan.optimiser, sharded=plan.sharded),
            x0=jnp.where(jnp.isfinite(x0), box.clip(x0), x0),
            tol=jnp.where(valid, tol, jnp.nan),
            lenient=inputs.tol is None,
            lam=inputs.lam,
            max_steps=inputs.max_steps,
            phi=inputs.phi,
            history=None
            if plan.history is None
            else blank_history(x0, plan.history, plan.iterates),
            report=_progress.report if plan.progress else None,
            lockstep=lockstep,
            warm=inputs.warm,
        )
        outcome = run(plan.method, task, plan.trust_phi)
        lost = functools.reduce(jnp.logical_or, (outcome.status == s for s in _NO_MINIMISER))
        point, regular = outcome.point, outcome.regular & ~lost
        rows = None if outcome.feasibility is None else outcome.feasibility.multipliers
        return Minimum(point.x, point.fun, outcome.duals, regular, outcome._replace(duals=[]), rows)


def _setting(plan: _Plan, inputs: _Inputs, found: Minimum) -> Setting:
    zero, model = jnp.zeros((), plan.layout.flat.dtype), Model.of(plan.form, inputs.numbers)
    box, outcome = _box(plan, inputs), found.rest
    if outcome.feasibility is not None:
        model = model.weighted(outcome.feasibility.weights)
        box = box.closed_on(found.x, outcome.units)
    return model, box, Request(zero, zero + np.inf)


@functools.lru_cache(maxsize=128)
def _core(plan: _Plan) -> Callable[[_Inputs], Minimum]:
    def with_duals(inputs: _Inputs, found: Minimum) -> Minimum:
        """The trust region's multipliers belong to its model. A proximal solve from x finds f's."""
        plain = dataclasses.replace(
            plan, method=methods.ProximalPoint(), trust_phi=True, history=None, progress=False
        )
        start = jax.tree.leaves(plan.layout.unravel(found.x))
        return _core(plain)(
            inputs._replace(x0=start, lam=None, phi=None, max_steps=np.int32(_DEFAULT_STEPS))
        )

    minimise = batchable(
        jax.jit(functools.partial(_minimise, plan), static_argnums=1), plan.batching
    )
    keeps_duals = not isinstance(plan.method, methods.LipschitzTr)
    return differentiable(
        minimise, functools.partial(_setting, plan), plan.form, None if keeps_duals else with_duals
    )


def _placement(plan: _Plan, inputs: _Inputs) -> Result:
    """The partition specs of a result. Multipliers shaped like a leaf of x lie as it does."""
    specs = [jax.typeof(leaf).sharding.spec for leaf in inputs.x0]
    x, whole = plan.layout.tree.unflatten(specs), cast(Any, jax.P())
    like = collections.defaultdict(lambda: whole, zip(plan.layout.shapes, specs, strict=True))
    rows, slopes = plan.rows, [like[site.shape] for site in plan.form.sites]
    return Result(
        x=x,
        fun=whole,
        status=whole,
        nit=whole,
        nfev=whole,
        certificate=Certificate(whole, x),
        bound=whole,
        history=None if plan.history is None else whole,
        units=x,
        cause=whole,
        multipliers=rows and rows.tree.unflatten(like[shape] for shape in rows.shapes),
        violation=whole,
        warm=(slopes, whole, whole if plan.form.rows else None),
    )


@functools.lru_cache(maxsize=128)
def _compiled(plan: _Plan) -> Callable[[_Inputs], Result]:
    def solve(inputs: _Inputs) -> Result:
        found, unravel = _core(plan)(inputs), plan.layout.unravel
        outcome = found.rest
        nit, nfev, history = outcome.tally
        if plan.progress:
            _progress.finish(nit)
        if plan.iterates:
            history = history._replace(x=unravel(history.x))
        certificate = Certificate(outcome.point.gap, unravel(outcome.point.subgradient))
        rows: Any = found.x[:0]
        prices = None
        violation = jnp.zeros_like(found.value)
        if outcome.feasibility is not None:
            rows, violation = found.multipliers, outcome.feasibility.violation
            prices = outcome.feasibility.weights.prices
        return Result(
            x=unravel(found.x),
            fun=found.value,
            status=outcome.status,
            nit=nit,
            nfev=nfev,
            certificate=certificate,
            bound=outcome.bound,
            history=history,
            units=unravel(outcome.units),
            cause=outcome.cause,
            multipliers=None if plan.rows is None else plan.rows.multipliers(rows),
            violation=violation,
            warm=passed_on(plan.form, found.duals, prices),
        )

    @quick_jit
    def placed(inputs: _Inputs) -> Result:
        return placed_by_compiler(solve, inputs, _placement(plan, inputs))

    return placed
