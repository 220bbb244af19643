"""The checks behind each verdict on constraints, in terms of the user's own rows.

Each compares a sum with the size of its own terms, so none depends on units or on the penalty.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import finite_sizes, hashed_uniform, rms, scalar, select, where
from jaxns._tolerances import (
    CANCELLATION,
    LEAST_ENTRY,
    NEARBY,
    PROOF_ULPS,
    RAY_ULPS,
    RESIDUAL,
    SIGNIFICANT_ERRORS,
)
from jaxns.driver.task import Outcome
from jaxns.inner.base import Box
from jaxns.inner.certificate import total, weighted
from jaxns.inner.terms import PROBES
from jaxns.kinks import Limit, Model, Weights, rows_of

# Enough steps to find the norm of nearly every row's gradient within a factor of three.
ROW_PROBES = 8
# Probes overstate a row's change by up to this factor.
_OVERSTATED = 2
# An entry that may be noise is followed through so many rows.
_MAX_SWEEPS = 24
# Each sweep takes the least such entries, up to this many times the very least.
_ALIKE = 100
# A term of a row counts if it is this power of the rounding unit beside the largest.
_SEEN = 0.55
# The terms of the gradient in a proof of infeasibility are measured this share of x away.
_RADIUS = 0.3


def row_changes(model: Model, box: Box, x: Array, steps: Array) -> Array:
    """How much each row differs between points about `steps` from x: half the range of its values.

    Its difference from its value at x would add up the curvature in all variables.
    """
    moves = steps * (1.5 * hashed_uniform((ROW_PROBES, x.size), 6, x.dtype, least=1 / 3))
    rows = model.map(lambda x: model.parts(x).residuals, box.moved(x, moves))
    known = jnp.isfinite(rows)
    most, least = where(known, rows, -jnp.inf).max(0), where(known, rows, jnp.inf).min(0)
    return jnp.maximum(most - least, 0) / 2


def least_step(model: Model, x: Array, units: Array) -> Array:
    """The rounding of an entry at zero, which comes from the others.

    An entry that f hardly sees has a huge unit, so that must be rounding in the user's units too.
    """
    eps = model.form.eps
    share = jnp.minimum(eps**RESIDUAL * (LEAST_ENTRY + rms(x / units)), LEAST_ENTRY * eps**0.5)
    return jnp.minimum(share * units, eps**RESIDUAL * (LEAST_ENTRY + jnp.max(jnp.abs(x))))


class Misses(NamedTuple):
    violated: Array
    terms: Array  # The size of each row's.


def misses(model: Model, box: Box, x: Array, share: Any, least: Array) -> Misses:
    """The rows that miss by more than they change when x does by this share, plus `least`."""
    if box.lower is not None:  # A row of fixed variables has rounding errors too.
        fixed = box.lower == box.upper
        box = Box(where(fixed, -jnp.inf, box.lower), where(fixed, jnp.inf, box.upper))
    allowed = row_changes(model, box, x, share * jnp.abs(x) + least / _OVERSTATED)
    return Misses(~(model.parts(x, source=True).violations <= allowed), allowed / share)


def row_share(model: Model, tol: Any) -> Array:
    """Of its terms, what a row may miss by."""
    return jnp.maximum(tol / _OVERSTATED, model.form.eps**RESIDUAL)


class Cleaned(NamedTuple):
    x: Array
    violated: Array
    terms: Array  # The size of each row's.
    at_first: Any = None  # The rows that miss at the point that was given.


class _Sweep(NamedTuple):
    best: Cleaned  # The last at which no row missed, or else the first.
    x: Array  # The next to try.
    is_strict: Array
    is_over: Array
    sweeps: Array


def cleaned(model: Model, box: Box, x: Array, units: Array, base: Any, share: Any) -> Cleaned:
    """x, or else a point next to it at which no row misses by more than this share of its terms.

    A row whose terms should all be zero has only noise for terms. So has one that a ray from `base`
    leaves alone. Entries of a violated row that differ from `base` by noise are put back there.

    At first any entry is allowed the rounding of the others, and then only one that is there. A ray
    has a `share` of zero and no such excuse, since units found far along it can be of any size.
    """
    eps, away = model.form.eps, jnp.abs(x - base) / units
    most = eps**NEARBY * (1 + jnp.max(away))
    at_base = LEAST_ENTRY * eps**RESIDUAL * rms(base / units) * units
    least = jnp.minimum(least_step(model, x, units), where(share > 0, jnp.inf, at_base))
    strict = where(share > 0, LEAST_ENTRY * least, least)
    of_terms = where(share > 0, row_share(model, share), RAY_ULPS * eps)

    def sweep(old: _Sweep) -> _Sweep:
        allowed = where(old.is_strict, where(old.x == base, strict, 0), where(share > 0, least, 0))
        new = Cleaned(old.x, *misses(model, box, old.x, of_terms, allowed))
        chosen = new.violated.astype(x.dtype)
        rows = model.weighted(Weights(scalar(0, x), chosen, jnp.ones_like(chosen)))
        has_part = rows.sensitivities(old.x, model.row_signs())[1] != 0
        sizes = where(has_part & (old.x != base), away, jnp.inf)
        level = jnp.minimum(jnp.maximum(_ALIKE * jnp.min(sizes), eps * jnp.max(away)), most)
        moved = box.clip(where(sizes <= level, base, old.x))
        is_first, holds = old.sweeps == 0, ~jnp.any(new.violated)
        new = new._replace(at_first=where(is_first, new.violated, old.best.at_first))
        tightens = ~old.is_strict & (holds | (share == 0))
        return _Sweep(
            best=select(is_first | holds, new, old.best),
            x=moved,
            is_strict=old.is_strict | tightens,
            is_over=(jnp.all(moved == old.x) & ~tightens) | (old.sweeps >= _MAX_SWEEPS),
            sweeps=old.sweeps + 1,
        )

    no, unknown = jnp.asarray(False), jnp.ones(model.form.rows, bool)
    first = _Sweep(Cleaned(x, unknown, unknown.astype(x.dtype), unknown), x, no, no, jnp.int32(0))
    return lax.while_loop(lambda state: ~state.is_over, sweep, first).best


def keeps_falling(model: Model, scales: Array, base: Array, x: Array, fun: Array) -> Array:
    """Whether f itself has fallen from `base` to x by half as much as to `fun`.

    A move that is lost in the rounding of the rows, which have these `scales`, earns nothing.
    Nor does a fall that is lost in the rounding of f's own terms.
    """
    rows = model.weighted(Weights(scalar(0, x), jnp.ones_like(scales), scales))
    terms = finite_sizes(rows.sensitivities(x, model.row_signs())[1] * (x - base))
    is_lost = (terms > 0) & (terms < model.form.eps**_SEEN * jnp.max(terms))
    ends = jnp.stack([base, where(is_lost, base, x)])
    start, end = model.map(lambda x: model.parts(x, source=True).fun, ends)
    alone = model.weighted(Weights(scalar(1, x), jnp.zeros_like(scales), scales))
    own = finite_sizes(alone.sensitivities(x, model.row_signs())[1] * (x - base)).sum()
    rounding = SIGNIFICANT_ERRORS * model.form.eps**CANCELLATION * own
    return start - end > jnp.maximum((start - fun) / 2, rounding)


class Conflict(NamedTuple):
    slopes: Array  # Of the rows.
    gradient: Array
    proved: Array


def conflict(model: Model, box: Box, found: Outcome) -> Conflict:
    """Whether the rows, weighted by their slopes, are positive in sum everywhere in the box.

    `model` is the penalty without f. The sum's gradient must vanish in every entry that no bound
    holds back, beside that entry's own terms. A small norm would cover only a ball.
    """
    (x, fun, gap, _), v, units, eps = found.point, found.gradient, found.units, model.form.eps
    sites, weights, size = model.form.sites, model.weights, jnp.abs(found.slopes)
    assert weights is not None
    kept = size > eps**CANCELLATION * jnp.max(size)
    if not model.form.subgradients_only:
        slopes = [
            dual.slope * rows_of(site, kept) if isinstance(site.rule, Limit) else dual.slope
            for site, dual in zip(sites, found.duals, strict=True)
        ]
        at = model.linearise(x, slopes)
        parts = zip(sites, at.arguments, slopes, at.adjoints, strict=True)
        errors = total(x, [weighted(jnp.abs(w), site.rule.excess(a, s)) for site, a, s, w in parts])
        gap, v = select(found.regular, (errors + found.rounding_error, at.gradient), (gap, v))

    rows = model.weighted(weights._replace(rows=weights.rows * size * kept))
    steps = _RADIUS * (jnp.abs(x) + units * (LEAST_ENTRY * rms(x / units) + eps**0.5))
    nearby = box.clip(x + steps * hashed_uniform((PROBES, x.size), 7, x.dtype))
    gradients = model.map(
        lambda probe: rows.sensitivities(*probe)[1], (nearby, model.row_signs(PROBES))
    )
    terms = jnp.max(finite_sizes(gradients), axis=0)
    v = where(jnp.abs(v) <= PROOF_ULPS * eps * terms, 0, v)
    room = jnp.inf if box.lower is None else where(v > 0, x - box.lower, box.upper - x)
    least = fun - gap - jnp.sum(where(v == 0, 0, jnp.abs(v) * room))
    return Conflict(found.slopes * kept, v, least > fun / 2)
