"""Convex models that add up their kinks take interior steps and a crossover, and nothing else."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxns
from jaxns import Constraint, Status
from jaxns.driver import polishing
from jaxns.driver.constrained import runs
from jaxns.inner import crossover, semismooth
from tests.constraints.references import onto_simplex

slow = pytest.mark.slow
Y = np.array([0.9, -0.3, 0.6, 0.05, -1.2])
# It binds nowhere, but a model with a constraint takes this iteration at any size.
SLACK = Constraint(jnp.sum, upper=1e9)


@pytest.fixture
def judged(monkeypatch):
    """Collects one entry for each run of the programs that a test traces."""
    seen, judge = [], runs.judge

    def counted(*arguments):
        jax.debug.callback(lambda: seen.append(1))
        return judge(*arguments)

    monkeypatch.setattr(runs, "judge", counted)
    jax.clear_caches()
    return seen


def test_a_quadratic_program_is_exact_without_a_semismooth_step_or_a_polish(monkeypatch):
    monkeypatch.delattr(semismooth, "step")
    monkeypatch.delattr(polishing, "find_active_set")
    jax.clear_caches()

    def project(y):
        f, total = lambda x: jnp.sum((x - y) ** 2), Constraint(jnp.sum, 1, 1)
        return jaxns.solve(f, 0 * Y, bounds=(0, None), constraints=total).x

    (x, change), exact = jax.jvp(project, (Y,), (Y,)), onto_simplex(Y, 1.0)[0]
    np.testing.assert_array_equal(x > 0, exact > 0)
    np.testing.assert_allclose(x, exact, atol=1e-15, rtol=0)
    np.testing.assert_allclose(change, (exact > 0) * (Y - Y[exact > 0].mean()), atol=1e-12)


def test_a_multiplier_grows_as_far_as_it_must_in_one_run(judged):
    """The two rows meet at a narrow angle, at the origin."""
    for tilt in (1e-2, 1e-5, 1e-7):
        judged.clear()
        wedge = Constraint(lambda x, tilt=tilt: tilt * x[0] + np.array([1, -1]) * x[1], lower=0)
        result = jaxns.solve(lambda x: (x[0] + 1) ** 2, np.array([1.0, 0]), constraints=wedge)
        assert result.success and len(judged) == 1
        np.testing.assert_allclose(result.multipliers, -1 / tilt, rtol=1e-6)


@slow
@pytest.mark.parametrize(("steps", "growth"), [(40, 1.5), (20, 3.0), (60, 1.2)])
def test_an_unstable_plant_is_feasible(steps, growth):
    """No control can hold it, so the best is the most that is allowed."""
    plant = Constraint(lambda p: p["s"] - growth * jnp.append(1, p["s"][:-1]) - p["u"], 0, 0)
    bounds = {"s": -np.inf, "u": -0.1}, {"s": np.inf, "u": 0.1}
    zeros, f = np.zeros(steps), lambda p: p["s"] @ p["s"] + p["u"] @ p["u"]
    result = jaxns.solve(f, {"s": zeros, "u": zeros}, bounds=bounds, constraints=plant)
    rest = 0.1 / (growth - 1)
    states = rest + (1 - rest) * growth ** np.arange(1, steps + 1)
    assert result.success
    assert result.fun == pytest.approx(states @ states + steps / 100, rel=1e-8)


def forcing_program(seed):
    """Nothing is strictly feasible. Returns the result, and the minimum."""
    rng, n = np.random.default_rng(seed), 60
    a = rng.normal(size=(30, n)) * (rng.random((30, n)) < 0.2)
    a[:5] = np.abs(a[:5]) * (np.arange(n) < 20)
    b, c = a @ (rng.random(n) * (np.arange(n) >= 20)), rng.random(n)
    rows = Constraint(lambda x: a @ x, b, b)
    result = jaxns.solve(lambda x: c @ x, np.zeros(n), bounds=(0, None), constraints=rows)
    return result, optimize.linprog(c, A_eq=a, b_eq=b).fun


@slow
@pytest.mark.parametrize("seed", range(3))
def test_rows_that_force_variables_to_zero_leave_the_multipliers_small(seed, judged):
    """Any larger multipliers would do as well."""
    result, minimum = forcing_program(seed)
    assert result.success and len(judged) == 1
    assert result.fun == pytest.approx(minimum, rel=1e-8)
    assert np.abs(result.multipliers).max() < 500


@slow
def test_interior_steps_go_on_after_a_crossover_that_fails(monkeypatch, judged):
    def broken(self, system, d, shift):
        nowhere = jnp.nan * d
        slopes = [own.multiplier for own in self.problem.smoothings]
        return crossover.Move(crossover.Iterate(nowhere, slopes, nowhere), *nowhere[:2])

    monkeypatch.setattr(crossover.Springs, "step", broken)
    for seed in range(5):
        result, minimum = forcing_program(seed)
        assert result.success and result.violation < 1e-11
        assert result.fun == pytest.approx(minimum, rel=1e-8)
    assert len(judged) == 5


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_data_that_turn_out_not_to_be_convex(dtype):
    """The start is a saddle of the form, and lies on the concave kink."""
    f = lambda x, p, w: x @ p @ x + w @ jnp.abs(x)
    with jax.enable_x64(dtype == "float64"):
        for diagonal, weights, least in ([1, -2], [0, 0], -2), ([1, 1], [0.5, -1], -0.25):
            data = np.diag(diagonal).astype(dtype), np.array(weights, dtype)
            result = jaxns.solve(
                f, np.zeros(2, dtype), args=data, bounds=(-1, 1), constraints=SLACK
            )
            assert result.success
            assert result.fun == pytest.approx(least, abs=1e-8 if dtype == "float64" else 1e-4)


@slow
def test_a_minimiser_that_lies_between_two_floats():
    f = lambda x: jnp.sum((x - 1e6) ** 2) + jnp.abs(x - 2e6).sum() / 3 - 1e6
    result = jaxns.solve(f, np.zeros(3), constraints=SLACK)
    assert result.success and result.bound < 2e-8
    np.testing.assert_allclose(result.x, 1e6 + 1 / 6, atol=1e-9, rtol=0)


def test_a_solve_without_a_minimiser_has_no_derivative():
    def solve(least):
        rows = [Constraint(lambda x: x[1], least[0]), Constraint(lambda x: x[1], upper=1)]
        return jaxns.solve(lambda x: x[1] ** 2 + least[1] * x[0], np.zeros(2), constraints=rows)

    for data, status in ([2.0, 0], Status.INFEASIBLE), ([0.0, 1], Status.UNBOUNDED):
        result, change = jax.jvp(solve, (np.array(data),), (np.ones(2),))
        assert result.status == status
        assert np.isnan(change.x).all() and np.isnan(change.fun)


@slow
def test_a_warm_start_saves_iterations_and_nonsense_costs_only_time():
    rng = np.random.default_rng(0)
    g, (q, change) = rng.normal(size=(20, 10)), 3 * rng.normal(size=(2, 10))

    def solve(q, x0, **options):
        rows = Constraint(lambda x: g @ x, upper=1)
        return jaxns.solve(lambda x: x @ x / 2 + q @ x, x0, constraints=rows, **options)

    first, other = solve(q, np.zeros(10)), solve(-1e3 * q, np.zeros(10))
    cold = solve(q + change / 10, first.x)
    warm, misled = (solve(q + change / 10, r.x, warm_start=r) for r in (first, other))
    assert warm.nfev < 0.8 * cold.nfev
    for result in warm, misled:
        assert result.success
        np.testing.assert_allclose(result.x, cold.x, atol=1e-12)


def test_a_lower_start_that_is_infeasible_is_never_the_answer():
    """The way down from the saddle at zero ends outside the constraint."""
    p = np.array([[4.0, 0, -2], [0, -2, -4], [-2, -4, -4]])
    ball = Constraint(jnp.linalg.norm, upper=1)
    result = jaxns.solve(lambda x: x @ p @ x, np.zeros(3), constraints=ball)
    assert result.success and result.violation < 1e-8
    assert result.fun == pytest.approx(np.linalg.eigvalsh(p)[0], rel=1e-8)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_restoration_does_not_run_off_to_where_a_conflict_is_rounding(dtype):
    with jax.enable_x64(dtype == "float64"):
        a = np.array([2, 3], dtype)
        rows = [Constraint(lambda x: a @ x, upper=0), Constraint(lambda x: a @ x, lower=2)]
        for c in np.array([[-1, 0], [-1, -1], [-1, -2], [1, 3]], dtype):
            result = jaxns.solve(jnp.dot, np.zeros(2, dtype), args=(c,), constraints=rows)
            assert result.status == Status.INFEASIBLE


@slow
def test_bounds_settle_where_no_kink_has_any_weight():
    rng = np.random.default_rng(0)
    root, q = rng.integers(-2, 3, (200, 3, 3)), rng.integers(-2, 3, (200, 3)).astype(float)
    p, box = root @ root.mT + np.eye(3), (np.array([-1.0, 0, 0]), 2.0)

    def solve(p, q, w):
        return jaxns.solve(lambda x: x @ p @ x / 2 + q @ x + w @ jnp.abs(x), 0 * q, bounds=box)

    result = jax.vmap(solve)(p, q, 0 * q)
    assert result.success.all()
    step = result.x - np.einsum("bij,bj->bi", p, result.x) - q
    np.testing.assert_allclose(result.x, np.clip(step, *box), atol=1e-7)


@slow
@pytest.mark.parametrize(("size", "curvature"), [(1e5, 1.0), (1.0, 1e-7), (1.0, 3e-9)])
def test_derivatives_beside_a_faint_kink_or_in_a_narrow_valley(size, curvature):
    def solve(q, p, a, b):
        f = lambda x: x @ p @ x / 2 + q @ x + jnp.abs(x).sum()
        return jaxns.solve(f, np.zeros(5), constraints=Constraint(lambda x: a @ x, upper=b)).x

    for seed in range(12):
        rng = np.random.default_rng(seed)
        turn = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        p, a = turn * [1, *[curvature] * 4] @ turn.T, rng.normal(size=(2, 5))
        x, dq = size * np.append(0, rng.normal(size=4)), rng.normal(size=5)
        q = -p @ x - a.sum(0) - np.where(x == 0, 0.3, np.sign(x))
        found = jax.jvp(functools.partial(solve, p=p, a=a, b=a @ x), (q,), (dq,))[1]
        free = linalg.null_space(np.vstack([a, x == 0]))
        exact = -free @ np.linalg.solve(free.T @ p @ free, free.T @ dq)
        is_right = np.linalg.norm(found - exact) < 1e-6 * np.linalg.norm(exact)
        assert is_right or (curvature < 1 and np.isnan(found).any())


@slow
def test_a_convex_fit_whose_multipliers_take_many_steps_to_rise():
    t = np.linspace(0, 1, 2000)
    y, convex = np.sin(t), Constraint(lambda x: jnp.diff(x, 2), lower=0)
    lower, upper = np.where(t == 0, 0.08, -np.inf), np.full(2000, np.inf)
    lower[-2:] = upper[-2:] = 0
    f = lambda x: jnp.sum((x - y) ** 2)
    result = jaxns.solve(f, 0 * t, bounds=(lower, upper), constraints=convex)
    # It ends flat, so it is a sum of falling ramps, of which only the longest pays.
    ramp = np.maximum(1 - t / t[-2], 0)
    assert result.success
    assert result.fun == pytest.approx(y @ y - (ramp @ y) ** 2 / (ramp @ ramp), rel=1e-7)


@pytest.mark.parametrize("start", [0.0, 1e6])
@pytest.mark.parametrize("seed", range(4))
def test_minimisers_that_fill_a_line_are_certified_in_float32(seed, start):
    rng = np.random.default_rng(seed)
    a, x = rng.integers(-3, 4, (5, 6)) * 1.0, rng.integers(-3, 4, 6)
    cost = -rng.integers(0, 3, 5) @ a
    with jax.enable_x64(False):
        rows = jaxns.Constraint(lambda y: a @ y, upper=a @ x)
        result = jaxns.solve(lambda y: cost @ y, start * rng.normal(size=6), constraints=rows)
    assert result.success and abs(result.fun - cost @ x) <= 1e-4 * (1 + abs(cost @ x))
