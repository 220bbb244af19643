import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxns
from jaxns import Status
from tests.helpers import assert_certified, error, lad, lad_data, lad_reference


@pytest.mark.parametrize("seed", range(12))
def test_bounded_fits_match_highs_from_a_start_outside(seed):
    a, b = lad_data(seed, rows=120, columns=30)
    rng = np.random.default_rng(seed)
    lower = np.where(rng.random(30) < 0.8, rng.normal(size=30) - 0.5, -np.inf)
    upper = np.maximum(lower, -1) + rng.choice([0, 0.5, 2, np.inf], 30)
    result = jaxns.solve(lad, np.full(30, 9.0), args=(a, b), bounds=(lower, upper))
    x, minimum = lad_reference(a, b, lower, upper)
    assert result.success
    assert np.all((lower <= result.x) & (result.x <= upper))
    assert abs(error(result.fun, minimum)) < 1e-8
    assert_certified(lambda x: lad(x, a, b), result, lower, upper, also=[x])


def test_a_long_banded_problem_matches_cvxpy():
    y = np.cumsum(np.random.default_rng(0).normal(size=2000)) / 10
    x = cp.Variable(y.size)
    minimum = cp.Problem(
        cp.Minimize(cp.sum_squares(x - y) + 3 * cp.tv(x)), [x >= -3, x <= -1]
    ).solve(cp.CLARABEL, tol_gap_rel=1e-10)
    result = jaxns.solve(
        lambda x: jnp.sum((x - y) ** 2) + 3 * jnp.abs(jnp.diff(x)).sum(), y, bounds=(-3, -1)
    )
    assert result.success
    assert abs(error(result.fun, minimum)) < 1e-8


@pytest.mark.parametrize("start", [-1.0, 5.0])
def test_f_that_is_nan_beyond_its_bounds_in_a_pytree(start):
    def f(x):
        return (
            x["p"] ** 1.5
            + x["p"]
            + x["q"] * jnp.log(x["q"] + 1e-300)
            - 2 * jnp.sqrt(x["r"])
            + jnp.abs(x["r"])
        )

    result = jaxns.solve(
        f, dict.fromkeys("pqr", start), bounds=(0, {"p": None, "q": 9, "r": np.inf})
    )
    assert result.success
    assert result.x["p"] == 0
    assert (result.x["q"], result.x["r"]) == (pytest.approx(1 / np.e), pytest.approx(1))


def test_traced_crossed_bounds_fail_alone():
    solve = lambda upper: jaxns.solve(
        lambda x: jnp.abs(x - 2), 0.0, bounds=(0, upper), batching="sequential"
    )
    results = jax.vmap(solve)(np.array([1.0, -1.0]))
    assert results.status.tolist() == [Status.CONVERGED, Status.NONFINITE]
    assert results.x[0] == 1


def test_float32_stays_inside_bounds_that_it_cannot_represent():
    result = jaxns.solve(lambda x: -x, np.float32(0), bounds=(None, 0.1))
    assert 0.1 - 1e-7 < float(result.x) <= 0.1


@pytest.mark.slow
def test_a_start_where_the_slope_is_infinite():
    energies = np.array([1.0, 3.0, -1.0])
    entropy = lambda x: jnp.sum(jax.scipy.special.xlogy(x, x) + energies * x)
    result = jaxns.solve(entropy, np.zeros(3), bounds=(0, None))
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(-1 - energies), rtol=1e-3)


def off_centre(x):
    return jnp.abs(x - np.array([3.0, -3.0])).sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "x"),
    [
        ([(-1, 1), (-1, 1)], [1, -1]),
        ([(0, 5), (1, 2)], [3, 1]),
        ([(0, None), (0, None)], [3, 0]),
        ([(None, 1), (None, 1)], [1, -3]),
        ([(-1, -2), (1, 2)], [1, -2]),
        (((0, 1), (1, 2)), [1, 1]),
        ((np.array([0, 1]), np.array([2, 3])), [2, 1]),
        (np.array([[0, 1], [2, 3]]), [2, 1]),
    ],
    ids=str,
)
def test_two_pairs_are_read_in_the_way_that_leaves_room(bounds, x):
    np.testing.assert_allclose(jaxns.solve(off_centre, np.zeros(2), bounds=bounds).x, x, atol=1e-8)


def test_two_pairs_are_sides_for_a_traced_box_and_for_a_pair_of_leaves():
    box = lambda u: jaxns.solve(off_centre, np.zeros(2), bounds=([-u, -u], [u, u])).fun
    assert jax.grad(box)(1.0) == pytest.approx(-2)
    f, start = lambda p: off_centre(jnp.stack(p)), (np.zeros(()), np.zeros(()))
    assert jaxns.solve(f, start, bounds=((-1, 0), (1, 3))).fun == pytest.approx(5)


def test_two_pairs_that_can_be_read_in_both_ways_are_refused():
    with pytest.raises(ValueError, match=r"0 ≤ x\[0\] ≤ 1 and 2 ≤.*0 ≤ x\[0\] ≤ 2 and 1 ≤"):
        jaxns.solve(off_centre, np.zeros(2), bounds=((0, 1), (2, 3)))


@pytest.mark.parametrize("size", [1, 3])
def test_scipys_pairs_may_be_open_or_traced(size):
    def least(low):
        pairs = [(low, None), (-1, 5), (2, 2)][:size]
        return jaxns.solve(jnp.sum, np.zeros(size), bounds=pairs).fun

    assert jax.value_and_grad(least)(0.5) == pytest.approx((0.5 if size == 1 else 1.5, 1))


@pytest.mark.parametrize("x64", [False, True])
def test_a_bound_beyond_the_horizon_still_blocks(x64):
    far = 1e25 if x64 else 1e14
    with jax.enable_x64(x64):
        blocked = jaxns.solve(lambda x: -x.sum(), np.zeros(2), bounds=(0, far))
        free = jaxns.solve(lambda x: -x.sum(), np.zeros(2), bounds=(0, np.array([5, np.inf])))
    assert (blocked.status, free.status) == (Status.CONVERGED, Status.UNBOUNDED)
    assert float(blocked.fun) == pytest.approx(-2 * far, rel=1e-6)


@pytest.mark.filterwarnings("error")
def test_scipys_bounds_object():
    for bounds in (Bounds([-1, -2], [1, 2]), ((-1, -2), (1, 2))):
        np.testing.assert_array_equal(
            jaxns.solve(off_centre, np.zeros(2), bounds=bounds).x, [1, -2]
        )
    np.testing.assert_array_equal(jaxns.solve(off_centre, np.zeros(2), bounds=Bounds(0)).x[1], 0)
