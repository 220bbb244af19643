"""The trust region with its radius bounded below, of Zhou, Zhang and Sun. It works on f itself."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import where
from jaxns.methods._base import Method


@dataclasses.dataclass(frozen=True)
class LipschitzTr(Method):
    """A trust region on f whose radius is at least `min_radius` after each accepted step.

    Each step minimises φ(x, d) + ½dᵀBd over ‖d‖ ≤ Δ, to a fraction `c0` of the best decrease.
    It is accepted if the ratio of actual to predicted decrease exceeds `c2`. The radius grows by
    `c4` if the ratio exceeds `c1`, and shrinks by `c3` on rejection. It starts at `radius`, or
    at 1 + ‖x0‖. `phi(x, d, *args)` replaces the iteration function read from the trace, and
    `curvature=False` sets B = 0.

    >>> method = jaxns.methods.LipschitzTr(radius=0.5, min_radius=0.1)
    >>> bool(jaxns.solve(lambda x: jnp.abs(x**2 - 2).sum(), [1.0], method).success)
    True
    """

    name = "lipschitz_tr"
    c0: float = 0.5
    c1: float = 0.5
    c2: float = 0.05
    c3: float = 0.25
    c4: float = 3.0
    radius: float | None = None
    min_radius: float = 1e-4
    phi: Callable[..., Any] | None = None
    curvature: bool = True

    def __post_init__(self) -> None:
        self._require("c0", 0, 1, closed="high")
        self._require("c1", 0, 1)
        self._require("c2", 0, self.c1)
        self._require("c3", 0, 1)
        self._require("c4", 1, math.inf)
        self._require("min_radius", 0, math.inf)
        if self.radius is not None:
            self._require("radius", 0, math.inf)
        if self.phi is not None and not callable(self.phi):
            raise TypeError("LipschitzTr: `phi` must be a function phi(x, d, *args), or None.")

    def accepts(self, ratio: Array) -> Array:
        return ratio > self.c2

    def next_radius(self, radius: Array, ratio: Array) -> Array:
        kept = jnp.maximum(self.min_radius, where(ratio > self.c1, self.c4 * radius, radius))
        return where(self.accepts(ratio), kept, self.c3 * radius)


def reduction_ratio(actual: Array, predicted: Array, rounding_error: Array) -> Array:
    """(1.4), steadied against rounding."""
    return (actual + rounding_error) / (jnp.maximum(predicted, 0) + rounding_error)
