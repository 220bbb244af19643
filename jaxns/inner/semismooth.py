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

from jaxns._arrays import first_that_holds, hashed_uniform, norm, scalar, select, where
from jaxns._tolerances import KINK_ULPS, LEAST_ENTRY, STEP_ULPS, VALUE_ULPS
from jaxns.inner import rounds
from jaxns.inner.base import SHORT_OF_BOUND, Box, Point, ProxProblem, gap_with, prox_gap, residual
from jaxns.inner.certificate import Certified, Kinks, certify, refine
from jaxns.inner.linesearch import MAX_LENGTH, line_search
from jaxns.inner.phases import Event, Phase, State, takes_interior_step
from jaxns.inner.subproblem import Search, Step, Subproblem, System
from jaxns.kinks import SMALL, Form, Site, Smoothing

# Conjugate gradients stop at this relative residual: the active kinks change before more would pay.
_FORCING = 0.05
# They go further where the stiff rows of constraints would otherwise be all that is solved for, and
# where the step is to show how far off the minimiser is.
_THOROUGH = 0.003
# An entry has all but reached its bound if this share of its move would take it there.
_AT_BEND = 0.05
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

    @staticmethod
    def first(like: Array) -> Round:
        return Round(jnp.int32(0), scalar(jnp.inf, like), scalar(0, like))


def smoothings(form: Form, state: State) -> list[Smoothing]:
    def smoothing(site: Site, kinks: Kinks) -> Smoothing:
        is_linear = form.may_be_concave and kinks.concave
        if state.path is not None and not site.rule.polyhedral:  # No search would notice.
            is_linear = where(takes_interior_step(state.phase), False, is_linear)
        width, stiffness = (where(is_linear, 0, a) for a in (kinks.width, 1 / kinks.width))
        return Smoothing(kinks.multiplier, width, stiffness, state.round.damping)

    return list(map(smoothing, form.sites, state.kinks))


def forcing(form: Form, prox: ProxProblem) -> Any:
    """The relative residual at which a solve may stop."""
    return where(bool(form.rows) or prox.far, _THOROUGH, _FORCING)


def _take(box: Box, z: Array, move: Array, flat: Array) -> tuple[Array, Array]:
    """z + move within the box, and what rounding lost of it.

    A search that is not `flat` has closed in on a bend. An entry that it left just short of its
    bound is put on it, or else every later step would bend at once.
    """
    new = lax.optimization_barrier(z + move)
    remainder = (z - new) + move
    if box.lower is None:
        return new, remainder
    further = new + where(flat, 0.0, _AT_BEND) * move
    blocked = box.blocks(further, move)
    return box.clip(where(blocked, further, new)), where(blocked, 0, remainder)


def _within_domain(problem: Subproblem, z: Array, d: Array) -> Subproblem:
    """Where f or its slope is not finite on a bound, as with x·log x, a step stops short of it."""
    box = problem.box
    if box.lower is None or not problem.model.form.has_domain:
        return problem
    fun, slopes = problem.model.value_and_subgradient(box.clip(z + d))
    share = where(jnp.isfinite(fun + norm(slopes)), jnp.zeros_like(fun), SHORT_OF_BOUND)
    return problem._replace(box=box.short_of(z, share))


def _is_rounding(
    system: System, extent: Array, d: Array, slope: Array, eps: float, exact: bool
) -> Array:
    """Whether the step is no more than rounding explains. `extent` is the norm of z."""
    z = system.z
    size = jnp.abs(z) + LEAST_ENTRY / z.size**0.5 * extent
    tiny = jnp.all(jnp.abs(d) <= STEP_ULPS * eps * size)
    if not exact:
        return tiny
    # However long it is, the step may gain only what the rounding of stiff kinks lost.
    noise = eps * (z / 4 + size * hashed_uniform(z.shape, 0, z.dtype))
    return tiny | (-slope <= KINK_ULPS**2 * jnp.vdot(noise, system.hessian.product(noise)))


def _search(
    problem: Subproblem, z: Array, d: Array, value: Array, slope: Array, error: Array, skip: Array
) -> tuple[Array, Array, Array]:
    """Along d, bent at the bounds."""

    def line(length: Array) -> tuple[Array, Array]:
        there = problem.box.clip(z + length * d)
        heading = where(problem.box.blocks(there, d), 0, d)
        return jax.jvp(lambda z: problem.first_order.value(z)[0], (there,), (heading,))

    return line_search(line, value, slope, error, skip)


