"""Looks for a saddle or a valley where f gives only values and subgradients."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import (
    decomposed,
    hashed_uniform,
    norm,
    where,
)
from jaxns._tolerances import SIGNIFICANT_ERRORS
from jaxns.driver.detour.base import ASIDE, Detour, in_units, least_fall
from jaxns.driver.task import Outcome, Task
from jaxns.inner.base import Box
from jaxns.kinks import SMALL, Model
from jaxns.linalg.krylov import LANCZOS_STEPS, least_curvature

# In both senses, and in multiples of the longest step. Each value of f may be dear.
_STEPS = np.outer([1, -1], 4.0 ** -np.arange(6)).ravel()
# A valley is sought among two subgradients for each variable and so many more, at points down to
# this share of the radius away...
_SPARE, _NEAREST = 4, 0.01
# ...if they are orthogonal to one direction to within this power of the rounding unit.
_ORTHOGONAL = 0.5
# Its floor is tried up to this many radii away, divided by how nearly they are.
_BEYOND = 16
# They cannot tell it from a flat one, where rounding alone gains less than this share of f.
_BEYOND_ROUNDING = 0.1


class _Line(NamedTuple):
    step: Array  # The longest.
    is_tried: Array
    extra: Array  # What f must fall by, beyond the least that ever counts.
    nfev: Array


def _saddle(model: Model, box: Box, z: Array, scale: Array) -> _Line:
    """Differences of subgradients stand for the Hessian."""
    radius, share = 1 + norm(z), model.form.eps ** (1 / 3)
    gradient = model.value_and_subgradient(z)[1]

    def product(d: Array) -> Array:
        return model.value_and_subgradient(box.clip(z + share * radius * d))[1] - gradient

    free = where(jnp.asarray(box.blocks(z, -gradient)), 0, jnp.ones_like(z))
    rise, d = least_curvature(product, free)
    nfev = jnp.int32(min(LANCZOS_STEPS, z.size) + 1)
    return _Line(radius * d, rise * radius <= share**2 * scale, 0 * scale, nfev)


def _valley(model: Model, box: Box, z: Array, scale: Array) -> _Line:
    """Every subgradient is all but orthogonal to one."""
    radius, eps = 1 + norm(z), model.form.eps
    lengths = np.geomspace(1, _NEAREST, 2 * z.size + _SPARE, dtype=z.dtype)[:, None]
    points = box.moved(z, radius * lengths * hashed_uniform((lengths.size, z.size), 14, z.dtype))
    gradients = model.map(lambda z: model.value_and_subgradient(z)[1], points)
    gradients = where(jnp.isfinite(gradients), gradients, 0)
    sizes = jnp.max(jnp.abs(gradients), axis=0)
    sizes = where(sizes > 0, sizes, 1)
    _, values, vectors = decomposed(jnp.linalg.svd, gradients / sizes)
    d, is_narrow = vectors[-1] / sizes, values[-1] < eps**_ORTHOGONAL * values[0]
    longest = _BEYOND * radius / jnp.maximum(values[-1] / values[0], eps)
    return _Line(longest / norm(d) * d, is_narrow, _BEYOND_ROUNDING * scale, jnp.int32(len(points)))


def search(task: Task, found: Outcome) -> Detour:
    (model, box, z), no = in_units(task, found), jnp.asarray(False)
    least = least_fall(task, found) + SIGNIFICANT_ERRORS * found.rounding_error

    def lowest(line: _Line) -> tuple[Array, Array]:
        points = box.clip(z + _STEPS.astype(z.dtype)[:, None] * line.step)
        falls = found.point.fun - model.map(model.value, points) - least - line.extra
        best = jnp.argmax(falls := where(jnp.isfinite(falls), falls, 0))
        return points[best], falls[best]

    kinds = [_saddle, _valley] if 1 < z.size <= SMALL else [_saddle]
    lines = jax.tree.map(lambda *a: jnp.stack(a), *(k(model, box, z, found.scale) for k in kinds))
    points, falls = lax.map(
        lambda line: lax.cond(line.is_tried, lowest, lambda _: (z, 0 * least), line), lines
    )
    is_lower, best = jnp.any(falls > 0), points[jnp.argmax(falls)]
    if model.form.rows and not model.form.looks_convex:  # No straight line follows a curved row.
        is_lower, best = ~no, where(is_lower, best, box.perturb(z, ASIDE))
    nfev = jnp.sum(lines.nfev + _STEPS.size * lines.is_tried, dtype=jnp.int32)
    x, hidden = task.box.clip(best * found.units), jnp.zeros(z.shape, bool)
    return Detour(x=x, is_lower=is_lower, is_saddle=no, is_flat=no, hidden=hidden, nfev=nfev)
