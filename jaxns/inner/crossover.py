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
from jaxns._tolerances import CANCELLATION, EXACT_ULPS, LEAST_ENTRY
from jaxns.inner import active
from jaxns.inner.base import Point
from jaxns.inner.certificate import total, weighted
from jaxns.inner.rounds import next_damping
from jaxns.inner.subproblem import Subproblem, System
from jaxns.inner.terms import Terms
from jaxns.kinks import Smoothing
from jaxns.kinks.rules.basic import activity

# μ is between so many rounding units and this share of a kink's span. Where one kink too many is
# active, the slopes drift to the edge of C at a rate of 1/μ.
_NARROWEST, _WIDEST = 24, 0.1
# A step is whole if it leaves less of the gradient than of the kinks' error, or than this power
# of the rounding unit if nothing has cut it short.
_SOLVED = 0.25
# After a whole step μ narrows by the first factor, or by the second if steps have fallen short.
_EASY, _HARD = 30.0, 3.0
# The proximal term on x stays this many times above what the springs' rounding adds to the matrix.
_RIDGE = 16
# A search ends once the slope has flattened to this share, between these lengths.
_FLAT, _SHORTEST, _LONGEST = 0.1, 1e-30, 8.0


class Iterate(NamedTuple):
    z: Array  # It may be slightly outside the box.
    slopes: list[Array]
    push: Array  # The multipliers of the bounds.


class Pace(NamedTuple):
    """The two proximal terms, beside the terms that they add to."""

    width: Array  # μ. Zero asks for one that suits the duality gap.
    ridge: Array
    damping: Array  # How much a step heeds the kinks that it may run into.

    @staticmethod
    def first(width: Array, eps: float) -> Pace:
        return Pace(width, scalar(eps**0.5, width), scalar(0, width))


class Errors(NamedTuple):
    """Of the optimality conditions after a step, beside their terms."""

    unsolved: Array  # In the gradient.
    unsettled: Array  # Between the kinks' arguments and their slopes.
    is_whole: Array  # The step did all that it could with these multipliers.


class _Bracket(NamedTuple):
    short: Array
    long: Array
    length: Array  # The next to try.


class Springs:
    """Those of one step. Nothing of them counts unless they are `wanted`."""

    def __init__(
        self, problem: Subproblem, here: Iterate, pace: Pace, gap: Array, wanted: Array
    ) -> None:
        model, (z, slopes, push), eps = problem.model, here, problem.model.form.eps

        def measure() -> Terms:
            return Terms.of(model, z, slopes)

        terms = lax.cond(wanted, measure, lambda: blank(measure))
        weights = model.linearise(z, slopes).adjoints
        size = total(z, list(map(weighted, map(jnp.abs, weights), terms.spans)))
        width = where(pace.width > 0, pace.width, jnp.fmin(jnp.sqrt(gap / size), 1))
        width = clip(width, _NARROWEST * eps, _WIDEST)

        def widths(own: Array, span: Array) -> Array:
            """A narrow μ follows a kink's own terms, so that rounding settles in the large ones."""
            return (width * (own + width**0.25 * span)).astype(own.dtype)

        def smoothing(slope: Array, mu: Array, weights: Array) -> Smoothing:
            is_linear = model.form.may_be_concave and weights < 0
            mu, stiffness = (where(is_linear, 0, a) for a in (mu, 1 / mu))
            return Smoothing(slope, mu, stiffness, pace.damping.astype(mu.dtype))

        smoothings = map(smoothing, slopes, map(widths, terms.arguments, terms.spans), weights)
        self.problem = problem._replace(smoothings=list(smoothings))
        # Newton's equations are solved to rounding, or beyond it if the certificate needs that.
        rounding, needed = eps * norm(terms.gradient), _FLAT * problem.prox.most / (1 + norm(z))
        self.tolerance = clip(needed, eps**0.5 * rounding, rounding)
        forces = terms.gradient + LEAST_ENTRY * jnp.abs(push)
        self._ridge = terms._replace(gradient=forces).ridge(pace.ridge)
        self._forces = forces + jnp.abs(push) + LEAST_ENTRY * rms(forces)
        self._stiffness = self._forces / widths(terms.x, rms(terms.x))
        self._here, self._terms, self._pace = here, terms, pace._replace(width=width)

    def _pulls(self, move: Any) -> list[Array]:
        """The force of each bound, were it active, after a move that may be too small to add."""
        z, _, push = self._here
        return [push + self._stiffness * (z - bound + move) for bound in self.problem.box]

    def _push(self, move: Any) -> Array:
        if self.problem.box.lower is None:
            return jnp.zeros_like(self._here.z)
        lower, upper = self._pulls(move)
        return jnp.minimum(lower, 0) + jnp.maximum(upper, 0)

    @property
    def in_x(self) -> tuple[Array, Array]:
        """The gradient and the curvature that the bounds and the proximal term add."""
        push, curvature = self._push(0), self._ridge
        if self.problem.box.lower is not None:
            distance = jnp.minimum(*map(jnp.abs, self._pulls(0))) / self._forces
            curvature += self._stiffness * activity(push != 0, distance, self._pace.damping)
        return push, curvature

    def step(self, system: System, d: Array, shift: Array) -> tuple[Iterate, Array]:
        """The lowest point along d, which solves the shifted equations, and the step's length."""
        problem, z, eps = self.problem, system.z, self.problem.model.form.eps
        changes, (push, curvature) = system.tangents(d)[1], self.in_x
        rules, arguments = [site.rule for site in problem.model.form.sites], system.arguments
        here = [
            rule.project(own.multiplier, a, rule.spread(own.stiffness), damping=own.damping)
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
            # Rounding excuses no step that is short of Newton's.
            long = where(slope < -where(old.length < 1, _FLAT * fall, flat), old.long, old.length)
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

    def errors(self, point: Point, there: Iterate, gradient: Array, length: Array) -> Errors:
        """After a long step, the terms are too stale to show that x is exact."""
        model, box, terms = self.problem.model, self.problem.box, self._terms
        pull = self._ridge * (there.z - self._here.z)
        r = gradient + there.push + pull
        left, unsettled = active.errors(model, box, terms, point.x, r, there.slopes)
        unsolved = active.gradient_error(box, terms, point.x, point.subgradient)
        is_near = norm(point.x - self._here.z) <= norm(terms.x) / 2
        solved = model.form.eps ** where(length > 1 - _FLAT, _SOLVED, CANCELLATION)
        is_whole = left <= jnp.maximum(unsettled, solved)
        return Errors(where(is_near, unsolved, jnp.fmax(unsolved, 1)), unsettled, is_whole)

    def next_pace(self, errors: Errors, length: Array) -> Pace:
        """A narrow μ settles the kinks. Then a smaller ridge lets x follow any gentle slope."""
        eps, (width, ridge, damping) = self.problem.model.form.eps, self._pace
        unsolved, unsettled, is_whole = errors
        is_settled = (unsettled <= eps**CANCELLATION) | (width <= _NARROWEST * eps)
        is_gentle = (unsolved > jnp.maximum(unsettled, EXACT_ULPS * eps)) & (unsolved < 1)
        loosens = is_whole & (damping == 0) & is_settled & is_gentle
        narrower = width / where(is_whole, where(damping > 0, _HARD, _EASY), 1)
        ridge = where(loosens, jnp.maximum(ridge / _EASY, eps), ridge)
        return Pace(
            width=where(loosens, clip(_RIDGE * eps / ridge, width, _EASY * width), narrower),
            ridge=ridge,
            damping=next_damping(damping, length),
        )
