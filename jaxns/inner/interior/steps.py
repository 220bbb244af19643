"""The interior side of a Newton pass: it joins the central path, and follows it.

The slopes lie inside C, so each iterate has the usual certificate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, clip, first_that_holds, norm, rms, scalar, select, where
from jaxns.inner.base import Box, Point, ProxProblem, residual
from jaxns.inner.certificate import Certified, Kinks, refine, surcharge, total, weighted
from jaxns.inner.interior.cone import FIRST_WIDTH, Block, Cone
from jaxns.inner.interior.limits import first_product
from jaxns.inner.interior.nonconvex import Trail
from jaxns.inner.interior.path import Cones, Direction, PassStart, Path
from jaxns.inner.phases import Event, Phase, State
from jaxns.inner.progress import Progress
from jaxns.inner.rounds import linearised
from jaxns.inner.subproblem import Search, Step, Subproblem
from jaxns.kinks import Form, Limit, Linearisation, Model, Site, joined

# The first gap is this multiple of the kinks' size: one that is too large costs only a step or two.
_FIRST_GAP = 2.0
# The start is moved this share of its size away from the bounds.
_FIRST_MARGIN = 0.1
# A site's scale is at most `FIRST_WIDTH` of its part of the first gap, as for a lone kink...
# ...but kinks that a first fit all but zeroes keep this share of their slacks.
_NARROW = 1e-5
# A step that overshoots a smooth term shrinks by this factor, at most so many times.
_BACKTRACK, _MAX_BACKTRACKS = 0.4, 12
# A step shorter than this makes no headway.
_SHORT_STEP = 0.02
# The steps are near the answer once this share of the first gap is left.
_NEAR = 1e-4
# Idle passes before semismooth steps take over. Far from the answer of a constrained or nonconvex
# model, interior steps are often short, and yet far better than any semismooth ones.
_PATIENCE, _LONG_PATIENCE = 4, 30
# They take over with μ narrowed as the root of the gap has fallen, but by no more than this.
_NARROWEST = 1e-4


def blank_path(model: Model, box: Box) -> Path:
    form, cones = model.form, Cones(model, box)
    z = jnp.zeros(form.size, form.dtype)
    bounds, zero = [] if cones.bounds is None else [z], jnp.zeros((), z.dtype)
    arguments = [jnp.zeros(site.shape, site.dtype) for site in form.sites] + bounds
    weights = [jnp.zeros(site.count_shape, site.dtype) for site in form.sites] + bounds
    blocks = blank(cones.centred, arguments, weights, zero)
    return Path(blocks, zero, zero, zero, None if form.looks_convex else Trail.first(model, z))


def _blocks_at(blocks: list[Block], z: Array, at: Linearisation) -> list[Block]:
    parts = zip(blocks, [*at.arguments, z], [*at.adjoints, jnp.ones_like(z)], strict=False)
    return [Block(block.point, a, w) for block, a, w in parts]


def with_arguments(path: Path, found: Certified) -> Path:
    """The path that another model left, with this one's arguments and weights."""
    return path._replace(blocks=_blocks_at(path.blocks, found.point.x, found.at))


def _scale(form: Form, site: Site, cone: Cone, block: Block, size: Array) -> Array:
    """Of a site's first slacks. A gap that suits the rows of constraints overstates it."""
    found = weighted(block.weights, cone.width(block.point))
    if form.rows and not isinstance(site.rule, Limit):
        found = clip(FIRST_WIDTH * size, _NARROW * found, found)
    return where(found > 0, found / block.weights.sum(), 1)


def _join(model: Model, box: Box, old: PassStart, least: Array) -> PassStart:
    """Centres the slopes, with a gap of `least` or more. Before the fit, their scale is a guess."""
    form, cones, z, fitting = model.form, Cones(model, box), old.point.x, old.phase == Phase.FIT
    if cones.bounds is not None:
        z = where(fitting, cones.bounds.inside(z, _FIRST_MARGIN * (1 + jnp.mean(jnp.abs(z)))), z)
    at = model.linearise(
        z, [cone.centre(site) for cone, site in zip(cones.all, form.sites, strict=False)]
    )
    point = Point(z, at.fun, jnp.zeros_like(at.fun), at.gradient)
    _, arguments, weights = map(list, zip(*_blocks_at(old.path.blocks, z, at), strict=True))
    sizes = [
        weighted(w, where(fitting, guess, _FIRST_GAP * site.rule.width(a)))
        for site, a, w, guess in zip(form.sites, at.arguments, at.adjoints, old.scales, strict=True)
    ]
    size = total(z, [size for i, size in enumerate(sizes) if i not in cones.smoothed])
    tau = jnp.maximum(size, least) / cones.degree(weights)
    if form.rows:
        tau = jnp.maximum(tau, first_product(point, joined(form.sites, at.adjoints)))
    blocks = cones.centred(arguments, weights, tau)
    gap, regularisation = cones.gap(blocks), where(fitting, 0, old.path.regularisation)
    path = old.path._replace(blocks=blocks, gap=gap, first_gap=gap, regularisation=regularisation)
    parts = zip(form.sites, cones.all, blocks, sizes, strict=False)
    scales = [_scale(form, *part) for part in parts]
    scales = [old.scales[i] if i in cones.smoothed else scale for i, scale in enumerate(scales)]
    return PassStart(old.phase, point, path, scales)


