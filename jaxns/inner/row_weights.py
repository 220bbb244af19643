"""Lets the multipliers of the constraints' rows grow without limit.

A multiplier is the row's weight times a slope in C. When the slope nears the end of C, the weight
takes over a part of it. So that end only limits how far a multiplier moves in one iteration.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import norm, where
from jaxns.inner.base import Point
from jaxns.inner.certificate import Certified, surcharge, total
from jaxns.inner.interior.limits import LimitCone
from jaxns.inner.interior.path import Path
from jaxns.kinks import Form, Limit, Model, cap, joined, rows_of, surplus

# Centring alone takes a slope half way to the end of C. Beyond this share it needs more room.
_PRESSING = 0.7


def growth(model: Model, slopes: list[Array]) -> Array:
    """The factor on each weight that these slopes need. Without f, a row is a plain kink."""
    assert model.weights is not None
    sizes = model.weights.objective * jnp.abs(joined(model.form.sites, slopes))
    return where(sizes > _PRESSING * cap(sizes.dtype), sizes / cap(sizes.dtype) ** 0.5, 1)


def force(model: Model, slopes: list[Array]) -> Array:
    """About the size of the rows' terms in the gradient, or of f's if that is more."""
    assert model.weights is not None
    return norm(model.weights.rows * (1 + jnp.abs(joined(model.form.sites, slopes))))


def grown(model: Model, factors: Array | None) -> Model:
    if (weights := model.weights) is None or factors is None:
        return model
    return dataclasses.replace(model, weights=weights._replace(rows=weights.rows * factors))


def scaled(form: Form, slopes: list[Array], factors: Array | None) -> list[Array]:
    """With a factor on the slope of each row."""
    if factors is None:
        return slopes
    parts = zip(form.sites, slopes, strict=True)
    return [s * rows_of(site, factors) if isinstance(site.rule, Limit) else s for site, s in parts]


def reweighted(form: Form, path: Path, factors: Array) -> Path:
    """The same point of the central path, for rows whose weights have grown."""
    blocks = list(path.blocks)
    for i, site in enumerate(form.sites):
        if isinstance(site.rule, Limit):
            blocks[i] = LimitCone(site.rule.equation).reweighted(blocks[i], rows_of(site, factors))
    return path._replace(blocks=blocks)


def relieved(model: Model, found: Certified, slopes: list[Array]) -> Certified:
    """With each row's miss charged at about twice its multiplier, and not at the end of C."""
    if model.weights is None:
        return found
    (x, fun, gap, v), (_, _, arguments, weights) = found.point, found.at
    relief = total(x, list(map(surcharge, model.form.sites, arguments, slopes, weights)))
    relief *= model.weights.objective
    return found._replace(point=Point(x, fun - relief, jnp.maximum(gap - relief, 0), v))


def charged(model: Model, slopes: list[Array]) -> tuple[Model, list[Array]]:
    """The model whose values are so charged, and the same multipliers as slopes in its C."""
    if model.weights is None:
        return model, slopes
    factors = growth(model, slopes)
    slopes = scaled(model.form, slopes, 1 / factors)
    rows = joined(model.form.sites, slopes)
    weights = model.weights._replace(
        rows=model.weights.rows * factors,
        charges=1 - model.weights.objective * surplus(rows) / cap(rows.dtype),
    )
    return dataclasses.replace(model, weights=weights), slopes
