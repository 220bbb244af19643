"""Goes from an interior point to the exact active set, by the method of multipliers.

Each kink, row and bound is a spring of stiffness 1/μ for as long as it is active. A step solves for
one active set, and stops where that changes. After a whole step, the multipliers move to the
springs' forces. The search takes the arguments to be linear in x and the rest to be quadratic.
Unless the model is conic, where that is exact, it then backtracks on f.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, clip, norm, rms, scalar, select, where
from jaxns._tolerances import CANCELLATION, EXACT_ULPS, LEAST_ENTRY, VALUE_ULPS
from jaxns.inner import active
from jaxns.inner.base import SHORT_OF_BOUND, Point
from jaxns.inner.certificate import total, weighted
from jaxns.inner.rounds import next_damping
from jaxns.inner.subproblem import Subproblem, System
from jaxns.inner.terms import Terms
from jaxns.kinks import Limit, Smoothing, at_cap, joined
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
# A step is long if a slope falls by this factor.
_STALE = 4
# A search ends once the slope has flattened to this share, between these lengths.
_FLAT, _SHORTEST, _LONGEST = 0.1, 1e-30, 8.0
# Where f is curved, a step shrinks by this factor until it gains between these shares of what its
# slope promises. Only a nonconvex f can gain too much.
_BACKTRACK, _BORNE_OUT = 0.3, (1e-4, 2.0)


class Iterate(NamedTuple):
    z: Array  # In a conic model it may be slightly outside the box.
    slopes: list[Array]
    push: Array  # The multipliers of the bounds.


class Move(NamedTuple):
    end: Iterate
    length: Array
    share: Array  # Of the length that Newton's model asked for.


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

    @staticmethod
    def none(like: Array) -> Errors:
        return Errors(scalar(0, like), scalar(0, like), jnp.asarray(False))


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
        (_, gradient, _, weights), box = model.linearise(z, slopes), problem.box
        sizes = list(map(weighted, map(jnp.abs, weights), terms.spans))
        width = where(pace.width > 0, pace.width, jnp.fmin(jnp.sqrt(gap / total(z, sizes)), 1))
        width = clip(width, _NARROWEST * eps, _WIDEST)

        def widths(own: Array, span: Array) -> Array:
            """A narrow μ follows a kink's own terms, so that rounding settles in the large ones."""
            return (width * (own + width**0.25 * span)).astype(own.dtype)

        def smoothing(slope: Array, mu: Array, weights: Array) -> Smoothing:
            is_linear = model.form.may_be_concave and weights < 0
            mu, stiffness = (where(is_linear, 0, a) for a in (mu, 1 / mu))
            return Smoothing(slope, mu, stiffness, pace.damping.astype(mu.dtype))

        mus = list(map(widths, terms.arguments, terms.spans))
        if model.form.rows and not model.form.is_conic:
            # Off its rows, a nonconvex f can fall faster than soft springs would hold it.
            rows = [i for i, site in enumerate(model.form.sites) if isinstance(site.rule, Limit)]
            pull = jnp.abs(where(box.blocks(z, -gradient), 0, gradient))
            share = total(z, [sizes[i] for i in rows]) / jnp.vdot(pull, terms.x)
            share = jnp.maximum(jnp.fmin(share, 1), _NARROWEST * eps / width)
            mus = [mu * share.astype(mu.dtype) if i in rows else mu for i, mu in enumerate(mus)]
        smoothings = map(smoothing, slopes, mus, weights)
        self.problem = problem._replace(smoothings=list(smoothings))
        self._sizes = terms.gradient
        if box.lower is not None and model.form.has_domain:
            # A curvature like that of x·log x holds only as far as the bound is away.
            room = jnp.minimum(z - box.lower, box.upper - z)
            self._sizes *= jnp.minimum(room / (LEAST_ENTRY * rms(terms.x)), 1)
        # Newton's equations are solved to rounding, or beyond it if the certificate needs that.
        rounding, needed = eps * norm(self._sizes), _FLAT * problem.prox.most / (1 + norm(z))
        self.tolerance = clip(needed, eps**0.5 * rounding, rounding)
        forces = self._sizes + LEAST_ENTRY * jnp.abs(push)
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

    def step(self, system: System, d: Array, shift: Array) -> Move:
        """To the lowest point along d, which solves the shifted equations."""
        problem, z, eps = self.problem, system.z, self.problem.model.form.eps
        d, is_walled = self._within_domain(d)
        changes, (push, curvature) = system.tangents(d)[1], self.in_x
        rules, arguments = [site.rule for site in problem.model.form.sites], system.arguments
        here = [
            rule.project(own.multiplier, a, rule.spread(own.stiffness), damping=own.damping)
            for rule, own, a in zip(rules, problem.smoothings, arguments, strict=True)
        ]
        weights = problem.model.linearise(z, [own.slope for own in here]).adjoints

        def moved(length: Array) -> Iterate:
            slopes = problem.slopes(arguments, [length.astype(da.dtype) * da for da in changes])
            return Iterate(z + length * d, slopes, where(is_walled, 0, self._push(length * d)))

        def along(turns: list[Array], force: Array) -> Array:
            """How the slope along d follows those of the kinks, and a force on x."""
            parts = zip(rules, weights, turns, changes, strict=True)
            rises = [weighted(w, rule.total(ds * da)) for rule, w, ds, da in parts]
            return total(z, [*rises, jnp.vdot(force, d)])

        parts = zip(rules, problem.smoothings, here, changes, strict=True)
        linear = [rule.spread(own.stiffness) * p.derivative(da) for rule, own, p, da in parts]
        fall = jnp.maximum(-jnp.vdot(system.gradient, d), 0)
        smooth = fall - along(linear, (curvature - self._ridge + shift) * d)
        flat = _FLAT * fall + eps * jnp.vdot(self._sizes, jnp.abs(d))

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
        share = scalar(1, z)
        if not problem.model.form.is_conic:
            share = self._backtracked(system, length * d, length * fall)
        return Move(moved(share * length), share * length, share)

    def _within_domain(self, d: Array) -> tuple[Array, Any]:
        """d, short of each bound on which f or its slope is not finite, as with x·log x."""
        (model, box, *_), z = self.problem, self._here.z
        if box.lower is None or not model.form.has_domain:
            return d, False
        end = self.placed(Iterate(z + d, [], self._push(d)))
        fun, slopes = model.value_and_subgradient(end)
        is_walled = ~jnp.isfinite(fun + slopes) & ((end == box.lower) | (end == box.upper))
        short = clip(d, *((1 - SHORT_OF_BOUND) * (bound - z) for bound in box))
        return where(is_walled, short, d), is_walled

    def _backtracked(self, system: System, d: Array, fall: Array) -> Array:
        """The share of d that the smoothed f bears out. Beyond the bounds it goes on straight."""
        problem, z = self.problem.first_order, system.z
        size = jnp.abs(system.value) + jnp.vdot(self._sizes, self._terms.x)
        allowed = problem.prox.rounding_error + VALUE_ULPS * problem.model.form.eps * size

        def is_too_long(length: Array) -> Array:
            inside = problem.box.clip(x := z + (move := length * d))
            value, beyond = jax.jvp(lambda x: problem.value(x)[0], (inside,), (x - inside,))
            energy = (self._push(move) ** 2 - self._push(0) ** 2) / self._stiffness
            rise = value + beyond - system.value + jnp.sum(energy + self._ridge * move**2) / 2
            least, most = (share * length * fall for share in _BORNE_OUT)
            return ~((least - allowed <= -rise) & (-rise <= most + allowed)) & (length > _SHORTEST)

        return lax.while_loop(is_too_long, lambda length: _BACKTRACK * length, scalar(1, z))

    def next_iterate(
        self, there: Iterate, is_whole: Array, is_sound: Array, seed: Array
    ) -> Iterate:
        """Only a quadratic is evaluated outside the box. Otherwise the excess becomes a push."""
        here, (model, box, *_) = self._here, self.problem
        new = select(is_whole, there, here._replace(z=there.z))
        if not model.form.is_conic:
            z = box.clip(there.z)
            new = new._replace(z=z, push=where(z == there.z, new.push, there.push))
            # A derivative can be infinite or NaN at a single point, as that of √x is at 0.
            here = here._replace(z=box.perturb(here.z, model.form.eps**0.5, seed))
        return select(is_sound, new, here)

    def placed(self, there: Iterate) -> Array:
        """In the box, and on the bounds that push it."""
        (z, _, push), box = there, self.problem.box
        if box.lower is None:
            return z
        return where(push == 0, box.clip(z), where(push > 0, box.upper, box.lower))

    def errors(self, point: Point, there: Iterate, gradient: Array, length: Array) -> Errors:
        """After a long step in x or the slopes, the terms are too stale to show that x is exact."""
        model, box, terms = self.problem.model, self.problem.box, self._terms
        pull = self._ridge * (there.z - self._here.z)
        r = gradient + there.push + pull
        left, unsettled = active.errors(model, box, terms, point.x, r, there.slopes)
        if box.lower is not None and model.form.has_domain:
            # Beside a bound, a huge curvature excuses only a slope that leads towards it.
            leaves = (point.x - box.lower < box.upper - point.x) == (point.subgradient < 0)
            own = jnp.minimum(terms.gradient, self._sizes + rms(self._sizes))
            terms = terms._replace(gradient=where(leaves, own, terms.gradient))
        unsolved = active.gradient_error(box, terms, point.x, point.subgradient)
        is_near = norm(point.x - self._here.z) <= norm(terms.x) / 2
        for old, new in zip(self._here.slopes, there.slopes, strict=True):
            is_near &= jnp.all(jnp.abs(old) <= _STALE * (1 + jnp.abs(new)))
        solved = model.form.eps ** where(length > 1 - _FLAT, _SOLVED, CANCELLATION)
        is_whole = left <= jnp.maximum(unsettled, solved)
        if model.weights is not None and not model.form.is_conic:  # Its weight must grow at once.
            is_pressed = jnp.any(at_cap(joined(model.form.sites, there.slopes)))
            is_whole |= is_pressed & (model.weights.objective > 0)
        return Errors(where(is_near, unsolved, jnp.fmax(unsolved, 1)), unsettled, is_whole)

    def next_pace(self, errors: Errors, move: Move) -> Pace:
        """A narrow μ settles the kinks. Then a smaller ridge lets x follow any gentle slope."""
        eps, (width, ridge, damping) = self.problem.model.form.eps, self._pace
        unsolved, unsettled, is_whole = errors
        is_settled = (unsettled <= eps**CANCELLATION) | (width <= _NARROWEST * eps)
        is_gentle = (unsolved > jnp.maximum(unsettled, EXACT_ULPS * eps)) & (unsolved < 1)
        loosens = is_whole & (damping == 0) & is_settled & is_gentle
        narrower = width / where(is_whole, where(damping > 0, _HARD, _EASY), 1)
        # Stiff springs on a curved row would allow only short steps along it.
        narrower = where(move.share < 1, width / move.share**2, narrower)
        ridge = where(loosens, jnp.maximum(ridge / _EASY, eps), ridge)
        return Pace(
            width=where(loosens, clip(_RIDGE * eps / ridge, width, _EASY * width), narrower),
            ridge=ridge,
            damping=next_damping(damping, move.length / move.share),
        )
