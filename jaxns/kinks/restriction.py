"""A model restricted to a few of its many kinks: the same graph, with one long axis cut short.

Along that axis lie the rows of tall data, or the variables of wide data. The other rows' kinks are
taken to stay on one side, so they add a linear term. The other variables are taken to stay at zero.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns import _hardware as hardware
from jaxns._compat import standard_semantics
from jaxns.kinks.evaluation.model import Model
from jaxns.kinks.form import Form
from jaxns.kinks.graph import Graph, Node, Program, placeholder
from jaxns.kinks.interpret import site_nodes
from jaxns.kinks.reading.trace import emit
from jaxns.kinks.rules.basic import Interval
from jaxns.kinks.structure import linearity, squares
from jaxns.kinks.structure.elements import copies_of_x
from jaxns.linalg import costs
from jaxns.linalg.indexing import take

# These act entry by entry, on operands of any shape.
_ENTRYWISE = {
    *linearity.ENTRYWISE,
    *linearity.ELEMENTARY,
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "switch", "sign"),
    *("kink", "stop_gradient"),
}
# No more variables than the data have rows need be off zero. This many times those are kept.
_VARIABLES_KEPT = 2
# A fit to a sample of the rows errs a little. Those kept reach this many standard errors from it.
_STANDARD_ERRORS = 3
# A restriction pays if it keeps less than this share of the kinks. Rows take two rounds, and
# variables as few from a warm start. From a cold one they take more, and need the second share.
_SHARE, _SHARE_IF_SLOW = 0.22, 0.08
# If the data are read sooner than this, tracing a second solver costs a first call more than it
# saves. A warm start is of one call among many, and needs only the second figure.
_LEAST_SECONDS, _LEAST_IF_WARM = 2**20 * costs.CPU.entry, 2**18 * costs.CPU.entry


class _Unfit(Exception):
    """An operation mixes the axis in a way that has no restriction."""


@dataclasses.dataclass(frozen=True, eq=False)
class Restriction:
    """Its variables are those of the chosen kinks, if they pin any, and then all the `others`."""

    form: Form
    site: int
    pinned: np.ndarray | None  # The entry of x for each of the site's kinks.
    others: np.ndarray
    sources: tuple[Node, ...]  # The whole model's values that are this one's data, once cut.
    axes: tuple[int | None, ...]  # Where each of those has the long axis.

    @property
    def capacity(self) -> int:
        return self.form.sites[self.site].shape[0]

    def variables(self, chosen: Array) -> Array:
        """Their places in x."""
        own = [] if self.pinned is None else [take(self.pinned.astype(np.int32), chosen)]
        return jnp.concatenate([*own, self.others.astype(np.int32)])

    def model(self, whole: Model, x: Array, chosen: Array, weight: Array) -> Model:
        """The chosen kinks' terms count `weight` times, and the others not at all."""
        parts = zip(whole.values(x, self.sources), self.axes, strict=True)
        data = [a if axis is None else take(a, chosen, axis) for a, axis in parts]
        zeros = jnp.zeros(self.form.size, x.dtype)
        return Model(self.form, [*data, weight, zeros[0], zeros, zeros])

    @staticmethod
    def tilted(model: Model, y: Array, value: Array, slope: Array) -> Model:
        """Plus the linear function that has this value at y."""
        return dataclasses.replace(model, data=[*model.data[:-3], value, slope, y])

    def row_norms(self, whole: Model, units: Array) -> Array:
        """Of the Jacobian of the site's arguments, in these units."""
        main = whole.form.main
        part = Program(main.inputs, site_nodes(main)[self.site].inputs)
        squared = lambda x: squares.run_squared(part, [x, *whole.data])[0]  # noqa: E731
        return jnp.sqrt(jnp.abs(jax.jvp(squared, (units,), (units**2,))[1]))


