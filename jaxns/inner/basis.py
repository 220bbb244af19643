"""Chooses rows that fix a minimiser, where more meet there than that takes.

The multipliers are then not unique, and each choice gives the derivatives of one side. The dual
simplex method finds those for limits that relax, since a limit may be unable to tighten. It moves
the multipliers until one reaches the edge of its set, and releases that row, kink or bound. Once
they are unique, it takes back whatever x would cross as it follows the limits.

A curved row tightens instead, if it can. Where it touches a flat one, x must follow the curve.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, finite_sizes, hashed_uniform, rms, scalar, select, where
from jaxns._tolerances import CANCELLATION, KINK_ULPS
from jaxns.inner.base import Box
from jaxns.inner.certificate import total, weighted
from jaxns.inner.face import Face, Spring
from jaxns.inner.terms import Terms
from jaxns.kinks import Limit, Model

# Each takes a factorisation.
_MAX_PIVOTS = 64
# Rounds of the method of multipliers that take from a move all that the gradient would feel.
_ROUNDS = 4
# A row relaxes by only this share if it is an equation, and again if no input moves it.
_MINOR = 0.003
# A slope moves by this power of the rounding unit to show which side of an edge it is on.
_SLIGHT = 0.6
# One that is beyond it by no more than so many rounding units is on it.
_EDGE_ULPS = 16
# A step is sought up to this many times the size of the multipliers.
_LONGEST = 16


def _largest(arrays: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(a)) for a in arrays))


def _sizes(spring: Spring, a: Array) -> Array:
    return spring.rule.spread(spring.rule.total(jnp.abs(a)))


def _projected(spring: Spring, step: Array) -> tuple[Array, Array]:
    """The slopes after a step, and by how much it goes beyond their set."""
    s = spring.slope
    inside = spring.rule.project(s, step, scalar(1, s)).slope
    rounding = _EDGE_ULPS * jnp.finfo(s.dtype).eps * (_sizes(spring, s) + _sizes(spring, step))
    return inside, where(jnp.abs(s + step - inside) > rounding, s + step - inside, 0)


def _is_fixed(spring: Spring, weights: Array) -> Array:
    """Off its kink, a norm has just one slope. How that follows x is curvature, and no choice."""
    is_smooth = (_sizes(spring, spring.argument) > 0) & (not spring.rule.polyhedral)
    return is_smooth | spring.rule.spread(weights == 0)


def _unit(spring: Spring, a: Array) -> Array:
    return where(a == 0, 0, a / _sizes(spring, a))


def _pressed(spring: Spring, chosen: Array, direction: Array) -> Spring:
    """With the chosen kinks on the faces that a slight move of their slopes leads to."""
    length = jnp.finfo(direction.dtype).eps ** _SLIGHT * (1 + _sizes(spring, spring.slope))
    slope, beyond = _projected(spring, length * direction)
    return dataclasses.replace(
        spring,
        slope=where(chosen, slope, spring.slope),
        argument=where(chosen, beyond / spring.stiffness, spring.argument),
    )


class _Response(NamedTuple):
    """To the limits' relaxing."""

    z: Array
    arguments: list[Array]
    slopes: list[Array]  # As large as the multipliers. If those are unique, it is mere rounding.
    growth: list[Array]  # Of the kinks' weights, as shares.
    push: Array
    gain: Array  # Of the dual objective, in its rounding errors. It is 0 if the kinks truly meet.


class _Stepped(NamedTuple):
    """The multipliers after a step along a response."""

    springs: list[Spring]
    beyond: list[Array]  # How far their slopes would have left their sets.
    push: Array
    freed: Array  # The bounds whose push has turned into a pull.

    @property
    def is_blocked(self) -> Array:
        return jnp.any(self.freed) | (_largest(self.beyond) > 0)


class _Bracket(NamedTuple):
    short: Array  # In each sense, a length at which nothing is released...
    long: Array  # ...and one at which something is, if at any.
    is_blocked: Array


