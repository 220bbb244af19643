"""Tells a ray along which f falls for ever from one that ends far away."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import where
from jaxns._tolerances import PROOF_ULPS
from jaxns.driver.task import Task
from jaxns.inner.base import Point
from jaxns.inner.terms import sizes_of_terms
from jaxns.kinks import Model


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
        side, room, rounding = jnp.sign(start), jnp.abs(start), PROOF_ULPS * eps * terms
        nears = (side * change < -rounding) & (side * end > -room)
        return jnp.any((nears | (jnp.abs(end) < rounding)) & (room > rounding))

    terms = sizes_of_terms(along, jnp.abs(ray), ray, model.map)
    return jnp.any(jnp.array(list(map(blocks, starts, ends, along(ray), terms))))


def runs_off(task: Task, point: Point, suspected: Array) -> Array:
    """Whether descent has carried x beyond the horizon, with nothing in its way."""
    is_far = suspected & task.is_unbounded(point)
    if not any(site.rule.polyhedral for site in task.model.form.sites):
        return is_far
    return lax.cond(is_far, lambda: ~is_blocked(task.model, task.x0, point.x), lambda: is_far)
