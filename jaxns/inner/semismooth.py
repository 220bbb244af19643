"""The semismooth side of a Newton pass: the proximal method of multipliers.

A round minimises the smoothed f, a step for each pass, and then moves the multipliers to the
slopes that it ended with. μ narrows when that alone does not bring the kink error down.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import first_that_holds, hashed_uniform, norm, rms, select, where
from jaxns._tolerances import KINK_ULPS, LEAST_ENTRY, STEP_ULPS, VALUE_ULPS
from jaxns.inner import rounds
from jaxns.inner.base import Box, Point, ProxProblem, prox_gap
from jaxns.inner.certificate import Certified, certify, refine
from jaxns.inner.linesearch import MAX_LENGTH, line_search
from jaxns.inner.phases import Event, Phase, State
from jaxns.inner.subproblem import FULL, Search, Step, Subproblem, System
from jaxns.kinks import SMALL, Form, Model, Smoothing

# Conjugate gradients stop at this relative residual: the active kinks change before more would pay.
_FORCING = 0.05
# Once they have settled, one long run gains more than several short ones. So it does where the
# stiff rows of constraints would otherwise be all that is solved for.
_FORCING_AT_THE_END = 0.003
# A step that may not reach a bound stops this share of the way before it.
_SHORT_OF_BOUND = 0.01
# A step shorter than this ran into inactive kinks, and the next starts to heed them this much.
_BLOCKED_STEP, _FIRST_DAMPING = 0.25, 0.005
# That grows by the first factor with each such step, and falls by the second with each full one.
_MORE_DAMPING, _LESS_DAMPING = 4, 30
# Rounding z + step matters once it changes the step by this fraction.
_LOST = 1e-3
# f counts as vanishing below this multiple of the least gap.
_VANISHING = 3.0
# The steps are struggling if so many passes have left a prox far from solved.
_STRUGGLE = 30
# A line search that fails shows an unseen kink after so many idle passes, or so many in all.
_IDLE_IF_BLOCKED, _PASSES_IF_BLOCKED = 4, 60


class Round(NamedTuple):
    steps: Array
    last_error: Array  # The kink error when the last round ended.
    damping: Array
    forcing: Array  # The relative residual at which the next solve may stop.

    @staticmethod
    def first(like: Array) -> Round:
        error, damping, forcing = (jnp.full((), a, like.dtype) for a in (jnp.inf, 0, _FORCING))
        return Round(jnp.int32(0), error, damping, forcing)


def smoothings(state: State) -> list[Smoothing]:
    stiffnesses = (where(kinks.concave, 0, 1 / kinks.width) for kinks in state.kinks)
    return [
        Smoothing(kinks.multiplier, k, jnp.broadcast_to(state.round.damping, k.shape))
        for kinks, k in zip(state.kinks, stiffnesses, strict=True)
    ]


def forcing(form: Form, state: State, prox: ProxProblem) -> Array:
    usual = state.round.forcing
    return where(bool(form.rows) or prox.far, jnp.full_like(usual, _FORCING_AT_THE_END), usual)


def _take(box: Box, z: Array, move: Array) -> tuple[Array, Array]:
    """z + move within the box, and what rounding lost of it."""
    new = lax.optimization_barrier(z + move)
    remainder = (z - new) + move
    if box.lower is None:
        return new, remainder
    return box.clip(new), where(box.blocks(new, move), 0, remainder)


def _within_domain(problem: Subproblem, z: Array, d: Array) -> Subproblem:
    """Where f or its slope is not finite on a bound, as with x·log x, a step stops short of it."""
    box = problem.box
    if box.lower is None or not problem.model.form.has_domain:
        return problem
    fun, slopes = problem.model.value_and_subgradient(box.clip(z + d))
    share = where(jnp.isfinite(fun + norm(slopes)), jnp.zeros_like(fun), _SHORT_OF_BOUND)
    return problem._replace(box=box.short_of(z, share))


def _is_rounding(system: System, d: Array, slope: Array, eps: float, exact: Array) -> Array:
    """Whether the step is no more than rounding explains."""
    z = system.z
    size = jnp.abs(z) + LEAST_ENTRY * rms(z)

    def undoes_rounding() -> Array:
        """However long it is, the step gains only what the rounding of stiff kinks lost."""
        noise = eps * (z / 4 + size * hashed_uniform(z.shape, 0, z.dtype))
        return -slope <= KINK_ULPS**2 * jnp.vdot(noise, system.hessian.product(noise))

    tiny = jnp.all(jnp.abs(d) <= STEP_ULPS * eps * size)
    return tiny | lax.cond(exact, undoes_rounding, lambda: jnp.asarray(False))


def _search(
    problem: Subproblem, z: Array, d: Array, value: Array, slope: Array, error: Array, skip: Array
) -> tuple[Array, Array, Array]:
    """Along d, bent at the bounds."""

    def line(length: Array) -> tuple[Array, Array]:
        there = problem.box.clip(z + length * d)
        heading = where(problem.box.blocks(there, d), 0, d)
        return jax.jvp(lambda z: problem.value(z)[0], (there,), (heading,))

    return line_search(line, value, slope, error, skip, problem.model.form.has_unmodelled_kink)


def step(problem: Subproblem, system: System, d: Array, exact: Array) -> Step:
    """Searches along d. A step too small to show in f is taken unseen."""
    form, prox, z, value = problem.model.form, problem.prox, system.z, system.value
    gradient = where(problem.box.blocks(z, -system.gradient), 0, system.gradient)
    slope, problem = jnp.vdot(gradient, d), _within_domain(problem, z, d)
    descends = jnp.isfinite(value) & (slope < 0) & jnp.isfinite(slope)
    error = VALUE_ULPS * form.eps * jnp.abs(value) + prox.rounding_error
    stationary = _is_rounding(system, d, slope, form.eps, exact)
    negligible = -slope <= form.eps * jnp.abs(value) + form.eps**0.5 * prox.least
    negligible &= norm(d) <= form.eps**0.5 * norm(z)
    skip = stationary | ~descends | (negligible & ~prox.far)
    length, flat, trials = form.traced(_search)(problem, z, d, value, slope, error, skip)

    length, d = where(descends, length, 0), where(descends, d, 0)
    new, remainder = _take(problem.box, z, length * d)
    # The slopes follow the linearised arguments, which spares them the rounding of z + step.
    changes = system.tangents(new - z + remainder)[1]
    parts = zip(form.sites, problem.smoothings, system.arguments, changes, strict=True)
    slopes = [
        site.rule.project(s.multiplier, a, site.rule.spread(s.stiffness), da).slope
        for site, s, a, da in parts
    ]
    search = Search(
        remainder=remainder,
        gradient_norm=where(jnp.isfinite(value), norm(gradient), jnp.nan),
        decrement=-slope,
        negligible=negligible & (jnp.abs(length - 1) < FULL),
        progressing=-length * slope > error,
        stationary=stationary,
        blocked=~flat | ~jnp.isfinite(slope),
    )
    known = (length < MAX_LENGTH) & jnp.isfinite(slope)
    distance = where(known, jnp.maximum(length, 1) * norm(d), jnp.inf)
    return Step(new, slopes, length, distance, trials + 2, search)


def off_singularity(problem: Subproblem, step: Step, seed: Array) -> Step:
    """A derivative can be infinite or NaN at a single point, as that of √x is at 0."""
    search, parts = step.search, zip(step.slopes, problem.smoothings, strict=True)
    singular = ~jnp.isfinite(search.gradient_norm + search.decrement)
    return step._replace(
        z=where(singular, problem.box.perturb(step.z, problem.model.form.eps**0.5, seed), step.z),
        slopes=[where(jnp.isfinite(s), s, smoothing.multiplier) for s, smoothing in parts],
        search=search._replace(negligible=search.negligible & ~singular),
    )


def _refined(model: Model, state: State, step: Step, point: Point) -> Point:
    remainder, negligible = step.search.remainder, step.search.negligible
    moved = step.z - state.point.x
    lost = (norm(remainder) > _LOST * norm(moved)) | negligible
    back = where(negligible, moved, 0)
    return lax.cond(lost, lambda: refine(model, point, step.slopes, back, remainder), lambda: point)


def _if_vanishing(problem: Subproblem, state: State, point: Point) -> Point:
    """Where f is a sum of kinks that all but vanish, central slopes give v = 0 exactly."""
    model, prox = problem.model, problem.prox
    if model.form.size <= SMALL:  # Only a long x makes the rounding in v too much for the bound.
        return point

    def better() -> Point:
        centres = [site.rule.centre(site.shape, site.dtype) for site in model.form.sites]
        central = certify(model, point.x, centres, state.kinks, state.sides.number).point
        own, other = (prox_gap(p, prox, problem.box) for p in (point, central))
        as_good = other <= jnp.maximum(own, _VANISHING * prox.floor(point.x))
        return select((central.bound < point.bound) & as_good, central, point)

    return lax.cond(jnp.abs(point.fun) <= _VANISHING * prox.least, better, lambda: point)


def _next_damping(damping: Array, step: Step) -> Array:
    """Rises while steps fall short, and vanishes within a few full steps."""
    relaxed = where(damping > _FIRST_DAMPING / 2, damping / _LESS_DAMPING, 0)
    raised = jnp.clip(_MORE_DAMPING * damping, _FIRST_DAMPING, 1)
    return where(step.length < _BLOCKED_STEP, raised, where(step.short, damping, relaxed))


def _event(problem: Subproblem, state: State, gap: Array, blocked: Any) -> Array:
    prox, point, (passes, idle, _) = problem.prox, state.point, state.progress
    if state.path is None:
        stuck = (idle >= _IDLE_IF_BLOCKED) | (passes >= _PASSES_IF_BLOCKED)
        return first_that_holds({Event.BLOCKED: where(blocked, stuck, False)}, Event.NOTHING)
    near = jnp.maximum(prox.rounding_error, problem.model.form.eps**0.5 * jnp.abs(point.fun))
    unsolved = (gap > prox.floor(point.x)) & (point.gap > near)
    events = {
        Event.NOTHING: prox.far,
        Event.SPENT: (state.phase == Phase.MATRIX_FREE) & (state.memory.allowance <= 0),
        Event.STRUGGLING: unsolved & (lax.rem(passes, np.int32(_STRUGGLE)) == 0),
    }
    return first_that_holds(events, Event.NOTHING)


def review(problem: Subproblem, state: State, step: Step, found: Certified) -> tuple[State, Array]:
    """Takes the step, and moves the multipliers if that ends the round."""
    model, prox, old, search = problem.model, problem.prox, state.round, step.search
    point = _refined(model, state, step, found.point)
    errors = rounds.kink_errors(model.form, state.kinks, step.slopes, found)
    round_ = rounds.judge(problem, step, point, errors, old.steps + 1, old.last_error)
    point = _if_vanishing(problem, state, point)
    point = select(jnp.isfinite(point.fun), point, state.point)

    gap = prox_gap(point, prox, problem.box)
    headway = search.progressing & (search.decrement > prox.least)
    blocked = state.bundle is not None and where(prox.far, False, search.blocked)
    forcing = where(round_.settled & ~step.short, _FORCING_AT_THE_END, jnp.full_like(gap, _FORCING))
    state = state._replace(
        point=point,
        progress=state.progress.after(gap, headway, blocked),
        kinks=rounds.next_kinks(model.form, state.kinks, step.slopes, found, errors, round_),
        sides=state.sides._replace(on_kink=found.on_concave_kink),
        round=Round(
            steps=where(round_.solved, 0, old.steps + 1),
            last_error=where(round_.solved, round_.error, old.last_error),
            damping=_next_damping(old.damping, step),
            forcing=forcing,
        ),
    )
    return state, _event(problem, state, gap, blocked)
