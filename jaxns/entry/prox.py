"""`prox` and `envelope`: the Moreau-Yosida regularisation on its own."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxns import inner
from jaxns._compat import standard_semantics
from jaxns._internals import is_outermost
from jaxns._result import Prox
from jaxns._tolerances import CANCELLATION
from jaxns.entry.inputs import checks
from jaxns.entry.inputs.layout import Layout, flatten
from jaxns.entry.inputs.modelling import model_of
from jaxns.entry.transforms import kept, staging
from jaxns.entry.transforms.batching import Batching, batchable
from jaxns.entry.transforms.derivatives import Minimum, differentiable, moving_part
from jaxns.entry.transforms.tiers import Jit
from jaxns.inner import (
    MAX_PASSES,
    Box,
    ProxProblem,
    Setting,
    Terms,
    find_active_set,
    solve_prox,
)
from jaxns.kinks import Form, Model


class _Spec(NamedTuple):
    form: Form
    layout: Layout


class _Inputs(NamedTuple):
    x: Any  # Its leaves, until they are laid out in one vector.
    numbers: list[Array]
    lam: Array
    tol: Array | None
    found: Minimum | None = None  # If so, the program adds only its derivatives.


def prox(
    f: Callable[..., Any],
    x: Any,
    lam: float | Array = 1.0,
    *,
    args: tuple[Any, ...] = (),
    tol: float | Array | None = None,
    jit: Jit = "auto",
) -> Prox:
    """The proximal point of f at x: the minimiser of f(z) + ‖z − x‖²/2λ, with a certified gap.

    It works under `jit` and `vmap`, and has derivatives in `x`, `lam`, `args` and whatever `f`
    closes over. Where `f(x)` is not finite, the gap is infinite.

    Args:
      f: `f(x, *args)` returns a real scalar.
      x: An array, or a pytree of arrays.
      lam: λ.
      args: Data for `f`.
      tol: The absolute gap asked for. By default, as small as rounding allows.
      jit: When to compile: `"auto"`, `True` or `False`, as for `solve`.

    >>> p = jaxns.prox(lambda x: jnp.abs(x).sum(), jnp.array([3.0, -2.0]), lam=0.5)
    >>> print(np.round(p.point.tolist(), 3), np.round(p.grad.tolist(), 3))
    [ 2.5 -1.5] [ 1. -1.]
    """
    return _call(_prox, f, x, lam, args, tol, checks.jit_choice(jit))


def _call(finish: Any, f: Any, x: Any, lam: Any, args: Any, tol: Any, jit: Jit) -> Any:
    layout, leaves = flatten(x, "x")
    lam = checks.positive(lam, "lam", layout.flat.dtype)
    tol = None if tol is None else checks.positive(tol, "tol", layout.flat.dtype)
    form, numbers, *_ = model_of(f, layout, args, x0=leaves)
    spec, inputs = _Spec(form, layout), _Inputs(leaves, numbers, lam, tol)
    if not staging.can_stage(inputs):
        return _whole(finish, spec)(inputs)
    if not is_outermost():  # The program of a derivative should not minimise all over again.
        inputs = inputs._replace(found=staging.call(_minimum, spec, inputs, jit, constant=True))
    return staging.call(finish, spec, inputs, jit)


def envelope(
    f: Callable[..., Any], lam: float | Array = 1.0, *, jit: Jit = "auto"
) -> Callable[..., Array]:
    """The Moreau-Yosida envelope F(x, *args) = min over z of f(z, *args) + ‖z − x‖²/2λ.

    It is smooth, has the minimisers of a convex f, and its gradient is g^α = (x − p^α)/λ. Use it
    with `jax.grad` and any optax optimiser. `jit` says when to compile, as for `solve`.

    >>> huber = jaxns.envelope(jnp.abs)
    >>> print(huber(3.0).round(3), jax.grad(huber)(0.5).round(3))
    2.5 0.5
    """
    checks.positive(lam, "lam", jnp.result_type(float))
    jit = checks.jit_choice(jit)
    return lambda x, *args: _call(_envelope, f, x, lam, args, None, jit)


@kept.cached
def _transformable(form: Form) -> Callable[[_Inputs], Minimum]:
    @jax.jit  # Traced once, however it is batched: a prox is one flat loop already.
    def minimise(inputs: _Inputs) -> Minimum:
        with standard_semantics():
            lam = jnp.where(inputs.lam > 0, inputs.lam, jnp.nan)
            solver = inner.Choice()(Model.of(form, inputs.numbers), Box())
            state, gap = solve_prox(solver, inputs.x, lam, inputs.tol)
            away = state.point.x - inputs.x
            value = state.point.fun + jnp.vdot(away, away) / (2 * lam)
            return Minimum(state.point.x, value, *solver.duals(state), gap)

    def setting(inputs: _Inputs, _: Minimum) -> Setting:
        return Model.of(form, inputs.numbers), Box(), ProxProblem(inputs.x, inputs.lam)

    @jax.jit
    def polished(inputs: _Inputs, found: Minimum) -> Minimum:
        with standard_semantics():
            model, box, prox = setting(inputs, found)
            prox = prox._replace(rounding_error=form.eps**CANCELLATION * jnp.abs(found.value))
            terms = Terms.of(model, found.x, [dual.slope for dual in found.duals])
            solver, passes = inner.Choice().linear(model), jnp.where(found.regular, MAX_PASSES, 0)
            point, duals, exact, _ = find_active_set(
                solver, box, prox, found.x, found.duals, terms, passes
            )
            return found._replace(duals=duals, regular=exact, exact=point.x)

    solve = batchable(lambda inputs, _: minimise(inputs), Batching())
    exact = batchable(lambda both, _: polished(*both), Batching())

    def minimum(inputs: _Inputs, is_exact: bool) -> Minimum:
        found = solve(inputs) if inputs.found is None else inputs.found
        return exact((inputs, found)) if is_exact else found

    return differentiable(minimum, setting, form)


def _flat(spec: _Spec, inputs: _Inputs) -> _Inputs:
    return inputs._replace(x=spec.layout.ravel(inputs.x))


def _minimum(spec: _Spec, inputs: _Inputs) -> Minimum:
    return _transformable(spec.form)(_flat(spec, inputs))


def _prox(spec: _Spec, inputs: _Inputs) -> Prox:
    found, unravel = _minimum(spec, inputs), spec.layout.unravel
    gradient = (_flat(spec, inputs).x - found.x) / inputs.lam
    return Prox(unravel(found.x), found.value, unravel(gradient), found.rest)


def _envelope(spec: _Spec, inputs: _Inputs) -> Array:
    core = _transformable(spec.form)
    value = jax.custom_jvp(lambda inputs: core(inputs).value)

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def _(primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> tuple[Array, Array]:
        """The derivative in x is g^α, which even an oracle has."""
        (inputs,), (changes,) = primals, tangents
        if all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(changes[1:])):
            found = core(inputs)
            change = jnp.vdot(inputs.x - found.x, changes.x, precision="highest")
            return found.value, change / inputs.lam
        point, moves, rebuild = moving_part(inputs, changes)
        return jax.jvp(lambda point: core(rebuild(point)).value, (point,), (moves,))

    return value(_flat(spec, inputs))


@kept.cached
def _whole(finish: Callable[[_Spec, _Inputs], Any], spec: _Spec) -> Callable[[_Inputs], Any]:
    return jax.jit(functools.partial(finish, spec))
