import numpy as np
import pytest
import scipy.linalg

import jaxns
from jaxns import problems
from tests.helpers import error


@pytest.mark.parametrize("name", problems.names("large"))
def test_large_problems_from_the_papers_start_and_shifted(name):
    problem, rng = problems.get(name, 1000), np.random.default_rng(0)
    f = lambda x, shift: problem.f(x - shift)
    shift = 3 * rng.normal(size=1000)
    starts = [(problem.x0, 0 * shift)]
    if problem.convex:
        starts.append((problem.x0 + shift + rng.normal(size=1000), shift))
    for x0, shift in starts:
        result = jaxns.solve(f, x0, args=(shift,))
        assert result.success
        assert abs(error(result.fun, problem.f_star)) <= 1e-8


@pytest.mark.parametrize("name", problems.names("classic"))
@pytest.mark.slow
def test_classic_problems_reach_their_published_minima(name):
    problem = problems.get(name)
    result = jaxns.solve(problem.f, problem.x0)
    assert result.success
    assert abs(error(result.fun, problem.f_star)) < 5e-8  # The minima have seven decimals.


def test_mxhilb_is_the_hilbert_product():
    x = np.random.default_rng(0).normal(size=33)
    assert problems.get("mxhilb", 33).f(x) == pytest.approx(
        np.abs(scipy.linalg.hilbert(33) @ x).max()
    )


def test_mistakes():
    with pytest.raises(ValueError, match="maxq"):
        problems.get("max_q")
    with pytest.raises(ValueError, match="`n`"):
        problems.get("maxq", 1)
