"""What stands in for a kink while a program runs: its smoothing, or a chosen slope."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxns._arrays import change, select, where
from jaxns._hardware import float_range
from jaxns.kinks.interpret import Site
from jaxns.kinks.reading.trace import kink
from jaxns.kinks.rules.basic import Rule


class Smoothing(NamedTuple):
    """How one site is smoothed: around which multipliers, and with which μ and 1/μ.

    With zero for both, a kink has the multiplier as its slope, wherever its argument is.
    `damping` changes only second derivatives (see `Rule.project`). Without it there are none.
    """

    multiplier: Array
    width: Array
    stiffness: Array
    damping: Array | None = None


class Quadratic(NamedTuple):
    """A site's true values, with these slopes and this curvature in place of its own."""

    slope: Array
    curvature: Any  # A pytree with the method `times(change)` and the field `diagonal`.


class Either(NamedTuple):
    """One of the two, chosen while the program runs."""

    is_quadratic: Array
    quadratic: Quadratic
    smoothing: Smoothing


def _sloped(site: Site, value: Array, a: Array, slope: Array) -> Array:
    """`value`, whose derivative in `a` is `slope`."""
    return value + site.rule.total(slope * change(a))


def _passed_on(site: Site, value: Array, a: Array, slope: Array) -> Array:
    """The value beside a first derivative. Only a nested site's enters a second one."""
    return _sloped(site, value, a, slope) if site.nested else value


def _rise(site: Site, slope: Array, da: Any) -> Array:
    return site.rule.total(slope * (0 if isinstance(da, SymbolicZero) else da))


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
    """The slope is s = Proj_C(u + a/μ), differentiable in `a` with the active set held fixed."""
    if isinstance(smoothing, Either):
        flag, *options = smoothing
        sides = [functools.partial(_value_and_slope, site, a, s) for s in options]
        # A kink of one entry is quicker to compute both ways than to branch on.
        return lax.cond(flag, *sides) if site.rule.ndim else select(flag, *(s() for s in sides))
    rule, fixed = site.rule, lax.stop_gradient(a)
    if isinstance(smoothing, Quadratic):
        (slope, curvature), move = smoothing, change(a)
        turn = curvature.diagonal * move if site.cut else curvature.times(move)
        return site.value(fixed), slope + turn
    u, width, stiffness, damping = smoothing
    stiffness, damping = rule.spread(stiffness), None if damping is None else rule.spread(damping)
    projection = rule.project(u, fixed, stiffness, damping=damping)
    # If a mask drops a kink whose argument is NaN, it must not reach the gradient.
    masked = jnp.isnan(projection.slope)
    s = where(masked, 0, projection.slope)
    value = -rule.excess(fixed, s) if site.bare else rule.total(s * fixed)
    value -= width / 2 * rule.total((s - u) ** 2)
    if site.keep_nonnegative:
        size, masks = jnp.abs(value), float_range(a.dtype).max ** 0.5
        rounding = 4 * jnp.finfo(a.dtype).eps * (width + where(size < masks, size, 0))
        value += width * rule.floor(u) + rounding
    if site.nested:  # A linear stand-in would move the gradient of what it feeds.
        value = where(smoothing.stiffness == 0, site.value(fixed), value)
    if damping is None:
        return value, s
    move = stiffness * change(a)
    turn = projection.diagonal() * move if site.cut else projection.derivative(move)
    return value, s + where(masked, 0, turn)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _smoothed(site: Site, a: Array, smoothing: Any) -> Array:
    value, slope = _value_and_slope(site, a, smoothing)
    return _sloped(site, value, a, lax.stop_gradient(slope))


@functools.partial(_smoothed.defjvp, symbolic_zeros=True)
def _(site: Site, primals: Any, tangents: Any) -> Any:
    """The slope belongs to the gradient: only a second derivative moves it."""
    value, slope = _value_and_slope(site, *primals)
    fixed = lax.stop_gradient(slope) if site.nested else slope
    return _passed_on(site, value, primals[0], fixed), _rise(site, slope, tangents[0])


def smooth(site: Site, a: Array, smoothing: Smoothing | Quadratic | Either) -> tuple[Array, Array]:
    """k_μ(a; u) = s·a − (μ/2)‖s − u‖², whose gradient is s; and the argument."""
    return _smoothed(site, a, smoothing), a


def _along_minimisers(site: Site, a: Array, slope: Array) -> Array:
    mean = (slope + lax.stop_gradient(slope)) / 2  # It gives the value its second derivative.
    return _sloped(site, site.value(lax.stop_gradient(a)), a, mean)


_following = jax.custom_jvp(_along_minimisers, nondiff_argnums=(0,))


@functools.partial(_following.defjvp, symbolic_zeros=True)
def _(site: Site, primals: Any, tangents: Any) -> Any:
    (a, slope), (da, _) = primals, tangents
    value = _along_minimisers(site, a, slope) if site.nested else site.value(lax.stop_gradient(a))
    return value, _rise(site, slope, da)


def with_slope(site: Site, a: Array, slope: Array) -> tuple[Array, Array]:
    """The true value, differentiated with a slope that may itself move; and the argument."""
    return _following(site, a, slope), a


def keep_kink(site: Site, a: Array, _: None) -> tuple[Array, None]:
    """Under `jax.jvp`, passes on k(a + da) − k(a) in place of a derivative."""
    value = jax.custom_jvp(site.value)

    @value.defjvp
    def difference(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (a,), (da,) = primals, tangents
        return site.value(a), kink(site.rule, a + da) - site.rule.value(a)

    return value(a), None
