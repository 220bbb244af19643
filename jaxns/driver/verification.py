"""Holds a solve's answer against f as the user wrote it, which no rewrite has touched."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import hashed_uniform, scalar, select, where
from jaxns._status import Cause, Status
from jaxns._tolerances import CANCELLATION, EXCUSED_DIGITS, MODEL_ERRORS, NEARBY, OUTLYING_ERRORS
from jaxns.driver.task import Outcome
from jaxns.inner.base import Box
from jaxns.kinks import Model

# A failed solve's certificate is tested nearby, and also this share of a unit away.
_FURTHER = 0.3
# Neighbours differ from x by this many units in its last place, however large x is.
_DISTINCT = 4
# About every second point near a singular form's null space has no noise in its root.
_TRIES = 24


def _neighbours(box: Box, x: Array, units: Array, eps: float) -> list[Array]:
    """Two that are near, and two further off."""
    u = hashed_uniform(x.shape, 5, x.dtype)
    steps = (
        (share * units + _DISTINCT * eps * jnp.abs(x)) * u for share in (eps**NEARBY, _FURTHER)
    )
    return [box.clip(x + sign * step) for step in steps for sign in (1, -1)]


def _values(model: Model, places: list[Array], count: Array) -> list[Array]:
    """f at the first `count` places. The last value is repeated for the others."""

    def evaluate(i: Array, values: list[Array]) -> list[Array]:
        new = model.source_value(lax.select_n(i, *places))
        return [*(where(i <= k, new, old) for k, old in enumerate(values[:-1])), new]

    return lax.fori_loop(np.int32(0), count, evaluate, [scalar(0, places[0])] * len(places))


def _against_neighbours(
    found: Outcome, fun: Array, places: Array, nearby: Array, eps: float
) -> tuple[Array, Array]:
    """Whether f falls from a success, and whether it contradicts a failure's certificate."""
    point, success = found.point, found.status == Status.CONVERGED
    rounding = MODEL_ERRORS * (found.rounding_error + eps * jnp.abs(fun))
    falls = success & jnp.any(nearby < fun - found.tolerance - rounding)
    promised = fun - point.gap + (places - point.x) @ point.subgradient
    doubted = ~success & jnp.any(nearby < promised - rounding - eps**CANCELLATION * jnp.abs(nearby))
    # With so small a bound, the solve itself did not believe it.
    return falls, doubted | ((found.status == Status.STALLED) & (found.bound <= found.tolerance))


class _Quiet(NamedTuple):
    x: Array
    excess: Array  # Of f over the model, there.
    most: Array  # The same, at the worst point that was tried.
    tries: Array


def _least_noisy(model: Model, box: Box, found: Outcome) -> Outcome:
    """At the point, among some that differ in their last digits, where f is nearest to the model.

    How much f varies between them counts as its rounding, as far as that can be excused.
    """
    x, fun, eps = found.point.x, found.point.fun, model.form.eps
    movable = box.lower is None or (x > box.lower) & (x < box.upper)

    def attempt(old: _Quiet) -> _Quiet:
        shares = _DISTINCT * eps * hashed_uniform(x.shape, old.tries, x.dtype)
        y = box.clip(x + where(movable & (old.tries > 0), shares, 0) * x)
        excess = jnp.abs(model.source_value(y) - fun)
        best = select(excess < old.excess, (y, excess), old[:2])
        return _Quiet(*best, jnp.fmax(old.most, excess), old.tries + 1)

    def running(state: _Quiet) -> Array:
        return (state.excess > found.tolerance - found.bound) & (state.tries < _TRIES)

    first = _Quiet(x, scalar(jnp.inf, x), scalar(0, x), jnp.int32(0))
    done, size = lax.while_loop(running, attempt, first), 1 + jnp.abs(fun)
    excused = (found.tolerance / size) ** EXCUSED_DIGITS * size / MODEL_ERRORS
    noise = where(done.most >= done.excess, jnp.minimum(done.most - done.excess, excused), 0)
    paid = jnp.minimum(done.excess, MODEL_ERRORS * noise)
    return found._replace(
        point=found.point._replace(x=done.x, gap=found.point.gap + paid),
        bound=found.bound + paid,
        tolerance=found.tolerance + paid,
        rounding_error=found.rounding_error + noise,
        counts=found.counts._replace(nfev=found.counts.nfev + done.tries),
    )


