"""From the user's function, data and constraints to the model that is minimised."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxns.entry.inputs import checks, foreign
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
) -> Modelled:
    """Of f as a function of the flat x, or with constraints of its penalty function."""

    def trace(args: Any) -> None:
        arrays, merge = checks.split_args(args)

        def call(x: Array, *arrays: Array) -> None:
            checks.traced_call(f, layout.unravel(x), merge(*arrays), "`f`")

        jax.make_jaxpr(call)(layout.flat, *arrays)

    args = foreign.usable(args, trace)
    arrays, merge = checks.split_args(args)

    def flat_f(x: Array, *arrays: Array) -> Array:
        return checks.scalar_value(f, layout.unravel(x), merge(*arrays), has_aux)

    if constraints is None:
        return Modelled(*analyse(flat_f, layout.flat, *arrays), None, args)
    listed, tree = flatten(constraints)
    return Modelled(*penalised(flat_f, arrays, listed, tree, layout, analyse), args)
