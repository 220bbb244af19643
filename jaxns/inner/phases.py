"""The phases of the inner solver, and the events that end each."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

from jax import Array

from jaxns._arrays import select, transition
from jaxns.inner.base import Point
from jaxns.inner.certificate import Kinks, Sides
from jaxns.inner.progress import Progress


class Phase(enum.IntEnum):
    """The first three take interior steps, and the next three semismooth ones."""

    FIT = 0  # A step of least squares, which shows the scale of the kinks.
    CENTRE = 1  # The first step from the centre of the cones, at that scale.
    INTERIOR = 2
    MATRIX_FREE = 3  # For as long as conjugate gradients cost less than factorising would.
    CROSSOVER = 4  # From good multipliers: those of interior steps, or of a warm start.
    SEMISMOOTH = 5  # Interior steps do not suit the model.
    BUNDLE = 6  # Newton's method does not suit it.


class Event(enum.IntEnum):
    """What a pass has shown."""

    NOTHING = 0
    STEPPED = 1  # An interior step was taken.
    FINISHED = 2  # Interior steps have come near the answer, and gain no more.
    FAILED = 3  # They gain nothing far from it, or the model is not convex.
    SPENT = 4  # Conjugate gradients have used up their allowance.
    STRUGGLING = 5  # Many semismooth steps have left the prox far from solved.
    BLOCKED = 6  # Line searches keep stopping at a kink that the model lacks.


# Any other event leaves the phase as it is.
TRANSITIONS = {
    (Phase.FIT, Event.STEPPED): Phase.CENTRE,
    (Phase.FIT, Event.FAILED): Phase.SEMISMOOTH,
    (Phase.CENTRE, Event.STEPPED): Phase.INTERIOR,
    (Phase.CENTRE, Event.FAILED): Phase.SEMISMOOTH,
    (Phase.INTERIOR, Event.FINISHED): Phase.CROSSOVER,
    (Phase.INTERIOR, Event.FAILED): Phase.SEMISMOOTH,
    (Phase.MATRIX_FREE, Event.SPENT): Phase.FIT,
    (Phase.CROSSOVER, Event.STRUGGLING): Phase.FIT,
    (Phase.SEMISMOOTH, Event.BLOCKED): Phase.BUNDLE,
}


def takes_interior_step(phase: Array) -> Array:
    return phase <= Phase.INTERIOR


class State(NamedTuple):
    """A part is None, or empty, if the model can never reach a phase that needs it."""

    point: Point
    phase: Array
    progress: Progress  # On this prox. Its error is the gap, and a new phase starts it afresh.
    distance: Array  # How far off the last pass put the prox, or infinity if that is unknown.
    nfev: Array
    kinks: list[Kinks]  # Interior steps keep them up to date too.
    sides: Sides
    memory: Any  # The linear solver's, or the optax optimiser's.
    round: Any  # Of semismooth steps.
    path: Any  # Of interior steps.
    bundle: Any

    @property
    def scales(self) -> list[Array]:
        return [kinks.scale for kinks in self.kinks]

    def after(self, event: Array) -> State:
        """In the phase that follows."""
        phase = transition(TRANSITIONS, self.phase, event)
        progress = select(phase == self.phase, self.progress, self.progress.afresh())
        return self._replace(phase=phase, progress=progress)
