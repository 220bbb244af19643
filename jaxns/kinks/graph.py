"""A small expression graph: what a trace becomes, and what the rewrites work on."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_serial = itertools.count()
# The name of the user's operation that a node comes from, and the equation that called it.
Origin = tuple[str, Any]


@dataclasses.dataclass(frozen=True)
class Op:
    """An operation. Two are equal when their names and keys are."""

    name: str
    key: Hashable = None
    params: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False)
    call: Callable[..., Any] | None = dataclasses.field(default=None, compare=False)
    source: Any = dataclasses.field(default=None, compare=False)  # The equation that it came from.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A value. It is `live` when it depends on x, and has no dtype when it is a tuple."""

    op: Op
    inputs: tuple[Node, ...]
    shape: tuple[int, ...]
    dtype: Any
    live: bool
    origin: Origin | None = None
    serial: int = dataclasses.field(default_factory=_serial.__next__)
    facts: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)  # See `inductive`.

    @property
    def name(self) -> str:
        return self.op.name

    @property
    def params(self) -> Mapping[str, Any]:
        return self.op.params

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def real(self) -> bool:
        return self.dtype is not None and jax.dtypes.issubdtype(self.dtype, np.floating)

    @property
    def inexact(self) -> bool:
        return self.dtype is not None and jax.dtypes.issubdtype(self.dtype, np.inexact)

    @property
    def aval(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    @property
    def number(self) -> float | None:
        """The value of every entry, when the source code spells it out."""
        return None if self.live else _number(self)


def power_of(node: Node) -> tuple[Node, float] | None:
    """The base and exponent, if `node` is a power whose exponent is spelled out."""
    if node.name in ("sqrt", "square"):
        return node.inputs[0], 0.5 if node.name == "sqrt" else 2
    if node.name == "integer_pow":
        return node.inputs[0], node.params["y"]
    if node.name == "pow" and node.inputs[1].number is not None:
        return node.inputs[0], node.inputs[1].number
    if node.name == "mul" and node.inputs[0] is node.inputs[1]:
        return node.inputs[0], 2
    return None


class Graph:
    """Makes nodes, and returns the same node for the same computation.

    That is what merges kinks which share an argument.
    """

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.constants: dict[Node, Any] = {}
        self.origin: Origin | None = None  # Of the nodes that are added next.

    def add(self, op: Op, inputs: Iterable[Node], shape: Sequence[int], dtype: Any) -> Node:
        inputs = tuple(inputs)
        if (op, inputs) not in self._nodes:
            live = any(node.live for node in inputs)
            self._nodes[op, inputs] = Node(op, inputs, tuple(shape), dtype, live, self.origin)
        return self._nodes[op, inputs]

    def rebuild(self, node: Node, inputs: Iterable[Node]) -> Node:
        """The operation of `node` on other inputs."""
        outer, self.origin = self.origin, node.origin
        new = self.add(node.op, inputs, node.shape, node.dtype) if node.inputs else node
        self.origin = outer
        return new

    def pick(self, group: Node, index: int, aval: Any) -> Node:
        op = Op("pick", index, {"index": index}, lambda values: values[index])
        return self.add(op, [group], aval.shape, aval.dtype)

    def literal(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value, dtype)
        op = Op("literal", (value.dtype, value.tobytes()), {"value": value}, lambda: value)
        return self.add(op, [], (), value.dtype)

    def constant(self, value: Any, aval: Any) -> Node:
        """An input that stands for an array which the traced function closed over."""
        node = placeholder(aval, live=False)
        self.constants[node] = value
        return node


def post_order(
    roots: Sequence[Node], children: Callable[[Node], Sequence[Node]], skipped: Iterable[Node] = ()
) -> list[Node]:
    """The roots and their descendants, each once and after its children."""
    seen, order = set(skipped), []
    stack = [(node, False) for node in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((child, False) for child in reversed(children(node)))
    return order


def inductive(
    children: Callable[[Node], Sequence[Node]],
) -> Callable[[Callable[[Node, list[T]], T]], Callable[[Node], T]]:
    """Makes `rule(node, its results for the children)` a function of the node alone.

    Each node keeps its result, so asking about every node of a graph takes one walk in all. That
    suits only a rule which reads nothing but the nodes.
    """

    def decorate(rule: Callable[[Node, list[T]], T]) -> Callable[[Node], T]:
        def unknown(node: Node) -> list[Node]:
            return [child for child in children(node) if rule not in child.facts]

        def result(root: Node) -> T:
            for node in () if rule in root.facts else post_order([root], unknown):
                node.facts[rule] = rule(node, [child.facts[rule] for child in children(node)])
            return root.facts[rule]

        return result

    return decorate


def repeated(step: Callable[[Node], Node | None]) -> Callable[[Node], Node]:
    """Makes a step from a node to an input go on to the node for which it gives None."""

    @inductive(lambda node: [child] if (child := step(node)) else [])
    def end(node: Node, below: list[Node | None]) -> Node | None:
        return (below[0] or step(node)) if below else None

    return lambda node: end(node) or node


def _copied(node: Node) -> Sequence[Node]:
    copies = node.name == "broadcast_in_dim" or (node.name == "convert_element_type" and node.real)
    return node.inputs[:1] if copies else ()


@inductive(_copied)
def _number(node: Node, below: list[float | None]) -> float | None:
    if node.name == "literal":
        value = node.params["value"]
        return None if np.iscomplexobj(value) else float(value)
    return below[0] if below else None


def fitting(new: Node | None, old: Node) -> Node | None:
    """A rewrite's result, unless it has another shape or dtype than the node that it replaces."""
    return new if new and (new.shape, new.dtype) == (old.shape, old.dtype) else None


def placeholder(aval: Any, live: bool) -> Node:
    return Node(Op("input"), (), tuple(aval.shape), aval.dtype, live)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """The nodes between `inputs` and `outputs`. Programs that compute alike are equal."""

    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    @functools.cached_property
    def nodes(self) -> list[Node]:
        """Every node but the inputs, each after those that it needs."""
        return post_order(self.outputs, lambda node: node.inputs, self.inputs)

    @functools.cached_property
    def users(self) -> dict[Node, list[Node]]:
        users: dict[Node, list[Node]] = {node: [] for node in (*self.inputs, *self.nodes)}
        for node in self.nodes:
            for child in node.inputs:
                users[child].append(node)
        return users

    @functools.cached_property
    def positions(self) -> dict[Node, int]:
        """Among `nodes`."""
        return {node: position for position, node in enumerate(self.nodes)}

    def depending_on(self, chosen: Callable[[Node], bool]) -> set[Node]:
        """The `chosen` inputs, declared or not, and all that is computed from any of them."""
        found: set[Node] = set()
        for node in (*self.inputs, *self.nodes):
            if (node.name == "input" and chosen(node)) or not found.isdisjoint(node.inputs):
                found.add(node)
        return found

    def map(self, replace: Callable[[Node, list[Node]], Node]) -> Program:
        """The program with each node replaced, given what has replaced its inputs, if that fits."""
        new = {node: node for node in self.inputs}
        for node in self.nodes:
            inputs = [new[child] for child in node.inputs]
            replaced = fitting(replace(node, inputs), node)
            new[node] = replaced or dataclasses.replace(node, inputs=tuple(inputs))
        return Program(self.inputs, tuple(new[node] for node in self.outputs))

    def merged(self) -> Program:
        """The program with one node for each distinct computation."""
        graph = Graph()
        return self.map(lambda node, inputs: graph.add(node.op, inputs, node.shape, node.dtype))

    def walk(self) -> Iterable[Node]:
        """`nodes`, with those inside loops."""
        for node in self.nodes:
            yield node
            if node.name == "loop":
                yield from node.params["body"].walk()

    @functools.cached_property
    def _key(self) -> Hashable:
        index = {node: i for i, node in enumerate((*self.inputs, *self.nodes))}
        return (
            tuple((node.shape, node.dtype, node.live) for node in self.inputs),
            tuple((node.op, tuple(index[child] for child in node.inputs)) for node in self.nodes),
            tuple(index[node] for node in self.outputs),
        )

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


def loop_op(body: Program, consts: int, carries: int, length: int, reverse: bool) -> Op:
    """A `lax.scan` whose body takes `consts` constants, `carries` carries, then the slices."""
    params = dict(body=body, consts=consts, carries=carries, length=length, reverse=reverse)
    return Op("loop", tuple(params.values()), params)
