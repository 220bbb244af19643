"""The proximal method of multipliers.

A round minimises the smoothed f, a step for each pass, and then moves the multipliers to the
slopes that it ended with. μ narrows when that alone does not bring the kink error down.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import norm, select
from jaxns.inner.audit import Audit, Kinks, at_zero_residual, certify, refine, total
from jaxns.inner.base import Box, Pace, Point, Request, Warm, residual
from jaxns.inner.newton import Step, Subproblem
from jaxns.kinks import SMALL, Form, Limit, Model, Site, Smoothing

# A round ends when what Newton has left to gain is this fraction of what the multipliers can.
_SOLVED = 0.3
# μ narrows if a round cut the kink error by less than this factor...
_EXPECTED_FALL = 4.0
# ...by the first factor if the round took at most `_EASY` steps, and else by the second.
_NARROW_EASY, _NARROW_HARD, _EASY = 5.0, 2.0, 2
# After this many short steps in a round, μ widens again, up to a multiple of its scale.
_STRUGGLE, _WIDEN, _WIDEST = 10, 3.0, 100.0
# A step shorter than this ran into inactive kinks, and the next starts to heed them this much.
_SHORT_STEP, _FIRST_CAUTION = 0.25, 0.005
# The bias of a lifted kink reaches the gradient, which must be far more exact than the value.
_BIAS_WEIGHT = 1000.0
# Rounding z + step matters once it changes the step by this fraction.
_LOST = 1e-3
# Sides from which concave kinks are approached before a point on them counts as stationary.
_SIDES = 4
# f counts as vanishing below these multiples of the least gap: once it falls slowly, and before.
_VANISHING = 3.0, 0.6
# A warm start's μ lies between these shares of its scale: with good multipliers, narrow is quick.
_WARM = 1e-5, 1e-4
# Newton's method hardly minds a large λ, so λ starts high and grows fast.
_PACE = Pace(cheap=25, costly=60, limit=100, patience=6, growth=1000.0, first=100.0)


class Minimiser(Protocol):
    def init(self, z: Array) -> Any: ...

    def step(self, problem: Subproblem, z: Array, memory: Any, polishing: Array) -> Step: ...


class State(NamedTuple):
    point: Point
    nfev: Array
    gaining: Array
    stride: Array
    blocked: Array  # The last line search found no flat point.
    kinks: list[Kinks]
    memory: Any  # The minimiser's.
    steps: Array  # In this round.
    error: Array  # The kink error when the last round ended.
    caution: Array
    polishing: Array  # Only the residual is still too large.
    side: Array  # Which side of its concave kinks the point is taken to be on.
    sides_left: Array
    checked: Array  # f when the side last changed.
    on_concave_kink: Array


class _Round(NamedTuple):
    """What a pass means for the round."""

    solved: Array
    error: Array
    polishing: Array
    narrowing: Array
    widening: Array


def _scale(site: Site, a: Array) -> Array:
    """A μ at which a good part of the site's kinks are active."""
    widths = site.rule.width(a)
    usable = widths < jnp.sqrt(jnp.finfo(a.dtype).max)
    return jnp.sum(jnp.where(usable, widths, 0)) / (
        2 * jnp.maximum(jnp.sum(usable), 1).astype(a.dtype)
    )


def _smoothing(kinks: Kinks, caution: Array) -> Smoothing:
    stiffness = jnp.where(kinks.concave, 0, 1 / kinks.width)
    return Smoothing(kinks.multiplier, stiffness, jnp.broadcast_to(caution, stiffness.shape))


def _next_caution(caution: Array, length: Array) -> Array:
    """Rises while steps fall short, and vanishes within a few full steps."""
    relaxed = jnp.where(caution > _FIRST_CAUTION / 2, caution / 30, 0)
    raised = jnp.clip(4 * caution, _FIRST_CAUTION, 1)
    return jnp.where(length < _SHORT_STEP, raised, jnp.where(length > 0.9, relaxed, caution))


def _blamed(form: Form, audits: list[Audit], error: Array) -> list[Any]:
    """The sites that have a good share of the error. A nested kink's shows up in what it feeds.

    A constraint's own share is known, so the kinks inside constraints answer only for the rest.
    """
    shares = [(audit.own_error + audit.bias) / error for audit in audits]
    own = [~(4 * len(audits) * share < 1) for share in shares]
    inside = sum(own[i] for i in form.in_limits) + (sum(shares) < 1 / 4) > 0
    return [
        inside if i in form.in_limits else site.nested | own[i] for i, site in enumerate(form.sites)
    ]


