"""Derivatives of a minimiser, by the implicit function theorem.

At the minimiser z and its slopes u, the Lagrangian's gradient vanishes, and u = Proj_C(u + a/μ).
Their tangents solve those equations linearised. A round of the method of multipliers nearly does
so, with one factorisation, and preconditions a Krylov method that does the rest.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import change, norm, where
from jaxns._tolerances import (
    CANCELLATION,
    COARSE_DERIVATIVE_TOL,
    DERIVATIVE_TOL,
    GRADIENT_ULPS,
    TOL,
)
from jaxns.inner import linear
from jaxns.inner.active import is_active
from jaxns.inner.base import Box, Dual, ProxProblem
from jaxns.inner.saddle import solve_or_nan
from jaxns.inner.subproblem import Hessian, Subproblem
from jaxns.inner.terms import Terms
from jaxns.inner.valley import Curvature, anywhere, least_curved
from jaxns.kinks import FREE, Limit, Model, Quadratic, Rule, projected

# μ is this power of the rounding unit times the polish's, so a round gains about as many digits...
_NARROWING = 0.25
# ...unless that takes it below this power, beside the terms of the kinks' arguments.
_NARROWEST = 0.5
# A kink of several entries subtracts what they have in common, and 1/μ magnifies that rounding.
_NARROWEST_JOINT = 0.4
# A curvature that is this share of what rounding hides picks the nearest of many minimisers.
_RIDGE = 1 / 16
# It may take this share of a derivative's tolerance. In a narrow valley it would take more.
_RIDGE_SHARE = 0.01
# Inverse iterations that find the direction of least curvature well enough to judge that.
_ITERATIONS = 2
# A flat direction is tried this share of the way to the edge of the certificate's ball.
_ASIDE = 0.01

Setting = tuple[Model, Box, ProxProblem]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["slope", "argument", "stiffness"],
    meta_fields=["rule"],
)
@dataclasses.dataclass(frozen=True)
class _Stiff:
    """A site's curvature under a narrow μ. The argument of an active kink is exactly zero."""

    rule: Rule
    slope: Array
    argument: Array
    stiffness: Array

    @staticmethod
    def of(rule: Rule, dual: Dual, a: Array, span: Array, eps: float) -> _Stiff:
        share = dual.width / jnp.mean(span)
        share = jnp.maximum(eps**_NARROWING * share, jnp.minimum(eps**_NARROWEST, share))
        share = jnp.maximum(share, eps**_NARROWEST_JOINT) if rule.ndim else share
        a = where(rule.spread(is_active(rule, dual.slope, a, span)), 0, a)
        return _Stiff(rule, dual.slope, a, rule.spread(1 / (share * span)))

    @property
    def diagonal(self) -> Array:
        return (
            self.stiffness * self.rule.project(self.slope, self.argument, self.stiffness).diagonal()
        )

    def times(self, move: Array) -> Array:
        projection = self.rule.project(self.slope, self.argument, self.stiffness)
        return self.stiffness * projection.derivative(move)

    def residual(self, u: Array, a: Array) -> Array:
        """It has the derivatives of u − Proj_C(u + a/μ)."""
        return u - projected(self.rule, u, self.argument + change(a), self.stiffness)


def _with_true_slopes(model: Model, z: Array, duals: list[Dual]) -> list[Dual]:
    """Nothing settles the slope of a kink that has no weight, yet it counts once that changes."""
    at = model.linearise(z, [dual.slope for dual in duals])
    parts = zip(model.form.sites, duals, at.arguments, at.adjoints, strict=True)

    def mended(rule: Rule, dual: Dual, a: Array, weights: Array) -> Dual:
        own = rule.slope(lax.stop_gradient(a))
        return dual._replace(
            slope=where(rule.spread(weights == 0) & ~jnp.isnan(own), own, dual.slope)
        )

    return [
        dual if isinstance(site.rule, Limit) else mended(site.rule, dual, *rest)
        for site, dual, *rest in parts
    ]


def _rises_both_ways(model: Model, z: Array, slopes: list[Array], terms: Terms, d: Array) -> Array:
    """Whether a minimiser is alone along d, though it has no curvature there, as that of x⁴."""
    steps = _ASIDE * (1 + norm(z)) * jnp.stack([d, -d])
    gradients = model.map(lambda step: model.stationarity(z + step, slopes)[0], steps)
    rises = jnp.sum((gradients - model.stationarity(z, slopes)[0]) * jnp.stack([d, -d]), axis=1)
    return jnp.all(
        rises > model.form.eps**CANCELLATION * norm(terms.gradient * (1 + 1 / norm(terms.x)))
    )


