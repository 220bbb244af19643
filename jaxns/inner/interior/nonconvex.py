"""What lets interior steps travel along the curved valleys of a nonconvex f."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import blank, norm, scalar, where
from jaxns.kinks import Model

# The gap stays this many times above what a step gains from the gradient.
_AHEAD = 4.0
# A shifted step is taken to hide the gain from a move of this many times the size of x.
_HELD_BACK = 5.0
# A step may raise f by this many gaps if the next can undo that, by correcting the residuals.
_ALLOWED_RISE = 3.0
# Once f is this many gaps above its least value, such rises have piled up uncorrected.
_ASTRAY = 10.0
# A new least value is headway if it is lower by this share of the gap.
_LOWER = 1e-3


def least_gap(z: Array, gradient: Array, d: Array, shift: Array) -> Array:
    """Cones that close in on x would keep it from going on down, along d and beyond."""
    held_back = _HELD_BACK * shift * norm(d) * (1 + norm(z))
    return _AHEAD * (jnp.abs(jnp.vdot(gradient, d)) + held_back)


class Trail(NamedTuple):
    """What the steps so far have left behind."""

    lowest: Array  # Of f.
    offsets: dict[int, Array]  # From the model's residuals to the values that the steps foresaw.

    @staticmethod
    def first(model: Model, z: Array) -> Trail:
        offsets = blank(lambda z: model.nodes(z, model.form.residuals), z)
        return Trail(scalar(jnp.inf, z), offsets)

    def allowed_rise(self, gap: Array) -> Array:
        return _ALLOWED_RISE * gap if self.offsets else gap

    def is_passed(self, fun: Array, gap: Array) -> Array:
        return fun < self.lowest - _LOWER * gap

    def after(
        self, model: Model, z: Array, new: Array, length: Array, fun: Array, gap: Array
    ) -> Trail:
        """A residual's value weighs its curvature, so it is updated as a multiplier is: linearly.

        Its true value holds the step's second-order error, which a stiff square would magnify into
        a large shift. Steps that have gone astray need just that shift, and get the true value.
        """
        lowest = jnp.minimum(self.lowest, fun)
        if not self.offsets:
            return Trail(lowest, {})
        residuals = functools.partial(model.nodes, positions=model.form.residuals)
        (old, change), true = jax.jvp(residuals, (z,), (new - z,)), residuals(new)
        astray = fun > lowest + _ASTRAY * gap
        offsets = {
            i: where(astray, 0, old[i] + change[i] - true[i] + (1 - length).astype(a.dtype) * a)
            for i, a in self.offsets.items()
        }
        return Trail(lowest, offsets)
