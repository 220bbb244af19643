"""All of a model but its numbers: how it is found, and what is known of its structure."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns._arrays import change, is_sharded, traced_once
from jaxns._compat import standard_semantics
from jaxns.kinks.graph import Node, Program, placeholder
from jaxns.kinks.interpret import Site, sites
from jaxns.kinks.reading.keys import Known, LeakedRule
from jaxns.kinks.reading.modes import Mode, first_order_mode, suits_newton
from jaxns.kinks.reading.smoothness import guards_domain, is_test
from jaxns.kinks.reading.trace import read
from jaxns.kinks.rewriting import segments
from jaxns.kinks.rewriting.forms import has_form, without_noise
from jaxns.kinks.rewriting.indices import index_inputs, with_indices
from jaxns.kinks.rewriting.rewrite import rewrite
from jaxns.kinks.rewriting.tall import with_columns
from jaxns.kinks.rules.limits import Limit
from jaxns.kinks.structure import linearity, squares
from jaxns.kinks.structure.chain import Chain, chain
from jaxns.kinks.structure.convexity import looks_convex, may_be_concave, may_curve_down
from jaxns.kinks.structure.hessian import Structure, structures
from jaxns.kinks.structure.pins import pinning
from jaxns.kinks.structure.work import Work, reads_matrix, work

# Cheaper to compute where they are used than to keep in memory.
_FREE = {"literal", "extreme", "broadcast_in_dim", "iota", "known", "view"}
_PARTIAL = {"log", "log1p", "pow", "sqrt", "rsqrt", "lgamma", "atanh", "elementwise", "library"}
# Up to this many variables no sparsity is worth a plan, so index arrays stay plain data.
SMALL = 128


@dataclasses.dataclass(frozen=True)
class Form:
    """All of a model but its numbers. Equal forms share one compiled solve."""

    setup: Program  # From the arrays that f closes over to the data of `main`.
    main: Program  # From x and the data to f.
    source: Program  # The same as the user wrote it, with any calls of `jax.debug` after it.
    has_unmodelled_kink: bool  # A kink may be left that no rule has claimed.
    mode: Mode
    looks_convex: bool
    may_be_concave: bool  # A kink may have a negative weight.
    may_curve_down: bool  # Its Hessian may have a negative eigenvalue.
    is_spread: bool  # Its data are split over devices, and must not be rearranged.

    @property
    def subgradients_only(self) -> bool:
        """Whether only values and subgradients can be had."""
        return self.mode is not Mode.TWICE

    @functools.cached_property
    def has_ties(self) -> bool:
        """Whether f has an unproved branch, whose gradient on a tie need not be a subgradient."""
        tests = (n.live and is_test(n) for n in self.main.walk())
        custom = (
            n.live and n.name == "custom" and not self.subgradients_only for n in self.main.walk()
        )
        return (self.has_unmodelled_kink and (any(tests) or any(custom))) or guards_domain(
            self.source
        )

    @functools.cached_property
    def operands(self) -> set[int]:
        """The arrays that may enter a sum or the like before x does, numbered from the last."""
        whole = Program((self.source.inputs[0], *self.setup.inputs), self.source.outputs)
        if not self.subgradients_only:
            whole = Program(whole.inputs, tuple(filter(linearity.may_lose_digits, whole.nodes)))
        return {i for i, array in enumerate(reversed(self.setup.inputs), 1) if whole.users[array]}

    @functools.cached_property
    def has_noisy_source(self) -> bool:
        """Whether f takes the root of a form, whose rounding is far above that of the model."""
        return has_form(self.source)

    @functools.cached_property
    def may_cancel(self) -> bool:
        """Whether data could give f a valley so narrow that rounding hides it."""
        return self.size > 1 and linearity.may_cancel(self.main, scalars=self.size <= SMALL)

    @functools.cached_property
    def bilinear(self) -> tuple[int, ...]:
        """The positions of terms such as xᵀPx, whose least curvature is lost in rounding.

        That of a sum of squares is not.
        """
        terms = linearity.quadratic(self.main)
        return self._positions([t for t in terms if len({n for n in t.inputs if n.live}) > 1])

    @functools.cached_property
    def is_piecewise_quadratic(self) -> bool:
        """Whether the Hessian is seen to be the same wherever the same kinks are active."""
        terms = set(linearity.quadratic(self.main))
        return all(
            node in terms or (node.name == "kink" and node.params["rule"].polyhedral)
            for node in linearity.shaping_hessian(self.main)
            if node.inputs and linearity.curved(node)
        )

    @property
    def is_piecewise_linear(self) -> bool:
        return self.is_piecewise_quadratic and not linearity.quadratic(self.main)

    @property
    def adds_kinks(self) -> bool:
        """Whether f looks convex, and it and its rows only add their kinks to smooth terms."""
        sites = (added or self.in_limits.get(i) for i, added in enumerate(self.added))
        return self.looks_convex and not self.has_unmodelled_kink and all(sites)

    @functools.cached_property
    def is_conic(self) -> bool:
        """Whether, what is more, f is quadratic but for kinks of affine values."""
        return self.adds_kinks and linearity.is_quadratic_but_for_kinks(self.main)

    @property
    def is_polyhedral(self) -> bool:
        """Whether its kinks are, so that they have no curvature."""
        return all(site.rule.polyhedral for site in self.sites)

    @functools.cached_property
    def has_power(self) -> bool:
        """Whether f has a fractional one, whose curvature may be infinite."""
        return any(node.live and node.name == "pow" for node in self.main.walk())

    @functools.cached_property
    def has_domain(self) -> bool:
        """Whether f has an operation that is not finite everywhere."""
        return any(node.live and node.name in _PARTIAL for node in self.main.walk())

    @functools.cached_property
    def traced(self) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
        """Makes a function be traced once for all its uses on this form, and go when that does.

        Its equations are then inlined: across a call, XLA would not see how a result is sharded.
        """
        return functools.cache(functools.partial(traced_once, inline=True))

    @functools.cached_property
    def sites(self) -> list[Site]:
        return sites(self.main)

    @functools.cached_property
    def rows(self) -> int:
        """Those of the constraints, or 0 if there are none."""
        return sum(site.shape[0] for site in self.sites if isinstance(site.rule, Limit))

    @functools.cached_property
    def in_limits(self) -> dict[int, bool]:
        """The positions of the sites inside constraints, and whether each feeds rows linearly."""
        return linearity.in_limits(self.main) if self.rows else {}

    @functools.cached_property
    def added(self) -> list[bool]:
        """For each site, whether its weights are constants that are not seen to be negative."""
        parts = zip(self.sites, linearity.nested_sites(self.main), strict=True)
        return [not (site.subtracted or nested) for site, nested in parts]

    @functools.cached_property
    def pinning(self) -> tuple[int, ...]:
        """The positions of the sites that can pin entries of x."""
        return pinning(self.main)

    @property
    def size(self) -> int:
        return self.main.inputs[0].size

    @property
    def dtype(self) -> Any:
        """Of x."""
        return self.main.inputs[0].dtype

    @functools.cached_property
    def structures(self) -> list[Structure]:
        return structures(self.main)

    @functools.cached_property
    def chain(self) -> Chain | None:
        return chain(self.main)

    @functools.cached_property
    def work(self) -> Work:
        return work(self.main)

    def _positions(self, nodes: Collection[Node]) -> tuple[int, ...]:
        return tuple(position for position, node in enumerate(self.main.nodes) if node in nodes)

    @functools.cached_property
    def last_affine(self) -> tuple[int, ...]:
        """The positions of the affine nodes, other than x, that feed curvature."""
        return self._positions(set(linearity.last_affine(self.main)))

    @functools.cached_property
    def residuals(self) -> tuple[int, ...]:
        """The positions of the curved values whose squares a nonconvex f adds up."""
        return () if self.looks_convex else self._positions(linearity.residuals(self.main))

    @functools.cached_property
    def dense_parts(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Behind dense matrices: the positions of quadratic terms, and the rest's `last_affine`."""
        terms = [n for n in linearity.quadratic(self.main) if reads_matrix(n)]
        rows = [n for n in linearity.last_affine(self.main, terms) if reads_matrix(n)]
        return self._positions(terms), self._positions(rows)

    @functools.cached_property
    def has_diagonal(self) -> bool:
        """Whether `Model.diagonal` can start from `last_affine`."""
        return squares.can_square(self.part(self.last_affine))

    def is_separable(self, positions: Sequence[int]) -> bool:
        """Whether the Hessian in each of these nodes is diagonal, and joins it to nothing else."""

        def is_diagonal(position: int) -> bool:
            inputs = (self.main.nodes[position], *self.main.inputs)
            found = structures(Program(inputs, self.main.outputs))
            return any(not (s.rank or s.rows or s.bandwidth) for s in found)

        return bool(positions) and all(map(is_diagonal, positions))

    def count(self, positions: Sequence[int]) -> int:
        """The entries of the nodes at these positions."""
        return sum(self.main.nodes[i].size for i in positions)

    def part(self, positions: Sequence[int]) -> Program:
        """The program of the nodes at these positions."""
        return Program(self.main.inputs, tuple(self.main.nodes[i] for i in positions))

    @functools.cached_property
    def eps(self) -> float:
        """The precision of the coarsest arithmetic between x and f."""
        nodes = (self.main.inputs[0], *self.main.walk())
        return max(float(jnp.finfo(node.dtype).eps) for node in nodes if node.live and node.real)

    @functools.cached_property
    def largest(self) -> int:
        """The size of the largest value that depends on x."""
        sizes = [node.size for node in (self.main.inputs[0], *self.main.nodes) if node.live]
        return max(sizes + [int(np.prod(site.shape)) for site in self.sites])


