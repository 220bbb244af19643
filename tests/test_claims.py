"""Plain models that tempt a false status or value, with their right ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxns
from jaxns import Constraint, Status
from tests.generated.judge import ModelCase, drawn, solved
from tests.helpers import error, lad_reference

BOTH_PRECISIONS = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def assert_solved(result, minimum):
    assert result.success
    assert abs(error(result.fun, minimum)) < (1e-8 if result.fun.dtype == np.float64 else 1e-4)


@BOTH_PRECISIONS
@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("held", [[1.0], [0.0, 0.3, -40.0]], ids=["one", "three"])
@pytest.mark.parametrize(
    "algo", ["scg_mbfgs", pytest.param("lipschitz_tr", marks=pytest.mark.slow)]
)
def test_a_power_below_two_from_the_zero_of_its_base(algo, held, power, x64):
    held, gains = np.array(held), np.array([1.0, -0.9, 1.2])[: len(held)]
    trades = np.sign(gains) * (np.abs(gains) / power) ** (1 / (power - 1))
    with jax.enable_x64(x64):
        result = jaxns.solve(lambda w: jnp.sum(jnp.abs(w - held) ** power - gains * w), held, algo)
    assert_solved(result, np.sum(np.abs(trades) ** power - gains * (held + trades)))


M = np.outer([1.0, 2, 3], [2.0, 1, 1, 4])
SADDLES = {
    "product": (lambda v: (v[0] * v[1] - 1) ** 2, np.zeros(2), None),
    "large product": (lambda v: (v[0] * v[1] / 1e4 - 1e4) ** 2 / 1e8, np.zeros(2), None),
    "three factors": (lambda v: (v[0] * v[1] * v[2] - 1) ** 2, np.zeros(3), None),
    "reached by symmetry": (lambda v: (v[0] - 2) ** 2 + (v[1] ** 2 - 1) ** 2, np.zeros(2), None),
    "robust factors": (lambda v: jnp.abs(jnp.outer(v[:3], v[3:]) - M).sum(), np.zeros(7), None),
    "scaled down": (lambda v: 1e-6 * (v[0] * v[1] - 1) ** 2, np.zeros(2), None),
    "a wave": (lambda v: 1 + jnp.cos(v), 0.0, None),
    "negative data": (lambda v: jnp.sum(np.array([1, -2]) * v**2 + v**4) + 1, np.zeros(2), None),
    "on a curved kink": (lambda v: 10 * jnp.abs(v @ v - 1) + v[1] + 1, np.array([0.0, 1]), None),
    "oracle": (
        jaxns.oracle(lambda v: ((v.prod() - 1) ** 2, 2 * (v.prod() - 1) * v[::-1])),
        np.zeros(2),
        None,
    ),
    "nonnegative": (lambda v: jnp.sum((jnp.outer(v[:3], v[3:]) - M) ** 2), np.zeros(7), (0, None)),
}


@BOTH_PRECISIONS
@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_is_left(name, x64):
    f, x0, bounds = SADDLES[name]
    with jax.enable_x64(x64):
        result = jaxns.solve(f, x0, bounds=bounds)
        assert_solved(result, 0)
        assert result.fun < 1e-3 * f(jnp.asarray(x0))


CONE = Constraint(lambda v: v[0] ** 2 + v[1] ** 2 - v[2] ** 2, upper=0)
CONSTRAINED_SADDLES = {
    "sphere": (lambda x: np.arange(1, 31) @ x**2, np.eye(30)[1], [(lambda x: x @ x, 1, 1)], 1),
    "norm": (lambda x: np.arange(1, 4) @ x**2, np.eye(3)[2], [(jnp.linalg.norm, 1, 1)], 1),
    "disc": (lambda v: (v[0] - 0.2) ** 2 + v[1] ** 2, [-2, 0], [(jnp.linalg.norm, 1, None)], 0.64),
    "box": (jnp.prod, np.zeros(2), [(lambda v: v, -1, 1)], -1),
    "hyperbola": (lambda v: v @ v, np.zeros(2), [(jnp.prod, 1, None)], 2),
}


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CONSTRAINED_SADDLES)
def test_a_saddle_is_left_under_constraints(name, x64):
    f, x0, rows, minimum = CONSTRAINED_SADDLES[name]
    with jax.enable_x64(x64):
        assert_solved(jaxns.solve(f, x0, constraints=[Constraint(*row) for row in rows]), minimum)


@pytest.mark.parametrize(
    "sign",
    [
        {"constraints": [CONE, Constraint(lambda v: v[2], 0)]},
        {"constraints": CONE, "bounds": (np.array([-np.inf, -np.inf, 0]), None)},
    ],
    ids=["row", "bound"],
)
def test_the_apex_of_a_squared_cone_is_not_taken_for_a_minimum(sign):
    f = lambda v: jnp.sum((v - np.array([3, 4, -4])) ** 2)
    assert_solved(jaxns.solve(f, np.zeros(3), **sign), 40.5)


def test_negative_curvature_that_bounds_block_is_no_saddle():
    assert_solved(jaxns.solve(jnp.prod, np.zeros(2), bounds=(0, None)), 0)


def dated(dtype):
    first = 20260101 if dtype == np.float32 else 1e16
    days = np.arange(28.0)
    return np.c_[np.cos(days), np.ones(28), first + days].astype(dtype), days.astype(dtype)


@BOTH_PRECISIONS
@pytest.mark.parametrize("loss", [jnp.square, jnp.abs])
def test_a_column_whose_spread_is_in_its_last_digits_is_named(loss, x64):
    with jax.enable_x64(x64):
        a, y = dated(np.float64 if x64 else np.float32)
        result = jaxns.solve(lambda x: loss(a @ x - y).sum(), np.zeros(3))
    assert result.status == Status.STALLED
    assert "`x` at 1 and 2" in result.message
    np.testing.assert_array_equal(result.hidden, [0, 1, 1])
    assert result.fun < 0.3 * loss(y - y.mean()).sum()


def test_such_a_column_is_named_in_a_pytree_and_with_a_weak_trend():
    a, y = dated(np.float64)
    y = np.random.default_rng(0).normal(size=28)
    f = lambda p: jnp.sum((p["wave"] * a[:, 0] + p["level"] + p["trend"] * a[:, 2] - y) ** 2)
    result = jaxns.solve(f, dict.fromkeys(["wave", "level", "trend"], 0.0))
    assert "`x['level']`; `x['trend']`." in result.message


def test_an_oracle_does_not_succeed_without_such_a_column():
    a, y = dated(np.float64)
    f = jaxns.oracle(lambda x: (np.abs(a @ x - y).sum(), np.sign(a @ x - y) @ a))
    result = jaxns.solve(f, np.zeros(3))
    assert result.status == Status.STALLED
    assert result.fun < 0.9 * np.abs(y - y.mean()).sum()  # Rounding decides how far it gets.


@pytest.mark.parametrize("others", [0, 9])
def test_nor_does_it_where_the_trend_is_weak_or_x_is_long(others, monkeypatch):
    monkeypatch.setattr("jaxns.driver.detour.subgradients.SMALL", 8)
    a, _ = dated(np.float64)
    y = np.random.default_rng(0).normal(size=28)

    def fit(x):
        misses = a @ x[:3] - y
        return misses @ misses + x[3:] @ x[3:], 2 * np.r_[misses @ a, x[3:]]

    result = jaxns.solve(jaxns.oracle(fit), np.zeros(3 + others))
    assert result.status == Status.STALLED
    assert "`x` at 1 and 2." in result.message


def test_a_column_that_is_the_sum_of_two_others_is_certified():
    f = lambda x, a, b: jnp.abs(a @ x - b).sum()
    for seed in range(30, 60):
        rng = np.random.default_rng(seed)
        a, b = rng.normal(size=(40, 4)), rng.normal(size=40)
        result = jaxns.solve(f, np.zeros(5), args=(np.c_[a, a[:, 0] + a[:, 1]], b))
        assert_solved(result, lad_reference(a, b)[1])


@BOTH_PRECISIONS
def test_a_singular_form_is_not_unbounded_by_its_rounding(x64):
    f = lambda x, p, q: x @ p @ x - 2 * q @ x
    for seed in range(8):
        rng = np.random.default_rng(seed)
        a, b = rng.normal(size=(60, 4)) @ rng.normal(size=(4, 12)), rng.normal(size=60)
        with jax.enable_x64(x64):
            result = jaxns.solve(f, np.zeros(12), args=(a.T @ a, b @ a))
        assert_solved(result, -b @ a @ np.linalg.pinv(a, 1e-10) @ b)


@pytest.mark.parametrize(("x64", "far"), [(False, 1e14), (True, 1e30)])
def test_a_far_limit_of_a_row_blocks_a_ray(x64, far):
    with jax.enable_x64(x64):
        rows = Constraint(lambda x: x, upper=far)
        assert_solved(jaxns.solve(lambda x: -x.sum(), np.zeros(2), constraints=rows), -2 * far)


@pytest.mark.parametrize("floor", [jnp.maximum, lambda a, b: jnp.array([a, b, 2 * a]).max()])
@pytest.mark.parametrize(("x64", "far"), [(False, 1e15), (True, 1e22)])
def test_a_far_kink_blocks_a_ray(x64, far, floor):
    with jax.enable_x64(x64):
        assert_solved(jaxns.solve(lambda x: floor(-x, -far), 0.0), -far)


@BOTH_PRECISIONS
def test_a_saddle_at_a_corner_is_left_by_a_direction_that_is_open(x64):
    y = np.array([[-2, -2], [-2, 1]])
    f = lambda p: jnp.sum((jnp.outer(p[:2], p[2:]) - y) ** 2)
    with jax.enable_x64(x64):
        assert_solved(jaxns.solve(f, np.zeros(4), bounds=(0, None)), 12)


@BOTH_PRECISIONS
def test_a_corner_is_left_where_only_one_pair_of_variables_leads_down(x64):
    f = lambda p, y: (p[0] @ p[0]) * (p[1] @ p[1]) - 2 * p[0] @ y @ p[1]
    with jax.enable_x64(x64):
        for seed in range(4):
            y = -1 - np.random.default_rng(seed).random((5, 4))
            y[seed + 1, seed] = 0.5
            x0 = np.zeros(5), np.zeros(4)
            assert_solved(jaxns.solve(f, x0, args=(y,), bounds=(0, None)), -0.25)


@pytest.mark.parametrize("size", [2, 4])
def test_the_top_of_a_concave_function_on_a_simplex_is_left_in_float32(size):
    with jax.enable_x64(False):
        x0, total = np.ones(size) / size, Constraint(jnp.sum, 1, 1)
        assert_solved(jaxns.solve(lambda x: -x @ x, x0, bounds=(0, None), constraints=total), -1)


def test_a_corner_with_no_curvature_is_left():
    edges = Constraint(jnp.sum, upper=9)
    volume = jaxns.solve(lambda v: -v.prod(), np.zeros(3), bounds=(0, None), constraints=edges)
    assert_solved(volume, -27)


def test_a_concave_norm_counts_in_the_curvature():
    f = lambda x: np.array([1, 2]) @ x**2 - 4 * jnp.linalg.norm(x)
    assert_solved(jaxns.solve(f, np.array([0.0, 1])), -4)


@BOTH_PRECISIONS
def test_a_plain_power_from_its_bound(x64):
    with jax.enable_x64(x64):
        assert_solved(jaxns.solve(lambda w: w**1.5 - w, 0.0, bounds=(0, None)), -4 / 27)
        assert_solved(jaxns.solve(lambda w: jnp.abs(w) ** 1.5 + w**2, 0.0), 0)


def test_a_hidden_column_brings_no_success_between_bounds_or_in_a_constraint():
    t = 2.0 * np.arange(40)
    y, dates = t / 10 + np.random.default_rng(1).normal(size=40), np.float32(20260100 + t)
    rows = Constraint(lambda p: p[0] + p[1] * dates + p[2:], y, y)
    with jax.enable_x64(False):
        f = lambda p: jnp.sum((p[0] - p[2] + p[1] * dates - y) ** 2)
        split = jaxns.solve(f, np.zeros(3), bounds=(0, None))
        slack = jaxns.solve(lambda p: p[2:] @ p[2:], np.zeros(42), constraints=rows)
    assert split.status == slack.status == Status.STALLED
    assert split.fun < 1.1 * np.polyfit(t, y, 1, full=True)[1][0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 5, 6])
def test_rows_that_hide_a_column_do_not_absorb_the_whole_misfit(seed):
    t = 2.0 * np.arange(40)
    y, dates = t / 10 + np.random.default_rng(seed).normal(size=40), np.float32(20260100 + t)
    rows = Constraint(lambda p: p[0] + p[1] * dates + p[2:], y, y)
    with jax.enable_x64(False):
        result = jaxns.solve(lambda p: p[2:] @ p[2:], np.zeros(42), constraints=rows)
    assert result.status == Status.STALLED


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("target", "data", "right"),
    [
        (lambda t: t[-1] - t[0], lambda: 1.7e9 + np.arange(10.0), 9),
        (lambda s: s[0] / 1e9, lambda: np.array([5_000_000_000]), 5),
        (lambda m: (m * m).sum(), lambda: np.matrix([[1.0, 2], [3, 4]]), 54),
        (
            lambda p: (p[1] - p[0]).mean(),
            lambda: [1.7e9 + 1e5 * np.arange(9) + d for d in (0, 30)],
            30,
        ),
        (lambda p: p[1] - p[0], lambda: (1.7e9, 1.7e9 + 30), 30),
        (lambda v: v.sum() / 1e9, lambda: np.full(5000, 1_000_000), 5),
        (lambda t: (t - t[0]).at[0].set(7.0).sum(), lambda: 1.7e9 + np.arange(3.0), 10),
        (lambda t: (t - t[0])[jnp.arange(3)].sum(), lambda: 1.7e9 + np.arange(4.0), 3),
        (lambda t: (t - t.mean()).dot(jnp.arange(3)), lambda: 1.7e9 + np.arange(3.0), 2),
        (lambda s: jnp.sum(s * jnp.ones(1)) / 1e9, lambda: np.array([5_000_000_000]), 5),
    ],
    ids=[
        "timestamps",
        "long integers",
        "matrix",
        "durations",
        "floats",
        "overflow",
        "at",
        "index",
        "dot",
        "wrap",
    ],
)
def test_data_that_tracing_would_change_reach_f_as_they_are(target, data, right):
    with jax.enable_x64(False):
        result = jaxns.solve(lambda x, d: jnp.abs(x - target(d)), 0.0, args=(data(),))
    assert result.x == pytest.approx(right)


def test_f_cannot_change_the_data_in_place():
    def f(x, y):
        y -= y.mean()
        return jnp.abs(x - y.max())

    y = 1.7e9 + np.arange(5.0)
    with jax.enable_x64(False):
        assert jaxns.solve(f, 0.0, args=(y,)).x == pytest.approx(2)
    np.testing.assert_array_equal(y - 1.7e9, range(5))


def test_an_oracle_gets_all_the_digits_of_its_data():
    f = jaxns.oracle(lambda x, a, b: (abs(x - (a[1] - b)), np.sign(x - (a[1] - b))))
    with jax.enable_x64(False):
        result = jaxns.solve(f, 0.0, args=(np.array([0, 1_700_000_030]), 1.7e9))
    assert result.x == pytest.approx(30, rel=1e-4)


@BOTH_PRECISIONS
def test_a_fall_that_the_rounding_of_the_rows_hides_is_no_ray(x64):
    y = np.arange(14.0)
    misses = lambda x: x[0] + x[1] * ((1.7e15 if x64 else 20260101.0) + 2 * y) - y
    rules = [
        Constraint(lambda x: misses(x) - x[2], upper=0),
        Constraint(lambda x: misses(x) + x[2], lower=0),
    ]
    with jax.enable_x64(x64):
        assert jaxns.solve(lambda x: x[2], np.zeros(3), constraints=rules).status == Status.STALLED


def test_a_feasible_set_beyond_the_horizon_is_no_ray():
    assert_solved(jaxns.solve(jnp.sum, np.zeros(2), constraints=Constraint(jnp.sum, 1e30)), 1e30)


@pytest.mark.parametrize("order", [1.5, 3])
def test_a_hidden_column_along_which_a_norm_is_straight(order):
    y = np.arange(24.0)
    f = lambda x: jnp.linalg.norm(x[0] + x[1] * (1.7e9 + 128 * y) - y, order)
    with jax.enable_x64(False):
        result = jaxns.solve(f, np.zeros(2))
    assert result.status == Status.STALLED
    assert result.fun < 0.9 * np.linalg.norm(y - y.mean(), order)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_a_ball_that_only_touches_a_plane_brings_no_value_that_is_too_low(x64):
    """The feasible set is one point, and a miss of δ gains the root of δ."""
    rows = [Constraint(jnp.linalg.norm, upper=1), Constraint(lambda x: x[0], 1, 1)]
    f = lambda x, a, b, w: w[0] * jnp.abs(a @ x - b).sum() + w[1] * jnp.linalg.norm(a @ x - b)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(12, 5)), rng.normal(size=12), rng.random(2)
        least, tol = f(np.eye(5)[0], *data), 1e-8 if x64 else 1e-4
        with jax.enable_x64(x64):
            result = jaxns.solve(f, np.zeros(5), args=data, constraints=rows)
        allowed = max(result.bound, tol * (1 + least)) if result.success else tol**0.5 * (1 + least)
        assert abs(float(result.fun) - least) <= allowed


@pytest.mark.parametrize(
    "f",
    [lambda x, far: -x + x * (x / far) / 2, lambda x, far: -x / 2 + jax.nn.relu(x - far) ** 2],
    ids=["parabola", "wall"],
)
@pytest.mark.parametrize(("x64", "far"), [(True, 1e25), (False, 1e15)], ids=["float64", "float32"])
def test_a_smooth_minimum_beyond_the_horizon_is_found(f, x64, far):
    with jax.enable_x64(x64):
        result = jaxns.solve(f, 0.0, args=(far,))
    assert result.success and result.fun == pytest.approx(-far / 2, rel=1e-8 if x64 else 1e-4)


@pytest.mark.slow
@BOTH_PRECISIONS
def test_a_band_around_a_line_through_dates_has_no_ray(x64):
    days = 2 * np.arange(20.0)
    a = np.c_[np.ones(20), (1.7e15 if x64 else 20260000.0) + days]
    with jax.enable_x64(x64):
        band = Constraint(lambda x: a @ x, days / 2 - 3, days / 2 + 3)
        assert jaxns.solve(lambda x: x[1], [0, 0], constraints=band).status == Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "e"), [(True, 2.0**-46), (False, 2.0**-17)])
def test_rows_that_are_nearly_parallel_still_meet(x64, e):
    a, b = np.array([[1, 1], [1, 1 + e]]), np.array([0.0, 1])
    with jax.enable_x64(x64):
        rows = Constraint(lambda x: a @ x, b, b)
        result = jaxns.solve(lambda x: jnp.abs(x).sum(), [0, 0], constraints=rows)
    assert result.status in (Status.CONVERGED, Status.STALLED)
    assert result.fun == pytest.approx(2 / e, rel=0.1)


@pytest.mark.slow
@BOTH_PRECISIONS
def test_a_variable_that_f_hardly_sees_does_not_excuse_its_rows(x64):
    a, b = np.array([[1.0, 2, 1], [2, -1, -3]]), np.array([4.0, -5])
    with jax.enable_x64(x64):
        result = jaxns.solve(
            lambda x: x @ np.array([7, 5, 4e-16 if not x64 else 1e-30]),
            [1, 1, 1],
            bounds=(np.array([0, 0, -np.inf]), None),
            constraints=Constraint(lambda x: a @ x, b, b),
        )
    assert result.success and result.violation < (1e-7 if x64 else 1e-3)
    assert result.fun == pytest.approx(7, rel=1e-7 if x64 else 1e-3)


@pytest.mark.parametrize(
    ("f", "size", "least"),
    [
        (lambda x: jnp.sum(x * x - jnp.abs(x) ** 1.5), 1, -27 / 256),
        (lambda x: x @ x - jnp.std(x), 2, -1 / 8),
        (lambda x: x @ x - jnp.std(x), 4, -1 / 16),
    ],
    ids=["power", "spread of two", "spread of four"],
)
def test_a_start_on_a_peak_is_left(f, size, least):
    result = jaxns.solve(f, np.zeros(size))
    assert result.success and result.fun == pytest.approx(least, abs=1e-8)


def test_a_far_limit_that_is_not_in_the_way_leaves_a_ray_unbounded():
    rows = Constraint(lambda x: x[1], -1e30, 1e30)
    result = jaxns.solve(lambda x: jnp.abs(x[1] - 1) - x[0], np.zeros(2), constraints=rows)
    assert result.status == Status.UNBOUNDED


def test_a_saddle_with_no_steps_left_is_no_success():
    f, x0, _ = SADDLES["product"]
    result = jaxns.solve(f, x0, max_steps=0)
    assert result.status == Status.MAX_STEPS
    assert result.fun == pytest.approx(float(f(result.x)))


def test_fun_is_f_where_a_form_is_too_ill_conditioned_for_its_model():
    c, w0 = np.float32(1e6 + 3 * np.eye(50)), np.float32(np.r_[1, -1, np.zeros(48)])
    f = lambda w: jnp.sqrt(w @ c @ w) + 50 * jnp.sum((w - w0) ** 2)
    with jax.enable_x64(False):
        result = jaxns.solve(f, 0 * w0)
        assert result.fun == pytest.approx(float(f(result.x)), rel=0.02)
    assert result.status == Status.STALLED


@pytest.mark.parametrize(
    "mean", [lambda d: d.mean(0), lambda d: d.T.mean(1), lambda d: d.cumsum(0)[-1] / len(d)]
)
@BOTH_PRECISIONS
def test_long_sums_keep_their_digits_along_any_axis(mean, x64):
    with jax.enable_x64(x64):
        data = jnp.tile(jnp.array([0.1, 0.7]), (10**6, 1))
        result = jaxns.solve(lambda x, d: jnp.abs(x - mean(d)).sum(), [0, 0], args=(data,))
        np.testing.assert_allclose(result.x, [0.1, 0.7], rtol=50 * np.finfo(data.dtype).eps)


def test_long_products_keep_theirs_too():
    with jax.enable_x64(False):
        data = jnp.full((600_000, 2), 1 + 3e-7)
        result = jaxns.solve(lambda x, d: jnp.abs(x - d.prod(0)).sum(), [0, 0], args=(data,))
    np.testing.assert_allclose(result.x, float(data[0, 0]) ** len(data), rtol=1e-3)


@pytest.mark.parametrize("hold", [sparse.csr_array, BCOO.fromdense, pd.DataFrame])
def test_complex_data_keep_their_imaginary_part(hold):
    f = lambda x, a: jnp.abs(a @ x - np.array([1 + 2j, 3j])).sum()
    assert_solved(jaxns.solve(f, [0, 0], args=(hold(np.diag([1 + 2j, 1j])),)), 0)


def test_series_that_align_by_label_are_refused():
    a = pd.Series([1.0, 2, 3])
    with pytest.raises(TypeError, match="aligns labels"):
        jaxns.solve(lambda x, a, b: jnp.abs(b - a * x).sum(), 0.0, args=(a, (2 * a)[::-1]))


def test_a_series_of_integers_serves_as_an_index():
    f = lambda x, group, y: jnp.abs(x[group] - y).sum()
    assert_solved(jaxns.solve(f, [0, 0], args=(pd.Series([0, 1, 1, 1]), np.arange(4.0))), 2)


def test_a_sparse_matrix_with_unsigned_indices():
    a = BCOO((jnp.ones(300), jnp.tile(jnp.arange(300, dtype="uint64"), (2, 1)).T), shape=(300,) * 2)
    assert_solved(jaxns.solve(lambda x, a: jnp.abs(a @ x - 1).sum(), np.zeros(300), args=(a,)), 0)


def test_a_choice_among_seventy_cases():
    pick = lambda x: jax.lax.select_n(np.arange(70, dtype="i4"), *(x - i for i in range(70)))
    result = jaxns.solve(lambda x: jnp.abs(pick(jnp.full(70, x))).sum(), 0.0)
    assert_solved(result, 35**2)


@pytest.mark.parametrize(
    "of",
    [
        lambda m: jnp.linalg.norm(m, "nuc"),
        lambda m: jnp.linalg.eigvalsh(m)[-1],
        lambda m: jnp.linalg.svd(m)[0].sum(),
        lambda m: jnp.linalg.pinv(m).sum(),
    ],
    ids=["nuclear", "eigenvalue", "vectors", "pinv"],
)
def test_a_matrix_that_is_not_finite_is_not_decomposed(of):
    data = np.where(np.arange(9).reshape(3, 3), 1, np.inf)
    assert jaxns.solve(lambda x: of(x - data), np.eye(3)).status == Status.NONFINITE


@pytest.mark.slow
def test_the_root_of_a_python_sum_of_many_squares():
    f = lambda x: jnp.sqrt(sum((x - i) ** 2 for i in range(400)))
    assert_solved(jaxns.solve(f, 0.0), np.linalg.norm(np.arange(400) - 199.5))


def test_the_root_of_sums_that_feed_each_other():
    def squares(x):
        a = b = (x - 1) ** 2
        for i in range(40):
            a, b = 0.9 * a + 0.1 * b + (x - i) ** 2, (a + b) / 2
        return a + b

    f = lambda x: jnp.sqrt(squares(x))
    a, b, c = np.polyfit([0, 10, 20], squares(np.array([0.0, 10, 20])), 2)
    assert_solved(jaxns.solve(f, 0.0), np.sqrt(c - b**2 / (4 * a)))
    assert not jaxns.explain(f, 0.0).fallbacks


def test_a_model_too_large_for_memory_is_refused_with_its_line():
    def pairs(x):
        predictions = x * np.arange(500_000.0)
        return jnp.abs(predictions[:, None] - predictions - 1).sum()

    line = pairs.__code__.co_firstlineno + 2
    with pytest.raises(MemoryError, match=rf"GB, and the device has .* GB.*test_claims.py:{line}"):
        jaxns.solve(pairs, 0.0)


@pytest.mark.slow
def test_a_wide_lasso_with_some_free_columns_has_exact_zeros():
    rng, weights = np.random.default_rng(0), 10.0 * (np.arange(12_000) >= 20)
    a, b = rng.normal(size=(100, weights.size)), rng.normal(size=100)
    f = lambda x: jnp.sum((a @ x - b) ** 2) / 2 + weights @ jnp.abs(x)
    x = np.asarray(jaxns.solve(f, 0 * weights).x)
    np.testing.assert_array_equal(x != 0, np.abs((a @ x - b) @ a) > weights - 1e-3)


def test_one_hidden_column_does_not_cover_for_another():
    """Along the first line that is tried through these two valleys, f happens to be flat."""
    with jax.enable_x64(False):
        model, x0, *_ = drawn(ModelCase.of(7961), 7961)[1]
        result = solved(model, x0)
    assert result.status == Status.STALLED
    assert result.fun < 0.11
