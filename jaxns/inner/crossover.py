"""Goes from an interior point to the exact active set, by the method of multipliers.

Each kink, row and bound is a spring of stiffness 1/μ for as long as it is active. A step solves for
one active set, and stops where that changes. After a whole step, the multipliers move to the
springs' forces. The arguments are taken to be linear in x, so the search never evaluates f.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, clip, norm, rms, scalar, where
from jaxns._tolerances import EXACT_ULPS, LEAST_ENTRY
from jaxns.inner import active
from jaxns.inner.base import Point
from jaxns.inner.certificate import total, weighted
from jaxns.inner.subproblem import Subproblem, System
from jaxns.inner.terms import Terms
from jaxns.kinks import Smoothing

# μ is at most this share of a kink's span.
_WIDEST = 0.1
# It changes by this factor after a whole step that left more than this share of the error.
_CHANGE, _SLOW = 30.0, 1e-3
# It widens by this factor after a step as short as the second, to take in more kinks at once.
_WIDER, _SHORT = 4.0, 0.1
# The proximal term on x is this many times what the springs' rounding adds to Newton's matrix.
_RIDGE = 16
# A search ends once the slope has flattened to this share, between these lengths.
_FLAT, _SHORTEST, _LONGEST = 0.1, 1e-30, 8.0


class Iterate(NamedTuple):
    z: Array  # It may be slightly outside the box.
    slopes: list[Array]
    push: Array  # The multipliers of the bounds.


class _Bracket(NamedTuple):
    short: Array
    long: Array
    length: Array  # The next to try.


class Springs:
    """Those of one step. Nothing of them counts unless they are `wanted`.

    μ is `share` times each kink's span. A `share` of zero asks for one that suits this duality gap.
    """

    def __init__(
        self, problem: Subproblem, here: Iterate, share: Array, gap: Array, wanted: Array
    ) -> None:
        model, (z, slopes, push), eps = problem.model, here, problem.model.form.eps

        def measure() -> Terms:
            return Terms.of(model, z, slopes)

        terms = lax.cond(wanted, measure, lambda: blank(measure))
        weights = model.linearise(z, slopes).adjoints
        size = total(z, list(map(weighted, map(jnp.abs, weights), terms.spans)))
        share = where(share > 0, share, jnp.fmin(jnp.sqrt(gap / size), 1))
        share = clip(share, EXACT_ULPS * eps, _WIDEST)

        def smoothing(slope: Array, span: Array, weights: Array) -> Smoothing:
            width, is_linear = (
                share.astype(span.dtype) * span,
                model.form.may_be_concave and weights < 0,
            )
            return Smoothing(
                slope, *(where(is_linear, 0, a) for a in (width, 1 / width)), 0 * width
            )

        self.problem = problem._replace(
            smoothings=list(map(smoothing, slopes, terms.spans, weights))
        )
        self.tolerance = eps * norm(terms.gradient)  # For the residual of Newton's equations.
        forces = terms.gradient + LEAST_ENTRY * jnp.abs(push)
        self._ridge = terms._replace(gradient=forces).ridge(
            jnp.minimum(_RIDGE * eps / share, eps**0.5)
        )
        self._stiffness = (forces + jnp.abs(push) + LEAST_ENTRY * rms(forces)) / (
            share * (terms.x + rms(terms.x))
        )
        self._here, self._terms, self._share = here, terms, share

    def _push(self, move: Any) -> Array:
        """The force of the bounds, after a move that may be too small to add."""
        (z, _, push), box = self._here, self.problem.box
        if box.lower is None:
            return jnp.zeros_like(z)
        lower, upper = (push + self._stiffness * (z - bound + move) for bound in box)
        return jnp.minimum(lower, 0) + jnp.maximum(upper, 0)

    @property
    def in_x(self) -> tuple[Array, Array]:
        """The gradient and the curvature that the bounds and the proximal term add."""
        push = self._push(0)
        return push, self._ridge + where(push == 0, 0, self._stiffness)

    def step(self, system: System, d: Array, shift: Array) -> tuple[Iterate, Array]:
        """The lowest point along d, which solves the shifted equations, and the step's length."""
        problem, z, eps = self.problem, system.z, self.problem.model.form.eps
        changes, (push, curvature) = system.tangents(d)[1], self.in_x
        rules, arguments = [site.rule for site in problem.model.form.sites], system.arguments
        here = [
            rule.project(own.multiplier, a, rule.spread(own.stiffness))
            for rule, own, a in zip(rules, problem.smoothings, arguments, strict=True)
        ]
        weights = problem.model.linearise(z, [own.slope for own in here]).adjoints

        def moved(length: Array) -> Iterate:
            slopes = problem.slopes(arguments, [length.astype(da.dtype) * da for da in changes])
            return Iterate(z + length * d, slopes, self._push(length * d))

        def along(turns: list[Array], force: Array) -> Array:
            """How the slope along d follows those of the kinks, and a force on x."""
            parts = zip(rules, weights, turns, changes, strict=True)
            rises = [weighted(w, rule.total(ds * da)) for rule, w, ds, da in parts]
            return total(z, [*rises, jnp.vdot(force, d)])

        parts = zip(rules, problem.smoothings, here, changes, strict=True)
        linear = [rule.spread(own.stiffness) * p.derivative(da) for rule, own, p, da in parts]
        fall = jnp.maximum(-jnp.vdot(system.gradient, d), 0)
        smooth = fall - along(linear, (curvature - self._ridge + shift) * d)
        flat = _FLAT * fall + eps * jnp.vdot(self._terms.gradient, jnp.abs(d))

        def halved(old: _Bracket) -> _Bracket:
            _, slopes, force = moved(old.length)
            turns = [s - own.slope for s, own in zip(slopes, here, strict=True)]
            slope = old.length * smooth + along(turns, force - push) - fall
            short = where(slope > flat, old.short, old.length)
            long = where(slope < -flat, old.long, old.length)
            return _Bracket(short, long, jnp.sqrt(short) * jnp.sqrt(long))

        first = _Bracket(scalar(_SHORTEST, z), scalar(_LONGEST, z), scalar(1, z))
        length = lax.while_loop(lambda b: b.long > (1 + 8 * eps) * b.short, halved, first).long
        return moved(length), length

    def placed(self, there: Iterate) -> Array:
        """In the box, and on the bounds that push it."""
        (z, _, push), box = there, self.problem.box
        if box.lower is None:
            return z
        return where(push == 0, box.clip(z), where(push > 0, box.upper, box.lower))

    def errors(self, point: Point, slopes: list[Array]) -> tuple[Array, Array]:
        """Those of `active.errors`. After a long step, the terms are too stale to tell."""
        model, box, terms = self.problem.model, self.problem.box, self._terms
        unsolved, unsettled = active.errors(model, box, terms, point.x, point.subgradient, slopes)
        is_near = norm(point.x - self._here.z) <= norm(terms.x) / 2
        return where(is_near, unsolved, jnp.fmax(unsolved, 1)), unsettled

    def next_share(self, unsolved: Array, unsettled: Array, before: Array, length: Array) -> Array:
        """A narrow μ settles the kinks, and a wide one lets x follow a gentle slope."""
        eps, share = self.problem.model.form.eps, self._share
        is_whole = length == 1
        is_slow = jnp.maximum(unsolved, unsettled) > _SLOW * before
        narrows = is_whole & (unsettled > unsolved) & (is_slow | (share > eps**0.5))
        widens = is_whole & (unsettled <= unsolved) & is_slow
        share *= where(length < _SHORT, _WIDER, 1)
        return where(narrows, share / _CHANGE, where(widens, share * _CHANGE, share))
