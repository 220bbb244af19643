"""Weighs the constraints' rows into a penalty function, and lays their values out in one array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns.kinks.interpret import KinkFn, Site
from jaxns.kinks.rules.limits import Limit


class Weights(NamedTuple):
    """The penalty function is objective·f + Σ rows·k(a/scales), for the residuals a of all rows."""

    objective: Array
    rows: Array
    scales: Array
    charges: Array | None = None  # The share of each row's penalty that a plain value has.

    @property
    def prices(self) -> Array:
        """Each row's multiplier at a slope of 1."""
        return self.rows / self.scales


def rows_of(site: Site, values: Array) -> Array:
    """A site's part of an array with an entry for every row."""
    assert isinstance(site.rule, Limit)
    return values[site.rule.start : site.rule.start + site.shape[0]]


def joined(sites: list[Site], values: Sequence[Any]) -> Array:
    """An array with an entry for every row, from one array for each site of any kind."""
    parts = zip(sites, values, strict=True)
    found = {site.rule.start: value for site, value in parts if isinstance(site.rule, Limit)}
    return jnp.concatenate([found[start] for start in sorted(found)])


def weighted(kink: KinkFn, weights: Weights) -> KinkFn:
    """`kink`, with each row scaled before it and weighted after it."""

    def apply(site: Site, a: Array, setting: Any) -> tuple[Array, Any]:
        if not isinstance(site.rule, Limit):
            return kink(site, a, setting)
        value, record = kink(site, a * rows_of(site, 1 / weights.scales), setting)
        return rows_of(site, weights.rows) * value, record

    return apply
