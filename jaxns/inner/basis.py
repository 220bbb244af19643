"""Chooses rows that fix a minimiser, where more meet there than that takes.

The multipliers are then not unique. As in the simplex method, they move until one reaches the edge
of its set, and its row, kink or bound is released. Derivatives on the rest are those of one side.
The rows' multipliers are lowered first, so that a limit which cannot tighten gets its open side.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import Operator, finite_sizes, hashed_uniform, scalar, select, where
from jaxns._tolerances import CANCELLATION, SLOPE_ULPS
from jaxns.inner.base import Box
from jaxns.inner.face import Face
from jaxns.inner.terms import Terms
from jaxns.kinks import Limit, Model, Site

# Each release takes a factorisation.
_MAX_RELEASES = 64
# Rounds of the method of multipliers that take from a move all that the gradient would feel.
_ROUNDS = 4
# An equation's multiplier has no preferred sense, so it counts for this little.
_EQUATION = 0.01
# A step is sought up to this many times the size of the multipliers.
_LONGEST = 16


def _largest(arrays: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(a)) for a in arrays))


class _Move(NamedTuple):
    """Of the multipliers, which leaves the Lagrangian's gradient zero in the free entries."""

    slopes: list[Array]
    growth: list[Array]  # Of the kinks' weights, as shares.
    push: Array


@dataclasses.dataclass(frozen=True)
class _Vertex:
    model: Model
    box: Box
    z: Array
    face: Face

    def move(self, inverse: Operator) -> _Move:
        """As large as the multipliers. If they are unique, the gradient does feel it."""
        face, sites, zeros = self.face, self.model.form.sites, jnp.zeros_like(self.z)
        at, respond = jax.linearize(self.model.linearise, self.z, face.slopes)

        def lowering(i: int, site: Site) -> Array:
            if not isinstance(site.rule, Limit):
                return jnp.zeros(site.shape, site.dtype)
            shares = jnp.abs(hashed_uniform(site.shape, i, site.dtype, least=0.5))
            is_held = (face.springs[i].diagonal > 0) & (at.adjoints[i] != 0)
            return where(is_held, -shares * (_EQUATION if site.rule.equation else 1), 0)

        def projected(_: int, move: list[Array]) -> list[Array]:
            dz = -inverse(where(face.pinned, 0, respond(zeros, move).gradient))
            changes = respond(dz, list(map(jnp.zeros_like, move))).arguments
            parts = zip(face.springs, move, changes, at.adjoints, strict=True)
            return [where(s.rule.spread(w == 0), 0, ds + s.times(da)) for s, ds, da, w in parts]

        move = lax.fori_loop(0, _ROUNDS, projected, [lowering(*site) for site in enumerate(sites)])
        factor = (1 + _largest(face.slopes)) / _largest(move)
        found = respond(zeros, move := [factor.astype(ds.dtype) * ds for ds in move])
        growth = [
            where(w == 0, 0, dw / w) for dw, w in zip(found.adjoints, at.adjoints, strict=True)
        ]
        return _Move(move, growth, found.gradient)

    def stepped(self, move: _Move, length: Array, noise: Array) -> tuple[Face, Array]:
        """With whatever has passed the edge of its set released, and whether anything has."""
        face, eps, springs = self.face, self.model.form.eps, []
        push, (lower, upper) = face.push + length * move.push, self.box
        freed = jnp.zeros_like(face.pinned)
        if lower is not None:
            inwards = where(self.z <= lower, -1, jnp.ones_like(push))
            freed = (inwards * push > 0) & (inwards * length * move.push > jnp.abs(length) * noise)
            freed &= face.pinned & (lower < upper)
        is_blocked = jnp.any(freed)
        for spring, ds, growth in zip(face.springs, move.slopes, move.growth, strict=True):
            rule, s, t = spring.rule, spring.slope, length.astype(ds.dtype)
            # It is the product of a kink's slope and its weight that moves in a straight line.
            step = t * ds / rule.spread(jnp.maximum(1 + t * growth, eps))
            inside = rule.project(s, step, scalar(1, s)).slope
            if isinstance(rule, Limit):
                inside = s + step if rule.equation else jnp.maximum(s + step, 0)
            size = lambda a, rule=rule: rule.spread(rule.total(jnp.abs(a)))  # noqa: E731
            beyond = s + step - inside
            beyond = where(jnp.abs(beyond) > SLOPE_ULPS * eps * (size(s) + size(step)), beyond, 0)
            leaves = (size(beyond) > 0) & (size(ds) > eps**0.5 * _largest(move.slopes))
            normal = where(leaves, beyond / size(beyond) / spring.stiffness, 0)
            springs += [
                dataclasses.replace(spring, slope=inside, argument=spring.argument + normal)
            ]
            is_blocked |= jnp.any(leaves)
        return Face(springs, face.pinned & ~freed, push), is_blocked


