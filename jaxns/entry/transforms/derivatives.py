"""Gives a compiled minimisation its implicit derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxns._compat import standard_semantics
from jaxns.driver import Multipliers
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


def _no_tangent(a: Array) -> Any:
    return (
        jnp.zeros_like(a)
        if jnp.issubdtype(a.dtype, jnp.inexact)
        else np.zeros(a.shape, jax.dtypes.float0)
    )


def moving_part(
    inputs: Any, changes: Any
) -> tuple[list[Array], list[Array], Callable[[list[Array]], Any]]:
    """The leaves that have tangents, those tangents, and a function that puts such leaves back."""
    leaves, tree = jax.tree.flatten(inputs)
    tangents = jax.tree.leaves(changes)
    moving = [
        i
        for i, t in enumerate(tangents)
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    ]

    def rebuild(values: list[Array]) -> Any:
        new = dict(zip(moving, values, strict=True))
        return jax.tree.unflatten(tree, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in moving], [tangents[i] for i in moving], rebuild


def differentiable(
    minimise: Callable[[Any], Minimum],
    setting: Callable[[Any, Minimum], Setting],
    form: Form,
    polished: Callable[[Any, Minimum], Minimum],
) -> Callable[[Any], Minimum]:
    """Gives `minimise` implicit derivatives. Its answer is `polished` only for those."""

    def exactly(inputs: Any) -> Minimum:
        found = minimise(inputs)
        return polished(inputs, found) if found.exact is None else found

    wrapped = jax.custom_jvp(exactly)
    value_only = jax.custom_jvp(lambda inputs: minimise(inputs)._replace(exact=None))

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Minimum, Minimum]:
        if form.subgradients_only:
            raise TypeError(
                "No derivative is available: `f` uses jaxns.oracle, a callback, a while loop or a "
                "custom_vjp, which give only values and subgradients. Write `f` in jax.numpy, or "
                "wrap the inputs in jax.lax.stop_gradient."
            )
        point, moves, rebuild = moving_part(primals[0], tangents[0])
        found = wrapped(primals[0])
        with standard_semantics():
            model = setting(primals[0], found)[0]
            units = 1 if model.units is None else model.units
            dz, dvalue, dslopes, dpush = tangents_of_minimum(
                lambda point: setting(rebuild(point), found),
                point,
                moves,
                cast(Array, found.exact) / units,
                found.duals,
            )
            valid = jnp.where(found.regular, 1, jnp.nan).astype(dz.dtype)
            dx = dz * units * valid
        still = jax.tree.map(_no_tangent, found)
        duals = [dual._replace(slope=ds) for dual, ds in zip(still.duals, dslopes, strict=True)]
        rows = model.weights and joined(form.sites, dslopes) * model.weights.prices * valid
        bounds = None if found.multipliers.bounds is None else -dpush / units * valid
        return found, still._replace(
            x=dx, value=dvalue * valid, duals=duals, exact=dx, multipliers=Multipliers(rows, bounds)
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    value_only.defjvp(
        lambda *given: tuple(part._replace(exact=None) for part in rule(*given)),
        symbolic_zeros=True,
    )
    return value_only
