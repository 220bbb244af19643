"""The active set of a minimiser, as stiff springs that hold it there."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import change, finite_sizes, scalar, where
from jaxns.inner.active import is_active, is_on_edge
from jaxns.inner.base import Box, Dual, ProxProblem
from jaxns.inner.subproblem import Hessian, Subproblem
from jaxns.kinks import Limit, Model, Quadratic, Rule, projected

# μ is this power of the rounding unit times the polish's, so a round gains about as many digits...
_NARROWING = 0.25
# ...unless that takes it below this power, beside the terms of the kinks' arguments.
_NARROWEST = 0.5
# Below the first power, the rounding of 1/μ would drown f's own curvature. A kink of several
# entries subtracts what they have in common, and so has the second.
_LEAST, _LEAST_JOINT = 0.65, 0.4
# Rounding alone may take a slope out of C by this power of the rounding unit.
_LOOSE = 0.6
# A compliance may be overstated by this factor.
_ROUGH = 4


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["slope", "argument", "stiffness"],
    meta_fields=["rule"],
)
@dataclasses.dataclass(frozen=True)
class Spring:
    """A site's curvature under a narrow μ. The argument of an active kink is exactly zero."""

    rule: Rule
    slope: Array
    argument: Array
    stiffness: Array

    @staticmethod
    def of(rule: Rule, dual: Dual, a: Array, size: Array, span: Array, eps: float) -> Spring:
        """`size` and `span` are those of `Terms`."""
        if isinstance(rule, Limit):  # A pivot can move a multiplier to any size.
            rule = dataclasses.replace(rule, is_capped=False)
        share = jnp.minimum(dual.width / jnp.mean(span), 1)
        share = jnp.maximum(eps**_NARROWING * share, jnp.minimum(eps**_NARROWEST, share))
        share = jnp.maximum(share, eps ** (_LEAST_JOINT if rule.ndim else _LEAST))
        active = is_active(rule, dual.slope, a, size)
        # A slope on the edge of C follows its argument, however small that is beside others.
        active &= ~is_on_edge(rule, dual.slope, a)
        if not rule.polyhedral:  # Near x = 0 the terms vanish, and a short slope says more.
            active |= is_active(rule, dual.slope, eps**_NARROWEST * dual.slope, jnp.ones_like(span))
        a = where(rule.spread(active), 0, a)
        return Spring(rule, dual.slope, a, rule.spread(1 / (share * span)))

    @property
    def diagonal(self) -> Array:
        return (
            self.stiffness * self.rule.project(self.slope, self.argument, self.stiffness).diagonal()
        )

    def times(self, move: Array) -> Array:
        projection = self.rule.project(self.slope, self.argument, self.stiffness)
        return self.stiffness * projection.derivative(move)

    def is_loose(self, a: Array, compliance: Array) -> Array:
        """Whether the force that would close an active kink takes its slope out of C.

        Beside far larger entries of x, an argument can pass for zero and yet need such a force.
        """
        step = finite_sizes(_ROUGH / self.rule.spread(compliance)) * where(self.argument == 0, a, 0)
        beyond = self.slope + step - self.rule.project(self.slope, step, scalar(1, a)).slope
        return jnp.any(
            jnp.abs(beyond) > jnp.finfo(a.dtype).eps ** _LOOSE * (1 + jnp.abs(self.slope))
        )

    def residual(self, u: Array, a: Array) -> Array:
        """It has the derivatives of u − Proj_C(u + a/μ)."""
        return u - projected(
            self.rule, self.slope + change(u), self.argument + change(a), self.stiffness
        )


class Face(NamedTuple):
    springs: list[Spring]  # One for each site.
    pinned: Array  # The entries of x that stay on their bounds.
    push: Array  # The Lagrangian's gradient, which the bounds hold back.

    @property
    def slopes(self) -> list[Array]:
        return [spring.slope for spring in self.springs]

    def hessian(self, model: Model, prox: ProxProblem, z: Array, ridge: Array) -> Hessian:
        """The pinned entries have only the `ridge`."""
        stiff = Subproblem(model, Box(), [Quadratic(s.slope, s) for s in self.springs], prox)
        product = jax.linearize(jax.grad(lambda z: stiff.value(z)[0]), z)[1]
        return stiff.hessian(z, product).pin(self.pinned, ridge)
