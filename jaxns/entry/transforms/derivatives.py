"""Gives a compiled minimisation its implicit derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxns import _hardware as hardware
from jaxns._compat import standard_semantics
from jaxns.driver import Multipliers
from jaxns.entry.transforms import staging
from jaxns.entry.transforms.devices import spread_mesh
from jaxns.inner import Dual, Setting, tangents_of_minimum
from jaxns.kinks import Form, joined


class Minimum(NamedTuple):
    """The part of a result that has a derivative, what that needs, and the rest."""

    x: Array
    value: Array
    duals: list[Dual]
    regular: Array  # The duals account for every kink, and once polished, are exact.
    rest: Any
    exact: Array | None = None  # The polished point. x is that too, if it is certified.
    multipliers: Multipliers = Multipliers(None, None)


def _without_exact(found: Minimum) -> Minimum:
    return found._replace(exact=None)


def _no_tangent(a: Array) -> Any:
    return (
        jnp.zeros_like(a)
        if jnp.issubdtype(a.dtype, jnp.inexact)
        else np.zeros(a.shape, jax.dtypes.float0)
    )


def _moves(changes: Any) -> tuple[tuple[int, ...], list[Array]]:
    """The positions of the leaves that have tangents, and those."""
    found = {
        i: t
        for i, t in enumerate(jax.tree.leaves(changes))
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }
    return tuple(found), list(found.values())


def _parts(
    inputs: Any, moving: tuple[int, ...]
) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    leaves, tree = jax.tree.flatten(inputs)

    def rebuild(values: list[Array]) -> Any:
        new = dict(zip(moving, values, strict=True))
        return jax.tree.unflatten(tree, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in moving], rebuild


def moving_part(
    inputs: Any, changes: Any
) -> tuple[list[Array], list[Array], Callable[[list[Array]], Any]]:
    """The leaves that have tangents, those tangents, and a function that puts such leaves back."""
    moving, moves = _moves(changes)
    point, rebuild = _parts(inputs, moving)
    return point, moves, rebuild


class _Linear(NamedTuple):
    """What makes the tangents of a minimum a function of arrays alone."""

    setting: Callable[[Any, Minimum], Setting]
    form: Form
    moving: tuple[int, ...]  # The leaves of the inputs that have tangents.


def _tangents(static: _Linear, given: tuple[Any, Minimum, list[Array]]) -> Any:
    """Of x, the value, the slopes and the multipliers."""
    (setting, form, moving), (inputs, found, moves) = static, given
    point, rebuild = _parts(inputs, moving)
    with standard_semantics():
        model = setting(inputs, found)[0]
        units = 1 if model.units is None else model.units
        dz, dvalue, dslopes, dpush = tangents_of_minimum(
            lambda point: setting(rebuild(point), found),
            point,
            moves,
            cast(Array, found.exact) / units,
            found.duals,
        )
        valid = jnp.where(found.regular, 1, jnp.nan).astype(dz.dtype)
        rows = model.weights and joined(form.sites, dslopes) * model.weights.prices * valid
        bounds = None if found.multipliers.bounds is None else -dpush / units * valid
        return dz * units * valid, dvalue * valid, dslopes, Multipliers(rows, bounds)


def differentiable(
    minimise: Callable[[Any, bool], Minimum], setting: Callable[[Any, Minimum], Setting], form: Form
) -> Callable[[Any], Minimum]:
    """Gives `minimise` implicit derivatives. Only for those is it asked to be exact."""
    wrapped = jax.custom_jvp(lambda inputs: minimise(inputs, True))
    value_only = jax.custom_jvp(lambda inputs: _without_exact(minimise(inputs, False)))

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Minimum, Minimum]:
        if form.subgradients_only:
            raise TypeError(
                "No derivative is available: `f` uses jaxns.oracle, a callback, a while loop or a "
                "custom_vjp, which give only values and subgradients. Write `f` in jax.numpy, or "
                "wrap the inputs in jax.lax.stop_gradient."
            )
        (inputs,), (moving, moves), found = primals, _moves(tangents[0]), wrapped(primals[0])
        static, given = _Linear(setting, form, moving), (inputs, found, moves)
        if (mesh := spread_mesh(inputs)) is not None and mesh.explicit_axes:
            changes = staging.call(_tangents, static, given, jit=True)
        elif hardware.is_known():
            changes = _tangents(static, given)
        else:
            like = found.x, found.value, [dual.slope for dual in found.duals], found.multipliers
            changes = staging.later(_tangents, static, given, like)
        dx, dvalue, dslopes, multipliers = changes
        still = jax.tree.map(_no_tangent, found)
        duals = [dual._replace(slope=ds) for dual, ds in zip(still.duals, dslopes, strict=True)]
        return found, still._replace(
            x=dx, value=dvalue, duals=duals, exact=dx, multipliers=multipliers
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    value_only.defjvp(lambda *given: tuple(map(_without_exact, rule(*given))), symbolic_zeros=True)
    return value_only
