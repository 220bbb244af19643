"""Holds a solve's answer against f as the user wrote it, which no rewrite has touched."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import hashed_uniform, select, where
from jaxns._status import Cause, Status
from jaxns._tolerances import CANCELLATION, MODEL_ERRORS, NEARBY
from jaxns.driver.task import Outcome
from jaxns.inner.base import Box
from jaxns.kinks import Model

# A failed solve's certificate is tested nearby, and also this share of a unit away.
_FURTHER = 0.3
# Neighbours differ from x by this many units in its last place, however large x is.
_DISTINCT = 4


def _neighbours(box: Box, x: Array, units: Array, eps: float) -> list[Array]:
    """Two that are near, and two further off."""
    u = hashed_uniform(x.shape, 5, x.dtype)
    steps = (
        (share * units + _DISTINCT * eps * jnp.abs(x)) * u for share in (eps**NEARBY, _FURTHER)
    )
    return [box.clip(x + sign * step) for step in steps for sign in (1, -1)]


def _values(model: Model, places: Array, count: Array) -> Array:
    """f at the first `count` places. The last value is repeated for the others."""

    def evaluate(i: Array, values: Array) -> Array:
        return where(jnp.arange(len(places)) >= i, model.source_value(places[i]), values)

    return lax.fori_loop(0, count, evaluate, jnp.zeros_like(places[:, 0]))


def verify(model: Model, box: Box, found: Outcome, x0: Array, initial: Array) -> Outcome:
    """The outcome with f's own value, and without a success that f contradicts.

    `initial` is the model's value at x0. Where f has a derivative that is not known to be right,
    a success must also be no lower at two neighbours, and any other certificate must hold at four.
    """
    form, point = model.form, found.point
    if form.source == form.main and not form.has_unmodelled_kink:
        return found
    success = found.status == Status.CONVERGED
    neighbours = (
        _neighbours(box, point.x, found.units, form.eps) if form.has_unmodelled_kink else []
    )
    places = jnp.stack([x0, point.x, *neighbours])
    moved, claims = jnp.any(jnp.abs(point.x - x0) > 0), jnp.isfinite(point.gap)
    count = where(success, min(len(places), 4), where(claims, len(places), 1 + moved))
    values = _values(model, places, count := count.astype(jnp.int32))
    start, fun, nearby = values[0], values[1], values[2:]

    rounding = MODEL_ERRORS * (found.rounding_error + form.eps * jnp.abs(fun))
    excess = jnp.maximum(jnp.abs(fun - point.fun) - rounding, 0)
    # Rounding is not measured at the start, so there the two need agree only roughly.
    allowed = found.tolerance + form.eps**NEARBY * jnp.abs(start)
    agrees = jnp.abs(start - initial) <= allowed + rounding
    agrees &= excess <= found.tolerance + form.eps**CANCELLATION * (jnp.abs(start) + jnp.abs(fun))
    wrong_model = jnp.isfinite(start) & ~agrees & (found.status != Status.UNBOUNDED)
    wrong_model &= (found.status != Status.NONFINITE) | ~jnp.isfinite(initial)
    wrong_model &= jnp.all(jnp.isfinite(x0))
    falls = success & jnp.any(nearby < fun - found.tolerance - rounding)
    promised = fun - point.gap + (places[2:] - point.x) @ point.subgradient
    slack = rounding + form.eps**CANCELLATION * jnp.abs(nearby)
    doubted = ~success & jnp.any(nearby < promised - slack)
    if form.has_unmodelled_kink:  # With so small a bound, the solve itself did not believe it.
        doubted |= (found.status == Status.STALLED) & (found.bound <= found.tolerance)

    void = wrong_model | falls | doubted | ~jnp.isfinite(start)
    # The model may prefer a point where f is higher than at the start, if only by rounding.
    back = ~((fun <= start) & jnp.isfinite(start))
    extra = excess + where(back, jnp.abs(jnp.vdot(point.subgradient, point.x - x0)), 0)
    extra = where(void | jnp.isnan(extra), jnp.inf, extra)
    x, fun = select(back, (x0, start), (point.x, fun))
    unproved = wrong_model | (success & (extra > 0) & ~(found.bound + extra <= found.tolerance))
    status = where(unproved, int(Status.STALLED), found.status)
    cause = where(falls, int(Cause.WRONG_DERIVATIVE), found.cause)
    return found._replace(
        point=point._replace(x=x, fun=fun, gap=point.gap + extra),
        bound=found.bound + extra,
        status=where(jnp.isfinite(start), status, int(Status.NONFINITE)),
        cause=where(wrong_model, int(Cause.WRONG_MODEL), cause),
        counts=found.counts._replace(nfev=found.counts.nfev + count),
        regular=found.regular & ~void,
    )