class _Bracket(NamedTuple):
    short: Array  # In each sense, a length at which nothing is released...
    long: Array  # ...and one at which something is, if at any.
    is_blocked: Array


def _released(vertex: _Vertex, move: _Move, noise: Array) -> tuple[Face, Array]:
    """The ratio test, by bisection, which serves every kind of kink."""

    def halved(i: int, old: _Bracket) -> _Bracket:
        middle = where(i == 0, old.long, (old.short + old.long) / 2)
        blocked = jax.vmap(lambda length: vertex.stepped(move, length, noise)[1])(middle)
        short, long = select(blocked, (old.short, middle), (middle, old.long))
        return _Bracket(short, long, old.is_blocked | blocked)

    ends = jnp.array([_LONGEST, -_LONGEST], noise.dtype)
    halvings = jnp.finfo(noise.dtype).nmant + _LONGEST // 2
    done = lax.fori_loop(0, halvings, halved, _Bracket(0 * ends, ends, jnp.zeros(2, bool)))
    length = where(done.is_blocked[0], *done.long)
    return vertex.stepped(move, length * (1 + _LONGEST * vertex.model.form.eps), noise)


class _Search(NamedTuple):
    face: Face
    releases: Array
    again: Array


def basic(
    model: Model, box: Box, z: Array, terms: Terms, face: Face, inverse: Callable[[Face], Operator]
) -> Face:
    """The face with unique multipliers. `inverse` gives that of Newton's matrix on any."""

    def release(old: _Search) -> _Search:
        vertex, noise = (
            _Vertex(model, box, z, old.face),
            model.form.eps**CANCELLATION * terms.gradient,
        )
        move = vertex.move(inverse(old.face))
        is_free = jnp.all(old.face.pinned | (jnp.abs(move.push) <= noise))
        new, again = lax.cond(
            is_free, lambda: _released(vertex, move, noise), lambda: (old.face, is_free)
        )
        return _Search(select(again, new, old.face), old.releases + 1, again)

    first = _Search(face, jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda s: s.again & (s.releases < _MAX_RELEASES), release, first).face


def if_one_sided(dz: Array, departures: list[Array], others: list[Array], tol: float) -> Array:
    """The tangent, or NaN unless all that was released departs, or all would for its opposite.

    A departure counts beside the tangent and the `others`. Reverse mode has no tangent to check.
    """

    def checked(_: Any, given: tuple[Array, list[Array], list[Array]]) -> Any:
        dz, departures, others = given
        least = tol * _largest(map(finite_sizes, [dz, *others]))
        up, down = (_largest(jnp.maximum(sign * a, 0) for a in departures) for sign in (1, -1))
        return where(jnp.minimum(up, down) > least, jnp.nan, dz), departures, others

    return lax.custom_linear_solve(lambda a: a, (dz, departures, others), checked, lambda _, a: a)[
        0
    ]
