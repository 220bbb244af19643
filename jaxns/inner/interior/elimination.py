"""Eliminates the cones' slacks and multipliers from Newton's equations, and recovers their steps.

A kink inside a constraint, as in ‖a‖ ≤ t, needs more than the chain rule. It passes on the height
of its slack, s·a + gap, and its weight grows by a share ρ with the row's multiplier. The equations
keep their form, except that the row sees the slope s + Wa in place of s, and is softer by
gap − a·Wa.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxns.inner.interior.cone import Block, Cone, Iterate, lined_up
from jaxns.kinks import Limit, Model

ByBlock = dict[int, Array]


def _lift(model: Model, z: Array, blocks: list[Block]) -> Callable[[ByBlock], ByBlock]:
    """The linear map from the values of the kinks inside constraints to the rows' arguments."""
    rows = [i for i, site in enumerate(model.form.sites) if isinstance(site.rule, Limit)]

    def arguments(offsets: ByBlock) -> ByBlock:
        found = model.arguments(z, offsets)
        return {i: found[i] for i in rows}

    zeros = {i: jnp.zeros_like(blocks[i].weights) for i in model.form.in_limits}
    return jax.linearize(arguments, zeros)[1] if zeros else lambda _: {}


class Elimination:
    """At one point. A `guess` is an earlier step, whose second-order term is corrected for."""

    def __init__(
        self, model: Model, z: Array, cones: list[Cone], blocks: list[Block], regularisation: Array
    ) -> None:
        self._cones, self._blocks, self._lift = cones, blocks, _lift(model, z, blocks)
        self._rules = {i: model.form.sites[i].rule for i in model.form.in_limits}
        soft = [(regularisation * block.weights).astype(block.weights.dtype) for block in blocks]
        parts = zip(cones, blocks, soft, strict=True)
        self.curvatures = [cone.curvature(block.point, own) for cone, block, own in parts]
        self.tilts = self._inside(lambda i, _, block: self.curvatures[i].times(block.argument))
        self._excesses = self._inside(
            lambda i, cone, block: self._rules[i].excess(block.argument, cone.slope(block.point))
        )

        def give(i: int, cone: Cone, block: Block) -> Array:
            stiff = self._rules[i].total(self.tilts[i] * block.argument)
            return jnp.maximum(cone.gap(block.point) - stiff, 0)

        for i, fall in self._lift(self._inside(give)).items():
            point = blocks[i].point
            self.curvatures[i] = cones[i].curvature(point, soft[i] + jnp.abs(fall / point.duals[0]))

    def _inside(self, function: Callable[[int, Cone, Block], Array]) -> ByBlock:
        blocks = self._blocks
        return {i: blocks[i].masked(function(i, self._cones[i], blocks[i])) for i in self._rules}

    def _step(self, i: int, da: Any, tau: Array, guess: list[Iterate]) -> Iterate:
        point, a, _ = block = self._blocks[i]
        step = self._cones[i].step(point, self.curvatures[i], a, da, block.share(tau), guess[i])
        return jax.tree.map(block.masked, step)

    def steps(self, changes: list[Any], tau: Array, guess: list[Iterate]) -> list[Iterate]:
        """Given the changes in the arguments, and as if no weight changed."""

        def height(i: int, cone: Cone, block: Block) -> Array:
            point, step = block.point, self._step(i, 0.0, tau, guess)
            moved = point._replace(slacks=tuple(map(jnp.add, point.slacks, step.slacks)))
            return cone.gap(moved) - self._excesses[i]

        rises = self._lift(self._inside(height))
        changes = [da + rises[i] if i in rises else da for i, da in enumerate(changes)]
        return [self._step(i, da, tau, guess) for i, da in enumerate(changes)]

    def recover(
        self, changes: list[Array], tau: Array, guess: list[Iterate]
    ) -> tuple[list[Iterate], ByBlock]:
        """The steps in full, and ρ."""
        steps, blocks = self.steps(changes, tau, guess), self._blocks
        rows, pull = jax.vjp(self._lift, self._inside(lambda _, __, block: block.weights))
        (gains,) = pull({i: blocks[i].weights * self._cones[i].slope(steps[i]) for i in rows})
        growth = self._inside(lambda i, _, block: gains[i] / block.weights)
        for i, share in growth.items():
            point, a, _ = blocks[i]
            step = self._step(i, changes[i] + lined_up(share, a) * a, tau, guess)
            steps[i] = step.reweighted(point, share)
        return steps, growth