def start(model: Model, box: Box, old: PassStart, prox: ProxProblem) -> PassStart:
    return lax.cond(
        old.phase < Phase.INTERIOR, lambda: _join(model, box, old, prox.least), lambda: old
    )


class _Backtracking(NamedTuple):
    x: Array
    slopes: list[Array]
    share: Array
    tries: Array
    too_long: Array


# Given a trial point and its slopes: whether the step to it will do, and the slopes to go on with.
_Test = Callable[[Array, list[Array]], tuple[Array, list[Array]]]


def _test_of_curvature(problem: Subproblem, start: PassStart) -> _Test:
    """The Lagrangian must fall, or else curve at most twice as much as Newton's model said."""
    model, z, form = problem.model, start.point.x, problem.model.form
    slopes = Cones(model, problem.box).slopes([block.point for block in start.path.blocks])
    slopes = slopes[: len(form.sites)]
    at, along = jax.linearize(lambda z: model.linearise(z, slopes), z)

    def lagrangian(fun: Array, arguments: list[Array]) -> Array:
        parts = zip(form.sites, arguments, slopes, at.adjoints, strict=True)
        return fun - total(z, [weighted(w, site.rule.excess(a, s)) for site, a, s, w in parts])

    def test(x: Array, new: list[Array]) -> tuple[Array, list[Array]]:
        before, move = lagrangian(at.fun, at.arguments), x - z
        foreseen = jnp.vdot(at.gradient + along(move).gradient, move)
        rounding = problem.prox.rounding_error + form.eps**0.5 * jnp.abs(before)
        rise = lagrangian(*model.with_arguments(x)) - before
        return rise <= jnp.maximum(foreseen, 0) + rounding, new

    return test


def _test_of_value(problem: Subproblem, start: PassStart, direction: Direction) -> _Test:
    """f may rise by the gap. A kink that has no cone takes the slope that it has there."""
    (model, box, _, prox, *_), (z, fun, *_), path = problem, start.point, start.path
    rise, sites = jnp.maximum(path.gap, direction.target), model.form.sites
    allowed = fun + (path.trail.allowed_rise(rise) if path.trail else rise) + prox.rounding_error

    def test(x: Array, slopes: list[Array]) -> tuple[Array, list[Array]]:
        (value, arguments), weights = model.with_arguments(x), [b.weights for b in path.blocks]
        for i in Cones(model, box).smoothed:
            rule, a = sites[i].rule, arguments[i]
            slopes[i] = where(rule.spread(weights[i] > 0), problem.slope(i, a), rule.slope(a))
        relief = total(z, list(map(surcharge, sites, arguments, slopes, weights)))
        return value - relief + prox.change(z, x) <= allowed, slopes

    return test


def step(problem: Subproblem, start: PassStart, d: Array, direction: Direction) -> Step:
    """As far as the cones allow, and back until f bears Newton's model out."""
    (model, box, *_), (z, fun, *_), blocks = problem, start.point, start.path.blocks
    cones, form, fitting = Cones(model, box), model.form, start.phase == Phase.FIT

    def moved(share: Array) -> tuple[Array, list[Array]]:
        length = share * direction.length
        slopes = cones.slopes([block.point for block in cones.moved(blocks, direction, length)])
        # Only a fit that ignores the bounds shows how far from them the constraints put x.
        x = z + where(fitting if form.rows or cones.bounds is None else False, share, length) * d
        if form.rows and cones.bounds is not None:
            x = where(fitting, cones.bounds.inside(x, share * (rms(x) + _FIRST_MARGIN * rms(z))), x)
        return box.clip(x), slopes[: len(form.sites)]

    distance = where(start.phase < Phase.INTERIOR, jnp.inf, norm(d))
    if form.is_conic:  # Newton's model is exact.
        x, slopes = moved(scalar(1, fun))
        return Step(x, slopes, direction.length, distance, jnp.int32(1), Search.none(z))
    if form.adds_kinks:
        test = _test_of_curvature(problem, start)
    else:
        test = _test_of_value(problem, start, direction)

    def backtrack(old: _Backtracking) -> _Backtracking:
        x, slopes = moved(share := _BACKTRACK * old.share)
        will_do, slopes = test(x, slopes)
        return _Backtracking(x, slopes, share, old.tries + 1, ~will_do)

    unknown = [jnp.zeros(site.shape, site.dtype) for site in form.sites]
    first = _Backtracking(z, unknown, scalar(1 / _BACKTRACK, fun), jnp.int32(0), jnp.asarray(True))
    done = lax.while_loop(lambda b: b.too_long & (b.tries < _MAX_BACKTRACKS), backtrack, first)
    search, length = Search.none(z)._replace(blocked=done.too_long), done.share * direction.length
    if not form.looks_convex:
        negligible = (start.phase == Phase.INTERIOR) & (norm(d) <= form.eps**0.5 * norm(z))
        lost = (z - lax.optimization_barrier(done.x)) + length * d
        search = search._replace(negligible=negligible, remainder=lost)
    return Step(done.x, done.slopes, length, distance, done.tries + 1, search)


