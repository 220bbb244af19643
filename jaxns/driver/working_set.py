"""Solves a model by rounds on a working set of its kinks, each certified on the whole model.

A round runs the method on the restricted model. The next takes the kinks that have changed, or are
nearest to that. If the rounds end without a success, the usual runs go on from the best point.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import hashed_uniform, scalar, where
from jaxns._status import Cause, Status
from jaxns.driver import detour
from jaxns.driver.loop import Loop, iterate
from jaxns.driver.pricing import Prices, Rows, Variables
from jaxns.driver.run import Run, Start, finished, frame_of, iteration_of
from jaxns.driver.stopping import Incumbent
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import RUNNING, first_status
from jaxns.inner.base import Dual, unknown_duals
from jaxns.inner.certificate import certify
from jaxns.inner.prox import first_point
from jaxns.kinks import Model, Restriction, restrict
from jaxns.linalg.indexing import take
from jaxns.methods._base import EnvelopeMethod

# A set that needs more rounds than this is too small.
_MAX_ROUNDS = 16
# A round that needs more outer steps than this has left out kinks that bound f below.
_MAX_STEPS = 12
# The passes through the whole model in a round.
_PASSES = 3


def choose(task: Task) -> Restriction | None:
    """A history, a λ or an optimiser of the user's is meant for the whole model."""
    plain = task.history is None and task.lam is None and task.solver.optimiser is None
    if not (plain and isinstance(task.method, EnvelopeMethod)) or task.solver.sharded:
        return None
    return restrict(task.model.form, task.warm is not None)


class _Round(NamedTuple):
    x: Array
    prices: Prices
    incumbent: Incumbent
    duals: list[Dual]
    gradient: Array
    counts: Counts
    number: Array
    solved: Array
    again: Array


