"""What the driver is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxns._arrays import where
from jaxns._history import History
from jaxns._status import Cause
from jaxns.driver.stopping import Incumbent, horizon, is_unbounded
from jaxns.inner.base import Box, Dual, Point, Warm
from jaxns.inner.choice import Choice
from jaxns.inner.solver import Inner
from jaxns.kinks import Form, Model, Weights
from jaxns.methods._base import Method


class Timer(NamedTuple):
    clock: Callable[[Array], Array]  # Milliseconds, read once its argument has been computed.
    limit: Array  # Seconds.
    excused: Array  # Milliseconds for which the clock is taken to have stood still.

    def now(self, after: Array) -> Array:
        return self.clock(after) - self.excused

    def expired(self, began: Array, after: Array) -> Array:
        return ~((self.now(after) - began).astype(self.limit.dtype) / 1000 < self.limit)


class Task(NamedTuple):
    method: Method
    model: Model
    box: Box
    solver: Choice
    x0: Array
    tol: Array
    lenient: bool  # A bound at the rounding error of f will do.
    lam: Array | None
    max_steps: Array
    phi: Callable[[Array, Array], Array] | None  # An iteration function not read from `model`.
    trust_phi: bool  # φ agrees with f to first order, so that its certificates are f's.
    history: History | None
    report: Callable[[Array, Point], None] | None
    timer: Timer | None
    lockstep: bool
    warm: Warm | None
    exact: Array | None  # Whether a derivative needs the exact active set, if one ever may.

    def minimised(self, weights: Weights | None) -> Model:
        """f, or with the weights of a run under constraints, its penalty function."""
        return self.model if weights is None else self.model.weighted(weights)

    def is_unbounded(self, point: Point) -> Array:
        return is_unbounded(point, self.x0, self.box, horizon(self.x0))


class Counts(NamedTuple):
    nit: Array  # It is −1 before the first run.
    nfev: Array
    history: History | None
    began: Any  # The clock's reading, if there is a time limit.

    @property
    def are_blank(self) -> Array:
        """Nothing has been done yet, not even on a working set."""
        return self.nfev == 0


class Outcome(NamedTuple):
    point: Point
    units: Array  # Those of the run, in which `bound` is measured.
    bound: Array
    tolerance: Array  # The bound that success needs.
    rounding_error: Array  # Of f.
    scale: Array  # Of f.
    hidden: Array  # The entries of x along a valley that rounding hides.
    status: Array
    cause: Array
    counts: Counts
    duals: list[Dual]
    regular: Array  # The duals account for every kink.
    slopes: Array  # Of the constraints' rows.
    violations: Array  # Likewise, once the solve has ended.
    gradient: Array  # The Lagrangian's, of which the certificate has what no bound holds back.
    is_exact: Any = np.False_  # The duals are those of the exact active set...
    exact: Array | None = None  # ...at this point.
    weights: Weights | None = None  # Of the penalty function that it minimises.

    def known_slopes(self, form: Form) -> list[Array]:
        """Those of the duals, with the centre of C where the solve has none."""
        centres = (site.rule.centre(site.shape, site.dtype) for site in form.sites)
        return [
            where(self.regular & ~jnp.isnan(dual.slope), dual.slope, centre)
            for dual, centre in zip(self.duals, centres, strict=True)
        ]

    @staticmethod
    def of(
        incumbent: Incumbent,
        status: Array,
        counts: Counts,
        duals: list[Dual],
        regular: Array,
        slopes: Array,
        last: Point,
    ) -> Outcome:
        """The duals and the rows' slopes are those of the inner solver's `last` point."""
        point = incumbent.certified
        return Outcome(
            point=point,
            units=point.x,  # For `finished` to fill in.
            bound=incumbent.bound + incumbent.rounding_error,
            tolerance=incumbent.tolerance,
            rounding_error=incumbent.rounding_error,
            scale=incumbent.scale,
            hidden=jnp.zeros(point.x.shape, bool),
            status=status,
            cause=jnp.int32(Cause.NONE),
            counts=counts,
            duals=duals,
            regular=regular,
            violations=jnp.zeros_like(slopes),
            gradient=last.subgradient,
            slopes=slopes,
            exact=last.x,
        )

    @staticmethod
    def after(
        incumbent: Incumbent, status: Array, counts: Counts, inner: Inner, state: Any
    ) -> Outcome:
        slopes = inner.row_slopes(state) if inner.model.form.rows else state.point.x[:0]
        return Outcome.of(incumbent, status, counts, *inner.duals(state), slopes, state.point)
