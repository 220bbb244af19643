"""Looks for a saddle or a valley where f gives only values and subgradients."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import (
    decomposed,
    finite_sizes,
    hashed_uniform,
    norm,
    where,
)
from jaxns._tolerances import SIGNIFICANT_ERRORS
from jaxns.driver.detour.base import ASIDE, Detour, in_units, least_fall
from jaxns.driver.task import Outcome, Task
from jaxns.inner.base import Box
from jaxns.inner.valley import moving
from jaxns.kinks import SMALL, Model
from jaxns.linalg.krylov import LANCZOS_STEPS, least_curvature

# In both senses, and in multiples of the longest step. Each value of f may be dear.
_STEPS = np.outer([1, -1], 4.0 ** -np.arange(8)).ravel()
# A valley is sought among two subgradients for each variable and so many more, at points down to
# this share of the radius away...
_SPARE, _NEAREST = 4, 0.01
# ...if they are orthogonal to one direction to within this power of the rounding unit.
_ORTHOGONAL = 0.5
# Of a long x it takes so many entries: those whose slopes are most nearly in step with the largest.
_SUSPECTS = 8
# Its floor is tried up to this many radii away, divided by how nearly they are.
_BEYOND = 16
# They cannot tell it from a flat one, where rounding alone gains less than this share of f.
_BEYOND_ROUNDING = 0.1
# If they are orthogonal to it within so many rounding units, its floor cannot be found.
_LOST_ULPS = 32


class _Line(NamedTuple):
    step: Array  # The longest.
    is_tried: Array
    extra: Array  # What f must fall by, beyond the least that ever counts.
    hidden: Array  # The entries that move, if it is taken for a valley.
    is_lost: Array  # Nothing can show that it does not lead down.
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
    is_tried, none = rise * radius <= share**2 * scale, jnp.zeros(z.shape, bool)
    return _Line(radius * d, is_tried, 0 * scale, none, jnp.asarray(False), nfev)


def _suspects(gradients: Array, sizes: Array) -> Array:
    if sizes.size <= SMALL:
        return jnp.arange(sizes.size)
    along = jnp.abs(gradients[:, jnp.argmax(sizes)] @ gradients)
    return lax.top_k(finite_sizes(along / jnp.linalg.norm(gradients, axis=0)), _SUSPECTS)[1]


def _valley(model: Model, box: Box, z: Array, scale: Array) -> _Line:
    """Every subgradient is all but orthogonal to one, as to a direction along which f is flat.

    It is taken for a valley if its entries are as unlike in size as a huge offset makes them.
    """
    radius, eps = 1 + norm(z), model.form.eps
    count = 2 * (z.size if z.size <= SMALL else _SUSPECTS) + _SPARE
    lengths = np.geomspace(1, _NEAREST, count, dtype=z.dtype)[:, None]
    points = box.moved(z, radius * lengths * hashed_uniform((count, z.size), 14, z.dtype))
    gradients = model.map(lambda z: model.value_and_subgradient(z)[1], points)
    gradients = where(jnp.isfinite(gradients), gradients, 0)
    sizes = jnp.max(jnp.abs(gradients), axis=0)
    gradients /= (divisors := where(sizes > 0, sizes, 1))
    chosen = _suspects(gradients, sizes := sizes / model.placed(1))
    _, values, vectors = decomposed(jnp.linalg.svd, gradients[:, chosen])
    d, nearness = jnp.zeros_like(z).at[chosen].set(vectors[-1]), values[-1] / values[0]
    is_narrow, moves = nearness < eps**_ORTHOGONAL, moving(d, eps) & (sizes > 0)
    least, most = jnp.min(where(moves, sizes, jnp.inf)), jnp.max(where(moves, sizes, 0))
    is_valley = is_narrow & (least < eps**_ORTHOGONAL * most)
    return _Line(
        step=_BEYOND * radius / jnp.maximum(nearness, eps) / norm(d / divisors) * d / divisors,
        is_tried=is_narrow,
        extra=where(is_valley, 0, _BEYOND_ROUNDING * scale),
        hidden=is_valley & moves,
        is_lost=is_valley & (nearness < _LOST_ULPS * eps),
        nfev=jnp.int32(count),
    )


def search(task: Task, found: Outcome) -> Detour:
    (model, box, z), no = in_units(task, found), jnp.asarray(False)
    least = least_fall(task, found) + SIGNIFICANT_ERRORS * found.rounding_error

    def lowest(line: _Line) -> tuple[Array, Array]:
        points = box.clip(z + _STEPS.astype(z.dtype)[:, None] * line.step)
        falls = found.point.fun - model.map(model.value, points) - least - line.extra
        best = jnp.argmax(falls := where(jnp.isfinite(falls), falls, 0))
        return points[best], falls[best]

    kinds = [_saddle, _valley] if z.size > 1 else [_saddle]
    lines = jax.tree.map(lambda *a: jnp.stack(a), *(k(model, box, z, found.scale) for k in kinds))
    points, falls = lax.map(
        lambda line: lax.cond(line.is_tried, lowest, lambda _: (z, 0 * least), line), lines
    )
    is_lost, best = lines.is_lost[-1], points[jnp.argmax(falls)]
    is_lower = jnp.any(falls > 0) | is_lost
    if model.form.rows and not model.form.looks_convex:  # No straight line follows a curved row.
        is_lower, best = ~no, where(is_lower, best, box.perturb(z, ASIDE))
    nfev = jnp.sum(lines.nfev + _STEPS.size * lines.is_tried, dtype=jnp.int32)
    x, hidden = task.box.clip(best * found.units), lines.hidden[-1] & is_lower
    return Detour(x=x, is_lower=is_lower, is_refuted=is_lost, is_flat=no, hidden=hidden, nfev=nfev)
