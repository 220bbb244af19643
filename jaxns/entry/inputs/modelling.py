"""From the user's function, data and constraints to the model that is minimised."""

from __future__ import annotations

import contextlib
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxns.entry.inputs import checks, digits, foreign, size, tables
from jaxns.entry.inputs.constraints import flatten
from jaxns.entry.inputs.layout import Layout
from jaxns.entry.inputs.rows import Analyse, Rows, penalised
from jaxns.kinks import Form, analyse


class Modelled(NamedTuple):
    form: Form
    numbers: list[Any]
    rows: Rows | None
    args: tuple[Any, ...]  # As f is to be given them.


def model_of(
    f: Any,
    layout: Layout,
    args: Any,
    has_aux: bool = False,
    constraints: Any = None,
    analyse: Analyse = analyse,
    x0: Any = None,
    box: Any = None,
) -> Modelled:
    """Of f as a function of the flat x, or with constraints of its penalty function.

    The leaves of `x0` and of the `box` say where f may be run, if tables have to be checked.
    """

    def trace(args: Any) -> None:
        arrays, merge = checks.split_args(args)

        def call(x: Array, *arrays: Array) -> None:
            checks.traced_call(f, layout.unravel(x), merge(*arrays), "`f`")

        jax.make_jaxpr(call)(layout.flat, *arrays)

    given, args = args, foreign.usable(args, trace)

    def if_it_fits(*function: Any) -> tuple[Form, list[Any]]:
        form, numbers = analyse(*function)
        size.check(form, *function)
        return form, numbers

    def modelled(untraced: Collection[int] = ()) -> tuple[Modelled, list[Any]]:
        arrays, merge = checks.split_args(args, untraced)

        def flat_f(x: Array, *arrays: Array) -> Array:
            return checks.scalar_value(f, layout.unravel(x), merge(*arrays), has_aux)

        if constraints is None:
            return Modelled(*if_it_fits(flat_f, layout.flat, *arrays), None, args), arrays
        listed, tree = flatten(constraints)
        return Modelled(*penalised(flat_f, arrays, listed, tree, layout, if_it_fits), args), arrays

    found, arrays = modelled()
    # What f works out from NumPy's data alone, NumPy would work out with all their digits.
    operands = {id(a) for i, a in enumerate(reversed(found.numbers), 1) if i in found.form.operands}
    if untraced := operands.intersection(map(id, filter(digits.is_narrowed, arrays))):
        with contextlib.suppress(Exception):  # f may need them to be JAX's after all.
            found = modelled(untraced)[0]
    if args is not given:
        value = (lambda *given: f(*given)[0]) if has_aux else f
        tables.check(value, given, args, tables.points(layout, x0, box))
    return found