class _Cutter:
    """Rebuilds a program, node by node, with `capacity` entries in place of `length`."""

    def __init__(self, program: Program, length: int, capacity: int, pinned: Any) -> None:
        x, self._length, self._capacity = program.inputs[0], length, capacity
        self.others = np.setdiff1d(np.arange(x.size), [] if pinned is None else pinned)
        size = self.others.size + (0 if pinned is None else capacity)
        self.y = placeholder(jax.ShapeDtypeStruct((size,), x.dtype), live=True)
        self.weight = placeholder(jax.ShapeDtypeStruct((), x.dtype), live=False)
        self.graph, self.data = Graph(), dict[tuple[Node, int | None], Node]()
        self._pinned, self._copies = pinned, {} if pinned is None else copies_of_x(program)
        self._feeding, self._new = linearity.reaching_curvature(program), {x: self.y}
        for node in program.nodes:
            if node.live and node not in self._copies:
                self._new[node] = self._rebuilt(node)

    def _is_long(self, node: Node) -> bool:
        return node.shape == (self._length,)

    def new(self, node: Node, axis: int | None = None) -> Node:
        if node in self._copies:
            return self._copy(self._copies[node])
        if node.live or not (node.inputs or node.name == "input" or node.shape):
            return self._new.get(node, node)
        shape = tuple(self._capacity if i == axis else n for i, n in enumerate(node.shape))
        holder = placeholder(jax.ShapeDtypeStruct(shape, node.dtype), live=False)
        return self.data.setdefault((node, axis), holder)

    def _copy(self, entries: Any) -> Node:
        """All the pinned entries of x, or else none of them."""
        capacity, entries = self._capacity, np.asarray(entries) - 1
        if np.array_equal(entries, self._pinned):
            return emit(self.graph, lambda y: y[:capacity], self.y) if self.others.size else self.y
        first, shape = np.searchsorted(self.others, entries.min()), entries.shape
        if not np.array_equal(self.others[first:][: entries.size], entries.ravel()):
            raise _Unfit
        own = slice(capacity + first, capacity + first + entries.size)
        return emit(self.graph, lambda y: y[own].reshape(shape), self.y)

    def _axes(self, node: Node) -> list[int | None]:
        """Where each operand has the long axis."""
        axes: list[int | None] = [0 if self._is_long(n) else None for n in node.inputs]
        if node.name == "dot_general":
            summed = node.params["dimension_numbers"][0]
            for side, matrix in enumerate(node.inputs):
                if len(matrix.shape) == 2 and not matrix.live and len(summed[side]) == 1:
                    is_summed = self._is_long(node.inputs[1 - side])
                    axes[side] = summed[side][0] if is_summed else 1 - summed[side][0]
        return axes

    def _rebuilt(self, node: Node) -> Node:
        is_long = self._is_long(node)
        if not is_long and not any(n.live and self._is_long(n) for n in node.inputs):
            return self.graph.rebuild(node, map(self.new, node.inputs))
        bends = node.name != "kink" and linearity.moves(node) and linearity.curved(node)
        if self._pinned is None and (bends or (not is_long and node in self._feeding)):
            raise _Unfit  # The other rows would not add a linear term.
        inputs = list(map(self.new, node.inputs, self._axes(node)))
        if node.name == "broadcast_in_dim" and node.inputs[0].size == 1:
            return emit(self.graph, lambda a: jnp.broadcast_to(a, (self._capacity,)), *inputs)
        shape = (self._capacity,) if is_long else node.shape
        known = node.name in ("dot_general", *(_ENTRYWISE if is_long else ["reduce_sum"]))
        if not known or (node.name != "kink" and _shape_of(node, inputs) != shape):
            raise _Unfit
        new = self.graph.add(node.op, inputs, shape, node.dtype)
        if self._pinned is not None or is_long:
            return new
        return emit(self.graph, lambda a, w: a * w.astype(a.dtype), new, self.weight)


def _shape_of(node: Node, inputs: list[Node]) -> tuple[int, ...] | None:
    """What its operation makes of other inputs, if it takes them."""
    assert node.op.call is not None
    try:
        return jax.eval_shape(node.op.call, *(child.aval for child in inputs)).shape
    except (TypeError, ValueError):
        return None


def _pinned_by(program: Program, kink: Node) -> np.ndarray:
    copies, node = copies_of_x(program), kink
    while node not in copies:
        node = next(child for child in node.inputs if child.live)
    pinned = copies[node] - 1
    if pinned.shape != kink.shape or np.unique(pinned[pinned >= 0]).size < pinned.size:
        raise _Unfit
    return pinned


def _restricted(form: Form, site: int, warm: bool) -> Restriction | None:
    main, kink = form.main, site_nodes(form.main)[site]
    if site in form.pinning:
        pinned = _pinned_by(main, kink)
        capacity = round(_VARIABLES_KEPT * form.work.matrices / kink.size)
    else:
        pinned, capacity = None, round((_STANDARD_ERRORS * kink.size * form.size**0.5) ** (2 / 3))
        if kink.inputs[0] not in linearity.affine(main) or capacity < 10 * form.size:
            return None
    if not 0 < capacity < (_SHARE if warm or pinned is None else _SHARE_IF_SLOW) * kink.size:
        return None
    cut = _Cutter(main, kink.size, capacity, pinned)
    tilt = [placeholder(a, live=False) for a in (cut.weight.aval, cut.y.aval, cut.y.aval)]

    def tilted(f: Array, y: Array, value: Array, slope: Array, centre: Array) -> Array:
        return f + (value + jnp.sum(slope * (y - centre))).astype(f.dtype)

    output = emit(cut.graph, tilted, cut.new(main.outputs[0]), cut.y, *tilt)
    program = Program((cut.y, *cut.data.values(), cut.weight, *tilt), (output,))
    nodes, axes = zip(*cut.data, strict=True)
    new = dataclasses.replace(form, main=program, source=program)
    return Restriction(new, site, pinned, cut.others, nodes, axes)


@hardware.cached
def restrict(form: Form, warm: bool = False) -> Restriction | None:
    """Of a convex model with dense data, to some of its largest site's magnitudes or hinges."""
    plain = form.looks_convex and not form.has_unmodelled_kink
    if not (plain and form.sites) or form.rows or form.is_spread or form.has_ties:
        return None
    sizes = [np.prod(site.shape) for site in form.sites]
    site = form.sites[position := int(np.argmax(sizes))]
    if not isinstance(site.rule, Interval) or site.nested or len(site.shape) > 1:
        return None
    seconds = costs.current().entry * form.work.matrices
    if seconds < (_LEAST_IF_WARM if warm else _LEAST_SECONDS) or sizes.count(max(sizes)) > 1:
        return None
    if any(node.name == "loop" or not node.size for node in form.main.nodes):
        return None
    try:
        with standard_semantics():
            return _restricted(form, position, warm)
    except _Unfit:
        return None
