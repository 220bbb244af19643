"""Looks beyond the ball that a certificate covers, before success is claimed.

A minimiser far down a gentle valley lies outside it, and the proximal term hides that. So the inner
solver is asked for a step without one. If the step stays in the ball, the claim stands. If it
leaves, it is followed for a few passes, and the claim falls if f does, or if the slope stays.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import norm
from jaxns.inner.base import Inner, Pace, Request
from jaxns.inner.prox import Effort, work
from jaxns.methods._stopping import Goal, Record

# A slope that changes f by fewer units in its last place, over the whole ball, may be rounding.
_FLAT = 4
# One of this many times that is real, unless the passes cut it to this share of the claim's.
_STEEP, _CANCELLED = 4.0, 0.5
# A long step would drown a valley's slope. One counts only if it starts from a bound that is
# within this power of the rounding unit of the aim.
_NEARLY = -0.25
# From there on, this many passes do without the proximal term if only the slope is left to cut.
_EARLY_PASSES = 3


class Confirmation(NamedTuple):
    active: Array  # The passes now serve it, and not the method.
    covered: Array  # The last pass showed no way out of the ball.
    refuted: Array  # It found a lower point.
    unresolved: Array  # It pointed out of the ball, down a slope that it could not cancel.
    early: Array  # Passes that may still do without the proximal term before there is a claim.

    @staticmethod
    def first(early: bool) -> Confirmation:
        """With `early`, the last passes of a solve usually confirm it at no extra cost."""
        no = jnp.asarray(False)
        return Confirmation(no, no, no, no, jnp.int32(_EARLY_PASSES if early else 0))

    def restarted(self, active: Array) -> Confirmation:
        no = jnp.asarray(False)
        return Confirmation(active, no, no, no, self.early)

    def over(self, effort: Effort, pace: Pace) -> Array:
        return self.covered | self.refuted | (effort.passes >= pace.patience)


def work_or_confirm(
    inner: Inner,
    state: Any,
    effort: Effort,
    request: Request,
    goal: Goal,
    record: Record,
    old: Confirmation,
) -> tuple[Any, Effort, Confirmation]:
    """One pass at the request, or one without a proximal term."""
    best, x, aim = record.best, state.point.x, record.aim
    flat = _FLAT * goal.eps * aim / goal.tol + goal.noise_from_x(best, record.jitter)
    flat, radius = jnp.minimum(flat, aim), 1 + norm(best.x)
    # At this λ, any slope that is not flat sends a step out of the ball.
    lam = jnp.minimum((1 + norm(x)) ** 2 / flat, jnp.finfo(x.dtype).max ** 0.5)
    nearly = old.active | (record.latest <= goal.eps**_NEARLY * aim)
    early = (old.early > 0) & nearly & (state.point.gap <= aim)
    early &= (state.stride <= radius) & (request.lam < lam)
    far = old.active | early
    request = request._replace(
        centre=jnp.where(far, x, request.centre),
        lam=jnp.where(far, jnp.maximum(lam, request.lam), request.lam),
        far=far,
    )
    state, effort = work(inner, state, effort, request)

    point = state.point
    covered = nearly & (request.lam >= lam) & (state.stride <= radius)
    slope = norm(point.subgradient)
    covered |= (slope * radius <= flat) & (point.gap <= aim)
    rounding = 4 * record.noise + goal.eps * goal.slope * norm(point.x - best.x)
    refuted = old.active & (point.fun < best.fun - record.bound - aim - rounding)
    unresolved = old.active & ~covered & ~refuted & jnp.isfinite(state.stride)
    unresolved &= slope > jnp.maximum(_CANCELLED * norm(best.subgradient), _STEEP * flat / radius)
    return state, effort, Confirmation(old.active, covered, refuted, unresolved, old.early - early)
