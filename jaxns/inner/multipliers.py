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

from jaxns._arrays import norm, select, where
from jaxns.inner import rounds
from jaxns.inner.base import Box, Budget, Dual, Point, ProxProblem, Warm, residual
from jaxns.inner.certificate import KinkErrors, Kinks, certify, refine
from jaxns.inner.newton import Step, Subproblem
from jaxns.kinks import SMALL, Model, Site, Smoothing

# A point this share of its size away gives a scale to the kinks that x sits on.
_NEARBY = 0.3
# A step shorter than this ran into inactive kinks, and the next starts to heed them this much.
_BLOCKED_STEP, _FIRST_DAMPING = 0.25, 0.005
# That grows by the first factor with each such step, and falls by the second with each full one.
_MORE_DAMPING, _LESS_DAMPING = 4, 30
# Rounding z + step matters once it changes the step by this fraction.
_LOST = 1e-3
# Sides from which concave kinks are approached before a point on them counts as stationary.
_SIDES = 4
# f counts as vanishing below this multiple of the least gap.
_VANISHING = 3.0
# A warm start's μ lies between these shares of its scale: with good multipliers, narrow is quick.
_WARM = 1e-5, 1e-4
# Newton's method hardly minds a large λ, so λ starts high and grows fast.
_BUDGET = Budget(cheap=25, costly=60, limit=100, patience=6, growth=1000.0, first=100.0)


class Minimiser(Protocol):
    def init(self, z: Array) -> Any: ...

    def step(self, problem: Subproblem, z: Array, memory: Any, polishing: Array) -> Step: ...


class State(NamedTuple):
    point: Point
    nfev: Array
    progressing: Array
    distance: Array
    blocked: Array  # The last line search found no flat point.
    kinks: list[Kinks]
    memory: Any  # The minimiser's.
    steps: Array  # In this round.
    error: Array  # The kink error when the last round ended.
    damping: Array
    polishing: Array  # Only the residual is still too large.
    side: Array  # Which side of its concave kinks the point is taken to be on.
    sides_left: Array
    checked: Array  # f when the side last changed.
    on_concave_kink: Array


def _scale(site: Site, a: Array) -> Array:
    """A μ at which a good part of the site's kinks are active: half their mean width."""
    widths = site.rule.width(a)
    usable = widths < jnp.sqrt(jnp.finfo(a.dtype).max)
    count = jnp.maximum(jnp.sum(usable), 1).astype(a.dtype)
    return jnp.sum(where(usable, widths, 0)) / (2 * count)


def _smoothing(kinks: Kinks, damping: Array) -> Smoothing:
    stiffness = where(kinks.concave, 0, 1 / kinks.width)
    return Smoothing(kinks.multiplier, stiffness, jnp.broadcast_to(damping, stiffness.shape))


def _next_damping(damping: Array, step: Step) -> Array:
    """Rises while steps fall short, and vanishes within a few full steps."""
    relaxed = where(damping > _FIRST_DAMPING / 2, damping / _LESS_DAMPING, 0)
    raised = jnp.clip(_MORE_DAMPING * damping, _FIRST_DAMPING, 1)
    return where(step.length < _BLOCKED_STEP, raised, where(step.short, damping, relaxed))


