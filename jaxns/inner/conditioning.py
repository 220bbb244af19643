"""How far rounding can spoil the derivatives of a minimiser and of its value.

The least curvature says when to doubt them. They are then tried along a few random changes of the
inputs, at points that the solve could as well have returned.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, finite_sizes, hashed_uniform, norm, where
from jaxns._tolerances import (
    CANCELLATION,
    COARSE_DERIVATIVE_TOL,
    DERIVATIVE_TOL,
    FORM_ULPS,
    GRADIENT_ULPS,
    RESIDUAL,
    TOL,
)
from jaxns.inner.active import is_active
from jaxns.inner.subproblem import Hessian
from jaxns.inner.terms import Terms, sizes_of_terms
from jaxns.inner.valley import Curvature, anywhere, least_curved, second_derivative
from jaxns.kinks import FREE, Linearisation, Model

# The ridge may take this share of a derivative's tolerance.
_RIDGE_SHARE = 0.01
# Inverse iterations that find the direction of least curvature well enough to judge that.
_ITERATIONS = 2
# A flat direction is tried this power of the rounding unit away, in the certificate's radii.
_ASIDE = 1 / 8
# Half change every input by about 1, and half by about its own size.
_TRIALS = 8
# An error can be this many times its estimate.
_SAFETY = 4.5
# The trials overstate the rounding of a piecewise quadratic f's gradient by this factor.
_OVERSTATED = 3
# What an inverse adds to a matrix is at least this many times what biases its solution.
_ADDED = 12
# A move of x by so many rounding units has about thrice the effect of its rounding. The second
# is sure to move the base of a power.
_ULPS, _POWER_ULPS = 0.7, 2.0
# A gradient whose rounding is this share of it is zero, as that of an exact fit is.
_ALL_ROUNDING = 0.25


def tolerance(eps: float) -> float:
    """The estimated error, beside its norm, at which a derivative is given up."""
    return (DERIVATIVE_TOL if eps < TOL else COARSE_DERIVATIVE_TOL) / _SAFETY


class Conditioning(NamedTuple):
    is_narrow: Array  # A valley has so little curvature that the ridge would bias the derivative.
    is_blurred: Array  # The minimiser's derivative cannot be had.
    is_lost: Array  # Nor can that of its value.
    response: Array  # The move that a force of 1 typically causes in a narrow sum of squares.
    valley: Array  # The direction of such a sum's least curvature, over the root of that. Or zero.
    step: Array  # Newton's, towards a minimiser of such a sum or of a singular one. Or zero.
    noise: Array  # The curvature that rounding gives a singular matrix.
    flat: Array  # A direction of minimisers, or zero.
    across: tuple[Array, Array]  # The stiffness of its entries, without and with active kinks.
    extent: Array  # The size of x.
    residual: Array  # The most that a solve may leave, beside its terms.


@dataclasses.dataclass(frozen=True)
class Minimiser:
    """Nothing in it may have a derivative."""

    model: Model
    slopes: list[Array]
    at: Linearisation  # Its gradient has any proximal term, and is zero on the bounds.
    terms: Terms
    hessian: Hessian
    inverse: Operator  # Of the Hessian plus the ridge...
    inverse_at: Callable[[Array], Operator]  # ...and the same at another point.
    ridge: Array
    value: Callable[[Array, Any], Array]  # The Lagrangian, given z and the inputs.
    inputs: Any

    def conditioning(self) -> Conditioning:
        form, hessian, z = self.model.form, self.hessian, self.hessian.z
        start = hessian.free(anywhere(z))
        found = least_curved(hessian.times, lambda b: (self.inverse(b), 0), start, _ITERATIONS)
        d, tol = hessian.free(found.vector), tolerance(form.eps)
        least = Curvature.along(self.model, lambda z: hessian.objective(z, FREE), z, d)
        curvature, stiffness = jnp.abs(least.value), self._stiffness(d)

        # The rounding of a sum of squares spoils a solve by the root of its condition, and any
        # other by the whole of it. There the least curvature may be nothing but rounding.
        is_squares = least.is_exact & (not form.has_noisy_source and not form.bilinear)
        noise = where(least.is_flat | is_squares, 0, form.eps * stiffness)
        is_singular = curvature <= FORM_ULPS * noise
        is_curved = ~least.is_flat & ~is_singular
        root = jnp.sqrt(jnp.maximum(least.typical, stiffness) / curvature)
        is_lost = is_squares & (form.eps * root > _OVERSTATED * tol)
        # A slope along an edge is no tie, however gentle.
        rounding = GRADIENT_ULPS * form.eps * norm(self.terms.gradient * d)
        is_lost |= least.is_flat & (jnp.abs(jnp.vdot(self.at.gradient, d)) > rounding)
        is_lost |= bool(form.sites) and least.is_flat & self._creeps(d)
        is_blurred = is_lost | (is_curved & (noise > tol * curvature))
        is_blurred |= least.is_flat & (found.bias > _ADDED * tol)  # It has a valley as well.
        # A nonconvex f also rises along the tangent to a curve of minimisers.
        is_straight = (least.typical <= self.ridge) | form.looks_convex
        is_blurred |= least.is_flat & is_straight & self._rises(d)

        # What is left of the gradient has moved the slopes of kinks.
        left = jnp.max(finite_sizes(self.at.gradient / self.terms.gradient))
        is_lost |= is_squares & (left * root > _OVERSTATED * tol) & bool(form.sites)
        is_held = jnp.asarray(False)
        if form.sites and form.is_piecewise_quadratic:
            # Where only active kinks hold z, their springs must not give way to rounding.
            natural = jnp.sqrt(least.typical) * jnp.sqrt(curvature) * norm(self.terms.x)
            gives = rounding > GRADIENT_ULPS * tol * natural
            is_held = 2 * self._own_curvature(d) < curvature
            is_blurred |= is_curved & gives & is_held

        is_narrow = is_curved & (self.ridge > _RIDGE_SHARE * tol * curvature)
        compliance = where(is_curved, 1 / curvature, 0)
        # Along a direction whose curvature may be all rounding, the minimiser may be anywhere.
        is_unknown = is_singular & ~least.is_flat & form.looks_convex
        drift = where(is_unknown, 1 / FORM_ULPS, noise * compliance)
        is_known = form.is_piecewise_quadratic or form.is_conic or form.has_power
        is_short = not is_known and is_curved & self._is_short(d, least.value)
        blurred, lost, step = lax.cond(
            is_narrow | ~is_curved | form.has_power | is_short,
            lambda: self._tried(d, compliance, stiffness, drift * norm(self.terms.x)),
            lambda: (jnp.asarray(False), jnp.asarray(False), jnp.zeros_like(z)),
        )
        is_valley = is_squares & is_narrow & ~is_held
        is_quadratic = form.is_piecewise_quadratic and not form.sites
        return Conditioning(
            is_narrow=is_narrow,
            is_blurred=is_blurred | blurred | is_short,
            is_lost=is_lost | lost,
            response=where(is_squares, 1 / (root * curvature), 0),
            valley=d * jnp.sqrt(where(is_valley, compliance, 0)),
            step=where(is_valley | (least.is_flat & is_quadratic), step, 0),
            noise=where(is_singular, noise, 0),
            flat=where(least.is_flat & (least.typical > self.ridge), d, 0),
            across=(stiffness, least.typical),
            extent=norm(self.terms.x),
            residual=jnp.fmin(_SAFETY * tol * form.eps / (noise * compliance), form.eps**RESIDUAL),
        )

    def _is_short(self, d: Array, curvature: Array) -> Array:
        """Whether z is so far short of the minimiser, along d, that the curvature there is another.

        Where f is as flat as a high power or the tail of an exponential, no gradient shows that.
        """
        z, eps = self.hessian.z, self.model.form.eps
        step = -jnp.vdot(self.at.gradient, d) / curvature
        felt = jnp.copysign(jnp.maximum(jnp.abs(step), _POWER_ULPS * eps * norm(z * d)), step)
        there = second_derivative(lambda z: self.hessian.objective(z, FREE), z + felt * d, d)
        return ~(jnp.abs((there / curvature - 1) * step) <= tolerance(eps) * jnp.abs(felt))

    def _creeps(self, d: Array) -> Array:
        """Whether the kinks move along d, but so slowly that rounding could hide their slope."""
        eps, along = self.model.form.eps, jax.linearize(self.model.arguments, self.hessian.z)[1]
        moves, terms = along(d), sizes_of_terms(along, jnp.abs(d), d, self.model.map)
        shares = [jnp.max(finite_sizes(a / t)) for a, t in zip(moves, terms, strict=True)]
        speed = jnp.max(jnp.array(shares))
        return (speed > GRADIENT_ULPS * eps) & (speed < eps / tolerance(eps))

    def _own_curvature(self, d: Array) -> Array:
        """That of the Lagrangian, which has no springs."""
        return second_derivative(lambda z: self.value(z, self.inputs), self.hessian.z, d)

    def _stiffness(self, d: Array) -> Array:
        """The size of the terms in the Hessian's product with d, without those of active kinks."""
        terms, form = self.terms, self.model.form
        found = norm(terms.gradient * d) / norm(terms.x)
        parts = zip(form.sites, self.slopes, *self.at[2:], terms.spans, strict=True)
        for site, slope, a, weights, span in parts if form.has_noisy_source else ():
            if not (rule := site.rule).polyhedral:  # The norm of a factor has the form's rounding.
                own = finite_sizes(weights * span**2 / rule.value(a)) * a.shape[-1] ** 0.5
                own = where(is_active(rule, slope, a, span), 0, own)
                found += jnp.sum(own).astype(d.dtype) / jnp.mean(terms.x**2)
        return found

    def _rises(self, d: Array) -> Array:
        """Whether f rises along d, though it has no curvature there, as x⁴ or a hinge cubed."""
        model, z, terms = self.model, self.hessian.z, self.terms

        def gradient(step: Array) -> Array:
            slopes, arguments = list(self.slopes), model.arguments(z + step)
            for i, site in enumerate(model.form.sites):
                if site.nested and i not in model.form.in_limits:
                    slopes[i] = site.rule.slope(arguments[i])
            return model.stationarity(z + step, slopes)[0]

        steps = model.form.eps**_ASIDE * (1 + norm(z)) * jnp.stack([d, -d, 0 * d])
        gradients = model.map(gradient, steps)
        rises = jnp.sum((gradients[:2] - gradients[2]) * jnp.stack([d, -d]), axis=1)
        rounding = model.form.eps**CANCELLATION * norm(terms.gradient * d) * (1 + 1 / norm(terms.x))
        return jnp.any(rises > rounding)

    def _tried(
        self, d: Array, compliance: Array, stiffness: Array, distance: Array
    ) -> tuple[Array, Array, Array]:
        """Whether the derivatives of the minimiser and of the value fail, and Newton's step.

        Rounding in the Hessian may have put z at this `distance` from the minimiser, along d.
        """
        z, form, free = self.hessian.z, self.model.form, self.hessian.free
        gradient, tol = self.at.gradient, tolerance(form.eps)
        drift = (jnp.abs(jnp.vdot(gradient, d)) * compliance + distance) * d
        step, ulps = free(self.inverse(-gradient)), _POWER_ULPS if form.has_power else _ULPS
        if form.has_power:  # Near the zero of its base, the last digits decide its curvature.
            drift += step

        def elsewhere(number: Array) -> Array:
            shares = hashed_uniform(z.shape, ~number, z.dtype, least=0.5)
            return z + drift + free(ulps * form.eps * where(z == 0, self.terms.x, z) * shares)

        def tangents(places: Array, changes: Any, move: Array) -> tuple[Array, Array]:
            both = jax.value_and_grad(self.value)
            return lax.map(lambda z: jax.jvp(both, (z, self.inputs), (move, changes))[1], places)

        def trial(number: Array) -> Array:
            places, changes = jnp.stack([z, elsewhere(number)]), random_like(self.inputs, number)
            (here, there), (force, _) = tangents(places, changes, 0 * z)
            force, change = free(force), jnp.abs(there - here)
            # What the rounding of a force moves, beside what the force does.
            moved = jnp.maximum(jnp.abs(jnp.vdot(force, d)) * compliance, norm(force) / stiffness)
            error = form.eps * norm(force * d) * compliance
            if form.has_power:
                change += jnp.abs(jnp.vdot(force, step))  # No float may be that near.
                dz = free(self.inverse(where(jnp.any(force != 0), -force, free(anywhere(z)))))
                unbalanced = free(jnp.subtract(*tangents(places, changes, dz)[1]))
                # On the zero of a power, one of the two matrices is too stiff to show an error.
                errors = jnp.stack([self.inverse(unbalanced), other(unbalanced)])
                moved, error = norm(dz), jnp.maximum(error, z.size**0.5 * jnp.max(jnp.abs(errors)))
            tilt = jnp.abs(jnp.vdot(force, d)) > form.eps**0.5 * norm(force)
            return jnp.stack([here, change, moved, error, tilt]).astype(z.dtype)

        other = self.inverse_at(elsewhere(jnp.int32(0))) if form.has_power else self.inverse
        trials = lax.map(trial, jnp.arange(_TRIALS, dtype=jnp.int32))
        sizes = jnp.sqrt(jnp.mean(trials.reshape(2, _TRIALS // 2, -1) ** 2, axis=1))
        slope, change, moved, error, tilt = sizes.T
        allowed = tol * (_OVERSTATED if form.is_piecewise_quadratic and not form.bilinear else 1)
        if form.has_power:  # A trial that lands on the zero of one may give NaN.
            is_blurred, is_lost = ~(error <= tol * moved), ~(change <= tol * slope)
        else:
            is_blurred, is_lost = error > allowed * moved, change > allowed * slope
            is_lost &= (change < _ALL_ROUNDING * slope) | bool(form.bilinear)
        # The Hessian varies with z too, and only a power's was tried.
        if not (form.is_piecewise_quadratic or (form.has_power and form.is_polyhedral)):
            is_blurred |= is_lost
        # Along a flat d the step is noise, which matters if the inputs can tilt f there.
        step = where((compliance > 0) | ~jnp.any(tilt > 0), step, 0)
        return jnp.any(is_blurred), jnp.any(is_lost), step


def random_like(tree: Any, number: Array) -> Any:
    leaves, structure = jax.tree.flatten(tree)

    def draw(i: int, a: Array) -> Array:
        shares = hashed_uniform(jnp.shape(a), number + _TRIALS * i, jnp.float32).astype(a.dtype)
        return where(2 * number < _TRIALS, shares, shares * where(jnp.isfinite(a), a, 0))

    return jax.tree.unflatten(structure, map(draw, range(len(leaves)), leaves))
