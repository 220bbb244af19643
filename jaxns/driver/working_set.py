"""Solves a model by rounds on a working set of its kinks, each certified on the whole model.

A round runs the method on the restricted model. The next takes the kinks that have changed, or are
nearest to that. If the rounds end without a success, the usual runs go on from the best point.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import clip, hashed_uniform, scalar, where
from jaxns._status import Cause, Status
from jaxns.driver.loop import Loop, iterate
from jaxns.driver.run import Run, Start, finished, frame_of, iteration_of
from jaxns.driver.stopping import Incumbent
from jaxns.driver.task import Counts, Outcome, Task
from jaxns.driver.termination import RUNNING, first_status
from jaxns.inner.base import Dual, unknown_duals
from jaxns.inner.certificate import Kinks, certify
from jaxns.inner.prox import first_point
from jaxns.inner.solver import Inner
from jaxns.kinks import Model, Restriction, restrict
from jaxns.linalg.indexing import take
from jaxns.methods._base import EnvelopeMethod

# A set that needs more rounds than this is too small.
_MAX_ROUNDS = 16
# A round that needs more outer steps than this has left out kinks that bound f below.
_MAX_STEPS = 12
# A variable stays in the set if its slope is within this of the edge of C.
_EDGE = 0.01
# The set is full if this share of it stays.
_FULL = 0.9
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
    slopes: Array  # Those that the site's kinks have there, if they are left out.
    scores: Array  # The kinks with the highest make up the next working set...
    is_sample: Array  # ...unless that is of random rows, which stand for all the others.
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
        self.whole = Inner(task.model.in_units(units, box), box, None)
        sites, x = task.model.form.sites, start.point.x
        self.site = sites[cut.site]
        self.centres = [site.rule.centre(site.shape, site.dtype) for site in sites]
        if cut.pinned is None:
            self.sizes = cut.row_norms(task.model, units)
        else:  # How the gradient follows each slope.
            ones = self._with(self.centres, jnp.ones(self.site.shape, self.site.dtype))
            moved = jax.jvp(lambda s: task.model.stationarity(x, s)[0], (self.centres,), (ones,))
            self.sizes = take(moved[1], cut.pinned)

    def _with(self, parts: list[Any], own: Any) -> list[Any]:
        return [own if i == self.cut.site else part for i, part in enumerate(parts)]

    def _priced(self, x: Array, slopes: list[Array], stays: Any) -> tuple[Array, Array]:
        """The slopes that the site's kinks should have if they are left out, and their scores."""
        cut, model = self.cut, self.task.model
        if cut.pinned is None:
            a = model.arguments(x)[cut.site]
            distances = where(self.sizes > 0, jnp.abs(a) / self.sizes, jnp.inf)
            return self.site.rule.slope(a), -distances.astype(jnp.float32)
        downhill = -model.linearise(x, self._with(slopes, self.centres[cut.site])).gradient
        pull = take(where(self.task.box.blocks(x, downhill), 0, downhill), cut.pinned)
        wanted = where(pull == 0, 0, pull / self.sizes).astype(self.site.dtype)
        return clip(wanted, -1, 1), where(stays, jnp.inf, jnp.abs(wanted)).astype(jnp.float32)

    def first(self, counts: Counts) -> _Round:
        task, cut, x = self.task, self.cut, self.start.point.x
        given = zip(task.warm.slopes if task.warm else self.centres, self.centres, strict=True)
        known = [jnp.nan_to_num(slope).astype(centre.dtype) for slope, centre in given]
        slopes, scores = self._priced(x, known, cut.pinned is not None and take(x, cut.pinned) != 0)
        possible = first_status(self.frame.criterion, self.whole) == RUNNING
        if cut.pinned is not None:
            possible &= jnp.all(take(task.box.clip(jnp.zeros_like(x)), cut.pinned) == 0)
        return _Round(
            x=x,
            slopes=slopes,
            scores=scores,
            is_sample=jnp.asarray(cut.pinned is None and task.warm is None),
            incumbent=self.frame.criterion.first_incumbent(),
            duals=unknown_duals(task.model.form),
            gradient=x,
            counts=counts._replace(nit=jnp.int32(0)),
            number=jnp.int32(0),
            solved=jnp.asarray(False),
            again=possible,
        )

    def _restricted(self, old: _Round, chosen: Array, kept: Array, y: Array) -> Model:
        """Unless it is of a sample, it agrees with f in value and gradient where it starts."""
        cut, whole = self.cut, self.task.model
        x = jnp.zeros_like(old.x).at[kept].set(y)
        weight = where(old.is_sample, self.site.shape[0] / cut.capacity, scalar(1, x))
        part = cut.model(whole, x, chosen, weight)
        own = part.linearise(y, self._with(self.centres, take(old.slopes, chosen)))
        at = whole.linearise(x, self._with(self.centres, old.slopes))
        tilt = at.fun - own.fun, take(at.gradient, kept) - own.gradient
        return cut.tilted(part, y, *(where(old.is_sample, 0, a) for a in tilt))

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
        )
        start = self.start._replace(point=first_point(part, y), scaling=scaling)
        iteration = iteration_of(task, start, frame_of(task, start))
        state = iteration.start(counts._replace(nit=jnp.int32(-1)))
        state = iterate(iteration, task, counts.began, Loop(state, None)).state
        found = iteration.outcome(state, counts)
        return jnp.zeros_like(old.x).at[kept].set(found.point.x * scaling.units), found

    def advance(self, old: _Round) -> _Round:
        cut, (units, box, criterion) = self.cut, self.frame
        scores = where(old.is_sample, hashed_uniform(self.site.shape, 6, jnp.float32), old.scores)
        x, found = self._solve(old, chosen := lax.top_k(scores, cut.capacity)[1])
        own = found.duals[cut.site]
        stays = jnp.zeros(self.site.shape, bool).at[chosen].set(jnp.abs(own.slope) > 1 - _EDGE)
        slopes, scores = self._priced(x, [dual.slope for dual in found.duals], stays)

        # Rows that were left out had the slopes of the old point.
        proof = (old.slopes if cut.pinned is None else slopes).at[chosen].set(own.slope)
        duals = self._with(found.duals, own._replace(slope=proof))
        kinks = [Kinks(d.slope, d.slope, d.width, d.scale, jnp.asarray(False)) for d in duals]
        point, at, *_ = certify(
            self.whole.model, x / units, [d.slope for d in duals], kinks, old.number
        )
        incumbent = criterion.observe(box, old.incumbent, point)

        sound = found.status == Status.CONVERGED
        for weights in at.adjoints:  # A concave kink needs a closer look than a round takes.
            sound &= jnp.all(weights >= 0)
        solved = sound & ~old.is_sample & (incumbent.latest <= found.bound + incumbent.target)
        hopeful, is_first = sound & (point.fun < old.incumbent.best.fun), old.number == 0
        if cut.pinned is None:  # A warm start that was too far off begins again with a sample.
            is_sample = is_first & ~(old.is_sample | hopeful)
            hopeful |= is_sample | (old.is_sample & sound)
        else:
            # However gently f falls along a variable that was left out, it may go on for long.
            solved &= jnp.all(jnp.abs(slopes.at[chosen].set(0)) < 1)
            is_sample = old.is_sample
            hopeful = (hopeful | (is_first & sound)) & (jnp.sum(stays) < _FULL * cut.capacity)
        nit, nfev = old.counts.nit + found.counts.nit, found.counts.nfev + _PASSES
        return _Round(
            x=x,
            slopes=slopes,
            scores=scores,
            is_sample=is_sample,
            incumbent=incumbent,
            duals=duals,
            gradient=point.subgradient,
            counts=old.counts._replace(nit=nit, nfev=nfev),
            number=old.number + 1,
            solved=solved,
            again=~solved & hopeful & (old.number + 1 < _MAX_ROUNDS),
        )


def solve(task: Task, cut: Restriction, start: Start, counts: Counts) -> tuple[Run, Array]:
    """The best point, as if from one run, and whether that is a success."""
    rounds = _Rounds(task, cut, start)
    done = lax.while_loop(lambda r: r.again, rounds.advance, rounds.first(counts))
    (units, _, criterion), no_rows = rounds.frame, jnp.zeros(0, start.point.x.dtype)
    incumbent = criterion.with_rounding(rounds.whole, done.incumbent)
    found = Outcome(
        point=incumbent.certified,
        units=units,
        bound=incumbent.bound + incumbent.rounding_error,
        tolerance=incumbent.tolerance,
        rounding_error=incumbent.rounding_error,
        status=jnp.int32(Status.CONVERGED),
        cause=jnp.int32(Cause.NONE),
        counts=done.counts._replace(nfev=done.counts.nfev + _PASSES),
        duals=done.duals,
        regular=jnp.asarray(True),
        slopes=no_rows,
        violations=no_rows,
        gradient=done.gradient,
    )
    return finished(task, start, units, found), done.solved & incumbent.within_tolerance
