"""The second look at a claim of success.

A minimiser far down a gentle valley lies outside the ball that a certificate covers, and the
proximal term hides that. So the inner solver is asked for a step without one. If the step stays in
the ball, the claim stands. If it leaves, it is followed for a few passes, and the claim is refuted
if f falls. On a nonconvex f the inner solver may refute a claim at once: see `Inner.doubt`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import clip, norm, where
from jaxns._hardware import float_range
from jaxns._tolerances import FLAT_ULPS
from jaxns.driver.stopping import Criterion
from jaxns.inner.base import Budget, ProxProblem
from jaxns.inner.progress import Progress
from jaxns.inner.solver import Inner

# A slope this many times a flat one is real, unless the passes have cancelled it.
_STEEP = 4.0
# A long step would drown a valley's slope. One counts only if it starts from a bound that is
# within this power of the rounding unit of the target.
_NEARLY = -0.25
# From there on, this many passes do without the proximal term if only the slope is left to cut.
_EARLY_PASSES = 3


class Confirmation(NamedTuple):
    active: Array  # The passes now serve it, and not the method.
    covered: Array  # The last pass showed no way out of the ball.
    refuted: Array  # The method must go on: there is a lower point, or the certificate is void.
    unresolved: Array  # It pointed out of the ball, down a slope that it could not cancel.
    early: Array  # Passes that may still do without the proximal term before there is a claim.

    @staticmethod
    def first(early: bool) -> Confirmation:
        """With `early`, the last passes of a solve usually confirm it at no extra cost."""
        no = jnp.asarray(False)
        return Confirmation(no, no, no, no, jnp.int32(_EARLY_PASSES if early else 0))

    def restarted(self, active: Array, refuted: Any) -> Confirmation:
        no = jnp.asarray(False)
        return Confirmation(active, no, jnp.asarray(refuted), no, self.early)

    def is_over(self, progress: Progress, budget: Budget) -> Array:
        return self.covered | self.refuted | (progress.steps >= budget.patience)


def work_or_confirm(state: Any, inner: Inner, criterion: Criterion, prox: ProxProblem) -> Any:
    """The state of an `Iteration` after one pass at the prox, or one without a proximal term."""
    incumbent, old, eps = state.incumbent, state.confirmation, criterion.eps
    best, radius, target, now = incumbent.best, incumbent.radius, incumbent.target, state.inner
    # A gradient's terms are as large as the slopes near the start, even if f has hardly fallen.
    terms = jnp.minimum(criterion.slope * radius, 1 + jnp.abs(best.fun))
    flat = FLAT_ULPS * eps * jnp.maximum(target / criterion.tol, terms)
    flat = jnp.minimum(flat + incumbent.rounding_from_x, target)
    flat += criterion.blur * radius**2
    # At this λ, any slope that is not flat sends a step out of the claim's ball, and its own.
    lam = jnp.maximum(radius, now.point.radius) ** 2 / flat
    longest = 1 / jnp.maximum(criterion.blur, float_range(flat.dtype).max ** -0.5)
    lam = jnp.minimum(lam, longest)
    nearly = old.active | (incumbent.latest <= eps**_NEARLY * target)
    early = (old.early > 0) & nearly & (now.point.gap <= target)
    early &= (now.distance <= radius) & (prox.lam < lam)
    far = old.active | early
    prox = prox._replace(
        centre=where(far, now.point.x, prox.centre),
        lam=where(far, clip(prox.lam, lam, longest), prox.lam),
        far=far,
        flat=where(far, flat / radius, jnp.inf),
    )
    new = inner.advance(now, prox)

    point, slope = new.point, norm(new.point.subgradient)
    fall = slope * radius
    covered = nearly & (prox.lam >= lam) & (new.distance <= radius)
    covered |= (fall <= flat) & (point.gap <= target)
    rounding = incumbent.resolution + eps * criterion.slope * norm(point.x - best.x)
    lower = point.fun < best.fun - incumbent.bound - target - rounding
    refuted = old.refuted | (old.active & lower)
    unresolved = old.active & ~(covered | refuted) & jnp.isfinite(new.distance)
    cancelled = inner.budget(now).cancelled * norm(best.subgradient)
    unresolved &= (slope > cancelled) & (fall > _STEEP * flat)
    found = Confirmation(old.active, covered, refuted, unresolved, old.early - early)
    return state._replace(inner=new, confirmation=found)
