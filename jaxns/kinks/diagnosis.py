"""Where in the user's code a program's kinks are, and what keeps it from Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jaxns import _compat as compat
from jaxns._internals import origin
from jaxns.kinks.form import Form
from jaxns.kinks.graph import Node, Program
from jaxns.kinks.reading.modes import obstacles
from jaxns.kinks.reading.trace import read
from jaxns.kinks.rewriting import segments
from jaxns.kinks.rewriting.rewrite import rewrite
from jaxns.kinks.rules.limits import Limit

# What users call the operations whose primitives have other names.
_NAMES = {
    **{"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"},
    **{"select_n": "where", "while": "while_loop", "pure_callback": "callback"},
    **{"custom_jvp_call": "custom_jvp", "custom_vjp_call": "custom_vjp"},
}


class Finding(NamedTuple):
    operation: str  # As the user would call it.
    place: str
    primitive: str
    shape: tuple[int, ...]


class Diagnosis(NamedTuple):
    kinks: list[Finding]
    fallbacks: list[Finding]


def _findings(nodes: Iterable[Node]) -> list[Finding]:
    located = [(node, node.origin) for node in sorted(nodes, key=lambda n: n.serial) if node.origin]
    return [
        Finding(_NAMES.get(name, name).lstrip("_"), origin(eqn), node.name, node.shape)
        for node, (name, eqn) in located
    ]


def largest_value(form: Form, fn: Callable[..., Any], x: Any, *data: Any) -> Finding:
    """The first of the largest that depend on x."""
    nodes = read(fn, x, *data, rules=not form.subgradients_only).program.nodes
    return max(_findings(n for n in nodes if n.live), key=lambda found: math.prod(found.shape))


def diagnose(form: Form, fn: Callable[..., Any], x: Any, *data: Any) -> Diagnosis:
    """`form` is that of `fn`. It is read afresh, since equal forms are shared between functions."""
    source, arrays = read(fn, x, *data, rules=not form.subgradients_only)
    program = Program(source.inputs, source.outputs[:1])
    if form.subgradients_only:
        return Diagnosis([], _findings(obstacles(program)))
    with compat.standard_semantics():
        rewritten = rewrite(segments.padded(source, program, segments.widths(source, arrays)))
    kinks = (node for node in rewritten.kinks if not isinstance(node.params["rule"], Limit))
    return Diagnosis(_findings(kinks), _findings(rewritten.unmodelled))
