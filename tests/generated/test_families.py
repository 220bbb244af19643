import itertools

import pytest

from tests.generated.check import Case
from tests.generated.judge import ModelCase

# How many of the first seeds are tried, how many must be certified, and how many must also have
# derivatives that are not NaN.
EXPECTED = {
    "powers Impact float64": (5, 5, 5),
    "starts Factors float64": (5, 5, 5),
    "starts Rayleigh float64": (4, 4, 4),
    "offsets Squares float32": (12, 6, 2),
    "offsets Dependent float64": (5, 5, 5),
    "forms Form float64": (6, 6, 3),
    "weights Penalties float32": (4, 4, 4),
    "degenerate Knapsack float32": (4, 4, 4),
    "far FarRows float64": (4, 4, 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_no_claim_is_false_and_enough_are_made(name):
    count, certified, right = EXPECTED[name]
    every = (seed for seed in range(10_000) if str(ModelCase.of(seed)) == name)
    seeds = list(itertools.islice(every, count))
    found = dict(zip(seeds, ModelCase.of(seeds[0]).outcomes(seeds, "bare"), strict=True))
    assert not {seed: text for seed, text in found.items() if text.startswith("wrong")}
    assert sum(text in ("right", "NaN") for text in found.values()) >= certified, found
    assert sum(text == "right" for text in found.values()) >= right, found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed", "outcome"),
    [
        (Case, 6606, "no verdict"),
        (Case, 17760, "right"),
        (Case, 20418, "right"),
        (ModelCase, 19815, "right"),
        (ModelCase, 20102, "right"),
        (Case, 11395, "right"),
        (ModelCase, 14192, "right"),
        (ModelCase, 18142, "right"),
        (ModelCase, 7077, "NaN"),
        (ModelCase, 8351, "NaN"),
        (ModelCase, 9474, "NaN"),
        (Case, 32238, "right"),
        (ModelCase, 3159, "right"),
        (Case, 50298, "NaN"),
        (ModelCase, 17285, "NaN"),
        (ModelCase, 18431, "NaN"),
        (ModelCase, 20321, "NaN"),
        (ModelCase, 19369, "NaN"),
        (ModelCase, 31199, "NaN"),
        (ModelCase, 15032, "NaN"),
        (ModelCase, 44376, "NaN"),
        (ModelCase, 30827, "no verdict: STALLED"),
        (ModelCase, 51403, "no verdict: STALLED"),
        (ModelCase, 60895, "NaN"),
        (Case, 73278, "right"),
        (ModelCase, 72403, "no verdict: STALLED"),
        (ModelCase, 84615, "right"),
        (ModelCase, 82025, "NaN"),
        (ModelCase, 81273, "NaN"),
    ],
    ids=[
        "a ray from a far base",
        "a ray in huge units",
        "a ray among many rows",
        "a row of zeros",
        "a row of zeros in float32",
        "stiff rows",
        "a norm on a budget",
        "many pivots",
        "a power's zero",
        "a power's curvature",
        "a weak form",
        "a pivot to a large multiplier",
        "changes of one sign in a valley",
        "a row that nearly meets the others",
        "a value that rounding lowers",
        "a base of few digits",
        "a base of no digits",
        "a stiff row's force",
        "a slope between two floats",
        "the value of a form that looks singular",
        "its minimiser",
        "a soft spring",
        "an edge whose slope is hidden",
        "a value far along a line of minimisers",
        "a vertex of soft springs",
        "a valley across kinks",
        "units that are found far from the origin",
        "a spring wider than its row's span",
        "a row whose penalty looks like a jump",
    ],
)
def test_problems_that_tempt_a_false_claim_most(kind, seed, outcome):
    assert kind.of(seed).outcomes([seed], "bare")[0] in ("right", outcome)
