"""Derivatives of a minimiser, by the implicit function theorem.

At the minimiser z and its slopes u, the Lagrangian's gradient vanishes, and u = Proj_C(u + a/μ).
Their tangents solve those equations linearised. A round of the method of multipliers nearly does
so, with one factorisation, and preconditions a Krylov method that does the rest.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import change, hashed_uniform, where
from jaxns.inner import linear
from jaxns.inner.active import is_active
from jaxns.inner.base import Box, Dual, ProxProblem
from jaxns.inner.conditioning import Minimiser
from jaxns.inner.saddle import solve_or_nan
from jaxns.inner.subproblem import Hessian, Subproblem
from jaxns.inner.terms import Terms
from jaxns.kinks import Limit, Model, Quadratic, Rule, joined, projected

# μ is this power of the rounding unit times the polish's, so a round gains about as many digits...
_NARROWING = 0.25
# ...unless that takes it below this power, beside the terms of the kinks' arguments.
_NARROWEST = 0.5
# A kink of several entries subtracts what they have in common, and 1/μ magnifies that rounding.
_NARROWEST_JOINT = 0.4
# A curvature that is this share of what rounding hides picks the nearest of many minimisers.
_RIDGE = 1 / 16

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


class _Basis(NamedTuple):
    pinned: Array
    push: Array  # The Lagrangian's gradient, which the bounds hold back.
    is_open: Array  # Some row may still be left without a free entry.


def _basis(model: Model, z: Array, sites: list[_Stiff], pinned: Array, push: Array) -> Array:
    """The entries that stay on their bounds, once every active row has one that it can move.

    At a degenerate vertex a row's multiplier can change until some bound's is zero. That entry is
    freed, as in the ratio test of the simplex method, so the derivative is that of one side.
    """
    form = model.form
    rows, along = jax.linearize(lambda z: joined(form.sites, model.arguments(z)), z)
    active = joined(form.sites, [site.diagonal > 0 for site in sites])
    probe = jnp.abs(hashed_uniform(z.shape, 12, z.dtype, least=0.5))
    active &= along(probe) != 0

    def step(old: _Basis) -> _Basis:
        held = active & (along(where(old.pinned, 0, probe)) == 0)
        first = (jnp.arange(rows.size) == jnp.argmax(held)) & held
        row = jax.linear_transpose(along, z)(first.astype(rows.dtype))[0]
        ratios = where(row == 0, jnp.inf, -old.push / row)
        freed = jnp.arange(z.size) == jnp.argmin(jnp.abs(ratios))
        freed &= jnp.isfinite(ratios) & old.pinned
        push = old.push + jnp.sum(where(freed, ratios, 0)) * row
        return _Basis(old.pinned & ~freed, push, jnp.any(freed))

    return lax.while_loop(lambda b: b.is_open, step, _Basis(pinned, push, jnp.asarray(True))).pinned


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
    push, held = at.gradient + (fixed - near.centre) / near.lam, pinned
    if box.lower is not None and model.form.rows:
        pinned = _basis(still, fixed, sites, pinned, push)

    def on_bounds(z: Array, inputs: Any, pinned: Array) -> Array:
        """Between equal bounds, z follows the one that it is pushed against."""
        if (moved := setting(inputs)[1]).lower is None:
            return z
        lower = (fixed <= box.lower) & ((push > 0) | (fixed < box.upper))
        return where(pinned, where(lower, moved.lower, moved.upper), z)

    def least_value(z: Array, inputs: Any, slopes: list[Array]) -> Array:  # Danskin's theorem.
        model, _, prox = setting(inputs)
        away = (there := on_bounds(z, inputs, held)) - prox.centre
        return model.lagrangian(there, slopes) + jnp.vdot(away, away) / (2 * prox.lam)

    def conditions(z: Array, u: list[Array], inputs: Any) -> tuple[Array, list[Array]]:
        model, _, prox = setting(inputs)
        gradient, arguments = model.stationarity(z, u)
        residuals = list(map(_Stiff.residual, sites, u, arguments))
        return gradient + (z - prox.centre) / prox.lam, residuals

    respond = jax.linearize(lambda z, u: conditions(z, u, inputs), z, slopes)[1]
    forcing = jax.jvp(
        lambda i: conditions(on_bounds(z, i, pinned), slopes, i), (inputs,), (changes,)
    )[1]

    curved = [Quadratic(site.slope, site) for site in sites]

    def hessian(prox: ProxProblem) -> Hessian:
        stiff = Subproblem(still, box, curved, prox)
        return stiff.hessian(fixed, jax.linearize(jax.grad(lambda z: stiff.value(z)[0]), fixed)[1])

    ridged = hessian(near.with_ridge(fixed, ridge)).pin(pinned, ridge)
    inverse = jax.jit(linear.Solver.of(still).accurate_inverse(ridged))
    plain, value = hessian(near).pin(pinned, ridge), functools.partial(least_value, slopes=frozen)
    at, given = at._replace(gradient=where(held, 0, push)), lax.stop_gradient(inputs)
    found = Minimiser(still, frozen, at, terms, plain, inverse, ridge, value, given).conditioning()

    def equations(moves: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        gradient, residuals = respond(where(pinned, 0, moves[0]), moves[1])
        own = where(found.is_narrow & ~pinned, 0, ridge)
        return where(pinned, 0, gradient) + own * moves[0], residuals

    b = where(pinned, 0, -forcing[0]), [-residual for residual in forcing[1]]
    dz, du = solve_or_nan(equations, b, inverse, eps, found)
    dz *= where(pinned, 0, where(found.is_blurred, jnp.nan, jnp.ones_like(fixed)))
    bounded, dvalue = jax.jvp(
        lambda i: (on_bounds(z, i, pinned), least_value(z, i, slopes)), (inputs,), (changes,)
    )[1]
    dvalue *= where(found.is_lost, jnp.nan, jnp.ones((), dvalue.dtype))
    return dz + bounded, dvalue, du, where(pinned, respond(dz, du)[0] + forcing[0], 0)
