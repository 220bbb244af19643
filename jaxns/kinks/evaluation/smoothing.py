"""What stands in for a kink while a program runs: its smoothing, or a chosen slope."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import change, select, where
from jaxns.kinks.interpret import Site
from jaxns.kinks.reading.trace import kink
from jaxns.kinks.rules.basic import Rule


class Smoothing(NamedTuple):
    """How one site is smoothed: around which multipliers, and with which 1/μ for each kink.

    A stiffness of zero leaves the linear function that has the multiplier as its slope. `damping`
    changes only second derivatives; see `Rule.project`.
    """

    multiplier: Array
    stiffness: Array
    damping: Array | None = None

    @property
    def width(self) -> Array:
        return where(self.stiffness > 0, 1 / self.stiffness, 0)


class Quadratic(NamedTuple):
    """A site's true values, with these slopes and this curvature in place of its own."""

    slope: Array
    curvature: Any  # A pytree with the method `times(change)` and the field `diagonal`.


class Either(NamedTuple):
    """One of the two, chosen while the program runs."""

    is_quadratic: Array
    quadratic: Quadratic
    smoothing: Smoothing


class Reading(NamedTuple):
    """A site's arguments, and the slopes that it took."""

    argument: Array
    slope: Array


def _sloped(site: Site, value: Array, a: Array, slope: Array) -> Array:
    """`value`, whose derivative in `a` is `slope`."""
    return value + site.rule.total(slope * change(a))


def _curved_turn(rule: Rule, u: Array, a: Array, stiffness: Array, move: Array) -> Array:
    """How a projection changes when u moves from here, with the curvature of C's boundary.

    The midpoint rule is right to second order. It serves inside a `scan`, where JAX may drop the
    exact rule, which keeps first derivatives from differentiating the projection twice.
    """

    @jax.custom_jvp
    def turn(u: Array, a: Array, stiffness: Array, move: Array) -> Array:
        return rule.project(u + move / 2, a, stiffness).derivative(move)

    @turn.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        u, a, stiffness, move = primals
        return turn(*primals), rule.project(u + move, a, stiffness).derivative(tangents[3])

    return turn(u, a, stiffness, move)


def projected(rule: Rule, multiplier: Array, a: Array, stiffness: Array) -> Array:
    """Proj_C(u + a/μ), with derivatives of every order in u and a."""
    u, fixed, stiffness = lax.stop_gradient((multiplier, a, stiffness))
    projection, move = rule.project(u, fixed, stiffness), stiffness * change(a) + (multiplier - u)
    if rule.polyhedral:
        return projection.slope + projection.derivative(move)
    return projection.slope + _curved_turn(rule, u, fixed, stiffness, move)


def _value_and_slope(site: Site, a: Array, smoothing: Any) -> tuple[Array, Array]:
    """The slope is s = Proj_C(u + a/μ), differentiable with the active set held fixed."""
    if isinstance(smoothing, Either):
        flag, *options = smoothing
        sides = [functools.partial(_value_and_slope, site, a, s) for s in options]
        # A kink of one entry is quicker to compute both ways than to branch on.
        return lax.cond(flag, *sides) if site.rule.ndim else select(flag, *(s() for s in sides))
    rule, (fixed, frozen) = site.rule, lax.stop_gradient((a, smoothing))
    if isinstance(smoothing, Quadratic):
        curvature, move = frozen.curvature, change(a)
        turn = curvature.diagonal * move if site.cut else curvature.times(move)
        return _sloped(site, site.value(fixed), a, frozen.slope), smoothing.slope + turn
    u, stiffness, width = frozen.multiplier, rule.spread(frozen.stiffness), frozen.width
    damping = None if frozen.damping is None else rule.spread(frozen.damping)
    projection = rule.project(u, fixed, stiffness, damping=damping)
    move = stiffness * change(a) + (smoothing.multiplier - u)
    turn = projection.diagonal * move if site.cut else projection.derivative(move)
    if damping is None and not (site.cut or rule.polyhedral):  # It may be differentiated again.
        turn = _curved_turn(rule, u, fixed, stiffness, move)
    # If a mask drops a kink whose argument is NaN, it must not reach the gradient.
    s, turn = (where(jnp.isnan(projection.slope), 0, part) for part in (projection.slope, turn))
    value = -rule.excess(fixed, s) if site.bare else rule.total(s * fixed)
    value -= width / 2 * rule.total((s - u) ** 2)
    if site.keep_nonnegative:
        size, info = jnp.abs(value), jnp.finfo(a.dtype)
        rounding = 4 * info.eps * (width + where(size < info.max**0.5, size, 0))
        value += width * rule.floor(u) + rounding
    # The mean slope gives the value its second derivative, which what it feeds may then need.
    return _sloped(site, value, a, s + turn / 2 if damping is None and site.nested else s), s + turn


_smoothed = jax.custom_jvp(_value_and_slope, nondiff_argnums=(0,))


@_smoothed.defjvp
def _(site: Site, primals: Any, tangents: Any) -> Any:
    """The slope belongs to the gradient: only a second derivative moves it."""
    value, slope = _value_and_slope(site, *primals)
    return (value, slope), (site.rule.total(slope * tangents[0]), jnp.zeros_like(slope))


def smooth(
    site: Site, a: Array, smoothing: Smoothing | Quadratic | Either
) -> tuple[Array, Reading]:
    """k_μ(a; u) = s·a − (μ/2)‖s − u‖², whose gradient is s."""
    value, slope = _smoothed(site, a, smoothing)
    return value, Reading(a, slope)


def with_slope(site: Site, a: Array, setting: tuple[Array, Array | None]) -> tuple[Array, Array]:
    """The true value with a given slope. The gradient in the offset, if any, is the adjoint."""
    slope, offset = setting
    value = _sloped(site, site.value(lax.stop_gradient(a)), a, slope)
    return value if offset is None else value + offset, a


def _along_minimisers(site: Site, a: Array, slope: Array) -> Array:
    mean = (slope + lax.stop_gradient(slope)) / 2  # It gives the value its second derivative.
    return _sloped(site, site.value(lax.stop_gradient(a)), a, mean)


_following = jax.custom_jvp(_along_minimisers, nondiff_argnums=(0,))


@_following.defjvp
def _(site: Site, primals: Any, tangents: Any) -> Any:
    return _along_minimisers(site, *primals), site.rule.total(primals[1] * tangents[0])


def with_moving_slope(site: Site, a: Array, slope: Array) -> tuple[Array, Array]:
    """`with_slope`, for a slope that moves as the true one does. It is right to second order."""
    return _following(site, a, slope), a


def keep_kink(site: Site, a: Array, _: None) -> tuple[Array, None]:
    """Under `jax.jvp`, passes on k(a + da) − k(a) in place of a derivative."""
    value = jax.custom_jvp(site.value)

    @value.defjvp
    def difference(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (a,), (da,) = primals, tangents
        return site.value(a), kink(site.rule, a + da) - site.rule.value(a)

    return value(a), None
