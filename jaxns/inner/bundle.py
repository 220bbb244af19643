"""A proximal bundle method, for functions that give only values and subgradients.

Cut j says f(y) ≥ f(z) − e_j + ⟨g_j, y − z⟩, at the current point z. Any convex combination of
cuts is a certificate, and the dual of the cutting-plane prox picks the best.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxns._arrays import clip, norm, select, where
from jaxns._hardware import float_range
from jaxns._tolerances import CANCELLATION
from jaxns.inner.base import Box, Budget, Point, ProxProblem, prox_gap
from jaxns.inner.phases import State
from jaxns.kinks import Model, joined

# A minimum in n dimensions can take n + 1 cuts to describe, but the dual costs their cube.
_MAX_CUTS = 128
# Halvings in the dual's line search, which is exact without bounds.
_BISECTIONS = 40
# Cuts are nearby within this power of the rounding unit, relative to x: about √tol.
_LOCALITY = 0.25
# Without a proximal term, a trial goes at most this many times the size of x.
_FARTHEST = 4.0
# Null steps multiply when λ is too large, so it starts low and grows with care.
_FIRST, _GROWTH = 1.0, 10.0
# The passes that a prox may take, as a base and a share for each variable: it needs a cut for each.
_CHEAP, _LIMIT = (20, 1), (60, 4)
# Cuts are kept beyond two for each variable, so that a small problem forgets none too soon.
_SPARE_CUTS = 16
# Rounding units that keep the dual's matrix definite, and that a cut must gain to get weight.
_RIDGE, _ENTERING = 32, 8
# A null step must raise the model by this share of the gap. If not, the step shrinks by the factor.
_USEFUL, _SHRINK = 0.1, 4
# A second look is needless once the locality measure is this share of what it would be set to.
_LOCAL_ENOUGH = 0.25


class Cuts(NamedTuple):
    slopes: Array
    errors: Array  # Infinite for an empty place.
    distances: Array  # At least how far from z each cut was taken.
    weights: Array
    ages: Array  # Passes since each cut last had weight.
    rows: Array  # The slopes that the constraints' rows have in each cut.


class Bundle(NamedTuple):
    cuts: Cuts
    locality: Array  # How far from convex f has been seen to be.
    step_size: Array  # The share of the step to take, below 1 after a useless trial on this prox.
    row_slopes: Array  # In the point's certificate.


class _Dual(NamedTuple):
    weights: Array
    free: Array  # The step without bounds. It keeps changes too small for the weights to hold.
    support: Array
    tries: Array
    running: Array


def _solve_dual(cuts: Cuts, errors: Array, z: Array, prox: ProxProblem, box: Box) -> _Dual:
    """Weights on the simplex that maximise the lower bound on F, by an active-set method."""
    slopes, lam, eps = cuts.slopes, prox.lam, jnp.finfo(z.dtype).eps
    filled = jnp.isfinite(errors)
    errors = where(filled, errors, 0)
    gram = lam * slopes @ slopes.T

    def move(free: Array) -> Array:
        return free if box.lower is None else clip(free, box.lower - z, box.upper - z)

    def step(old: _Dual) -> _Dual:
        w, free, support = old.weights, old.free, old.support
        gradient = errors - slopes @ move(free)
        gradient -= w @ gradient
        curvature = gram
        if box.lower is not None:
            inside = slopes * (move(free) == free)
            curvature = lam * inside @ inside.T
        # Adding a multiple of 11ᵀ changes nothing on the simplex, and makes the matrix definite.
        sizes = jnp.diag(gram)
        level = jnp.maximum(
            jnp.min(where(support, sizes, jnp.inf)), eps * jnp.max(where(support, sizes, 0))
        )
        level = where(level > 0, level, 1)
        matrix = where(support[:, None] & support[None], curvature + level, 0)
        matrix += jnp.diag(where(support, _RIDGE * eps * (sizes + level), 1))
        sides = jnp.stack([gradient, jnp.ones_like(w)], 1) * support[:, None]
        a, b = cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), sides).T
        p = b * jnp.sum(a) / jnp.sum(b) - a
        p = where(jnp.isfinite(jnp.sum(p)), p - w * jnp.sum(p), 0)

        room = where(p < 0, -w / p, jnp.inf)
        length = jnp.minimum(jnp.min(room), 1)
        dv = p @ slopes
        if box.lower is not None:

            def bisect(_: int, ends: Array) -> Array:
                middle = jnp.mean(ends)
                beyond = p @ errors > dv @ move(free - lam * middle * dv)
                return ends.at[beyond.astype(int)].set(middle)

            length = lax.fori_loop(0, _BISECTIONS, bisect, jnp.stack([0 * length, length]))[1]
        dropped = room <= length
        w = where(dropped, 0, jnp.maximum(w + length * p, 0))
        w /= jnp.sum(w)

        free -= lam * length * dv
        d = move(free)
        gradient = errors - slopes @ d
        rounding = _ENTERING * eps * (errors + jnp.abs(slopes) @ jnp.abs(d))
        violation = where(filled & ~support, w @ gradient - gradient - rounding, 0)
        enters = ~jnp.any(dropped) & (violation > 0) & (violation == jnp.max(violation))
        stuck = jnp.any(dropped) & (length == 0)
        running = jnp.any(dropped | enters) & ~stuck & (old.tries < w.size)
        return _Dual(w, free, support & ~dropped | enters, old.tries + 1, running)

    free = prox.centre - z - lam * (cuts.weights @ slopes)
    first = _Dual(cuts.weights, free, cuts.weights > 0, jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda dual: dual.running, step, first)


def _make_room(cuts: Cuts) -> tuple[Cuts, Array]:
    """Frees the place of the least useful cut. If it has weight, it is merged into the next."""
    use = where(cuts.weights > 0, cuts.weights, -cuts.ages.astype(cuts.weights.dtype))
    freed = jnp.argmin(use)
    merged_into = jnp.argmin(use.at[freed].set(jnp.inf))
    total = cuts.weights[freed] + cuts.weights[merged_into]
    share = cuts.weights[freed] / total

    def merge(a: Array) -> Array:
        return a.at[merged_into].set(
            where(share > 0, share * a[freed] + (1 - share) * a[merged_into], a[merged_into])
        )

    weights = cuts.weights.at[merged_into].set(total).at[freed].set(0)
    slopes, errors, distances, rows = map(
        merge, (cuts.slopes, cuts.errors, cuts.distances, cuts.rows)
    )
    return Cuts(slopes, errors, distances, weights, cuts.ages, rows), freed


def budget(variables: int) -> Budget:
    """Cuts on all sides of a minimiser cancel a slope wholly, so nothing less confirms a claim."""
    size = min(variables, _MAX_CUTS)
    cheap, limit = (base + each * size for base, each in (_CHEAP, _LIMIT))
    return Budget(cheap, limit, patience=cheap, growth=_GROWTH, first=_FIRST, cancelled=0.0)


def _row_slopes(model: Model, x: Array) -> Array:
    sites, arguments = model.form.sites, model.arguments
    if not model.form.rows:
        return x[:0]
    return joined(sites, [site.rule.slope(a) for site, a in zip(sites, arguments(x), strict=True)])


def init(model: Model, x: Array) -> tuple[Array, Bundle]:
    """f at x, and a bundle with the cut there."""
    fun, slope = model.value_and_subgradient(x)
    size = min(2 * x.size + _SPARE_CUTS, _MAX_CUTS)
    zeros = jnp.zeros(size, x.dtype)
    sound, rows = jnp.isfinite(fun + norm(slope)), _row_slopes(model, x)
    cuts = Cuts(
        slopes=jnp.zeros((size, x.size), x.dtype).at[0].set(where(sound, slope, 0)),
        errors=(zeros + jnp.inf).at[0].set(where(sound, 0, float_range(x.dtype).max ** 0.5)),
        distances=zeros,
        weights=zeros.at[0].set(1),
        ages=jnp.full(size, size, jnp.int32),
        rows=jnp.zeros((size, rows.size), x.dtype).at[0].set(where(sound, rows, 0)),
    )
    return fun, Bundle(cuts, zeros[0], zeros[0] + 1, rows)


def advance(model: Model, box: Box, state: State, prox: ProxProblem) -> State:
    """One trial point, which adds a cut and is moved to if it is lower."""
    (z, fun, *_), old, eps = state.point, state.bundle, model.form.eps
    cuts = old.cuts
    errors = _local(cuts, where(prox.far, 0, old.locality))
    weights, free, *_ = _solve_dual(cuts, errors, z, prox, box)
    v, step = weights @ cuts.slopes, box.clip(z + free) - z
    rows = weights @ cuts.rows
    most = where(prox.far, _FARTHEST * (1 + norm(z)) / norm(step), 1)
    step_size = where(state.progress.steps == 0, 1, old.step_size)
    y = box.clip(z + step_size * jnp.minimum(most, 1) * step)
    value, slope = model.value_and_subgradient(y)
    sound = jnp.isfinite(value + norm(slope))

    def error(difference: Array, slopes: Array, d: Array) -> Array:
        """How much an error grows along d, with the rounding of that sum."""
        return difference - slopes @ d + eps * (jnp.abs(difference) + jnp.abs(slopes) @ jnp.abs(d))

    cuts, freed = _make_room(
        cuts._replace(weights=weights, ages=where(weights > 0, 0, cuts.ages + 1))
    )
    fresh = (
        where(sound, slope, 0),
        where(sound, error(fun - value, slope, z - y), jnp.inf),
        norm(y - z),
        0,
        0,
        where(sound, _row_slopes(model, y), 0),
    )
    cuts = Cuts(*(column.at[freed].set(entry) for column, entry in zip(cuts, fresh, strict=True)))
    fall = fun - value - prox.change(z, y)
    moved = cuts._replace(
        errors=(cuts.errors + error(value - fun, cuts.slopes, y - z)).at[freed].set(0),
        distances=(cuts.distances + norm(y - z)).at[freed].set(0),
    )
    z, fun, cuts = select(sound & (fall > 0), (y, value, moved), (z, fun, cuts))

    # A cut above f, by more than rounding, shows that f is not convex.
    rounding = eps**CANCELLATION * (jnp.abs(fun) + jnp.abs(cuts.slopes) @ jnp.abs(z))
    rounding += prox.rounding_error
    localities = where(
        (cuts.errors < -rounding) & (cuts.distances > 0),
        -2 * cuts.errors / cuts.distances**2,
        0,
    )
    locality = jnp.maximum(old.locality, jnp.max(localities))
    gap = _gap(cuts, locality)
    # If the new cut does not cut the step off, the next trial is nearer, where one will.
    raised = slope @ step - _local(cuts, locality)[freed] - (v @ step - gap)
    useful = sound & (prox.far | (fall > 0) | (raised > _USEFUL * gap))
    step_size = where(useful, jnp.minimum(_SHRINK * step_size, 1), step_size / _SHRINK)
    point = Point(z, fun, gap, v)
    return state._replace(
        point=point,
        progress=state.progress.after(prox_gap(point, prox, box), fall > prox.floor(z)),
        distance=norm(step),
        nfev=state.nfev + 1,
        bundle=Bundle(cuts, locality, step_size, rows),
    )


def doubt(model: Model, state: State, tolerance: Array) -> tuple[State, Array]:
    """Distant cuts can agree by chance on a nonconvex function, so only near ones certify.

    It gives the state with such a certificate, and whether that is worse than the one it had.
    """
    point, old = state.point, state.bundle
    locality = tolerance / (model.form.eps**_LOCALITY * (1 + norm(point.x))) ** 2
    gap = _gap(old.cuts, locality)
    again = (old.locality < _LOCAL_ENOUGH * locality) & (gap > point.gap + tolerance)
    return state._replace(
        point=point._replace(gap=gap), bundle=old._replace(locality=locality)
    ), again


def _gap(cuts: Cuts, locality: Array) -> Array:
    return jnp.sum(where(cuts.weights > 0, cuts.weights * _local(cuts, locality), 0))


def _local(cuts: Cuts, locality: Array) -> Array:
    """The errors, enlarged so that on a nonconvex function only nearby cuts count."""
    return jnp.maximum(jnp.abs(cuts.errors), locality * cuts.distances**2)