def _next_kinks(
    site: Site, old: Kinks, slope: Array, audit: Audit, to_blame: Array, round_: _Round
) -> Kinks:
    # Until μ first narrows, the steps may yet show that the kinks have a larger scale.
    seen = lax.cond(
        old.width >= old.scale, lambda: _scale(site, audit.argument), lambda: 0 * old.scale
    )
    width, scale = jnp.maximum(old.width, seen), jnp.maximum(old.scale, seen)
    width /= jnp.where(to_blame, round_.narrowing, 1).astype(site.dtype)
    width = jnp.where(round_.widening, jnp.minimum(_WIDEN * width, _WIDEST * scale), width)
    u = jnp.where(round_.solved, slope, old.multiplier)
    u = jnp.where(
        site.rule.spread(audit.concave) & jnp.isfinite(audit.true_slope), audit.true_slope, u
    )
    return Kinks(
        u, slope, jnp.maximum(width, jnp.finfo(site.dtype).tiny ** 0.5), scale, audit.concave
    )


@dataclasses.dataclass(frozen=True)
class Multipliers:
    model: Model
    box: Box
    minimiser: Minimiser

    def pace(self, state: State) -> Pace:
        return _PACE

    def init(self, start: Point) -> State:
        x, kinks = start.x, []
        # A second point gives a scale to the kinks that x sits on.
        nearby = jax.vmap(self.model.arguments)(jnp.stack([x, self.box.perturb(x, 0.3)]))
        for site, a in zip(self.model.form.sites, nearby, strict=True):
            scale, centre = _scale(site, a), site.rule.centre(site.shape, site.dtype)
            scale = jnp.where(scale > 0, scale, 1)
            kinks.append(Kinks(centre, centre, scale, scale, jnp.zeros(site.count_shape, bool)))
        zero, no = jnp.int32(0), jnp.asarray(False)
        return State(
            point=start,
            nfev=zero + 2,
            gaining=no,
            stride=jnp.full_like(start.fun, jnp.inf),
            blocked=no,
            kinks=kinks,
            memory=self.minimiser.init(x),
            steps=zero,
            error=jnp.full_like(start.fun, jnp.inf),
            caution=jnp.zeros_like(start.fun),
            polishing=no,
            side=zero,
            sides_left=zero + _SIDES - 1,
            checked=start.fun,
            on_concave_kink=no,
        )

    def resume(self, state: State, warm: Warm) -> State:
        kinks, parts = [], (self.model.form.sites, state.kinks, warm.slopes, warm.widths)
        for site, cold, u, width in zip(*parts, strict=True):
            u = jnp.where(jnp.isfinite(u), u, cold.slope).astype(site.dtype)
            u = site.rule.project(cold.slope, u - cold.slope, jnp.ones((), site.dtype)).slope
            width = jnp.clip(width.astype(site.dtype), *(share * cold.scale for share in _WARM))
            width = jnp.where(jnp.isnan(width), cold.width, width)
            kinks.append(cold._replace(multiplier=u, slope=u, width=width))
        return state._replace(kinks=kinks)

    def move(self, state: State, x: Array, fun: Array) -> State:
        point = certify(self.model, x, [k.slope for k in state.kinks], state.kinks, state.side)[0]
        return state._replace(point=point._replace(fun=fun))

    def advance(self, state: State, request: Request) -> State:
        form, smoothings = self.model.form, [_smoothing(k, state.caution) for k in state.kinks]
        problem = Subproblem(self.model, self.box, smoothings, request)
        step = self.minimiser.step(
            problem, state.point.x, state.memory, state.polishing | request.far
        )
        slopes = [
            jnp.where(jnp.isfinite(s), s, k.multiplier)
            for s, k in zip(step.slopes, state.kinks, strict=True)
        ]
        # A derivative can be infinite or NaN at a single point, as that of √x is at 0.
        singular = ~jnp.isfinite(step.gradient_norm + step.decrement)
        z = jnp.where(singular, self.box.perturb(step.z, form.eps**0.5, state.nfev), step.z)
        point, audits = certify(self.model, z, slopes, state.kinks, state.side)
        moved = step.z - state.point.x
        lost = (norm(step.remainder) > _LOST * norm(moved)) | (step.negligible & ~singular)
        back = jnp.where(step.negligible, moved, 0)
        point = lax.cond(
            lost, lambda: refine(self.model, point, slopes, back, step.remainder), lambda: point
        )
        round_ = self._judge(state, step, point, audits, request)
        if form.size > SMALL:  # Only a long x makes the rounding in v too much for the bound.
            slow = step.stationary | (jnp.abs(point.fun) > jnp.abs(state.point.fun) / 2)
            point = lax.cond(
                jnp.abs(point.fun) <= jnp.where(slow, *_VANISHING) * request.least,
                lambda: at_zero_residual(self.model, point, state.kinks, state.side),
                lambda: point,
            )
        parts = zip(
            form.sites,
            state.kinks,
            slopes,
            audits,
            _blamed(form, audits, round_.error),
            strict=True,
        )
        return state._replace(
            point=select(jnp.isfinite(point.fun), point, state.point),
            nfev=state.nfev + step.nfev + 1,
            gaining=step.gaining & (step.decrement > request.least),
            stride=step.stride,
            blocked=step.blocked & ~jnp.asarray(request.far),
            kinks=[_next_kinks(*part, round_) for part in parts],
            memory=step.memory,
            steps=jnp.where(round_.solved, 0, state.steps + 1),
            error=jnp.where(round_.solved, round_.error, state.error),
            caution=_next_caution(state.caution, step.length),
            polishing=round_.polishing & (step.length > 0.9),
            on_concave_kink=jnp.any(jnp.array([audit.on_concave_kink for audit in audits], bool)),
        )

    def _judge(
        self, state: State, step: Step, point: Point, audits: list[Audit], request: Request
    ) -> _Round:
        bias = total(point.x, [audit.bias for audit in audits])
        fair = point.gap - total(point.x, [audit.surcharge for audit in audits])
        parts = zip(self.model.form.sites, audits, strict=True)
        of_kinks = point.gap - total(
            point.x, [a.error for s, a in parts if isinstance(s.rule, Limit)]
        )
        error, pressing = fair + bias, point.gap + _BIAS_WEIGHT * bias
        at_stake = jnp.maximum(total(point.x, [audit.moved for audit in audits]), of_kinks)
        # Only a full step says how much is left: a short one was stopped by kinks it did not see.
        r, most_left = residual(point, request, self.box)
        left = step.decrement * jnp.minimum(norm(r) / step.gradient_norm, 1) ** 2
        full = jnp.abs(step.length - 1) < 0.1
        left = jnp.where(full, jnp.minimum(left, most_left), most_left)
        # Once the kink error is small enough, moving the multipliers would only disturb Newton,
        # unless the smoothing bends the smoothed gradient away from the certificate's.
        polishing = 2 * pressing <= request.least
        bent = norm(r) > jnp.where(full, 10, 1000) * step.gradient_norm
        bent &= step.decrement <= request.floor(point.x)
        bent &= any(site.nested for site in self.model.form.sites)
        solved = step.stationary | bent | (~polishing & (left <= _SOLVED * at_stake))

        steps = state.steps + 1
        slow = solved & (error * _EXPECTED_FALL > state.error) & (pressing > request.floor(point.x))
        narrowing = jnp.where(slow | bent, jnp.where(steps <= _EASY, _NARROW_EASY, _NARROW_HARD), 1)
        struggling = ((steps % _STRUGGLE == 0) & (step.length < 0.9)) | (step.length == 0)
        return _Round(solved, error, polishing, narrowing, ~solved & struggling)

    def recheck(self, state: State, tolerance: Array) -> tuple[State, Array]:
        """On a concave kink, the point must also be stationary with the slopes from other sides."""
        fell = state.point.fun < state.checked - tolerance
        left = jnp.where(fell, _SIDES - 1, state.sides_left)
        again = state.on_concave_kink & (left > 0)
        point = state.point._replace(gap=state.point.gap + jnp.inf)
        turned = state._replace(
            point=point, side=state.side + 1, sides_left=left - 1, checked=point.fun
        )
        return select(again, turned, state), again