def tangents_of_minimum(
    setting: Callable[[Any], Setting], inputs: Any, changes: Any, z: Array, duals: list[Dual]
) -> tuple[Array, Array, list[Array], Array]:
    """Those of z, the least value, the slopes and the gradient that the bounds hold back.

    `inputs` move by `changes`. z and the duals must be those of the exact active set.
    """
    model, box, prox = setting(inputs)
    duals = _with_true_slopes(model, z, duals)
    slopes = [dual.slope for dual in duals]
    fixed, (still, _, near), known = lax.stop_gradient((z, (model, box, prox), duals))
    frozen, eps = [dual.slope for dual in known], model.form.eps
    terms, at = Terms.of(still, fixed, frozen), still.linearise(fixed, frozen)
    parts = zip(model.form.sites, known, at.arguments, terms.spans, strict=True)
    sites = [_Stiff.of(site.rule, dual, a, span, eps) for site, dual, a, span in parts]
    ridge = terms.ridge(_RIDGE * eps)

    pinned = jnp.zeros(z.shape, bool) if box.lower is None else (z <= box.lower) | (z >= box.upper)
    pushed_down = at.gradient + (fixed - near.centre) / near.lam > 0

    def on_bounds(inputs: Any) -> Array:
        """Between equal bounds, z follows the one that it is pushed against."""
        if (moved := setting(inputs)[1]).lower is None:
            return z
        lower = (z <= box.lower) & (pushed_down | (z < box.upper))
        return where(lower, moved.lower, where(pinned, moved.upper, z))

    def least_value(inputs: Any) -> Array:  # Danskin's theorem.
        model, _, prox = setting(inputs)
        away = (there := on_bounds(inputs)) - prox.centre
        return model.lagrangian(there, slopes) + jnp.vdot(away, away) / (2 * prox.lam)

    def conditions(z: Array, u: list[Array], inputs: Any) -> tuple[Array, list[Array]]:
        model, _, prox = setting(inputs)
        gradient, arguments = model.stationarity(z, u)
        residuals = list(map(_Stiff.residual, sites, u, arguments))
        return gradient + (z - prox.centre) / prox.lam, residuals

    respond = jax.linearize(lambda z, u: conditions(z, u, inputs), z, slopes)[1]
    forcing = jax.jvp(lambda i: conditions(on_bounds(i), slopes, i), (inputs,), (changes,))[1]

    curved = [Quadratic(site.slope, site) for site in sites]

    def hessian(prox: ProxProblem) -> Hessian:
        stiff = Subproblem(still, box, curved, prox)
        return stiff.hessian(fixed, jax.linearize(jax.grad(lambda z: stiff.value(z)[0]), fixed)[1])

    ridged = hessian(near.with_ridge(fixed, ridge)).pin(pinned, ridge)
    inverse = jax.jit(linear.Solver.of(still).accurate_inverse(ridged))
    plain = hessian(near).pin(pinned, ridge)
    floor = least_curved(plain.times, inverse, plain.free(anywhere(z)), _ITERATIONS).vector
    floor = lax.stop_gradient(where(pinned, 0, floor))
    least = Curvature.along(still, lambda z: plain.objective(z, FREE), fixed, floor)
    tol, curvature = DERIVATIVE_TOL if eps < TOL else COARSE_DERIVATIVE_TOL, jnp.abs(least.value)
    # The ridge is about the rounding of f's own curvature, without that of the stiff kinks.
    is_narrow = ~least.is_flat & (ridge > _RIDGE_SHARE * tol * curvature)

    def equations(moves: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        gradient, residuals = respond(where(pinned, 0, moves[0]), moves[1])
        own = where(is_narrow & ~pinned, 0, ridge)
        return where(pinned, 0, gradient) + own * moves[0], residuals

    b = where(pinned, 0, -forcing[0]), [-residual for residual in forcing[1]]
    dz, du = solve_or_nan(equations, b, inverse, eps, is_narrow)
    unknown = ~least.is_flat & (GRADIENT_ULPS * eps * ridge > tol**2 * curvature)
    if model.form.looks_convex:
        unknown |= least.is_flat & _rises_both_ways(still, fixed, frozen, terms, floor)
    dz *= where(unknown, jnp.nan, jnp.ones((), dz.dtype))
    bounded, dvalue = jax.jvp(lambda i: (on_bounds(i), least_value(i)), (inputs,), (changes,))[1]
    dz = where(pinned, 0, dz)
    return dz + bounded, dvalue, du, where(pinned, respond(dz, du)[0] + forcing[0], 0)
