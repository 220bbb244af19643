"""The certificate: f at its true values, differentiated with the multipliers as slopes.

That gives v, and ε = Σ adjoint·(k(a) − s·a). Every term is nonnegative, so none cancels another.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import branch, hashed_uniform, norm, scalar, select, where
from jaxns._hardware import float_range
from jaxns._tolerances import NEARBY
from jaxns.inner.base import Box, Point
from jaxns.kinks import Limit, Linearisation, Model, Rule, Site, surplus

# Slopes this far apart, on either side of a point, show a kink. Those of a norm turn even where
# it is smooth, and must differ by the second figure.
_JUMP, _TURN = 0.1, 1.0
# Sides from which concave kinks are approached before a point on them counts as stationary.
_SIDES = 4
# A point this share of its size away gives a scale to the kinks that x sits on.
_ASIDE = 0.3


class Kinks(NamedTuple):
    """The state of one site."""

    multiplier: Array
    slope: Array  # The slopes in the current certificate.
    width: Array  # μ, for the site or for each kink.
    scale: Array  # The μ that narrowing started from.
    concave: Array


class Sides(NamedTuple):
    """A point on a concave kink is stationary only if it is so with the slopes of several sides."""

    number: Array  # The direction from which the point is taken to approach its concave kinks.
    left: Array
    fun: Array  # When the side last changed.
    on_kink: Array

    @staticmethod
    def first(fun: Array) -> Sides:
        return Sides(jnp.int32(0), jnp.int32(_SIDES - 1), fun, jnp.asarray(False))

    def turned(self, fun: Array, tolerance: Array) -> tuple[Sides, Array]:
        """The next side, and whether it has to be tried. A fall in f starts the count again."""
        left = where(fun < self.fun - tolerance, _SIDES - 1, self.left)
        return Sides(self.number + 1, left - 1, fun, self.on_kink), self.on_kink & (left > 0)


class Certified(NamedTuple):
    """A certified point. The lists have an entry for each site."""

    point: Point
    at: Linearisation
    weights: list[Array]  # The sizes of the adjoints.
    gaps: list[Array]  # The shares of ε.
    true_slopes: list[Array]  # Meaningful where a kink is concave.
    on_concave_kink: Array


def total(like: Any, terms: Sequence[Array | None]) -> Array:
    given = [term.astype(like.dtype) for term in terms if term is not None]
    return functools.reduce(jnp.add, given or [scalar(0, like)])


def first_scales(model: Model, box: Box, x: Array) -> list[Array]:
    """For each site, a μ at which a good part of its kinks are active: half their mean width."""

    def scale(site: Site, a: Array) -> Array:
        widths = site.rule.width(a)
        usable = widths < float(float_range(a.dtype).max) ** 0.5
        mean = jnp.sum(where(usable, widths, 0)) / jnp.sum(usable, dtype=a.dtype)
        return where(mean > 0, mean / 2, 1)

    nearby = jax.vmap(model.arguments)(jnp.stack([x, box.perturb(x, _ASIDE)]))
    return list(map(scale, model.form.sites, nearby))


def certify(
    model: Model, z: Array, slopes: list[Array], scales: list[Array], side: Array
) -> Certified:
    """`side` numbers the direction from which z is taken to approach its concave kinks."""
    at, sites, no = model.linearise(z, slopes), model.form.sites, jnp.asarray(False)
    chex.assert_trees_all_equal_shapes(slopes, at.arguments)
    weights = [jnp.abs(w) if model.form.may_be_concave else w for w in at.adjoints]
    parts = list(zip(sites, at.arguments, slopes, at.adjoints, strict=True))
    excesses = [site.rule.excess(a, s) for site, a, s, _ in parts]
    gaps = list(map(weighted, weights, excesses))

    def with_concave() -> tuple[list[Array], list[Array], Array]:
        found = [
            _against_true_slope(*part, scale, side, model.form.eps, at.fun)
            for part, scale in zip(parts, scales, strict=True)
        ]
        penalties, true_slopes, on_kink = zip(*found, strict=True)
        return list(map(jnp.add, gaps, penalties)), list(true_slopes), _any(on_kink)

    is_concave = model.form.may_be_concave and _any([jnp.any(w < 0) for w in at.adjoints])
    gaps, true_slopes, on_kink = branch(is_concave, with_concave, lambda: (gaps, slopes, no))
    point = Point(z, at.fun, total(z, gaps), at.gradient)
    return Certified(point, at, weights, gaps, true_slopes, on_kink)


def _any(flags: Sequence[Array]) -> Array:
    return functools.reduce(jnp.logical_or, flags)


def refine(
    model: Model, box: Box, point: Point, slopes: list[Array], back: Array, remainder: Array
) -> Point:
    """Takes v at z + `remainder`, a point between two floats, and pays for that in ε.

    At the float nearest a minimiser, v is still as large as the curvature times that distance. It
    is extrapolated from z − `back`: if Newton's step started there, it cancels the rounding in v.

    The next floats must bear that out, by their gradient or by their curvature. At the zero of a
    power below 2 they do not, since its curvature holds for no distance. The point then moves on.
    """
    step = back + remainder
    ahead = box.clip(point.x + jnp.sign(step) * jnp.abs(point.x) * jnp.finfo(step.dtype).eps + step)

    def linearised(z: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda z: model.stationarity(z, slopes)[0], (z,), (step,))

    # A batch would round v otherwise than Newton's step did.
    (v, reached), (dv, bent) = lax.map(linearised, jnp.stack([point.x - back, ahead]))
    borne_out = where(jnp.sign(dv) * (reached - v - dv) >= 0, dv, bent)
    refined = point._replace(gap=point.gap + jnp.abs(jnp.vdot(dv, step)), subgradient=v + borne_out)
    refined = select(jnp.isfinite(refined.gap + norm(borne_out)), refined, point)
    moved = Point(ahead, model.value(ahead), point.gap + jnp.inf, reached)
    return select(2 * norm(dv - borne_out) > norm(dv), moved, refined)


def weighted(weights: Array, terms: Array) -> Array:
    return jnp.sum(where(weights == 0, 0, weights * terms))


def surcharge(site: Site, a: Array, s: Array, weights: Array) -> Array | None:
    """The part of a constraint's penalty that is there only because its cap is far above s."""
    rule = site.rule
    return weighted(weights, surplus(s) * rule.violation(a)) if isinstance(rule, Limit) else None


