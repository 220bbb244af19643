"""The state machine that chooses what each run of a constrained solve is for."""

from __future__ import annotations

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxns._arrays import transition, where

# The caps are raised at most this many times, and so many runs may stall without a gain.
MAX_RAISES, MAX_STALLS = 8, 3


class Goal(enum.IntEnum):
    MINIMISE = 0  # f and the penalty, afresh.
    KEEP_MINIMISING = 1  # The same, from where the last run stalled.
    FIND_FEASIBLE = 2  # Minimise the violation alone.
    KEEP_FINDING = 3
    STOP = 4


class Feasibility(enum.IntEnum):
    """What is known of a feasible point."""

    PRESUMED = 0
    DOUBTED = 1  # The caps have had to be raised.
    SOUGHT = 2
    FOUND = 3


class Verdict(enum.IntEnum):
    """How a run ended."""

    PROVED = 0  # The solve has its status.
    RAN_OFF = 1  # The penalty function is unbounded, but not along feasible points.
    CAPS_TOO_LOW = 2  # They are what let the point be infeasible.
    UNFINISHED = 3  # Another run on the same function might gain more.
    ENDED = 4  # It would not.


_RAISING, _STALLING = (Verdict.RAN_OFF, Verdict.CAPS_TOO_LOW), (Verdict.UNFINISHED, Verdict.ENDED)
_MINIMISING = Goal.MINIMISE, Goal.KEEP_MINIMISING
_FINDING = Goal.FIND_FEASIBLE, Goal.KEEP_FINDING

_GOALS = {
    **{(goal, Verdict.PROVED): Goal.STOP for goal in Goal},
    **{(goal, verdict): Goal.MINIMISE for goal in _MINIMISING for verdict in _RAISING},
    **{(goal, verdict): Goal.KEEP_MINIMISING for goal in _MINIMISING for verdict in _STALLING},
    **{(goal, Verdict.UNFINISHED): Goal.KEEP_FINDING for goal in _FINDING},
    **{(goal, Verdict.ENDED): Goal.MINIMISE for goal in _FINDING},
}
# For as long as no feasible point has been seen. The change to `SOUGHT` starts the one search.
_FEASIBILITIES = {
    **{(Feasibility.PRESUMED, verdict): Feasibility.DOUBTED for verdict in _RAISING},
    **{(Feasibility.PRESUMED, verdict): Feasibility.SOUGHT for verdict in _STALLING},
    **{(Feasibility.DOUBTED, verdict): Feasibility.SOUGHT for verdict in _RAISING + _STALLING},
}


def raises_caps(verdict: Array) -> Array:
    return (verdict == Verdict.RAN_OFF) | (verdict == Verdict.CAPS_TOO_LOW)


class Machine(NamedTuple):
    goal: Array
    feasibility: Array
    raises: Array
    stalls: Array

    @staticmethod
    def first() -> Machine:
        return Machine(*map(jnp.int32, (Goal.MINIMISE, Feasibility.PRESUMED, 0, 0)))

    @property
    def is_finding(self) -> Array:
        return (self.goal == Goal.FIND_FEASIBLE) | (self.goal == Goal.KEEP_FINDING)

    @property
    def is_resuming(self) -> Array:
        return (self.goal == Goal.KEEP_MINIMISING) | (self.goal == Goal.KEEP_FINDING)

    def after(self, verdict: Array, saw_feasible: Array) -> Machine:
        known = transition(_FEASIBILITIES, self.feasibility, verdict)
        known = where(saw_feasible, int(Feasibility.FOUND), known)
        seeks = (known == Feasibility.SOUGHT) & (self.feasibility != Feasibility.SOUGHT)
        goal = where(seeks, int(Goal.FIND_FEASIBLE), transition(_GOALS, self.goal, verdict))
        # A resumed run is unfinished only if it gained, and a search that ends has done its work.
        stalled = (verdict == Verdict.UNFINISHED) & ~self.is_resuming
        stalled |= (verdict == Verdict.ENDED) & ~self.is_finding
        raises, stalls = self.raises + raises_caps(verdict), self.stalls + stalled
        spent = (raises > MAX_RAISES) | (stalls > MAX_STALLS)
        return Machine(where(spent, int(Goal.STOP), goal), known, raises, stalls)