def step(problem: Subproblem, system: System, d: Array, exact: bool) -> Step:
    """Searches along d. A step too small to show in f is taken unseen."""
    form, prox, z, value = problem.model.form, problem.prox, system.z, system.value
    gradient = where(problem.box.blocks(z, system.downhill), 0, system.gradient)
    slope, problem = jnp.vdot(gradient, d), _within_domain(problem, z, d)
    decrement, size, last_place = -slope, norm(d), form.eps * jnp.abs(value)
    is_finite, is_sound = jnp.isfinite(value), jnp.isfinite(slope)
    descends = is_finite & is_sound & (slope < 0)
    error = VALUE_ULPS * last_place + prox.rounding_error
    extent = norm(z)
    stationary = _is_rounding(system, extent, d, slope, form.eps, exact)
    negligible = decrement <= last_place + form.eps**0.5 * prox.least
    negligible &= size <= form.eps**0.5 * extent
    skip = stationary | ~descends | where(prox.far, False, negligible)
    length, flat, trials = _search(problem, z, d, value, slope, error, skip)

    length = where(descends, length, 0)
    new, remainder = _take(problem.box, z, where(descends, length * d, 0), flat)
    # The slopes follow the linearised arguments, which spares them the rounding of z + step.
    slopes = problem.slopes(system.arguments, system.tangents(new - z + remainder)[1])
    search = Search(
        remainder=remainder,
        gradient_norm=where(is_finite, norm(gradient), jnp.nan),
        decrement=decrement,
        full=(full := jnp.abs(length - 1) < rounds.FULL),
        short=length < 1 - rounds.FULL,
        negligible=negligible & full,
        progressing=length * decrement > error,
        stationary=stationary,
        blocked=~(flat & is_sound),
    )
    known = (length < MAX_LENGTH) & is_sound
    distance = where(known, jnp.maximum(length, 1) * where(descends, size, 0), jnp.inf)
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


def _refined(problem: Subproblem, state: State, step: Step, point: Point) -> Point:
    remainder, negligible = step.search.remainder, step.search.negligible
    moved = step.z - state.point.x
    lost = (norm(remainder) > _LOST * norm(moved)) | negligible
    back = where(negligible, moved, 0)
    return lax.cond(
        lost,
        lambda: refine(problem.model, problem.box, point, step.slopes, back, remainder),
        lambda: point,
    )


def _if_vanishing(
    problem: Subproblem, state: State, point: Point, gap: Array
) -> tuple[Point, Array]:
    """Where f is a sum of kinks that all but vanish, central slopes give v = 0 exactly."""
    model, prox = problem.model, problem.prox

    def better() -> tuple[Point, Array]:
        centres = [site.rule.centre(site.shape, site.dtype) for site in model.form.sites]
        central = certify(model, point.x, centres, state.scales, state.sides.number).point
        other = prox_gap(central, prox, problem.box)
        as_good = other <= jnp.maximum(gap, _VANISHING * prox.floor(point.x))
        return select((central.bound < point.bound) & as_good, (central, other), (point, gap))

    return lax.cond(jnp.abs(point.fun) <= _VANISHING * prox.least, better, lambda: (point, gap))


def _event(problem: Subproblem, state: State, gap: Array, blocked: Any) -> Array | None:
    """None if the model has only one phase."""
    prox, point, (passes, idle, _) = problem.prox, state.point, state.progress
    if state.bundle is not None:
        stuck = (idle >= _IDLE_IF_BLOCKED) | (passes >= _PASSES_IF_BLOCKED)
        return first_that_holds({Event.BLOCKED: blocked & stuck}, Event.NOTHING)
    if state.path is None:
        return None
    near = jnp.maximum(prox.rounding_error, problem.model.form.eps**0.5 * jnp.abs(point.fun))
    unsolved = (gap > prox.floor(point.x)) & (point.gap > near)
    events = {
        Event.NOTHING: prox.far,
        Event.SPENT: (state.phase == Phase.MATRIX_FREE) & (state.memory.allowance <= 0),
        Event.STRUGGLING: unsolved & (lax.rem(passes, np.int32(_STRUGGLE)) == 0),
    }
    return first_that_holds(events, Event.NOTHING)


def review(problem: Subproblem, state: State, step: Step, found: Certified) -> tuple[State, Any]:
    """Takes the step, and moves the multipliers if that ends the round."""
    model, prox, old, search = problem.model, problem.prox, state.round, step.search
    point, steps = _refined(problem, state, step, found.point), old.steps + 1
    errors = rounds.kink_errors(model.form, state.kinks, step.slopes, found)
    unsolved = residual(point, prox, problem.box)
    round_ = rounds.judge(problem, step, point, unsolved, errors, steps, old.last_error)
    gap = gap_with(point, unsolved[1])
    if model.form.size > SMALL:  # Only a long x makes the rounding in v too much for the bound.
        point, gap = _if_vanishing(problem, state, point, gap)
    point = select(jnp.isfinite(point.fun), point, state.point)

    headway = search.progressing & (search.decrement > prox.least)
    blocked = state.bundle is not None and where(prox.far, False, search.blocked)
    state = state._replace(
        point=point,
        progress=state.progress.after(gap, headway, blocked),
        kinks=rounds.next_kinks(model.form, state.kinks, step.slopes, found, errors, round_),
        sides=state.sides._replace(on_kink=found.on_concave_kink),
        round=Round(
            steps=where(round_.solved, 0, steps),
            last_error=where(round_.solved, round_.error, old.last_error),
            damping=rounds.next_damping(old.damping, step.length),
        ),
    )
    return state, _event(problem, state, gap, blocked)