class _Pivots(NamedTuple):
    face: Face
    sense: Array  # In which the equations and curved rows move.
    is_sure: Array
    is_misled: Array  # A pivot has kept a kink that x misses by more than rounding.
    number: Array
    again: Array


@dataclasses.dataclass(frozen=True)
class Vertex:
    """Nothing in it may have a derivative."""

    model: Model
    box: Box
    z: Array
    terms: Terms
    first: Face
    moved: list[Array]  # For each site, the arguments that the inputs move.
    inverse: Callable[[Face], Operator]  # Of Newton's matrix.

    def basis(self) -> tuple[Face, Array]:
        """The face whose multipliers are unique, and whether it is known to suit the limits."""
        yes, curved = jnp.asarray(True), self._curved()
        first = _Pivots(self.first, scalar(1, self.z), yes, ~yes, jnp.int32(0), yes)
        done = lax.while_loop(
            lambda p: p.again & (p.number < _MAX_PIVOTS), lambda p: self._pivot(p, curved), first
        )
        parts = zip(self.first.springs, self.moved, strict=True)
        moved = [moved for spring, moved in parts if isinstance(spring.rule, Limit)]
        is_sure = done.is_sure | ~functools.reduce(jnp.logical_or, map(jnp.any, moved))
        return done.face, is_sure & ~done.is_misled

    def balanced(self, face: Face, inverse: Operator) -> list[Array]:
        """Its slopes, without what the rounding of the pivots has added to the gradient."""
        z, model, first = self.z, self.model, self.first.slopes
        drift = model.linearise(z, face.slopes).gradient - model.linearise(z, first).gradient
        drift += where(self.first.pinned, self.first.push, 0)
        dz = -inverse(where(face.pinned, 0, drift))
        changes = jax.jvp(lambda z: model.linearise(z, face.slopes).arguments, (z,), (dz,))[1]
        turns = (spring.times(da) for spring, da in zip(face.springs, changes, strict=True))
        return [
            s + where(jnp.isfinite(ds), ds, 0) for s, ds in zip(face.slopes, turns, strict=True)
        ]

    def _curved(self) -> list[Array]:
        d = self.terms.x * hashed_uniform(self.z.shape, 12, self.z.dtype, least=0.5)
        bends = jax.jvp(lambda z: jax.jvp(self.model.arguments, (z,), (d,))[1], (self.z,), (d,))[1]
        return [finite_sizes(bend) > 0 for bend in bends]

    @property
    def _noise(self) -> Array:
        return self.model.form.eps**CANCELLATION * self.terms.gradient

    def _pivot(self, old: _Pivots, curved: list[Array]) -> _Pivots:
        response = self._response(old.face, old.sense, curved)
        is_free = jnp.all(old.face.pinned | (jnp.abs(response.push) <= self._noise))
        length = lax.cond(
            is_free, lambda: self._ratio_test(old.face, response), lambda: 0 * old.sense
        )
        released = self._released(old.face, response, length)
        face, again = select(length != 0, (released, length != 0), self._priced(old.face, response))
        sense, is_sure = (
            where(length < 0, -old.sense, old.sense),
            self._leaves_apexes(face, response),
        )
        is_misled = old.is_misled | (jnp.sign(length) * response.gain < -KINK_ULPS)
        return _Pivots(face, sense, is_sure, is_misled, old.number + 1, again)

    def _leaves_apexes(self, face: Face, response: _Response) -> Array:
        """Whether each norm that was released is left along its slope, which no pivot can turn."""
        is_sure = jnp.asarray(True)
        for first, new, da in zip(
            self.first.springs, face.springs, response.arguments, strict=True
        ):
            if not new.rule.polyhedral:
                is_released = (_sizes(new, first.argument) == 0) & (_sizes(new, new.argument) > 0)
                excess = new.rule.spread(new.rule.excess(da, new.slope))
                is_sure &= ~jnp.any(
                    is_released & (excess > self.model.form.eps**_SLIGHT * _sizes(new, da))
                )
        return is_sure

    def _response(self, face: Face, sense: Array, curved: list[Array]) -> _Response:
        at, respond = jax.linearize(self.model.linearise, self.z, face.slopes)
        zeros, still = jnp.zeros_like(self.z), list(map(jnp.zeros_like, face.slopes))
        shifts = list(still)
        for i, (spring, moved) in enumerate(zip(face.springs, self.moved, strict=True)):
            if isinstance(rule := spring.rule, Limit):
                shares = jnp.abs(hashed_uniform(moved.shape, i, spring.slope.dtype, least=0.5))
                flat = where(moved, 1, _MINOR) * (sense * _MINOR if rule.equation else 1)
                shares *= flat if rule.equation else where(curved[i], -sense, flat)
                shifts[i] = -shares * self.terms.spans[i]

        def pulled(move: list[Array], changes: list[Array]) -> list[Array]:
            parts = zip(face.springs, move, changes, at.adjoints, strict=True)
            return [where(_is_fixed(s, w), 0, ds + s.times(da)) for s, ds, da, w in parts]

        def refined(_: int, old: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            dz = -inverse(where(face.pinned, 0, respond(zeros, old[1]).gradient))
            return old[0] + dz, pulled(old[1], respond(dz, still).arguments)

        inverse = self.inverse(face)
        dz, move = lax.fori_loop(0, _ROUNDS, refined, (zeros, pulled(still, shifts)))
        factor = (1 + _largest(face.slopes)) / _largest(move)
        move = [finite_sizes(factor).astype(ds.dtype) * ds for ds in move]
        found, changes = respond(zeros, move), respond(dz, still).arguments
        parts = zip(found.adjoints, at.adjoints, strict=True)
        growth = [where(w == 0, 0, dw / w) for dw, w in parts]
        turns = [
            s.rule.spread(w) * ds for s, w, ds in zip(face.springs, at.adjoints, move, strict=True)
        ]
        sites = zip(face.springs, turns, self.terms.arguments, strict=True)
        noise = total(dz, [jnp.sum((turn * s.rule.spread(size)) ** 2) for s, turn, size in sites])
        # The dual objective has s·a for a kink inside a row, where the row itself has k(a).
        each = zip(face.springs, turns, found.adjoints, at.arguments, strict=True)
        gains = [jnp.vdot(t, a) - weighted(dw, s.rule.excess(a, s.slope)) for s, t, dw, a in each]
        gain = total(dz, gains) / (self.model.form.eps * noise**0.5)
        return _Response(
            dz, list(map(jnp.add, changes, shifts)), move, growth, found.gradient, gain
        )

    def _outside(self, dz: Array) -> Array:
        """How far a move takes each entry that is on a bound out of the box."""
        if self.box.lower is None:
            return jnp.zeros_like(dz)
        has_room = self.first.pinned & (self.box.lower < self.box.upper)
        return where(has_room, where(self.z <= self.box.lower, -dz, dz), 0)

    def _stepped(self, face: Face, response: _Response, length: Array) -> _Stepped:
        eps, push = self.model.form.eps, face.push + length * response.push
        pulls = self._outside(length * response.push) > jnp.abs(length) * self._noise
        found = _Stepped([], [], push, face.pinned & pulls & (self._outside(push) > 0))
        for spring, ds, growth in zip(face.springs, response.slopes, response.growth, strict=True):
            # It is the product of a kink's slope and its weight that moves in a straight line.
            t = length.astype(ds.dtype)
            step = t * ds / spring.rule.spread(jnp.maximum(1 + t * growth, eps))
            slope, beyond = _projected(spring, step)
            moves = _sizes(spring, ds) > eps**CANCELLATION * _largest(response.slopes)
            found.springs.append(dataclasses.replace(spring, slope=slope))
            found.beyond.append(where(moves, beyond, 0))
        return found

    def _released(self, face: Face, response: _Response, length: Array) -> Face:
        """Without one of those that have passed the edge. Any that tie with it still fix x."""
        springs, beyond, push, freed = self._stepped(face, response, length)
        passed = [_sizes(spring, a) > 0 for spring, a in zip(springs, beyond, strict=True)]
        draws = [
            on * spring.rule.spread(jnp.abs(hashed_uniform(w.shape, i, push.dtype, least=0.5)))
            for i, (on, spring, w) in enumerate(zip(passed, springs, response.growth, strict=True))
        ]
        lot = freed * jnp.abs(hashed_uniform(freed.shape, len(draws), push.dtype, least=0.5))
        winner = _largest([lot, *draws])
        tied = self._stepped(face, response, length * (1 + self.model.form.eps**_SLIGHT)).beyond
        for i, (spring, a) in enumerate(zip(springs, tied, strict=True)):
            outwards = where(passed[i] & (draws[i] == winner), 1, -1) * _unit(spring, a)
            outwards += _unit(spring, spring.argument)
            springs[i] = _pressed(spring, _sizes(spring, a) > 0, outwards)
        return Face(springs, face.pinned & ~(freed & (lot == winner)), push)

    def _ratio_test(self, face: Face, response: _Response) -> Array:
        """By bisection, which serves any kink. It goes backwards if it must, or else gives 0."""

        def halved(i: int, old: _Bracket) -> _Bracket:
            middle = where(i == 0, old.long, (old.short + old.long) / 2)
            blocked = jax.vmap(lambda length: self._stepped(face, response, length).is_blocked)(
                middle
            )
            short, long = select(blocked, (old.short, middle), (middle, old.long))
            return _Bracket(short, long, old.is_blocked | blocked)

        ends = jnp.array([_LONGEST, -_LONGEST], self.z.dtype)
        halvings = jnp.finfo(self.z.dtype).nmant + _LONGEST // 2
        done = lax.fori_loop(0, halvings, halved, _Bracket(0 * ends, ends, jnp.zeros(2, bool)))
        lengths = done.is_blocked * done.long * (1 + _LONGEST * self.model.form.eps)
        return where(done.is_blocked[0], *lengths)

    def _priced(self, face: Face, response: _Response) -> tuple[Face, Array]:
        """With whatever x would cross taken back, and whether there is any."""
        eps, terms, springs = self.model.form.eps, self.terms, []
        taken = ~face.pinned & (self._outside(response.z) > _MINOR**2 * rms(terms.x))
        again = jnp.any(taken)
        parts = zip(
            self.first.springs, response.arguments, terms.spans, terms.arguments, strict=True
        )
        for spring, (first, change, span, size) in zip(face.springs, parts, strict=True):
            spread = spring.rule.spread
            inside = _projected(spring, _MINOR * change / spread(span))[0]
            crossed = _sizes(spring, inside - spring.slope) > _MINOR**2
            crossed &= (_sizes(spring, spring.argument) > 0) | (
                _sizes(spring, spring.diagonal + 0 * change) == 0
            )
            crossed &= spring.rule.polyhedral
            crossed &= _sizes(spring, first.argument) <= KINK_ULPS * eps * spread(
                finite_sizes(size)
            )
            springs += [_pressed(spring, crossed, _unit(spring, change))]
            again |= jnp.any(crossed)
        return Face(springs, face.pinned | taken, face.push), again


def if_one_sided(dz: Array, departures: list[Array], others: list[Array], tol: float) -> Array:
    """The tangent, or NaN unless all that was released departs, or all would for its opposite.

    A departure counts beside the tangent and the `others`. Reverse mode has no tangent to check.
    """

    def checked(_: Any, given: tuple[Array, list[Array], list[Array]]) -> Any:
        dz, departures, others = given
        least = tol * _largest(map(finite_sizes, [dz, *others]))
        up, down = (_largest(jnp.maximum(sign * a, 0) for a in departures) for sign in (1, -1))
        return where(jnp.minimum(up, down) > least, jnp.nan, dz), departures, others

    given = dz, departures, others
    return lax.custom_linear_solve(lambda a: a, given, checked, lambda _, a: a)[0]
