"""Each transition of the machine that chooses the runs of a constrained solve."""

import jax.numpy as jnp
import pytest

from jaxns.driver.constrained.machine import Feasibility, Goal, Machine, Verdict


def after(machine, verdict, saw_feasible=False):
    return machine.after(jnp.int32(Verdict[verdict]), jnp.asarray(saw_feasible))


def machine(goal, feasibility):
    return Machine(*map(jnp.int32, (Goal[goal], Feasibility[feasibility], 0, 0)))


def names(machine):
    return Goal(int(machine.goal)).name, Feasibility(int(machine.feasibility)).name


@pytest.mark.parametrize("known", ["SOUGHT", "FOUND"])
@pytest.mark.parametrize(
    ("goal", "verdict", "following", "raises", "stalls"),
    [
        ("MINIMISE", "PROVED", "STOP", 0, 0),
        ("MINIMISE", "RAN_OFF", "MINIMISE", 1, 0),
        ("MINIMISE", "CAPS_TOO_LOW", "MINIMISE", 1, 0),
        ("MINIMISE", "UNFINISHED", "KEEP_MINIMISING", 0, 1),
        ("MINIMISE", "ENDED", "KEEP_MINIMISING", 0, 1),
        ("KEEP_MINIMISING", "PROVED", "STOP", 0, 0),
        ("KEEP_MINIMISING", "RAN_OFF", "MINIMISE", 1, 0),
        ("KEEP_MINIMISING", "CAPS_TOO_LOW", "MINIMISE", 1, 0),
        ("KEEP_MINIMISING", "UNFINISHED", "KEEP_MINIMISING", 0, 0),
        ("KEEP_MINIMISING", "ENDED", "KEEP_MINIMISING", 0, 1),
        ("FIND_FEASIBLE", "PROVED", "STOP", 0, 0),
        ("FIND_FEASIBLE", "UNFINISHED", "KEEP_FINDING", 0, 1),
        ("FIND_FEASIBLE", "ENDED", "MINIMISE", 0, 0),
        ("KEEP_FINDING", "PROVED", "STOP", 0, 0),
        ("KEEP_FINDING", "UNFINISHED", "KEEP_FINDING", 0, 0),
        ("KEEP_FINDING", "ENDED", "MINIMISE", 0, 0),
    ],
)
def test_once_feasibility_has_been_looked_into(known, goal, verdict, following, raises, stalls):
    new = after(machine(goal, known), verdict)
    assert (*names(new), new.raises, new.stalls) == (following, known, raises, stalls)


@pytest.mark.parametrize(
    ("known", "verdict", "following"),
    [
        ("PRESUMED", "PROVED", ("STOP", "PRESUMED")),
        ("PRESUMED", "RAN_OFF", ("MINIMISE", "DOUBTED")),
        ("PRESUMED", "CAPS_TOO_LOW", ("MINIMISE", "DOUBTED")),
        ("PRESUMED", "UNFINISHED", ("FIND_FEASIBLE", "SOUGHT")),
        ("PRESUMED", "ENDED", ("FIND_FEASIBLE", "SOUGHT")),
        ("DOUBTED", "PROVED", ("STOP", "DOUBTED")),
        ("DOUBTED", "RAN_OFF", ("FIND_FEASIBLE", "SOUGHT")),
        ("DOUBTED", "CAPS_TOO_LOW", ("FIND_FEASIBLE", "SOUGHT")),
        ("DOUBTED", "UNFINISHED", ("FIND_FEASIBLE", "SOUGHT")),
        ("DOUBTED", "ENDED", ("FIND_FEASIBLE", "SOUGHT")),
    ],
)
def test_before_any_feasible_point_is_seen(known, verdict, following):
    assert names(after(machine("MINIMISE", known), verdict)) == following


@pytest.mark.parametrize("known", ["PRESUMED", "DOUBTED", "SOUGHT"])
def test_a_feasible_point_makes_the_search_needless(known):
    new = after(machine("MINIMISE", known), "ENDED", saw_feasible=True)
    assert names(new) == ("KEEP_MINIMISING", "FOUND")


@pytest.mark.parametrize(("verdict", "runs"), [("CAPS_TOO_LOW", 9), ("ENDED", 4)])
def test_runs_that_gain_nothing_come_to_an_end(verdict, runs):
    state, goals = Machine.first(), []
    for _ in range(runs):
        state = after(state, verdict, saw_feasible=True)
        goals.append(names(state)[0])
    assert goals.index("STOP") == runs - 1
