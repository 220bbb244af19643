"""The certificate: f at its true values, differentiated with the multipliers as slopes.

That gives v, and ε = Σ adjoint·(k(a) − s·a). Every term is nonnegative, so none cancels another.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import hashed_uniform, select, where
from jaxns.inner.base import Point
from jaxns.kinks import Limit, Model, Site, surplus

# A concave kink is within reach at this power of the rounding unit, relative to its scale: well
# above the distance at which a converged point lies from a kink that it is on.
_TILT = 0.4
# Slopes this far apart, on either side of a point, show a kink and not curvature.
_JUMP = 0.1


class Kinks(NamedTuple):
    """The state of one site."""

    multiplier: Array
    slope: Array  # The slopes in the current certificate.
    width: Array  # μ, for the site or for each kink.
    scale: Array  # The μ that narrowing started from.
    concave: Array


class KinkErrors(NamedTuple):
    """What a certificate says of one site."""

    gap: Array  # Its share of ε.
    surcharge: Array | None  # The part of that which is due to a constraint's cap.
    own_gap: Array  # Without that part, nor what is due to the kinks that feed a constraint.
    bias: Array  # What keeping it nonnegative adds to the smoothed f.
    dual_gain: Array  # From moving its multipliers to its slopes.
    concave: Array
    true_slope: Array  # Meaningful where it is concave.
    on_concave_kink: Array


def total(like: Array, terms: Sequence[Array | None]) -> Array:
    return sum(
        (t.astype(like.dtype) for t in terms if t is not None), start=jnp.zeros((), like.dtype)
    )


def certify(
    model: Model, z: Array, slopes: list[Array], kinks: list[Kinks], side: Array
) -> tuple[Point, list[KinkErrors]]:
    """`side` numbers the direction from which z is taken to approach its concave kinks."""
    at = model.linearise(z, slopes)
    chex.assert_trees_all_equal_shapes(slopes, at.arguments)
    parts = zip(model.form.sites, kinks, at.arguments, slopes, at.adjoints, strict=True)
    errors = [_errors(*part, side, model.form.eps, at.fun) for part in parts]
    return Point(z, at.fun, total(z, [e.gap for e in errors]), at.gradient), errors


def refine(model: Model, point: Point, slopes: list[Array], back: Array, remainder: Array) -> Point:
    """Takes v at z + `remainder`, a point between two floats, and pays for that in ε.

    At the float nearest a minimiser, v is still as large as the curvature times that distance. It
    is extrapolated from z − `back`: if Newton's step started there, it cancels the rounding in v.
    """
    step = back + remainder
    v, dv = jax.jvp(lambda z: jax.grad(model.lagrangian)(z, slopes), (point.x - back,), (step,))
    refined = point._replace(gap=point.gap + jnp.abs(jnp.vdot(dv, step)), subgradient=v + dv)
    return select(jnp.isfinite(refined.gap), refined, point)


def weighted(weights: Array, terms: Array) -> Array:
    return jnp.sum(where(weights == 0, 0, weights * terms))


def surcharge(site: Site, a: Array, s: Array, weights: Array) -> Array | None:
    """The part of a constraint's penalty that is there only because its cap is far above s."""
    rule = site.rule
    return weighted(weights, surplus(s) * rule.violation(a)) if isinstance(rule, Limit) else None


def _errors(
    site: Site,
    kinks: Kinks,
    a: Array,
    s: Array,
    adjoint: Array,
    side: Array,
    eps: float,
    fun: Array,
) -> KinkErrors:
    rule, weight, concave = site.rule, jnp.abs(adjoint), adjoint < 0

    def against_true_slope() -> tuple[Array, Array, Array]:
        """A concave kink's multiplier proves nothing: any but its true slope counts as error."""
        pattern = jnp.sign(hashed_uniform(site.shape, side // 2, site.dtype)) * (1 - 2 * (side % 2))
        # An outlier that f ignores can make the site's scale far larger than any that matters.
        scale = jnp.minimum(
            kinks.scale, (1 + jnp.abs(fun)).astype(a.dtype) / jnp.max(weight, initial=0)
        )
        tilt = eps**_TILT * scale / (a.size / max(adjoint.size, 1)) * pattern
        true_slope, other = jax.vmap(rule.slope)(jnp.stack([a + tilt, a - tilt]))
        wrong = jnp.sqrt(rule.total((s - true_slope) ** 2))
        on_kink = jnp.any(concave & (rule.total((other - true_slope) ** 2) > _JUMP**2))
        return true_slope, scale * weighted(where(concave, weight, 0), wrong), on_kink

    zero = jnp.zeros((), s.dtype)
    true_slope, penalty, on_kink = lax.cond(
        jnp.any(concave), against_true_slope, lambda: (s, zero, jnp.asarray(False))
    )
    own_gap = gap = weighted(weight, rule.excess(a, s)) + penalty
    if isinstance(rule, Limit):  # The smoothed row misses its limit by μ times its slope's move.
        own_gap = weighted(weight, kinks.width * (1 + jnp.abs(s)) * jnp.abs(s - kinks.multiplier))
    return KinkErrors(
        gap=gap,
        own_gap=own_gap,
        surcharge=surcharge(site, a, s, weight),
        bias=weighted(weight, kinks.width * rule.floor(s)) if site.keep_nonnegative else zero,
        dual_gain=weighted(weight, kinks.width * rule.total((s - kinks.multiplier) ** 2)) / 2,
        concave=concave,
        true_slope=true_slope,
        on_concave_kink=on_kink,
    )