def _kinks(
    cones: Cones,
    form: Form,
    state: State,
    start: PassStart,
    step: Step,
    found: Certified,
    left: Array,
) -> list[Kinks]:
    """As semismooth steps would need them, when this share of the first gap is left."""
    narrowing = clip(jnp.sqrt(left), _NARROWEST, 1)
    kinks = [
        Kinks(s, s, scale * narrowing.astype(s.dtype), scale, last.concave)
        for last, s, scale in zip(state.kinks, step.slopes, start.scales, strict=True)
    ]
    for i in cones.smoothed:
        kinks[i] = linearised(form.sites[i], kinks[i], found.true_slopes[i], found.at.adjoints[i])
    return kinks


class Followed(NamedTuple):
    path: Path
    progress: Progress
    is_sound: Array  # The step is finite, and shows no weight or curvature of the wrong sign.
    is_idle: Array  # Further steps would gain nothing.


def followed(
    problem: Subproblem,
    progress: Progress,
    start: PassStart,
    d: Direction,
    step: Step,
    found: Certified,
) -> Followed:
    (model, box, _, prox, *_), old, point = problem, start.path, found.point
    cones, form = Cones(model, box), model.form
    blocks = _blocks_at(cones.moved(old.blocks, d, step.length), point.x, found.at)
    # With so large a λ, the prox's gap would say nothing. This bound holds within 1 + ‖z‖ of z.
    bound = point.gap + residual(point, prox, box)[0] * point.radius
    trail = old.trail and old.trail.after(
        model, start.point.x, step.z, step.length, point.fun, old.gap
    )
    path = Path(blocks, cones.gap(blocks), old.first_gap, d.regularisation, trail)

    # An infinity that masks an entry leaves a huge gap, which no slack can follow.
    sound = ~step.search.blocked & jnp.isfinite((bound + path.gap) ** 2)
    sound &= d.positive | start.is_stiff
    for i, block in enumerate(blocks[: len(form.sites)]):
        if form.may_be_concave and i not in cones.smoothed:
            sound &= ~jnp.any(block.weights < 0)
    headway = (step.length > _SHORT_STEP) & (path.gap < (1 - _SHORT_STEP / 2) * old.gap)
    headway &= path.gap > prox.rounding_error
    if form.rows and form.is_conic:  # From outside the rows, f and its lower bound have to rise.
        rise = point.fun - start.point.fun - jnp.maximum(point.gap - start.point.gap, 0)
        headway |= rise > _SHORT_STEP * jnp.maximum(old.gap, prox.most)
    if old.trail:
        headway |= old.trail.is_passed(point.fun, old.gap)
    progress = progress.after(bound, headway | (point.fun < start.point.fun - old.gap))
    # On a nonconvex f, x may travel far at any gap. But if the kinks' true gap exceeds the cones',
    # the steps miss their marks, and may be circling.
    travels = not form.looks_convex and (path.gap > jnp.maximum(point.gap, prox.floor(point.x)))
    is_slow = travels | (bool(form.rows) & ~(path.left(point) < _NEAR))
    if form.is_conic:
        is_slow |= bool(form.rows) & (_NEAR * path.gap > prox.most)
    return Followed(
        path, progress, sound, progress.idle >= where(is_slow, _LONG_PATIENCE, _PATIENCE)
    )


def review(
    problem: Subproblem, state: State, start: PassStart, d: Direction, step: Step, found: Certified
) -> tuple[State, Array]:
    """Takes the step if it is sound, and says what that means for the phase."""
    model, box, point = problem.model, problem.box, found.point
    cones, form = Cones(model, box), model.form
    if not form.looks_convex:  # A simulation can magnify rounding until no float has a small v.
        how = model, box, point, step.slopes, point.x - start.point.x, step.search.remainder
        point = lax.cond(step.search.negligible, lambda: refine(*how), lambda: found.point)
    found = found._replace(point=point)
    path, progress, sound, is_idle = followed(problem, state.progress, start, d, step, found)
    kinks = _kinks(cones, form, state, start, step, found, left := path.left(point))
    sides = state.sides._replace(on_kink=found.on_concave_kink) if cones.smoothed else state.sides
    point, kinks = select(sound, (point, kinks), (state.point, state.kinks))
    events = {Event.FAILED: ~sound | (is_idle & ~(left < _NEAR)), Event.FINISHED: is_idle}
    distance = where(sound, step.distance, jnp.inf)
    state = state._replace(
        point=point, progress=progress, distance=distance, kinks=kinks, sides=sides, path=path
    )
    return state, first_that_holds(events, Event.STEPPED)
