"""`solve`: checks its input, traces f, and runs one cached program."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxns import _hardware as hardware
from jaxns import methods
from jaxns._arrays import is_sharded
from jaxns._result import Result
from jaxns.entry import program
from jaxns.entry.inputs import checks
from jaxns.entry.inputs.bounds import box_leaves
from jaxns.entry.inputs.layout import Layout, flatten
from jaxns.entry.inputs.modelling import model_of
from jaxns.entry.inputs.warm import warm_state
from jaxns.entry.objectives import Composite
from jaxns.entry.transforms import clock
from jaxns.entry.transforms.batching import BATCHING
from jaxns.entry.transforms.tiers import Jit
from jaxns.kinks import Traced

# A fixed λ can need thousands of steps, where an automatic one needs dozens.
_STEPS_WITH_FIXED_LAM = 10_000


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
    time_limit: float | Array | None = None,
    jit: Jit = "auto",
) -> Result:
    """Minimises a function with kinks, and certifies the answer.

    It compiles itself when that pays, and works inside `jit`, `vmap`, `scan` and `grad`. Ctrl-C
    stops it, unless it is part of a larger compiled program.

    Args:
      f: `f(x, *args)` returns a real scalar, in plain `jax.numpy`.
      x0: The start: an array, or a pytree of arrays. The result has its dtype.
      algo: A name from `jaxns.methods.names()`, or an object from `jaxns.methods`.
      args: Data for `f`. Arrays and floats are traced; anything else is static.
      tol: Accuracy in the value of `f`. By default 1e-8 in float64 and 1e-4 in float32.
      max_steps: Outer iterations. By default 2,000, or 10,000 with a fixed `lam`.
      lam: Fixes the Moreau-Yosida parameter, which is otherwise chosen and grown automatically.
      inner: An optax optimiser, to run the inner loop in place of Newton's method.
      bounds: `(lower, upper)`, each a scalar, a pytree like `x0`, or None. SciPy's `Bounds`
        will do too, or its list of one `(low, high)` for each variable.
      has_aux: Whether `f` returns `(value, aux)`.
      history: Whether to record each step. `"x"` records the iterates too.
      progress: Whether to show a live line on stderr.
      batching: How `vmap` runs a batch: `"sequential"`, `"lockstep"`, or `"auto"`, which is lock
        step on an accelerator, and on a CPU for many small convex problems.
      constraints: A `Constraint`, or a list, tuple or dict of them. SciPy's `LinearConstraint`,
        `NonlinearConstraint` and dicts will do in their place.
      warm_start: An earlier result of a problem with the same structure, whose multipliers and
        scales are reused. `x0` is still the start.
      time_limit: Seconds, not counting compilation, after which the best point is returned.
      jit: `"auto"` starts at once with NumPy, and compiles when the work done on this structure
        has cost about as much as compiling would. `True` compiles first, and `False` never. Inside
        `jax.jit`, on an accelerator and on several devices, a solve is always compiled.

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
    if progress or time_limit is not None:
        hardware.require_host("`progress`" if progress else "`time_limit`")
    jit = checks.jit_choice(jit)
    if max_steps is None:
        max_steps = program.DEFAULT_STEPS if lam is None else _STEPS_WITH_FIXED_LAM
    steps = checks.step_limit(max_steps, static=bool(history))
    tol, lam = (
        None if v is None else checks.positive(v, name, layout.flat.dtype)
        for v, name in ((tol, "tol"), (lam, "lam"))
    )
    box = box_leaves(bounds, layout)
    form, numbers, rows, args = model_of(f, layout, args, has_aux, constraints, x0=leaves, box=box)
    phi, trust_phi = None, True
    if isinstance(method, methods.LipschitzTr):
        trust_phi = method.phi is None
        given = (
            f.phi
            if trust_phi and isinstance(f, Composite) and not form.has_unmodelled_kink
            else method.phi
        )
        phi = None if given is None else _trace_phi(given, layout, args)
        method = dataclasses.replace(method, phi=None)
    if inner is not None and form.subgradients_only:
        raise ValueError(
            "`inner` needs kinks to smooth, and `f` gives only subgradients. Leave it out."
        )

    spec = program.Spec(
        form=form,
        layout=layout,
        rows=rows,
        method=method,
        trust_phi=trust_phi,
        optimiser=inner,
        history=int(steps) if history else None,
        iterates=history == "x",
        progress=bool(progress),
        sharded=is_sharded(leaves),
        batching=batching,
    )
    inputs = program.Inputs(
        x0=leaves,
        numbers=numbers,
        bounds=box,
        tol=tol,
        lam=lam,
        max_steps=steps,
        time_limit=None if time_limit is None else clock.Limit(checks.seconds(time_limit)),
        phi=phi,
        warm=warm_state(warm_start, layout, form),
    )
    result = program.run(spec, inputs, jit)
    with jax.default_matmul_precision("highest"):
        return dataclasses.replace(result, aux=f(result.x, *args)[1]) if has_aux else result


def _trace_phi(phi: Callable[..., Any], layout: Layout, args: tuple[Any, ...]) -> Traced:
    def flat_phi(x: Array, d: Array) -> Array:
        return checks.scalar_value(phi, layout.unravel(x), (layout.unravel(d), *args), name="phi")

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