class _Rounds:
    def __init__(self, task: Task, cut: Restriction, start: Start) -> None:
        self.task, self.cut, self.start, self.frame = task, cut, start, frame_of(task, start)
        units, box, _ = self.frame
        self.whole = task.model.in_units(units, box)
        is_tall, x = cut.pinned is None, start.point.x
        self.pricing = Rows(task, cut, units) if is_tall else Variables(task, cut, x)

    def first(self, counts: Counts) -> _Round:
        task, x = self.task, self.start.point.x
        prices, possible = self.pricing.first(x)
        return _Round(
            x=x,
            prices=prices,
            incumbent=self.frame.criterion.first_incumbent(),
            duals=unknown_duals(task.model.form),
            gradient=x,
            counts=counts._replace(nit=jnp.int32(0)),
            number=jnp.int32(0),
            solved=jnp.asarray(False),
            again=(first_status(self.frame.criterion, self.frame.box) == RUNNING) & possible,
        )

    def _restricted(self, old: _Round, chosen: Array, kept: Array, y: Array) -> Model:
        """Unless it is of a sample, it agrees with f in value and gradient where it starts."""
        cut, whole, pricing = self.cut, self.task.model, self.pricing
        x, (slopes, _, is_sample) = jnp.zeros_like(old.x).at[kept].set(y), old.prices
        weight = where(is_sample, slopes.size / cut.capacity, scalar(1, x))
        part = cut.model(whole, x, chosen, weight)
        own = part.linearise(y, pricing.replaced(pricing.centres, take(slopes, chosen)))
        at = whole.linearise(x, pricing.replaced(pricing.centres, slopes))
        tilt = at.fun - own.fun, take(at.gradient, kept) - own.gradient
        return cut.tilted(part, y, *(where(is_sample, 0, a) for a in tilt))

    def _solve(self, old: _Round, chosen: Array) -> tuple[Array, Outcome]:
        """By interior steps, which are as few from any start."""
        task, counts, kept = self.task, old.counts, self.cut.variables(chosen)
        whole = old.x, task.box, self.start.scaling
        y, box, scaling = jax.tree.map(lambda a: take(a, kept) if a.ndim else a, whole)
        part = self._restricted(old, chosen, kept, y)
        task = task._replace(
            model=part,
            box=box,
            solver=dataclasses.replace(task.solver, batched=True),
            x0=y,
            max_steps=jnp.minimum(task.max_steps - counts.nit, _MAX_STEPS),
            report=None,
            warm=None,
            exact=None,
        )
        start = self.start._replace(point=first_point(part, y), scaling=scaling, box=box)
        iteration = iteration_of(task, start, frame_of(task, start))
        state = iteration.start(counts._replace(nit=jnp.int32(-1)))
        state = iterate(iteration, task, counts.began, Loop(state, None)).state
        found = iteration.outcome(state, counts)
        if detour.may_exist(part.form):  # The whole model is then solved, and takes it.
            ended = finished(task, start, scaling.units, found).outcome
            way = detour.find(task, ended, ~old.prices.is_sample)
            found = found._replace(status=where(way.is_lower, int(Status.STALLED), found.status))
        return jnp.zeros_like(old.x).at[kept].set(found.point.x * scaling.units), found

    def advance(self, old: _Round) -> _Round:
        cut, (units, box, criterion), (_, scores, is_sample) = self.cut, self.frame, old.prices
        scores = where(is_sample, hashed_uniform(scores.shape, 6, scores.dtype), scores)
        x, found = self._solve(old, chosen := lax.top_k(scores, cut.capacity)[1])
        own, slopes = found.duals[cut.site], [dual.slope for dual in found.duals]
        prices, proof = self.pricing.after(old.prices, x, chosen, slopes)

        own = own._replace(slope=proof.at[chosen].set(own.slope))
        duals = self.pricing.replaced(found.duals, own)
        point, at, *_ = certify(
            self.whole, x / units, [d.slope for d in duals], [d.scale for d in duals], old.number
        )
        incumbent = criterion.observe(box, old.incumbent, point)

        sound = found.status == Status.CONVERGED
        for weights in at.adjoints:  # A concave kink needs a closer look than a round takes.
            sound &= jnp.all(weights >= 0)
        fell = sound & (point.fun < old.incumbent.best.fun)
        review = self.pricing.review(old.prices, prices, chosen, sound, fell, old.number == 0)
        solved = sound & review.settled & (incumbent.latest <= found.bound + incumbent.target)
        nit, nfev = old.counts.nit + found.counts.nit, found.counts.nfev + _PASSES
        return _Round(
            x=x,
            prices=prices._replace(is_sample=review.is_sample),
            incumbent=incumbent,
            duals=duals,
            gradient=point.subgradient,
            counts=old.counts._replace(nit=nit, nfev=nfev),
            number=old.number + 1,
            solved=solved,
            again=~solved & review.hopeful & (old.number + 1 < _MAX_ROUNDS),
        )


def solve(task: Task, cut: Restriction, start: Start, counts: Counts) -> tuple[Run, Array]:
    """The best point, as if from one run, and whether that is a success."""
    rounds = _Rounds(task, cut, start)
    done = lax.while_loop(lambda r: r.again, rounds.advance, rounds.first(counts))
    (units, box, criterion), no_rows = rounds.frame, jnp.zeros(0, start.point.x.dtype)
    incumbent = criterion.with_rounding(rounds.whole, box, done.incumbent)
    found = Outcome(
        point=incumbent.certified,
        units=units,
        bound=incumbent.bound + incumbent.rounding_error,
        tolerance=incumbent.tolerance,
        rounding_error=incumbent.rounding_error,
        scale=incumbent.scale,
        hidden=jnp.zeros(units.shape, bool),
        status=jnp.int32(Status.CONVERGED),
        cause=jnp.int32(Cause.NONE),
        counts=done.counts._replace(nfev=done.counts.nfev + _PASSES),
        duals=done.duals,
        regular=jnp.asarray(True),
        slopes=no_rows,
        violations=no_rows,
        gradient=done.gradient,
        exact=incumbent.best.x,
    )
    return finished(task, start, units, found), done.solved & incumbent.within_tolerance
