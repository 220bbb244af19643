"""Kinks inside a constraint, as in ‖a‖ ≤ t, for which Newton's step needs more than the chain rule.

Such a kink passes on the height of its cone's slack, s·a + gap, and its weight follows the row's
multiplier. Let that weight grow by the share ρ. Eliminating the kink's own equations leaves the
usual system, except that the row sees the slope s + Wa in place of s, and is softer by gap − a·Wa.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxns.inner.interior.cone import Block, Cone, Iterate
from jaxns.kinks import Limit, Model


@dataclasses.dataclass(frozen=True)
class Epigraphs:
    """Lists have an entry for each block. In dicts, the keys are the positions of blocks."""

    model: Model
    cones: list[Cone]
    blocks: list[Block]
    lift: Callable[[dict[int, Array]], dict[int, Array]]  # From the kinks' values to the rows.

    @staticmethod
    def of(model: Model, z: Array, cones: list[Cone], blocks: list[Block]) -> Epigraphs:
        inside, sites = model.form.in_limits, model.form.sites
        rows = [i for i, site in enumerate(sites) if isinstance(site.rule, Limit)]

        def arguments(offsets: dict[int, Array]) -> dict[int, Array]:
            found = model.arguments(z, offsets)
            return {i: found[i] for i in rows}

        zeros = {i: jnp.zeros_like(blocks[i].weights) for i in inside}
        lift = jax.linearize(arguments, zeros)[1] if inside else lambda _: {}
        return Epigraphs(model, cones, blocks, lift)

    def _each(self, function: Callable[[int, Cone, Block], Array]) -> dict[int, Array]:
        inside = self.model.form.in_limits
        return {
            i: self.blocks[i].masked(function(i, self.cones[i], self.blocks[i])) for i in inside
        }

    def tilts(self, curvatures: list[Any]) -> dict[int, Array]:
        """Wa."""
        return self._each(lambda i, _, block: curvatures[i].times(block.argument))

    def softness(self, tilts: dict[int, Array]) -> dict[int, Array]:
        """How far each row's argument falls as its slope rises."""

        def own(i: int, cone: Cone, block: Block) -> Array:
            stiff = self.model.form.sites[i].rule.total(tilts[i] * block.argument)
            return jnp.maximum(cone.gap(block.point) - stiff, 0)

        falls = self.lift(self._each(own))
        return {i: jnp.abs(a / self.blocks[i].point.duals[0]) for i, a in falls.items()}

    def rises(self, steps: dict[int, Iterate]) -> dict[int, Array]:
        """How far above each row's argument the kinks' slacks are after `steps`, which hold x."""

        def own(i: int, cone: Cone, block: Block) -> Array:
            rule, point = self.model.form.sites[i].rule, block.point
            moved = point._replace(slacks=tuple(map(jnp.add, point.slacks, steps[i].slacks)))
            return cone.gap(moved) - rule.excess(block.argument, cone.slope(point))

        return self.lift(self._each(own))

    def growth(self, steps: list[Iterate]) -> dict[int, Array]:
        """ρ, from the rows' steps."""
        weights = self._each(lambda _, __, block: block.weights)
        if not weights:
            return {}
        rows, pull = jax.vjp(self.lift, weights)
        (gains,) = pull({i: self.blocks[i].weights * self.cones[i].slope(steps[i]) for i in rows})
        return self._each(lambda i, _, block: gains[i] / block.weights)
