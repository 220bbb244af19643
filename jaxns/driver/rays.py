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


def _distances(model: Model, x: Array) -> Array:
    """Signed, from each limit and each polyhedral kink."""
    parts = zip(model.form.sites, model.arguments(x), strict=True)
    found = [
        a - jnp.max(a, axis=-1, keepdims=True) if site.rule.ndim else a
        for site, a in parts
        if site.rule.polyhedral
    ]
    return jnp.concatenate([a.ravel().astype(x.dtype) for a in found])


def _is_blocked(model: Model, base: Array, x: Array) -> Array:
    """Whether x is nearing, or has reached, a limit or a kink that is far from `base`."""
    eps, ray, start = model.form.eps, x - base, _distances(model, base)
    ray = where(jnp.abs(ray) > eps * jnp.max(jnp.abs(ray)), ray, 0)
    if model.form.subgradients_only:
        end, along = _distances(model, x), lambda v: _distances(model, base + v) - start
    else:  # A difference would lose the move beside a distance that is far greater.
        end, along = jax.linearize(lambda x: _distances(model, x), x)
    rounding = PROOF_ULPS * eps * sizes_of_terms(along, jnp.abs(ray), ray, model.map)
    side, room = jnp.sign(start), jnp.abs(start)
    reached = jnp.abs(end) <= rounding
    nears = ((side * along(ray) < -rounding) & (side * end > -room)) | reached
    return jnp.any(nears & (room > rounding))


def runs_off(task: Task, point: Point, suspected: Array) -> Array:
    """Whether descent has carried x beyond the horizon, with nothing in its way."""
    is_far = suspected & task.is_unbounded(point)
    if not any(site.rule.polyhedral for site in task.model.form.sites):
        return is_far
    return lax.cond(is_far, lambda: ~_is_blocked(task.model, task.x0, point.x), lambda: is_far)
