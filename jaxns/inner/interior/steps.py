"""The interior side of a Newton pass: it joins the central path, and follows it.

The slopes lie inside C, so each iterate has the usual certificate.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank, first_that_holds, norm, rms, select, where
from jaxns.inner.base import Box, Point, ProxProblem, prox_gap, residual
from jaxns.inner.certificate import Certified, Kinks, surcharge, total, weighted
from jaxns.inner.interior.cone import FIRST_WIDTH, Block, Cone
from jaxns.inner.interior.limits import first_product
from jaxns.inner.interior.path import Cones, Direction, Path, Start
from jaxns.inner.phases import Event, Phase, State
from jaxns.inner.subproblem import Search, Step, Subproblem
from jaxns.kinks import Form, Limit, Linearisation, Model, Site, joined

# The first gap is this multiple of the kinks' size: one that is too large costs only a step or two.
_FIRST_GAP = 2.0
# The start is moved this share of its size away from the bounds.
_FIRST_MARGIN = 0.1
# A site's scale is at most `FIRST_WIDTH` of its part of the first gap, as for a lone kink...
# ...but kinks that a first fit all but zeroes keep this share of their slacks.
_NARROW = 1e-5
# A step that overshoots a smooth term is refused. The next is shorter by this factor.
_SHORTER = 0.25
# A step shorter than this is no progress, unless it lowers the bound by this factor.
_SHORT_STEP, _FALL = 0.02, 0.9
# A gap this large comes from an infinity that masks an entry, which no slack can follow.
_HUGE = 1e150
# Idle passes before semismooth steps take over. At the start, or far from feasible, steps are often
# short, and yet far better than any semismooth ones.
_PATIENCE, _PATIENCE_IF_FAR = 4, 30
# They take over with μ narrowed as the root of the gap has fallen, but by no more than this.
_NARROWEST = 1e-4


def blank_path(model: Model, box: Box) -> Path:
    form, cones = model.form, Cones(model, box)
    z = jnp.zeros(form.size, form.main.inputs[0].dtype)
    bounds, zero = [] if cones.bounds is None else [z], jnp.zeros((), z.dtype)
    arguments = [jnp.zeros(site.shape, site.dtype) for site in form.sites] + bounds
    weights = [jnp.zeros(site.count_shape, site.dtype) for site in form.sites] + bounds
    blocks = blank(cones.centred, arguments, weights, zero)
    return Path(blocks, zero, zero, zero, zero, jnp.ones_like(zero))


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
        found = jnp.clip(FIRST_WIDTH * size, _NARROW * found, found)
    return where(found > 0, found / block.weights.sum(), 1)


def _join(model: Model, box: Box, old: Start, least: Array) -> Start:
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
    tau = jnp.maximum(total(z, sizes), least) / cones.degree(weights)
    if form.rows:
        tau = jnp.maximum(tau, first_product(point, joined(form.sites, at.adjoints)))
    blocks = cones.centred(arguments, weights, tau)
    gap, regularisation = cones.gap(blocks), where(fitting, 0, old.path.regularisation)
    path = old.path._replace(blocks=blocks, gap=gap, first_gap=gap, regularisation=regularisation)
    parts = zip(form.sites, cones.all, blocks, sizes, strict=False)
    return Start(old.phase, point, path, [_scale(form, *part) for part in parts])


def start(model: Model, box: Box, state: State, prox: ProxProblem) -> Start:
    old = Start(state.phase, state.point, state.path, [kinks.scale for kinks in state.kinks])
    return lax.cond(
        state.phase < Phase.INTERIOR, lambda: _join(model, box, old, prox.least), lambda: old
    )


def step(model: Model, box: Box, start: Start, d: Array, direction: Direction) -> Step:
    """As far as the cones allow, unless the last step overshot."""
    cones, z, share, rows = Cones(model, box), start.point.x, start.path.longest, model.form.rows
    length, fitting = share * direction.length, start.phase == Phase.FIT
    blocks = cones.moved(start.path.blocks, direction, length)
    slopes = cones.slopes([block.point for block in blocks])[: len(model.form.sites)]
    # Only a fit that ignores the bounds shows how far from them the constraints put x.
    x = z + (where(fitting, share, length) if rows or cones.bounds is None else length) * d
    if rows and cones.bounds is not None:
        x = where(fitting, cones.bounds.inside(x, share * (rms(x) + _FIRST_MARGIN * rms(z))), x)
    distance = where(fitting, jnp.inf, norm(d))
    return Step(box.clip(x), slopes, length, distance, jnp.int32(2), Search.none(z))


def _overshot(
    problem: Subproblem, start: Start, d: Direction, step: Step, found: Certified
) -> Array:
    """Whether f is higher than the gap allows. Only a smooth term can make it so."""
    prox, old, new, at = problem.prox, start.point, found.point, found.at
    pull = jnp.vdot(new.x - old.x, new.x + old.x - 2 * prox.centre) / (2 * prox.lam)
    parts = map(surcharge, problem.model.form.sites, at.arguments, step.slopes, at.adjoints)
    allowed = old.fun + jnp.maximum(start.path.gap, d.target) + prox.rounding_error
    return ~(new.fun - total(new.x, list(parts)) + pull <= allowed)


def review(
    problem: Subproblem, state: State, start: Start, d: Direction, step: Step, found: Certified
) -> tuple[State, Array]:
    """Takes the step, unless it overshot or shows what no convex model would."""
    (model, box, _, prox, _), old, point = problem, start.path, found.point
    cones = Cones(model, box)
    blocks = _blocks_at(cones.moved(old.blocks, d, step.length), point.x, found.at)
    bound = point.gap + norm(residual(point, prox, box)[0]) * (1 + norm(point.x))
    longest = jnp.minimum(old.longest / _SHORTER, 1)
    path = Path(blocks, cones.gap(blocks), old.first_gap, d.regularisation, bound, longest)
    narrowing = jnp.clip(jnp.sqrt(path.left(point)), _NARROWEST, 1)
    kinks = [
        Kinks(s, s, scale * narrowing.astype(s.dtype), scale, last.concave)
        for last, s, scale in zip(state.kinks, step.slopes, start.scales, strict=True)
    ]

    overshot = _overshot(problem, start, d, step, found)
    convex = ~found.is_concave & (d.positive | start.is_stiff)
    convex &= overshot | (bound + path.gap < _HUGE)
    headway = (start.phase < Phase.INTERIOR) | (bound < _FALL * old.bound)
    headway |= point.fun < start.point.fun - old.gap
    headway |= (step.length > _SHORT_STEP) & (path.gap < (1 - _SHORT_STEP / 2) * old.gap)
    taken = convex & ~overshot
    shorter = state.path._replace(longest=_SHORTER * old.longest)
    point, kinks, path = select(taken, (point, kinks, path), (state.point, state.kinks, shorter))
    progress = state.progress.after(prox_gap(point, prox, box), taken & headway)

    left = path.left(point)
    far = (start.phase < Phase.INTERIOR) | where(model.form.rows > 0, left > 1, False)
    is_idle = progress.idle >= where(far, _PATIENCE_IF_FAR, jnp.int32(_PATIENCE))
    events = {
        Event.FAILED: ~convex | (is_idle & (far | ~(left < _NARROWEST))),
        Event.FINISHED: is_idle,
        Event.STEPPED: taken,
    }
    event = first_that_holds(events, Event.NOTHING)
    distance = where(taken, step.distance, jnp.inf)
    return state._replace(
        point=point, progress=progress, distance=distance, kinks=kinks, path=path
    ), event
