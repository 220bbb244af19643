"""The model of a function: it can be evaluated, smoothed and certified."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import change, hashed_uniform, where
from jaxns.kinks.evaluation import penalty
from jaxns.kinks.evaluation.penalty import Weights
from jaxns.kinks.evaluation.smoothing import (
    keep_kink,
    smooth,
    with_slope,
)
from jaxns.kinks.form import Form
from jaxns.kinks.graph import Node, Program
from jaxns.kinks.interpret import FREE, Held, KinkFn, Site, run, sites, true_value
from jaxns.kinks.reading.modes import Mode
from jaxns.kinks.reading.trace import read
from jaxns.kinks.rules.limits import Limit, cap
from jaxns.kinks.structure import squares

# Rounding units that take a point off a tie.
_OFF_TIE = 4
# A model is small if no value has more entries than this.
_AT_ONCE = 2**14

T = TypeVar("T")


class Linearisation(NamedTuple):
    """f, its gradient with given slopes at the kinks, and each site's arguments and adjoints."""

    fun: Array
    gradient: Array
    arguments: list[Array]
    adjoints: list[Array]


class Parts(NamedTuple):
    """f, and for each row of the constraints its residual and how far that exceeds its limit."""

    fun: Array
    residuals: Array
    violations: Array


def _with_own_slope(site: Site, a: Array, _: None) -> tuple[Array, None]:
    slope = site.rule.slope(lax.stop_gradient(a))
    return with_slope(site, a, where(jnp.isnan(slope), 0, slope))[0], None


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["arrays"], meta_fields=["program"]
)
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of two arrays, taken apart so that it can be an argument of a compiled program."""

    program: Program
    arrays: list[Any]

    @staticmethod
    def of(fn: Callable[[Array, Array], Array], like: Any) -> Traced:
        program, arrays = read(fn, like, like)
        return Traced(program, arrays[1:])

    def __call__(self, a: Array, b: Array) -> Array:
        return run(self.program, [a, b, *self.arrays])[0][0]


def _shared(method: Callable[..., T]) -> Callable[..., T]:
    """The method is traced once for all its uses on one form, with arguments of the same types."""

    @functools.wraps(method)
    def call(model: Model, *arguments: Any, **options: Any) -> T:
        return model.form.traced(method)(model, *arguments, **options)

    return call


class Region(Protocol):
    def perturb(self, x: Array, size: Any) -> Array: ...


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["data", "units", "off_ties", "weights"],
    meta_fields=["form"],
)
@dataclasses.dataclass(frozen=True)
class Model:
    """A function of a flat vector, with its kinks exposed."""

    form: Form
    data: list[Array]
    units: Array | None = None  # f is taken at units·x.
    off_ties: Region | None = (
        None  # Derivatives are taken just off x, inside this and clear of ties.
    )
    weights: Weights | None = None  # Of a penalty function.

    @staticmethod
    def of(form: Form, numbers: Sequence[Any]) -> Model:
        """From what `analyse` returned."""
        literals, *arrays = numbers
        count = len(form.setup.inputs) - len(arrays)
        scalars = [literals[i].astype(form.setup.inputs[i].dtype) for i in range(count)]
        return Model(form, run(form.setup, [*scalars, *arrays])[0])

    def placed(self, x: Any) -> Array:
        """x in the user's units."""
        return x if self.units is None else self.units * x

    def in_units(self, units: Array, region: Region) -> Model:
        """As a function of x/units, which lies in the region."""
        off_ties = region if self.form.has_ties else None
        return dataclasses.replace(self, units=units, off_ties=off_ties)

    def weighted(self, weights: Weights) -> Model:
        """The penalty function with these weights. That of f is its first datum."""
        return dataclasses.replace(self, data=[weights.objective, *self.data[1:]], weights=weights)

    def _evaluate(
        self, program: Program, x: Array, kink: KinkFn = true_value, *how: Any
    ) -> tuple[Array, list[Any]]:
        if (weights := self.weights) is not None:
            if kink is true_value and weights.charges is not None:
                weights = weights._replace(rows=weights.rows * weights.charges)
            kink = penalty.weighted(kink, weights)
        (value, *_), records = run(program, [self.placed(x), *self.data], kink, *how)
        return jnp.asarray(value).astype(x.dtype), records

    def _run(self, x: Array, *how: Any) -> tuple[Array, list[Any]]:
        if self.off_ties is not None:
            fixed = lax.stop_gradient(x)
            x = lax.stop_gradient(self.off_ties.perturb(fixed, _OFF_TIE * self.form.eps)) + change(
                x
            )
        return self._evaluate(self.form.main, x, *how)

    @_shared
    def value(self, x: Array) -> Array:
        return self._evaluate(self.form.main, x)[0]

    def value_without(self, x: Array, position: Array) -> Array:
        """f with the kinks of one site taken for zero."""

        def kink(site: Site, a: Array, dropped: Array) -> tuple[Array, None]:
            return where(dropped, 0, site.value(a)), None

        sites = enumerate(self.form.sites)
        settings = [jnp.broadcast_to(i == position, site.count_shape) for i, site in sites]
        return self._evaluate(self.form.main, x, kink, settings)[0]

    def source_value(self, x: Array) -> Array:
        """f as the user wrote it."""
        return self._evaluate(self.form.source, x)[0]

    @_shared
    def parts(self, x: Array, source: bool = False) -> Parts:
        """Of a penalty function without weights, or of its `source`."""

        def apart(site: Site, a: Array, _: None) -> tuple[Array, Any]:
            if isinstance(site.rule, Limit):
                return jnp.zeros_like(a), (a, site.rule.violation(a))
            return site.value(a), (None, None)

        form = self.form
        program = Program(form.source.inputs, form.source.outputs[:1]) if source else form.main
        fun, records = self._evaluate(program, x, apart)
        return Parts(fun, *(penalty.joined(sites(program), r) for r in zip(*records, strict=True)))

    def row_slopes(self, x: Array, slopes: Sequence[Array]) -> Array:
        """Those of the constraints' rows, with 0 where a row is masked."""
        parts = zip(self.form.sites, slopes, self.linearise(x, slopes).adjoints, strict=True)
        used = [s * (w != 0) if isinstance(site.rule, Limit) else None for site, s, w in parts]
        return penalty.joined(self.form.sites, used)

    def with_arguments(
        self, x: Array, offsets: Mapping[int, Array] = {}
    ) -> tuple[Array, list[Array]]:
        """f and the sites' arguments, with `offsets` added to the values at their positions."""

        def record(site: Site, a: Array, offset: Array | None) -> tuple[Array, Array]:
            return site.value(a) if offset is None else site.value(a) + offset, a

        return self._run(x, record, list(map(offsets.get, range(len(self.form.sites)))))

    def arguments(self, x: Array, offsets: Mapping[int, Array] = {}) -> list[Array]:
        return self.with_arguments(x, offsets)[1]

    @_shared
    def value_and_subgradient(self, x: Array) -> tuple[Array, Array]:
        return self._at(x, *self._first_order(x, _with_own_slope))

    @_shared
    def sensitivities(self, x: Array, slopes: Array) -> tuple[Array, Array]:
        """`value_and_subgradient` without the cap, with these slopes in all rows, slack or not."""

        def kink(site: Site, a: Array, _: None) -> tuple[Array, None]:
            if not isinstance(site.rule, Limit):
                return _with_own_slope(site, a, None)
            high = cap(a.dtype)
            return with_slope(site, a, high * penalty.rows_of(site, slopes))[0] / high, None

        return self._first_order(x, kink)

    def row_signs(self, *count: int) -> Array:
        """Random slopes of about ±1 for `sensitivities`, so that no two rows are sure to cancel."""
        return 2 * hashed_uniform((*count, self.form.rows), 4, self.form.dtype, least=0.5)

    def map(self, function: Callable[[Any], T], probes: Any) -> T:
        """`function`, which runs the model, of each. A small model takes them all at once."""
        at_once = self.form.largest <= _AT_ONCE and not self.form.subgradients_only
        return jax.vmap(function)(probes) if at_once else lax.map(function, probes)

    def _first_order(self, x: Array, kink: KinkFn) -> tuple[Array, Array]:
        def value(x: Array) -> Array:
            return self._run(x, kink)[0]

        if self.form.mode is Mode.FORWARD:
            return value(x), jax.jacfwd(value)(x)
        return jax.value_and_grad(value)(x)

    def _at(self, x: Array, nearby: Array, gradient: Array) -> tuple[Array, Array]:
        """f at x, and a gradient taken just off it. That is infinite if f jumps in between."""
        if self.off_ties is None:
            return nearby, gradient
        fun = self.value(x)
        slopes = jnp.abs(gradient)
        if self.weights is not None:  # The rows' slopes cancel in the gradient, and not in f.
            slopes += self.weights.rows.max()
        size = jnp.abs(fun) + jnp.vdot(slopes, 1 + jnp.abs(x))
        return fun, where(jnp.abs(nearby - fun) > self.form.eps**0.5 * size, jnp.inf, gradient)

    def smoothed(
        self, x: Array, smoothings: Sequence[Any], held: Held = FREE
    ) -> tuple[Array, list[Array]]:
        """f with every kink smoothed, and the sites' arguments."""
        return self._run(x, smooth, smoothings, held)

    def values(self, x: Array, nodes: Sequence[Node]) -> list[Array]:
        return run(Program(self.form.main.inputs, tuple(nodes)), [self.placed(x), *self.data])[0]

    def nodes(self, x: Array, positions: Sequence[int]) -> dict[int, Array]:
        """The values at these positions of the program."""
        nodes = [self.form.main.nodes[i] for i in positions]
        return dict(zip(positions, self.values(x, nodes), strict=True))

    def gradient_through(self, positions: Sequence[int]) -> Callable[[Array], Array]:
        """The part of the gradient that passes these nodes, on which f must depend linearly."""
        zero = jnp.zeros(self.form.size, self.form.dtype)

        def value(values: dict[int, Array]) -> Array:
            return self._evaluate(self.form.main, zero, true_value, None, Held(values=values))[0]

        adjoints = jax.grad(value)(self.nodes(zero, positions))
        return lambda x: jax.vjp(lambda x: self.nodes(x, positions), x)[1](adjoints)[0]

    def diagonal(self, x: Array, curvatures: dict[int, Array]) -> Array:
        """The diagonal of JᵀGJ, given that of G at some affine nodes."""
        part = self.form.part(list(curvatures))
        pull = jax.vjp(lambda x: squares.run_squared(part, [x, *self.data]), x)[1]
        return self.placed(self.placed(pull(list(curvatures.values()))[0]))

    def lagrangian(self, x: Array, slopes: Sequence[Array]) -> Array:
        """f, differentiated with `slopes` at the kinks, in x or in its data and to any order."""

        def kink(site: Site, a: Array, slope: Array) -> tuple[Array, Array]:
            return with_slope(site._replace(nested=True), a, slope)

        return self._run(x, kink, slopes)[0]

    def stationarity(
        self, x: Array, slopes: Sequence[Array], held: Held = FREE
    ) -> tuple[Array, list[Array]]:
        """The Lagrangian's gradient in x, and the sites' arguments."""
        return jax.grad(lambda x: self._run(x, with_slope, slopes, held), has_aux=True)(x)

    @_shared
    def linearise(self, x: Array, slopes: Sequence[Array]) -> Linearisation:
        def kink(site: Site, a: Array, setting: tuple[Array, Array]) -> tuple[Array, Array]:
            """The gradient in the offset is the adjoint."""
            slope, offset = setting
            return with_slope(site, a, slope)[0] + offset, a

        def value(x: Array, offsets: list[Array]) -> tuple[Array, list[Array]]:
            return self._run(x, kink, list(zip(slopes, offsets, strict=True)))

        offsets = [jnp.zeros(site.count_shape, site.dtype) for site in self.form.sites]
        (fun, arguments), grads = jax.value_and_grad(value, (0, 1), has_aux=True)(x, offsets)
        return Linearisation(*self._at(x, fun, grads[0]), arguments, grads[1])

    def iteration_function(self, x: Array, d: Array) -> Array:
        """f(x + d) − f(x), with the smooth operations linearised at x. It is only for `analyse`."""
        return jax.jvp(lambda x: self._run(x, keep_kink)[0], (x,), (d,))[1]
