import pytest

from tests.generated.check import Case
from tests.generated.problems import KINDS

slow = pytest.mark.slow
# The seeds after which the cases come round again.
PERIOD = 4 * len(KINDS)


def assert_right(case, seeds, how="bare"):
    found = dict(zip(seeds, case.outcomes(seeds, how), strict=True))
    assert found == dict.fromkeys(seeds, "right")


@slow
@pytest.mark.parametrize("first", range(PERIOD), ids=lambda seed: str(Case.of(seed)))
def test_statuses_values_multipliers_and_derivatives(first):
    assert_right(Case.of(first), range(first, 8 * PERIOD, PERIOD))


@slow
@pytest.mark.parametrize("first", [7, 20], ids=lambda seed: str(Case.of(seed)))
def test_a_compiled_batch(first):
    assert_right(Case.of(first), range(first, 16 * PERIOD, PERIOD), "vmap")


@slow
@pytest.mark.parametrize("seed", [2, 3, 4, 5], ids=lambda seed: str(Case.of(seed, large=True)))
def test_after_interior_steps(seed):
    assert_right(Case.of(seed, large=True), [seed])


@slow
def test_tall_float32_fits_with_a_row_all_but_active(optimised):
    assert_right(Case.of(32, large=True), [32, 116], "jit")