def has_jump(rule: Rule, one: Array, other: Array) -> Array:
    """For each kink, whether it lies between two close points that have these slopes."""
    return rule.total((one - other) ** 2) > (_JUMP if rule.polyhedral else _TURN) ** 2


def _against_true_slope(
    site: Site,
    a: Array,
    s: Array,
    adjoint: Array,
    scale: Array,
    side: Array,
    eps: float,
    fun: Array,
) -> tuple[Array, Array, Array]:
    """A concave kink's multiplier proves nothing: any but its true slope counts as error.

    It gives that error, the true slopes, and whether z is on such a kink.
    """
    rule, weight, concave = site.rule, jnp.abs(adjoint), adjoint < 0
    sign = 1 - 2 * (side & 1)
    pattern = hashed_uniform(site.shape, side >> 1, site.dtype, least=0.5) * sign
    # An outlier that f ignores can make the site's scale far larger than any that matters.
    scale = jnp.minimum(scale, (1 + jnp.abs(fun)).astype(a.dtype) / jnp.max(weight, initial=0))
    tilt = eps**NEARBY * scale / (a.size / max(adjoint.size, 1)) * pattern
    tilted, own, other = jax.vmap(rule.slope)(jnp.stack([a + tilt, a, a - tilt]))
    jumps = has_jump(rule, other, tilted)
    true_slope = where(rule.spread(jumps), tilted, own)
    wrong, on_kink = jnp.sqrt(rule.total((s - true_slope) ** 2)), jnp.any(concave & jumps)
    return scale * weighted(where(concave, weight, 0), wrong), true_slope, on_kink
