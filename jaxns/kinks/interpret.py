"""Runs a program, leaving each kink to the caller."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns.kinks.graph import Node, Program
from jaxns.kinks.rules.basic import Rule


class Site(NamedTuple):
    """An array of kinks of one rule. Each enclosing loop adds a leading axis to `shape`."""

    rule: Rule
    shape: tuple[int, ...]
    dtype: Any
    keep_nonnegative: bool = (
        False  # It feeds `pow`, `log` or the like, so must not be smoothed below zero.
    )
    nested: bool = False  # It may feed another kink, or anything else that is not linear.
    cut: bool = False  # Only the diagonal part of its curvature is wanted.
    bare: bool = False  # It gives its slope and what smoothing changes. Its value is added apart.
    subtracted: bool = False  # The code shows that its weight can be negative.

    def value(self, a: Array) -> Array:
        value = self.rule.value(a)
        return jnp.zeros_like(value) if self.bare else value

    @property
    def count_shape(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) - self.rule.ndim]


class Held(NamedTuple):
    """Nodes that do not follow x, by their positions in `program.nodes`."""

    cuts: Collection[int] = ()  # Gradients flow through these, and second derivatives do not.
    values: Mapping[int, Array] = {}  # These are replaced.
    offsets: Mapping[int, Array] = {}  # These are added to.
    scans: Mapping[int, Callable[..., Any]] = {}  # These loops run so, in place of `lax.scan`.


FREE = Held()

# (site, argument, the site's setting) -> (value, whatever the caller wants recorded)
KinkFn = Callable[[Site, Array, Any], tuple[Array, Any]]


def _site(node: Node) -> Site:
    (a,) = node.inputs
    return Site(shape=a.shape, dtype=a.dtype, **node.params)


def sites(program: Program) -> list[Site]:
    found = []
    for node in program.nodes:
        if node.name == "kink":
            found.append(_site(node))
        elif node.name == "loop":
            length = node.params["length"]
            found += [s._replace(shape=(length, *s.shape)) for s in sites(node.params["body"])]
    return found


def site_nodes(program: Program) -> list[Node]:
    """For each of its sites, the kink or the loop that holds it."""
    return [node for node in program.nodes for _ in sites(Program(node.inputs, (node,)))]


@jax.custom_vjp
def _cut(a: Array) -> Array:
    """The identity, through which gradients flow and second derivatives do not."""
    return a


_cut.defvjp(lambda a: (lax.stop_gradient(a), None), lambda _, ct: (lax.stop_gradient(ct),))


def true_value(site: Site, a: Array, _: Any) -> tuple[Array, None]:
    return site.value(a), None


def run(
    program: Program,
    inputs: Sequence[Any],
    kink: KinkFn = true_value,
    settings: Sequence[Any] | None = None,
    held: Held = FREE,
) -> tuple[list[Array], list[Any]]:
    """The outputs, and a record for each site."""
    env = dict(zip(program.inputs, inputs, strict=True))
    settings = [None] * len(sites(program)) if settings is None else settings
    records: list[Any] = []
    for position, node in enumerate(program.nodes):
        values = [env[child] for child in node.inputs]
        if node.name == "kink":
            site = _site(node)._replace(cut=position in held.cuts)
            result, record = kink(site, values[0], settings[len(records)])
            records.append(record)
        elif node.name == "loop":
            own = settings[len(records) :][: len(sites(node.params["body"]))]
            result, stacked = _run_loop(node, values, kink, own, held.scans.get(position))
            records += stacked
        else:
            assert node.op.call is not None
            result = node.op.call(*values)
        result = result + held.offsets[position] if position in held.offsets else result
        env[node] = _cut(result) if position in held.cuts else held.values.get(position, result)
    return [env[node] for node in program.outputs], records


def _run_loop(
    node: Node, values: list[Any], kink: KinkFn, settings: Sequence[Any], scan: Any
) -> tuple[Any, list[Any]]:
    params = node.params
    consts, rest = values[: params["consts"]], values[params["consts"] :]
    count = params["carries"]

    def step(carry: list[Array], sliced: Any) -> Any:
        outputs, records = run(params["body"], [*consts, *carry, *sliced[0]], kink, sliced[1])
        return outputs[:count], (outputs[count:], records)

    def for_each_step(a: Any) -> Any:
        return a if jnp.ndim(a) else jnp.broadcast_to(a, (params["length"],))

    scan = scan or functools.partial(lax.scan, length=params["length"], reverse=params["reverse"])
    sliced = rest[count:], jax.tree.map(for_each_step, list(settings))
    carry, (stacked, records) = scan(step, rest[:count], sliced)
    return [*carry, *stacked], records