def outlying(rounding: Array, fun: Array, eps: float) -> Array:
    """How far below its minimum f may be, if its terms cancel and it has this measured rounding."""
    return OUTLYING_ERRORS * jnp.maximum(rounding - OUTLYING_ERRORS * eps * jnp.abs(fun), 0)


def two_sided(found: Outcome, below: Array, tolerance: Array) -> Outcome:
    """With a bound that also covers how far `below` its minimum rounding may have put f."""
    extra = jnp.fmax(below - found.bound, 0)
    fails = (found.status == Status.CONVERGED) & (extra > 0) & (below > tolerance)
    return found._replace(
        point=found.point._replace(gap=found.point.gap + extra),
        bound=found.bound + extra,
        status=where(fails, int(Status.STALLED), found.status),
        cause=where(fails, int(Cause.ROUNDING), found.cause),
    )


def verify(
    model: Model, box: Box, found: Outcome, x0: Array, initial: Array, may_go_back: Any = True
) -> Outcome:
    """The outcome with f's own value, and without a success that f contradicts.

    `initial` is the model's value at x0. Where f has a derivative that is not known to be right,
    a success must also be no lower at two neighbours, and any other certificate must hold at four.
    """
    found = _least_noisy(model, box, found) if model.form.has_noisy_source else found
    form, point, status = model.form, found.point, found.status
    if form.source == form.main and not form.has_unmodelled_kink:
        return found
    places, count = [x0, point.x], where(jnp.any(jnp.abs(point.x - x0) > 0), 2, np.int32(1))
    if not form.has_unmodelled_kink:
        start, fun = _values(model, places, count)
        return _against_source(found, x0, initial, start, fun, form.eps, count, may_go_back)

    neighbours = _neighbours(box, point.x, found.units, form.eps)
    count = where(status == Status.CONVERGED, 4, where(jnp.isfinite(point.gap), 6, count))
    start, fun, *nearby = _values(model, places + neighbours, count)
    falls, doubted = _against_neighbours(
        found, fun, jnp.stack(neighbours), jnp.stack(nearby), form.eps
    )
    found = found._replace(cause=where(falls, int(Cause.WRONG_DERIVATIVE), found.cause))
    return _against_source(
        found, x0, initial, start, fun, form.eps, count, may_go_back, falls | doubted
    )


def _against_source(
    found: Outcome,
    x0: Array,
    initial: Array,
    start: Array,
    fun: Array,
    eps: float,
    count: Any,
    may_go_back: Any,
    is_void: Any = False,
) -> Outcome:
    """`start` and `fun` are f's own values at x0 and at the answer, after `count` evaluations."""
    point, status, tolerance = found.point, found.status, found.tolerance
    size, first_size, is_finite = jnp.abs(fun), jnp.abs(start), jnp.isfinite(start)
    rounding = MODEL_ERRORS * (found.rounding_error + eps * size)
    excess = jnp.maximum(jnp.abs(fun - point.fun) - rounding, 0)
    # Rounding is not measured at the start, so there the two need agree only roughly.
    agrees = jnp.abs(start - initial) <= tolerance + eps**NEARBY * first_size + rounding
    agrees &= excess <= tolerance + eps**CANCELLATION * (first_size + size)
    wrong_model = is_finite & ~agrees & (status != Status.UNBOUNDED) & jnp.all(jnp.isfinite(x0))
    wrong_model &= (status != Status.NONFINITE) | ~jnp.isfinite(initial)
    is_valid = where(is_void, False, is_finite & ~wrong_model)

    # The model may prefer a point where f is higher than at the start, if only by rounding.
    is_lower = (fun <= where(may_go_back, start, jnp.inf)) & is_finite
    x, fun = select(is_lower, (point.x, fun), (x0, start))
    extra = excess + where(is_lower, 0, jnp.abs(jnp.vdot(point.subgradient, point.x - x0)))
    extra = where(is_valid & (extra >= 0), extra, jnp.inf)
    bound = found.bound + extra
    unproved = wrong_model | ((status == Status.CONVERGED) & (extra > 0) & ~(bound <= tolerance))
    status = where(unproved, int(Status.STALLED), status)
    return found._replace(
        point=point._replace(x=x, fun=fun, gap=point.gap + extra),
        bound=bound,
        status=where(is_finite, status, int(Status.NONFINITE)),
        cause=where(wrong_model, int(Cause.WRONG_MODEL), found.cause),
        counts=found.counts._replace(nfev=found.counts.nfev + count),
        regular=found.regular & is_valid,
    )
