"""What every inner solver deals in: certified points, the box, and the size of rounding errors."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import clip, hashed_uniform, norm, where
from jaxns._hardware import float_range
from jaxns.kinks import Form, Limit, Model, Site, rows_of

# The median of three probes ignores one that crosses a jump or leaves the domain of f.
ROUNDING_PROBES = 3
# A step that may not reach a bound stops this share of the way before it.
SHORT_OF_BOUND = 0.01
# Each random entry of a perturbation is at least this share of its size, and so leaves its tie.
_CLEARANCE = 1 / 3


class Point(NamedTuple):
    """For convex f and every y: f(y) ≥ fun − gap + ⟨subgradient, y − x⟩."""

    x: Array
    fun: Array
    gap: Array
    subgradient: Array

    @property
    def radius(self) -> Array:
        """Of the ball that `bound` covers."""
        return 1 + norm(self.x)

    @property
    def bound(self) -> Array:
        """How far `fun` can be above the least value of f within 1 + ‖x‖ of x."""
        return self.bound_within(self.radius)

    def bound_within(self, radius: Array) -> Array:
        bound = self.gap + norm(self.subgradient) * radius
        return where(jnp.isnan(bound), jnp.inf, bound)

    def bound_in(self, units: Array) -> Array:
        return self._replace(x=self.x / units, subgradient=self.subgradient * units).bound

    def gap_at(self, other: Point) -> Array:
        """The gap that this subgradient has at another point. If negative, f is not convex."""
        return self.gap + (other.fun - self.fun - jnp.vdot(self.subgradient, other.x - self.x))


class Box(NamedTuple):
    """Bounds on x, or None for both."""

    lower: Any = None
    upper: Any = None

    def clip(self, x: Array) -> Array:
        return x if self.lower is None else clip(x, self.lower, self.upper)

    def clip_finite(self, x: Array) -> Array:
        """A start that is not finite must be seen to be so."""
        return x if self.lower is None else where(jnp.isfinite(x), self.clip(x), x)

    def divided(self, units: Array) -> Box:
        """The box of x/units. A bound that underflows is rounded inwards."""
        if self.lower is None:
            return self
        lower, upper, tiny = self.lower / units, self.upper / units, float_range(units.dtype).tiny
        lower = where((lower == 0) & (self.lower > 0), tiny, lower)
        return Box(lower, where((upper == 0) & (self.upper < 0), -tiny, upper))

    def short_of(self, x: Array, share: Any) -> Box:
        """With each bound moved towards x by this share of the way."""
        return Box(*(where(jnp.isfinite(b), b + share * (x - b), b) for b in self))

    def blocks(self, x: Array, d: Array) -> Any:
        """Which entries of x cannot move along d, or False if there are no bounds."""
        if self.lower is None:
            return False
        return where(d < 0, x <= self.lower, (x >= self.upper) & (d > 0))

    def perturb(self, x: Array, size: Any, seed: Any = 0) -> Array:
        """A point of the box near x, off any tie or boundary that x is on."""
        step = size * (1 + jnp.abs(x)) * hashed_uniform(x.shape, seed, x.dtype, _CLEARANCE)
        return self.moved(x, step)

    def moved(self, x: Array, step: Array) -> Array:
        """x + step within the box, but the other way in the entries that a bound blocks."""
        if self.lower is None:
            return x + step
        return self.clip(x + where(self.blocks(x, step), -step, step))

    def absorb(self, point: Point, reach: Array | None = None) -> Point:
        """Moves into the gap the slopes that only push x against a bound well within `reach`."""
        if self.lower is None:
            return point
        x, v = point.x, point.subgradient
        most = (point.radius if reach is None else reach) / x.size**0.5
        # Kept finite, since XLA may compute a v of all but zero twice, and with two signs.
        room = jnp.minimum(where(v > 0, x - self.lower, self.upper - x), 2 * most)
        near = room <= most
        cost = jnp.sum(where(near & (room > 0), room * jnp.abs(v), 0))
        return point._replace(gap=point.gap + cost, subgradient=where(near, 0, v))


class ProxProblem(NamedTuple):
    """Minimise f(z) + ‖z − centre‖²/2λ, to a gap of `relative`·‖z − centre‖²/λ, within limits."""

    centre: Array
    lam: Array
    least: Any = 0.0
    most: Any = math.inf
    relative: Any = 0.0
    rounding_error: Any = 0.0  # Differences in f below this are not to be trusted.
    far: Any = False  # λ is all but infinite, to see whether f falls a long way off.
    flat: Any = math.inf  # No steeper slope may then be left unsolved for.
    most_residual: Any = None  # The residual that the certificate can afford.

    def with_ridge(self, z: Array, ridge: Array) -> ProxProblem:
        """With ridge·‖· − z‖²/2 added."""
        lam = 1 / (1 / self.lam + ridge)
        return self._replace(centre=z + (self.centre - z) * (lam / self.lam), lam=lam)

    def change(self, z: Array, y: Array) -> Array:
        """Of the proximal term, from z to y."""
        return jnp.vdot(y - z, y + z - 2 * self.centre) / (2 * self.lam)

    def floor(self, z: Array) -> Array:
        """The gap that is small enough at z."""
        away = z - self.centre
        return jnp.maximum(
            jnp.minimum(self.relative * jnp.vdot(away, away) / self.lam, self.most), self.least
        )


class Dual(NamedTuple):
    """What a solve learned of one site."""

    slope: Array
    width: Array
    scale: Array
    separation: Array  # The μ that best tells the active kinks from the others.


def unknown_duals(form: Form) -> list[Dual]:
    """NaN, for a solver that keeps none."""
    return [
        Dual(*(jnp.full(shape, jnp.nan, site.dtype) for shape in (site.shape, (), (), ())))
        for site in form.sites
    ]


class Warm(NamedTuple):
    """What another solve learned of each site. It may be nonsense."""

    slopes: list[Array]
    widths: list[Array]
    prices: Array | None  # Of the constraints' rows, which their slopes multiply.

    def usable_slopes(self, form: Form) -> list[Array]:
        """Each in its C."""

        def usable(site: Site, u: Array) -> Array:
            centre = site.rule.centre(site.shape, site.dtype)
            u = where(jnp.isfinite(u), u, centre).astype(site.dtype)
            return site.rule.project(centre, u - centre, jnp.ones((), site.dtype)).slope

        return list(map(usable, form.sites, self.slopes))

    def repriced(self, model: Model) -> Warm:
        """With the slopes that give the same multipliers in this penalty function."""
        assert model.weights is not None and self.prices is not None
        ratios = self.prices / model.weights.prices
        slopes = [
            s * rows_of(site, ratios) if isinstance(site.rule, Limit) else s
            for site, s in zip(model.form.sites, self.slopes, strict=True)
        ]
        return Warm(slopes, self.widths, model.weights.prices)


class Budget(NamedTuple):
    """How many passes a prox may take, and how λ should follow what it did take."""

    cheap: Any  # Up to this many passes, λ may grow by `growth`.
    limit: Any  # A prox is given up after so many, and λ then shrinks.
    patience: Any  # Passes without any gain before giving up.
    growth: Any
    first: Any  # The first λ lets a gradient step move x by this many times its size.
    fall: Any = 0.0  # With automatic λ, a prox also ends once the bound has fallen by this factor.
    regime: Any = 0  # When this changes, λ starts afresh.
    cancelled: Any = 0.5  # A claim stands if the second look cuts its slope to this share.


def last_digit_changed(model: Model, box: Box, x: Array) -> Array:
    """A few points that differ from x by rounding."""
    shares = 2 * model.form.eps * hashed_uniform((ROUNDING_PROBES, x.size), 1, x.dtype)
    return box.clip(x * shares + x)


def measure_rounding(model: Model, points: Array, fun: Array) -> Array:
    """How much f differs from `fun` at the points of `last_digit_changed`."""
    change = jnp.abs(model.map(model.value, points) - fun)
    a, b, c = where(jnp.isfinite(change), change, 0)
    return clip(c, jnp.minimum(a, b), jnp.maximum(a, b))


def residual(point: Point, prox: ProxProblem, box: Box) -> tuple[Array, Array]:
    """The norm of the prox objective's projected gradient, and the part of the gap that it causes.

    Without bounds that gradient is r = v + (z − x)/λ, and the part is λ‖r‖²/2.
    """
    z, lam = point.x, prox.lam
    r = point.subgradient + (z - prox.centre) / lam
    if box.lower is None:
        squared = jnp.vdot(r, r)
        return jnp.sqrt(squared), lam / 2 * squared
    projected = clip(r, (z - box.upper) / lam, (z - box.lower) / lam)
    return norm(projected), lam * jnp.vdot(projected, r - projected / 2)


def prox_gap(point: Point, prox: ProxProblem, box: Box) -> Array:
    """A bound on F^α − F, which is ε + (λ/2)‖v + (z − x)/λ‖² when there are no bounds."""
    return gap_with(point, residual(point, prox, box)[1])


def gap_with(point: Point, unsolved: Array) -> Array:
    """`prox_gap`, given the part that the residual causes."""
    gap = point.gap + unsolved
    return where(jnp.isnan(gap), jnp.inf, gap)
