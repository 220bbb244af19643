"""What a Newton step minimises, its linearisation, and what the step hands on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import Operator, scalar, where
from jaxns.inner.base import Box, ProxProblem
from jaxns.kinks import FREE, Held, Model


class Hessian(NamedTuple):
    """That of `objective` at `z`, with the rows and columns of ridge·I at the `pinned` entries."""

    product: Operator
    objective: Callable[[Array, Held], Array]
    z: Array
    pinned: Array | None = None
    ridge: Any = 0

    def pin(self, pinned: Array | None, ridge: Any) -> Hessian:
        return self._replace(pinned=pinned, ridge=ridge)

    def free(self, a: Array) -> Array:
        return a if self.pinned is None else where(self.pinned, 0, a)

    @property
    def on_pinned(self) -> Array:
        """The diagonal that the pinned entries have, and zeros."""
        return where(self.pinned is not None and self.pinned, self.ridge, jnp.zeros_like(self.z))

    def restricted(self, product: Operator) -> Operator:
        if (pinned := self.pinned) is None:
            return product
        return lambda p: where(pinned, self.ridge * p, product(self.free(p)))

    def restricted_entries(self, whole: Array) -> Array:
        if self.pinned is None:
            return whole
        eye = jnp.eye(self.z.size, dtype=self.z.dtype)
        return where(self.pinned | self.pinned[:, None], self.ridge * eye, whole)

    def times(self, p: Array) -> Array:
        return self.restricted(self.product)(p)


class System(NamedTuple):
    """Newton's equations at z."""

    z: Array
    value: Array
    gradient: Array
    downhill: Array  # Its negative.
    hessian: Hessian
    arguments: list[Array]  # The kinks'.
    tangents: Callable[[Array], tuple[Array, list[Array]]]  # Of the gradient and the arguments.


class Subproblem(NamedTuple):
    """Minimise f, with a stand-in for each site's kinks, plus ‖z − centre‖²/2λ, over the box."""

    model: Model
    box: Box
    smoothings: list[Any]
    prox: ProxProblem
    barrier: Callable[[Array, list[Array]], Array] | None = None  # Interior steps' further terms.
    offsets: Mapping[int, Array] = {}  # Of the model's residuals.

    def value(self, z: Array, held: Held = FREE) -> tuple[Array, list[Array]]:
        value, arguments = self.model.smoothed(
            z, self.smoothings, held._replace(offsets=self.offsets)
        )
        away = z - self.prox.centre
        value += jnp.vdot(away, away) / (2 * self.prox.lam)
        return value if self.barrier is None else value + self.barrier(z, arguments), arguments

    @property
    def first_order(self) -> Subproblem:
        """The same, for uses that need no second derivative."""
        return self._replace(smoothings=[s._replace(damping=None) for s in self.smoothings])

    def slope(self, position: int, a: Array, change: Any = 0) -> Array:
        """One smoothed site's, at its arguments plus a change that may be too small to add."""
        rule, own = self.model.form.sites[position].rule, self.smoothings[position]
        return rule.project(own.multiplier, a, rule.spread(own.stiffness), change).slope

    def slopes(self, arguments: list[Array], changes: list[Any]) -> list[Array]:
        return list(map(self.slope, range(len(arguments)), arguments, changes))

    def hessian(self, z: Array, product: Operator) -> Hessian:
        return Hessian(product, lambda z, held: self.value(z, held)[0], z)

    def linearise(self, z: Array) -> System:
        def derivatives(z: Array) -> tuple[tuple[Array, list[Array]], Array]:
            (value, arguments), gradient = jax.value_and_grad(self.value, has_aux=True)(z)
            return (gradient, arguments), value

        (gradient, arguments), tangents, value = jax.linearize(derivatives, z, has_aux=True)
        hessian = self.hessian(z, lambda p: tangents(p)[0])
        return System(z, value, gradient, -gradient, hessian, arguments, tangents)


class Search(NamedTuple):
    """What a search along a direction saw."""

    remainder: Array  # The part of the step that rounding z lost.
    gradient_norm: Array  # Before the step.
    decrement: Array  # The decrease that the step aimed for.
    full: Array  # Its length was about 1...
    short: Array  # ...or less than that.
    negligible: Array  # The whole step is too small to show in f.
    progressing: Array  # The decrease is beyond rounding.
    stationary: Array  # There is nothing left to gain but rounding.
    blocked: Array  # No length would do, as at a kink that is not smoothed.

    @staticmethod
    def none(z: Array) -> Search:
        zero, no = scalar(0, z), jnp.asarray(False)
        return Search(jnp.zeros_like(z), zero, zero, no, no, no, no, no, no)


class Step(NamedTuple):
    z: Array
    slopes: list[Array]
    length: Array  # As a fraction of the full step; 0 if nothing was gained.
    distance: Array  # To the minimum of the step's model; infinite if that is not known.
    nfev: Array
    search: Search
