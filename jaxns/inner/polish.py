"""Finds exactly which kinks, rows and bounds are active at a minimiser, and checks that.

A point within `tol` in f can be √`tol` from the minimiser, which leaves them in doubt. So the method
of multipliers goes on, with a μ that narrows quickly, until the optimality conditions hold to
rounding. Each of its steps solves for one active set, and exchanges what the last got wrong.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import rms, select
from jaxns.inner import active, linear, multipliers
from jaxns.inner.base import Box, Dual, Point, ProxProblem
from jaxns.inner.certificate import Kinks
from jaxns.inner.newton import Newton
from jaxns.inner.terms import Terms

# It ends at an error of one rounding unit. This power of that will do once so many more passes
# have failed to do better.
_NEARLY, _LINGER = 0.75, 4
# It gives up after so many passes in all, or in a row that neither halve the error nor lower f.
MAX_PASSES, _PATIENCE = 300, 30
# The first μ is at least this share of the scale that tells an interior point's kinks apart.
# A narrower one would settle doubtful kinks one at a time.
_FIRST_WIDTH = 3e-3
# If a round of one step cut the error by less than the first factor, μ narrows by the second.
_EXPECTED_FALL, _NARROWING = 1e3, 10.0
# It stays this many times above the rounding of the kinks' arguments, which blurs their slopes.
_NARROWEST = 1000


class Polished(NamedTuple):
    point: Point
    duals: list[Dual]
    exact: Array  # The optimality conditions hold to rounding.
    nfev: Array


class _Loop(NamedTuple):
    state: multipliers.State
    error: Array
    best: Polished
    least: Array  # Its error.
    lowest: Array  # The least f so far.
    passes: Array
    idle: Array


def _resumed(dual: Dual, span: Array, eps: float) -> Kinks:
    """With a μ for each kink, in proportion to its span."""
    share = jnp.maximum(dual.width, _FIRST_WIDTH * dual.separation) / jnp.mean(span)
    width = jnp.where(jnp.isnan(share), _FIRST_WIDTH, jnp.maximum(share, eps**0.5)) * span
    scale = jnp.fmax(dual.scale, jnp.max(span))
    return Kinks(dual.slope, dual.slope, width, scale, jnp.zeros(span.shape, bool))


def _duals(kinks: list[Kinks]) -> list[Dual]:
    return [Dual(k.slope, jnp.mean(k.width), k.scale, jnp.mean(k.width)) for k in kinks]


def polish(
    solver: linear.Solver,
    box: Box,
    prox: ProxProblem,
    z: Array,
    duals: list[Dual],
    terms: Terms,
    passes: Array,
) -> Polished:
    """From near the minimiser of the prox objective, with up to so many passes."""
    model, eps = solver.model, solver.model.form.eps
    inner = multipliers.Multipliers(model, box, Newton(solver, exact=np.True_))
    terms = terms._replace(gradient=terms.gradient + terms.x / prox.lam)
    zero, unknown = jnp.int32(0), jnp.full((), jnp.inf, z.dtype)
    kinks = [_resumed(*part, eps) for part in zip(duals, terms.spans, strict=True)]
    state = inner.with_kinks(Point(z, unknown, unknown, z), kinks)

    def step(old: _Loop) -> _Loop:
        # Along a flat direction, the gradient's rounding then moves z by half its digits.
        near = prox.with_ridge(old.state.point.x, terms.ridge(eps**0.5))
        new = inner.advance(old.state, near._replace(far=True))
        z, fun, _, v = new.point
        slopes = [k.slope for k in new.kinks]
        error = active.error(model, box, terms, z, v + (z - prox.centre) / prox.lam, slopes)

        slow = (old.state.steps + new.steps == 0) & (error * _EXPECTED_FALL > old.error)
        kinks = [
            k._replace(
                width=jnp.maximum(
                    jnp.where(slow, k.width / _NARROWING, k.width), _NARROWEST * eps * span
                )
            )
            for k, span in zip(new.kinks, terms.spans, strict=True)
        ]
        found = Polished(new.point, _duals(new.kinks), error <= eps**_NEARLY, new.nfev)
        best, least = select(error < old.least, (found, error), (old.best, old.least))
        gained = (error < old.least / 2) | (fun < old.lowest - prox.rounding_error)
        return _Loop(
            state=new._replace(kinks=kinks),
            error=error,
            best=best,
            least=least,
            lowest=jnp.minimum(fun, old.lowest),
            passes=old.passes + 1,
            idle=jnp.where(gained, 0, old.idle + 1),
        )

    def running(loop: _Loop) -> Array:
        patience = jnp.where(loop.best.exact, _LINGER, _PATIENCE)
        return (loop.least > eps) & (loop.passes < passes) & (loop.idle < patience)

    nothing = Polished(state.point, _duals(kinks), jnp.asarray(False), zero)
    done = lax.while_loop(
        running, step, _Loop(state, unknown, nothing, unknown, unknown, zero, zero)
    )
    return done.best._replace(nfev=done.state.nfev + done.passes)
