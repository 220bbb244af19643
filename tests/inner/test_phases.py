"""Each change of phase, and the count of idle passes."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxns.inner.phases import Event, Phase, State
from jaxns.inner.progress import Progress

CHANGES = {
    "FIT STEPPED": "CENTRE",
    "FIT FAILED": "SEMISMOOTH",
    "CENTRE STEPPED": "INTERIOR",
    "CENTRE FAILED": "SEMISMOOTH",
    "INTERIOR FINISHED": "CROSSOVER",
    "INTERIOR FAILED": "SEMISMOOTH",
    "MATRIX_FREE SPENT": "FIT",
    "CROSSOVER STRUGGLING": "FIT",
    "SEMISMOOTH BLOCKED": "BUNDLE",
}


@pytest.mark.parametrize("phase", Phase, ids=lambda phase: phase.name)
def test_a_new_phase_counts_idle_passes_afresh_and_the_proxs_passes_on(phase):
    progress = Progress(jnp.int32(9), jnp.int32(3), jnp.asarray(0.5))
    state = State(*[None] * len(State._fields))
    state = state._replace(phase=jnp.int32(phase), progress=progress, distance=jnp.asarray(1.0))
    for event in Event:
        new, expected = state.after(jnp.int32(event)), CHANGES.get(f"{phase.name} {event.name}")
        assert Phase(int(new.phase)).name == (expected or phase.name)
        assert new.progress == ((9, 0, np.inf) if expected else (9, 3, 0.5))


def idle_counts(gaps, headway=False, blocked=False):
    def after(progress, gap):
        return progress.after(jnp.asarray(gap), jnp.asarray(headway), jnp.asarray(blocked))

    counts = itertools.accumulate(gaps, after, initial=Progress.none(jnp.zeros(())))
    return [int(progress.idle) for progress in counts][1:]


def test_a_gap_that_only_swings_is_idle():
    assert idle_counts([1.0, 50.0, 2.0, 50.0, 0.9, 0.5]) == [0, 1, 2, 3, 4, 0]


def test_small_gains_add_up():
    assert idle_counts([1.0, 0.9, 0.82, 0.75]) == [0, 1, 2, 0]


def test_headway_counts_unless_the_search_was_blocked():
    assert idle_counts([1.0, 1.0], headway=True) == [0, 0]
    assert idle_counts([1.0, 0.1], headway=True, blocked=True) == [1, 2]
