"""Plain models that tempt a false derivative, with their right ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Constraint
from tests.helpers import lad_data, lad_reference

BOTH_PRECISIONS = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
@BOTH_PRECISIONS
def test_a_row_between_limits_that_meet_follows_the_one_that_it_pushes(wrap, x64):
    def outputs(lower, upper):
        rows = jaxns.Constraint(lambda x: x, lower, upper)
        result = jaxns.solve(
            lambda x: jnp.sum((x - np.array([2, -3])) ** 2), [0, 0], constraints=rows
        )
        return jnp.append(result.x, result.fun)

    with jax.enable_x64(x64):
        found = wrap(jax.jacrev(outputs, (0, 1)))(1.0, 1.0)
    np.testing.assert_allclose(found, [[0, 1, 8], [1, 0, -2]], atol=1e-7 if x64 else 1e-3)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("loss", [jnp.square, jnp.abs])
@pytest.mark.parametrize(
    ("x64", "offset"), [(False, 100), (False, 2015), (True, 2015), (True, 1e7), (True, 1.7e9)]
)
def test_the_slope_of_a_line_through_a_column_that_is_not_centred(x64, offset, loss, mode):
    t = np.arange(10.0)
    a, y = np.c_[np.ones(10), offset + t], t + np.random.default_rng(0).normal(size=10)
    exact = (t - t.mean()) / (10 * t.var())
    if loss is jnp.abs:
        i, j = np.argsort(np.abs(np.c_[t**0, t] @ lad_reference(np.c_[t**0, t], y)[0] - y))[:2]
        exact = (np.eye(10)[i] - np.eye(10)[j]) / (i - j)
    with jax.enable_x64(x64):
        slope = lambda y: jaxns.solve(lambda x: loss(a @ x - y).sum(), [0, 0]).x[1]
        found = np.asarray(mode(slope)(jnp.asarray(y)))
    assert np.linalg.norm(found - exact) < (1e-6 if x64 else 1e-3) * np.linalg.norm(exact)


@pytest.mark.parametrize("count", [4, 6])
def test_the_slope_over_a_few_calendar_years_in_float32(count):
    t = np.arange(count, dtype=np.float32)
    y, exact = np.cos(3 * t) + t, (t - t.mean()) / (count * t.var())
    with jax.enable_x64(False):
        line = lambda y: jaxns.solve(lambda x: ((x[0] + x[1] * (2020 + t) - y) ** 2).sum(), [0, 0])
        found = jax.grad(lambda y: line(y).x[1])(y)
    assert np.linalg.norm(found - exact) < 1e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize("power", [1.2, 1.5])
def test_an_entry_on_the_zero_of_a_power_gives_the_others_no_false_derivative(power):
    f = lambda x, t: jnp.sum(jnp.abs(x) ** power + (x - t * np.array([1, 0])) ** 2 / 2)
    first = lambda t, x0: jaxns.solve(f, x0, args=(t,)).x[0]
    exact = pytest.approx(1 / (1 + power * (power - 1)), rel=1e-6)
    assert jax.grad(first)(1 + power, np.ones(2)) == exact
    found = jax.grad(first)(1 + power, np.zeros(2))
    assert np.isnan(found) or found == exact


@BOTH_PRECISIONS
@pytest.mark.parametrize(
    "f",
    [lambda r: jnp.sum(r**2) ** 2, lambda r: r[0] ** 2 + r[1] ** 4],
    ids=["all", "one"],
)
def test_entries_without_curvature_at_the_start_have_no_false_derivative(f, x64):
    with jax.enable_x64(x64):
        assert jaxns.solve(f, np.zeros(2)).success
        found = jax.jacfwd(lambda p: jaxns.solve(lambda x: f(x - p), np.zeros(2)).x)(0.0)
    assert np.isnan(found).all()


def test_a_minimiser_without_curvature_has_no_false_derivative():
    minimiser = lambda p, x0, w: jaxns.solve(lambda x: (x - p) ** 4 + w * (x - p) ** 2, x0).x
    for x0 in 1.0, 0.0:
        assert np.isnan(jax.grad(minimiser)(1.0, x0, 0.0))
        assert jax.grad(minimiser)(1.0, x0, 1e-6) == pytest.approx(1, rel=1e-6)


@BOTH_PRECISIONS
def test_predictions_have_derivatives_where_the_minimisers_are_many(x64):
    a, b = lad_data(0)
    a = np.c_[a, a[:, 0] + a[:, 1]]
    with jax.enable_x64(x64):
        fitted = lambda b: a @ jaxns.solve(lambda x: jnp.sum((a @ x - b) ** 2), np.zeros(5)).x
        found = jax.jacfwd(fitted)(jnp.asarray(b))
    np.testing.assert_allclose(found, a @ np.linalg.pinv(a), atol=1e-9 if x64 else 1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_derivative_in_a_weight_that_is_zero(mode):
    y = np.array([0.01, 0.02, -0.01])
    f = lambda x, w: jnp.sum((x - y) ** 2) / 2 + w * jnp.abs(jnp.diff(x)).sum()
    found = mode(lambda w: jaxns.solve(f, np.zeros(3), args=(w,)).x)(0.0)
    np.testing.assert_allclose(found, [1, -2, 1], rtol=1e-6)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_tie_under_a_weight_of_zero_spoils_only_the_derivative_in_that_weight(x64):
    def smoothed(y, w):
        f = lambda x: jnp.sum((x - y) ** 2) / 2 + w * jnp.abs(jnp.diff(x)).sum()
        return jaxns.solve(f, np.zeros(5)).x

    with jax.enable_x64(x64):
        y, w = jnp.array([1.0, 1, 3, 3, 2]), jnp.zeros(())
        assert np.isnan(jax.jacrev(smoothed, 1)(y, w)).all()
        np.testing.assert_allclose(jax.jacrev(smoothed)(y, w), np.eye(5), atol=1e-6)


@pytest.mark.parametrize("shift", [0, 1e-4])
def test_a_loss_at_or_near_its_minimum_has_a_gradient_where_the_minimisers_are_many(shift):
    a, b = lad_data(0)
    a = np.c_[a, a[:, 0] + a[:, 1]]
    loss = lambda x, b: jnp.sum((a @ x - b) ** 2)
    found = jax.grad(lambda b: loss(jaxns.solve(loss, np.zeros(5), args=(b,)).x, b + shift))(b)
    away = np.eye(b.size) - a @ np.linalg.pinv(a)
    np.testing.assert_allclose(found, 2 * away @ (b + shift), atol=1e-9)


def test_forward_mode_follows_one_of_the_minimisers_of_a_tied_program():
    a = np.array([1.0, 2, 3])

    def filled(room):
        row = Constraint(lambda x: a @ x, upper=room)
        return jaxns.solve(lambda x: -a @ x, np.zeros(3), bounds=(0, None), constraints=row).x

    assert a @ jax.jacfwd(filled)(1.0) == pytest.approx(1, rel=1e-9)
    assert jax.grad(lambda room: a @ filled(room))(1.0) == pytest.approx(1, rel=1e-9)
    assert np.isnan(jax.grad(lambda room: filled(room)[0])(1.0))


def test_a_minimiser_that_would_jump_has_no_derivative():
    a, y = np.random.default_rng(0).normal(size=(2, 4)), np.array([1.0, -2])

    def ridge(y, w):
        return jaxns.solve(lambda x: jnp.sum((a @ x - y) ** 2) + w * x @ x, np.zeros(4)).x

    for mode in (jax.jacfwd, jax.jacrev):
        assert np.isnan(mode(ridge, 1)(y, 0.0)).all()
    np.testing.assert_allclose(jax.jacrev(lambda y: a @ ridge(y, 0.0))(y), np.eye(2), atol=1e-9)


@BOTH_PRECISIONS
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("is_equation", [True, False])
def test_the_weight_of_a_full_knapsack_follows_its_capacity(is_equation, mode, x64):
    def weights(k):
        rows = jaxns.Constraint(lambda x: x.sum(1), k if is_equation else None, k)
        f = lambda x: -jnp.sum(np.arange(10.0).reshape(2, 5) * x)
        return jaxns.solve(f, np.zeros((2, 5)), bounds=(0, 1), constraints=rows).x.sum(1)

    with jax.enable_x64(x64):
        np.testing.assert_allclose(mode(weights)(jnp.array([2.0, 3])), np.eye(2), atol=1e-6)


def test_the_derivative_in_a_target_that_has_a_huge_weight():
    """The force on x is then a small difference of huge terms."""
    a, b = lad_data(0)

    def gradient(weight):
        weights = np.r_[weight, np.ones(len(b) - 1)]
        f = lambda x, b: jnp.sum(weights * (a @ x - b) ** 2)
        found = jax.grad(lambda b: jaxns.solve(f, np.zeros(4), args=(b,)).x[0])(b)
        exact = np.linalg.pinv(weights[:, None] ** 0.5 * a)[0] * weights**0.5
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    assert gradient(1e6) < 1e-6
    assert not gradient(1e14) > 1e-6


GAINS = np.array([3.0, 1, 4, 2, 5])


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("power", [4, 8])
def test_high_powers_of_small_residuals(power, x64):
    """The gradient vanishes long before x is near enough for the curvature to be right."""

    def minimiser(p):
        return jaxns.solve(lambda x: (x - 1) ** power + 2 * (x - 1 - p) ** power, 0.0).x

    with jax.enable_x64(x64):
        found = np.array([jax.grad(minimiser)(10.0**-k) for k in range(8)])
    right = 1 / (1 + 2 ** (-1 / (power - 1)))
    assert np.isfinite(found[0])
    np.testing.assert_allclose(found[~np.isnan(found)], right, rtol=1e-6 if x64 else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_flat_tail_against_a_limit(x64):
    def end(limit):
        f = lambda x: jax.nn.softplus(-x[0]) + (x[1] - 1) ** 2
        row = Constraint(lambda x: x[0], upper=limit)
        return jaxns.solve(f, np.zeros(2), constraints=row).x[0]

    with jax.enable_x64(x64):
        found = np.array([jax.grad(end)(limit) for limit in (2.0, 10.0, 16.0, 20.0, 34.0, 45.0)])
    assert np.isfinite(found[0])
    np.testing.assert_allclose(found[~np.isnan(found)], 1, rtol=1e-6 if x64 else 1e-3)


def most_gain(bounds, *rules):
    return jaxns.solve(lambda x: -GAINS @ x, np.zeros(5), bounds=bounds, constraints=list(rules))


DEGENERATE = {
    "caps as rows": (
        lambda k: most_gain(
            (0, None), Constraint(lambda x: x, upper=0.5), Constraint(jnp.sum, k, k)
        ).x.sum(),
        1.0,
        1,
    ),
    "a full budget": (
        lambda k: most_gain((-1, 1), Constraint(lambda x: abs(x).sum(), upper=k)).x.sum(),
        2.0,
        1,
    ),
    "no turnover": (
        lambda k: (
            most_gain(
                (0, None),
                Constraint(jnp.sum, 1, 1),
                Constraint(lambda x: abs(x - 0.2).sum(), upper=k),
            ).fun
        ),
        0.0,
        -2,
    ),
    "no radius": (
        lambda k: most_gain(None, Constraint(jnp.linalg.norm, upper=k)).fun,
        0.0,
        -(55**0.5),
    ),
    "two rows": (
        lambda k: (
            most_gain(None, Constraint(lambda x: x, 1), Constraint(lambda x: x, upper=k)).x @ GAINS
        ),
        1.0,
        15,
    ),
}


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", DEGENERATE)
def test_where_more_rows_meet_than_fix_x(name, x64):
    """Either both sides have this derivative, or the other is closed."""
    function, limit, right = DEGENERATE[name]
    with jax.enable_x64(x64):
        value, forward = jax.linearize(function, limit)
        found = forward(1.0), *jax.linear_transpose(forward, limit)(jnp.ones_like(value))
    np.testing.assert_allclose(found, right, rtol=1e-6 if x64 else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [jnp.sum, jnp.max])
def test_a_turnover_of_zero_among_other_limits_that_bind(distance):
    def rebalance(turnover, gains, held):
        sectors = lambda x: jnp.array([x[:2].sum(), x[1:4].sum()])
        rules = [
            Constraint(jnp.sum, 1, 1),
            Constraint(lambda x: distance(jnp.abs(x - held)), upper=turnover),
            Constraint(sectors, upper=sectors(held)),
        ]
        return jaxns.solve(lambda x: -gains @ x, held, bounds=(0, None), constraints=rules).fun

    for rng in map(np.random.default_rng, range(8)):
        data = rng.normal(size=6), rng.multinomial(8, np.full(6, 1 / 6)) / 8
        fun, gradient = jax.value_and_grad(rebalance)(0.0, *data)
        assert gradient == pytest.approx(float(rebalance(0.01, *data) - fun) / 0.01, abs=1e-5)


@pytest.mark.parametrize("far", [3.0, 100.0])
def test_x_follows_a_ball_where_that_touches_a_bound(far):
    def nearest(y):
        ball = Constraint(jnp.linalg.norm, upper=1)
        f = lambda x: jnp.sum((x - y) ** 2)
        return jaxns.solve(f, np.full(3, 0.3), bounds=(-1, 1), constraints=ball).x

    found = jax.jacrev(nearest)(jnp.array([far, 0, 0]))
    np.testing.assert_allclose(found, np.diag([0, 1, 1]) / far, atol=1e-7)


@pytest.mark.slow
def test_a_radius_of_zero_within_a_plane_has_no_false_derivative():
    rules = lambda k: (Constraint(jnp.sum, 0, 0), Constraint(jnp.linalg.norm, upper=k))
    found = jax.grad(lambda k: most_gain(None, *rules(k)).fun)(0.0)
    assert np.isnan(found) or found == pytest.approx(-(10**0.5))


def test_a_change_that_suits_neither_side_of_the_chosen_rows_is_nan():
    """Of three equal rows, whichever is kept moves between the others for one of these changes."""
    least = lambda limits: (
        jaxns.solve(
            lambda x: -x, 0.0, constraints=Constraint(lambda x: x + 0 * limits, upper=limits)
        ).x
    )
    forward = jax.linearize(least, np.ones(3))[1]
    found = np.array([forward(np.roll([1.0, 2, 3], i)) for i in range(3)])
    np.testing.assert_allclose(np.sort(found), [1, 3, np.nan])


@pytest.mark.parametrize("p", [0.0, 100.0])
def test_a_minimum_that_is_flat_on_one_side_has_no_false_derivative(p):
    f = lambda x, p: jnp.maximum(x - p, 0) ** 3 + jnp.maximum(p - x, 0)
    result, change = jax.jvp(lambda p: jaxns.solve(f, p, args=(p,)), (p,), (1.0,))
    assert result.success
    assert np.isnan(change.x) or change.x == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 12, 47, 68, 142])
def test_a_vertex_of_tied_rows_follows_their_translation(seed):
    rng = np.random.default_rng(seed)
    a = rng.integers(-3, 4, (8, 4)) * 1.0
    a[6], a[7] = -a[1], a[0]
    limits, cost = a @ rng.integers(-2, 3, 4), -a.T @ rng.integers(1, 3, 8)

    def vertex(shift):
        rows = Constraint(lambda x: a @ x, upper=limits + a @ shift)
        return jaxns.solve(lambda x: cost @ x, np.zeros(4), constraints=rows).x

    np.testing.assert_allclose(jax.jacrev(vertex)(np.zeros(4)), np.eye(4), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("large", "may_be_nan"), [(1e5, False), (1e6, True)])
def test_one_large_entry_gives_a_small_one_no_false_derivative(large, may_be_nan):
    f = lambda x, p: jnp.sum((x - p) ** 2) / 2 + jnp.abs(x).sum()
    with jax.enable_x64(False):
        shrunk = lambda p: jaxns.solve(f, np.zeros(3), args=(p,)).x
        found = np.diag(jax.jacfwd(shrunk)(jnp.array([1.1, 0.9, large])))
    assert (may_be_nan and np.isnan(found).all()) or np.allclose(found, [1, 0, 1], atol=1e-3)


@pytest.mark.slow
@BOTH_PRECISIONS
def test_the_derivative_in_an_exponent(x64):
    """At x = 1, the minimiser of |x|^q + (x − 1.75)² moves by −1/(2 + q(q − 1))."""
    f = lambda x, q: jnp.abs(x) ** q + (x - 1.75) ** 2
    with jax.enable_x64(x64):
        found = jax.grad(lambda q: jaxns.solve(f, 2.0, args=(q,)).x)(1.5)
    assert found == pytest.approx(-1 / 2.75, rel=1e-6 if x64 else 1e-3)


@pytest.mark.slow
def test_a_power_just_below_two_has_no_false_derivative_on_its_zero():
    found = jax.grad(lambda p: jaxns.solve(lambda x: jnp.abs(x) ** 1.99 + (x - p) ** 2, 0.0).x)(0.0)
    assert np.isnan(found) or abs(found) < 1e-6