def analyse(fn: Callable[..., Array], x: Any, *data: Any) -> tuple[Form, list[Any]]:
    """The form of `fn(x, *data)`, and its numbers: literals and arrays, which may be traced."""
    try:
        (program, arrays), mode = read(fn, x, *data), None
    except LeakedRule:
        (program, arrays), mode = read(_with_gradient(fn), x, *data, rules=False), Mode.REVERSE
    widths, values = segments.widths(program, arrays), [None, *arrays]
    marked = _mark(program, mode, widths, jnp.result_type(int), is_sharded(arrays))
    indices = tuple(
        (i, Known(values[i])) for i in marked.indices if not isinstance(values[i], jax.core.Tracer)
    )
    return _form(marked, indices), [marked.literals, *arrays]


def _with_gradient(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`fn`, with its gradient taken while it is traced."""

    def value(x: Array, *data: Any) -> Array:
        fun, gradient = jax.value_and_grad(fn)(jax.lax.stop_gradient(x), *data)
        return fun + jnp.vdot(gradient, change(x))

    return value


@dataclasses.dataclass(frozen=True, eq=False)
class _Marked:
    """A program with its kinks marked.

    Its inputs are x, the arrays and then the literals. Its first output is the model's value, and
    the others are those of `Form.source`.
    """

    program: Program
    literals: np.ndarray
    indices: list[int]  # The inputs that are worth knowing.
    has_unmodelled_kink: bool
    mode: Mode
    looks_convex: bool
    may_be_concave: bool  # A kink may have a negative weight.
    may_curve_down: bool  # Its Hessian may have a negative eigenvalue.
    is_spread: bool  # Its data are split over devices, and must not be rearranged.


@functools.lru_cache(maxsize=128)
def _mark(
    source: Program, mode: Mode | None, widths: tuple[int, ...], index_type: Any, is_spread: bool
) -> _Marked:
    """The rewrites compute indices in JAX's default type, which is why that is in the key."""
    output, *effects = source.outputs
    while output.name == "convert_element_type" and output.inputs[0].real:
        output = output.inputs[0]
    program = plain = Program(source.inputs, (output,))
    has_unmodelled_kink = True
    with standard_semantics():
        padded = segments.padded(source, plain, widths)
        if mode is None and suits_newton((rewritten := rewrite(padded)).program):
            (output,) = without_noise(plain).outputs
            program, has_unmodelled_kink, mode = (
                rewritten.program if is_spread else with_columns(rewritten.program),
                bool(rewritten.unmodelled),
                Mode.TWICE,
            )
        mode = mode or first_order_mode(plain)
    both = Program(source.inputs, (*program.outputs, output, *effects)).merged()
    both, literals = _free_literals(both)
    large = source.inputs[0].size > SMALL
    indices = index_inputs(Program(both.inputs, both.outputs[:1])) if large else []
    numbers = np.array(list(literals.values()), float)
    traits = looks_convex(padded), may_be_concave(program), may_curve_down(program), is_spread
    return _Marked(both, numbers, indices, has_unmodelled_kink, mode, *traits)


@functools.lru_cache(maxsize=128)
def _form(marked: _Marked, indices: tuple[tuple[int, Known], ...]) -> Form:
    program = marked.program
    x, *inputs = program.inputs
    if x.size > SMALL:
        with standard_semantics():
            model = with_indices(Program(program.inputs, program.outputs[:1]), dict(indices))
        program = Program(program.inputs, (*model.outputs, *program.outputs[1:])).merged()
    count = len(inputs) - len(marked.literals)
    arrays, literals = inputs[:count], inputs[count:]
    constants = [
        n for n in (*arrays, *literals, *program.nodes) if not n.live and n.name not in _FREE
    ]
    users = Program((x, *constants), program.outputs).users
    data = tuple(dict.fromkeys(n for n in constants if users[n] or n in program.outputs))
    setup = Program((*literals, *arrays), data)
    main, source = (
        Program((x, *data), part) for part in (program.outputs[:1], program.outputs[1:])
    )
    traits = marked.looks_convex, marked.may_be_concave, marked.may_curve_down, marked.is_spread
    return _shared(Form(setup, main, source, marked.has_unmodelled_kink, marked.mode, *traits))


def _free_literals(program: Program) -> tuple[Program, dict[Node, float | None]]:
    """Makes each use of a number an input, so that a new constant in f compiles nothing."""
    literals: dict[Node, float | None] = {}

    def freed(child: Node) -> Node:
        if child.name != "literal" or not child.real:
            return child
        if not abs(child.params["value"]) < jnp.finfo(child.dtype).max / 32:  # It marks a mask.
            return child
        literals[holder := placeholder(child, live=False)] = child.number
        return holder

    def with_inputs(node: Node, inputs: list[Node]) -> Node:
        inputs = inputs if node.name == "pow" else list(map(freed, inputs))
        return dataclasses.replace(node, inputs=tuple(inputs))

    outputs = program.map(with_inputs).outputs
    return Program((*program.inputs, *literals), outputs), literals


@functools.lru_cache(maxsize=128)
def _shared(form: Form) -> Form:
    """The first of all equal forms, which has its properties cached."""
    return form