@dataclasses.dataclass(frozen=True)
class Multipliers:
    model: Model
    box: Box
    minimiser: Minimiser

    def budget(self, state: State) -> Budget:
        return _BUDGET

    def init(self, start: Point) -> State:
        x, kinks = start.x, []
        nearby = jax.vmap(self.model.arguments)(jnp.stack([x, self.box.perturb(x, _NEARBY)]))
        for site, a in zip(self.model.form.sites, nearby, strict=True):
            scale, centre = _scale(site, a), site.rule.centre(site.shape, site.dtype)
            scale = where(scale > 0, scale, 1)
            kinks.append(Kinks(centre, centre, scale, scale, jnp.zeros(site.count_shape, bool)))
        return self.with_kinks(start, kinks)

    def with_kinks(self, start: Point, kinks: list[Kinks]) -> State:
        zero, no = jnp.int32(0), jnp.asarray(False)
        return State(
            point=start,
            nfev=zero + 2,
            progressing=no,
            distance=jnp.full_like(start.fun, jnp.inf),
            blocked=no,
            kinks=kinks,
            memory=self.minimiser.init(start.x),
            steps=zero,
            error=jnp.full_like(start.fun, jnp.inf),
            damping=jnp.zeros_like(start.fun),
            polishing=no,
            side=zero,
            sides_left=zero + _SIDES - 1,
            checked=start.fun,
            on_concave_kink=no,
        )

    def resume(self, state: State, warm: Warm) -> State:
        kinks, parts = [], (self.model.form.sites, state.kinks, warm.slopes, warm.widths)
        for site, cold, u, width in zip(*parts, strict=True):
            u = where(jnp.isfinite(u), u, cold.slope).astype(site.dtype)
            u = site.rule.project(cold.slope, u - cold.slope, jnp.ones((), site.dtype)).slope
            width = jnp.clip(width.astype(site.dtype), *(share * cold.scale for share in _WARM))
            width = where(jnp.isnan(width), cold.width, width)
            kinks.append(cold._replace(multiplier=u, slope=u, width=width))
        return state._replace(kinks=kinks)

    def move(self, state: State, x: Array, fun: Array) -> State:
        point = certify(self.model, x, [k.slope for k in state.kinks], state.kinks, state.side)[0]
        return state._replace(point=point._replace(fun=fun))

    def advance(self, state: State, prox: ProxProblem) -> State:
        """A step on the smoothed f, its certificate, and new multipliers if that ends the round."""
        form, smoothings = self.model.form, [_smoothing(k, state.damping) for k in state.kinks]
        problem = Subproblem(self.model, self.box, smoothings, prox)
        step = self.minimiser.step(problem, state.point.x, state.memory, state.polishing | prox.far)

        parts = zip(step.slopes, state.kinks, strict=True)
        slopes = [where(jnp.isfinite(s), s, kinks.multiplier) for s, kinks in parts]
        point, errors = self._certify(state, step, slopes)

        round_ = rounds.judge(problem, step, point, errors, state.steps + 1, state.error)
        point = self._if_vanishing(state, point, prox)
        return state._replace(
            point=select(jnp.isfinite(point.fun), point, state.point),
            nfev=state.nfev + step.nfev + 1,
            progressing=step.progressing & (step.decrement > prox.least),
            distance=step.distance,
            blocked=step.blocked & ~jnp.asarray(prox.far),
            kinks=rounds.next_kinks(form, state.kinks, slopes, errors, round_),
            memory=step.memory,
            steps=where(round_.solved, 0, state.steps + 1),
            error=where(round_.solved, round_.error, state.error),
            damping=_next_damping(state.damping, step),
            polishing=round_.polishing & ~step.short,
            on_concave_kink=jnp.any(jnp.array([e.on_concave_kink for e in errors], bool)),
        )

    def _certify(
        self, state: State, step: Step, slopes: list[Array]
    ) -> tuple[Point, list[KinkErrors]]:
        # A derivative can be infinite or NaN at a single point, as that of √x is at 0.
        singular = ~jnp.isfinite(step.gradient_norm + step.decrement)
        aside = self.box.perturb(step.z, self.model.form.eps**0.5, state.nfev)
        z = where(singular, aside, step.z)
        point, errors = certify(self.model, z, slopes, state.kinks, state.side)
        moved = step.z - state.point.x
        lost = (norm(step.remainder) > _LOST * norm(moved)) | (step.negligible & ~singular)
        back = where(step.negligible, moved, 0)
        return lax.cond(
            lost, lambda: refine(self.model, point, slopes, back, step.remainder), lambda: point
        ), errors

    def _if_vanishing(self, state: State, point: Point, prox: ProxProblem) -> Point:
        """Only a long x makes the rounding in v too much for the bound."""
        if self.model.form.size <= SMALL:
            return point

        def better() -> Point:
            """Where f is a sum of kinks that all but vanish, central slopes give v = 0 exactly."""
            centres = [site.rule.centre(site.shape, site.dtype) for site in self.model.form.sites]
            central = certify(self.model, point.x, centres, state.kinks, state.side)[0]
            own, other = (p.gap + residual(p, prox, self.box)[1] for p in (point, central))
            as_good = other <= jnp.maximum(own, _VANISHING * prox.floor(point.x))
            return select((central.bound < point.bound) & as_good, central, point)

        return lax.cond(jnp.abs(point.fun) <= _VANISHING * prox.least, better, lambda: point)

    def duals(self, state: State) -> tuple[list[Dual], Array]:
        return [Dual(k.slope, k.width, k.scale, k.width) for k in state.kinks], jnp.asarray(True)

    def row_slopes(self, state: State) -> Array:
        return self.model.row_slopes(state.point.x, [k.slope for k in state.kinks])

    def recheck(self, state: State, tolerance: Array) -> tuple[State, Array]:
        """On a concave kink, the point must also be stationary with the slopes from other sides."""
        fell = state.point.fun < state.checked - tolerance
        left = where(fell, _SIDES - 1, state.sides_left)
        again = state.on_concave_kink & (left > 0)
        point = state.point._replace(gap=state.point.gap + jnp.inf)
        turned = state._replace(
            point=point, side=state.side + 1, sides_left=left - 1, checked=point.fun
        )
        return select(again, turned, state), again
