"""Tells a ray along which f falls for ever from one that ends far away."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import hashed_uniform, where
from jaxns._hardware import float_range
from jaxns._tolerances import BLOCK_ULPS
from jaxns.driver.task import Task
from jaxns.inner.base import Point
from jaxns.inner.terms import sizes_of_terms
from jaxns.kinks import Model

# f is tried along a ray at these shares of the way, in digits, from its end to the largest float.
_BEYOND = np.linspace(0, 1, 24)
# A rise counts if it is more than what turning the ray by so many rounding units changes.
_NUDGE = 256


def _distances(model: Model, x: Array) -> list[Array]:
    """Signed, from each limit and each polyhedral kink. Joining them would gather sharded rows."""
    return [
        a - jnp.max(a, axis=-1, keepdims=True) if site.rule.ndim else a
        for site, a in zip(model.form.sites, model.arguments(x), strict=True)
        if site.rule.polyhedral
    ]


def is_blocked(model: Model, base: Array, x: Array) -> Array:
    """Whether x is nearing, or has reached, a limit or a kink that is far from `base`."""
    eps, ray, starts = model.form.eps, x - base, _distances(model, base)
    ray = where(jnp.abs(ray) > eps * jnp.max(jnp.abs(ray)), ray, 0)

    def differences(move: Array) -> list[Array]:
        return list(map(jnp.subtract, _distances(model, base + move), starts))

    if model.form.subgradients_only:
        ends, along = _distances(model, x), differences
    else:  # A difference would lose the move beside a distance that is far greater.
        ends, along = jax.linearize(lambda x: _distances(model, x), x)

    def blocks(start: Array, end: Array, change: Array, terms: Array) -> Array:
        side, room, rounding = jnp.sign(start), jnp.abs(start), BLOCK_ULPS * eps * terms
        nears = (side * change < -rounding) & (side * end > -room)
        return jnp.any((nears | (jnp.abs(end) < rounding)) & (room > rounding))

    terms = sizes_of_terms(along, jnp.abs(ray), ray, model.map)
    return jnp.any(jnp.array(list(map(blocks, starts, ends, along(ray), terms))))


def turns_up(model: Model, base: Array, x: Array) -> Array:
    """Whether f rises again beyond x, by far more than the rounding of the ray could explain."""
    ray, eps = x - base, model.form.eps
    room = jnp.log(float_range(x.dtype).max / jnp.max(jnp.abs(ray))) - 1
    factors = jnp.exp(room * _BEYOND.astype(x.dtype))
    shares = 1 + _NUDGE * eps * hashed_uniform((2, x.size), 14, x.dtype, least=0.5)
    points = base + factors[:, None, None] * ray * jnp.concatenate(
        [shares, jnp.ones((1, x.size), x.dtype)]
    )
    value = (lambda x: model.parts(x).fun) if model.form.rows else model.value
    values = model.map(value, points.reshape(-1, x.size)).reshape(factors.size, -1)
    rise = values[1:, -1] - lax.cummin(values[:-1, -1])
    return jnp.any(rise > jnp.ptp(values[1:], axis=1))


def runs_off(task: Task, point: Point, suspected: Array) -> Array:
    """Whether descent has carried x beyond the horizon, with nothing in its way."""
    is_far, form = suspected & task.is_unbounded(point), task.model.form
    walls = [is_blocked] * any(site.rule.polyhedral for site in form.sites)
    walls += [turns_up] * (not form.is_piecewise_linear)

    def is_free() -> Array:
        return ~jnp.any(jnp.array([wall(task.model, task.x0, point.x) for wall in walls]))

    return lax.cond(is_far, is_free, lambda: is_far) if walls else is_far
