"""Derivatives of a minimiser, by the implicit function theorem.

At the minimiser z and its slopes u, the Lagrangian's gradient vanishes, and u = Proj_C(u + a/μ).
Their tangents solve those equations linearised. A round of the method of multipliers nearly does
so, with one factorisation, and preconditions a Krylov method that does the rest.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, change, rms, where
from jaxns._tolerances import CANCELLATION
from jaxns.inner import linear
from jaxns.inner.base import Box, Dual, ProxProblem
from jaxns.inner.basis import Vertex, if_one_sided
from jaxns.inner.certificate import has_jump
from jaxns.inner.conditioning import Minimiser, random_like, tolerance
from jaxns.inner.face import Face, Spring
from jaxns.inner.saddle import solve_or_nan
from jaxns.inner.terms import Terms
from jaxns.inner.valley import anywhere
from jaxns.kinks import Limit, Linearisation, Model, Rule

# A curvature that is this share of what rounding hides picks one of many minimisers.
_RIDGE = 1 / 16

Setting = tuple[Model, Box, ProxProblem]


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


def _has_open_slope(
    setting: Callable[[Any], Setting], inputs: Any, z: Array, slopes: list[Array], nudge: Array
) -> Array:
    """Whether z is within a `nudge` of a kink whose weight is zero, but changes with the inputs.

    Its slope then depends on how all such weights change, which no linear map can follow.
    """

    def linearised(z: Array, inputs: Any) -> Linearisation:
        return setting(inputs)[0].linearise(z, slopes)

    draws, sites = random_like(inputs, jnp.int32(0)), setting(inputs)[0].form.sites
    at, growth = jax.jvp(functools.partial(linearised, z), (inputs,), (draws,))
    moves = jax.jvp(lambda z: linearised(z, inputs).arguments, (z,), (nudge,))[1]
    found = jnp.asarray(False)
    for site, a, move, weights, dw in zip(
        sites, at.arguments, moves, at.adjoints, growth.adjoints, strict=True
    ):
        if not (site.nested or isinstance(site.rule, Limit)):
            jumps = has_jump(site.rule, *map(site.rule.slope, (a + move, a - move)))
            found |= jnp.any(jumps & (weights == 0) & (dw != 0))
    return found


def tangents_of_minimum(
    setting: Callable[[Any], Setting], inputs: Any, changes: Any, z: Array, duals: list[Dual]
) -> tuple[Array, Array, list[Array], Array]:
    """Those of z, the least value, the slopes and the gradient that the bounds hold back.

    `inputs` move by `changes`. z and the duals must be those of the exact active set.
    """
    model, box, prox = setting(inputs)
    duals = _with_true_slopes(model, z, duals)
    fixed, given, known = lax.stop_gradient((z, inputs, duals))
    still, limits, near = lax.stop_gradient((model, box, prox))
    frozen, eps = [dual.slope for dual in known], model.form.eps
    terms, at = Terms.of(still, fixed, frozen), still.linearise(fixed, frozen)
    parts = zip(model.form.sites, known, at.arguments, terms.arguments, terms.spans, strict=True)
    springs = [
        Spring.of(site.rule, dual, a, size, span, eps) for site, dual, a, size, span in parts
    ]
    ridge, solver = terms.ridge(_RIDGE * eps), linear.Solver.of(still)

    def inverse_on(face: Face, z: Array = fixed) -> Operator:
        ridged = face.hessian(still, near.with_ridge(z, ridge), z, ridge)
        return jax.jit(solver.accurate_inverse(ridged))

    held = jnp.zeros(z.shape, bool) if box.lower is None else (z <= box.lower) | (z >= box.upper)
    compliances = terms.compliances(still, fixed, at.adjoints)
    is_sure = ~jnp.any(jnp.array(list(map(Spring.is_loose, springs, at.arguments, compliances))))
    face = Face(springs, held, at.gradient + (fixed - near.centre) / near.lam)
    if model.form.rows:
        draws = random_like(given, jnp.int32(0))
        moved = jax.jvp(lambda i: setting(i)[0].arguments(fixed), (given,), (draws,))[1]
        vertex = Vertex(still, limits, fixed, terms, face, [a != 0 for a in moved], inverse_on)
        face, is_basis = vertex.basis()
        is_sure &= is_basis
    (_, pinned, push), inverse = face, inverse_on(face)
    frozen = vertex.balanced(face, inverse) if model.form.rows else frozen
    slopes = [s + change(dual.slope) for s, dual in zip(frozen, duals, strict=True)]

    def on_bounds(z: Array, inputs: Any, pinned: Array) -> Array:
        """Between equal bounds, z follows the one that it is pushed against."""
        if (moved := setting(inputs)[1]).lower is None:
            return z
        lower = (fixed <= box.lower) & ((push > 0) | (fixed < box.upper))
        return where(pinned, where(lower, moved.lower, moved.upper), z)

    def least_value(z: Array, inputs: Any, slopes: list[Array]) -> Array:  # Danskin's theorem.
        model, _, prox = setting(inputs)
        away = (there := on_bounds(z, inputs, pinned)) - prox.centre
        return model.lagrangian(there, slopes) + jnp.vdot(away, away) / (2 * prox.lam)

    def conditions(z: Array, u: list[Array], inputs: Any) -> tuple[Array, list[Array]]:
        model, _, prox = setting(inputs)
        gradient, arguments = model.stationarity(z, u)
        residuals = list(map(Spring.residual, face.springs, u, arguments))
        return gradient + (z - prox.centre) / prox.lam, residuals

    def within_bounds(z: Array, u: list[Array], inputs: Any) -> tuple[Array, list[Array]]:
        return conditions(on_bounds(z, inputs, pinned), u, inputs)

    respond = jax.linearize(lambda z, u: conditions(z, u, inputs), z, slopes)[1]
    forcing = jax.jvp(functools.partial(within_bounds, z, slopes), (inputs,), (changes,))[1]

    plain = face.hessian(still, near, fixed, ridge)
    value = functools.partial(least_value, slopes=frozen)
    at = at._replace(gradient=where(held, 0, push))
    inverses = inverse, functools.partial(inverse_on, face)
    minimiser = Minimiser(still, frozen, at, terms, plain, *inverses, ridge, value, given)
    found = minimiser.conditioning()

    def equations(moves: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        gradient, residuals = respond(where(pinned, 0, moves[0]), moves[1])
        own = where(found.is_narrow & ~pinned, 0, ridge)
        return where(pinned, 0, gradient) + own * moves[0], residuals

    b = where(pinned, 0, -forcing[0]), [-residual for residual in forcing[1]]
    dz, du = solve_or_nan(equations, b, inverse, eps, found)
    # In one pass, the moves of z and of the data cancel before a valley magnifies their rounding.
    left = jax.jvp(within_bounds, (z, slopes, inputs), (dz, du, changes))[1][0]
    dz -= found.valley * jnp.vdot(found.valley, where(pinned, 0, left))
    nudge = where(pinned, 0, eps**CANCELLATION * (terms.x + rms(terms.x)) * anywhere(fixed))
    is_blurred = found.is_blurred | _has_open_slope(setting, given, fixed, frozen, nudge)
    dz *= where(pinned, 0, where(is_blurred | ~is_sure, jnp.nan, jnp.ones_like(fixed)))
    bounded, dvalue = jax.jvp(
        lambda i: (on_bounds(z, i, pinned), least_value(z, i, slopes)), (inputs,), (changes,)
    )[1]
    dvalue += jnp.vdot(forcing[0], found.step).astype(dvalue.dtype)  # No float may be that near.
    dvalue *= where(found.is_lost | ~is_sure, jnp.nan, jnp.ones((), dvalue.dtype))
    dpush, dz = where(pinned, left, 0), dz + bounded
    if not model.form.rows:
        return dz, dvalue, du, dpush

    def distances(z: Array, inputs: Any) -> list[Array]:
        """From each site's kinks and from the bounds, on the scale of x."""
        parts = zip(springs, setting(inputs)[0].arguments(z), terms.spans, strict=True)
        of_kinks = [a * spring.rule.spread(rms(terms.x) / span) for spring, a, span in parts]
        return [*of_kinks, z - on_bounds(z, inputs, held)]

    moves = jax.jvp(distances, (z, inputs), (dz, changes))[1]
    signs = [
        jnp.sign(new.argument - old.argument)
        for new, old in zip(face.springs, springs, strict=True)
    ]
    departures = [s.rule.total(sign * a) for s, sign, a in zip(springs, signs, moves, strict=False)]
    if limits.lower is not None:
        departures += [where(fixed <= limits.lower, moves[-1], -moves[-1])]
    return if_one_sided(dz, departures, moves, tolerance(eps)), dvalue, du, dpush
