"""Constrained minima, multipliers and certificates, against closed forms and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, sparse

import jaxns
from benchmarks import constrained
from benchmarks.constrained_models import CONSTRAINED
from jaxns import Constraint, Status
from jaxns.inner import routes
from tests.constraints.nonconvex import PROGRAMS
from tests.constraints.references import budgeted_lad, onto_simplex
from tests.helpers import error, lad, lad_data

slow = pytest.mark.slow
A, B = lad_data(0, 30, 6)
RULES = {
    "total": Constraint(jnp.sum, 1, 1),
    "size": Constraint(lambda x: jnp.abs(x).sum(), upper=1.2),
}
MINIMUM, *PRICES = budgeted_lad(A, B, 1, 1.2)


def assert_fitted(result, accuracy=1e-8):
    assert result.success
    assert abs(error(result.fun, MINIMUM)) < accuracy
    assert result.violation < accuracy
    found = [result.multipliers["total"], result.multipliers["size"]]
    np.testing.assert_allclose(found, PRICES, rtol=accuracy**0.5)


@pytest.mark.parametrize(
    "algo",
    [
        pytest.param(name, marks=() if name == "scg_mbfgs" else slow)
        for name in jaxns.methods.names()
    ],
)
def test_every_method_fits_under_a_budget(algo):
    assert PRICES[1] > 0
    result = jaxns.solve(lad, np.full(6, 3.0), algo, args=(A, B), constraints=RULES)
    assert_fitted(result)
    assert float(result.fun) == pytest.approx(float(lad(result.x, A, B)), rel=1e-14)


def test_the_certificate_holds_at_feasible_points_after_any_number_of_steps():
    rng = np.random.default_rng(0)
    for steps in (0, 1, 2000):
        result = jaxns.solve(lad, np.full(6, 3.0), args=(A, B), constraints=RULES, max_steps=steps)
        assert result.status == (Status.CONVERGED if steps > 1 else Status.MAX_STEPS)
        gap, v = result.certificate
        ys = 1.1 * rng.dirichlet(np.full(6, 0.2), 500) - 0.1 * rng.dirichlet(np.full(6, 0.2), 500)
        assert np.isfinite(gap)
        assert np.all(np.abs(ys @ A.T - B).sum(1) >= result.fun - gap + (ys - result.x) @ v)
        excess = max(abs(result.x.sum() - 1), jnp.abs(result.x).sum() - 1.2)
        assert float(result.violation) == pytest.approx(float(excess), abs=1e-14)


def _f(x):
    return lad(x, A, B)


@slow
@pytest.mark.parametrize(
    ("f", "options"),
    [
        (_f, {"lam": 1.0}),
        (_f, {"algo": jaxns.methods.LipschitzTr(phi=lambda x, d: _f(x + d) - _f(x))}),
        (
            jaxns.composite(lambda r: jnp.abs(r).sum(), lambda x: A @ x - B),
            {"algo": "lipschitz_tr"},
        ),
        (jaxns.oracle(lambda x: (np.abs(A @ x - B).sum(), np.sign(A @ x - B) @ A)), {}),
        (lambda x: jnp.where(jnp.signbit(A @ x - B), B - A @ x, A @ x - B).sum(), {}),
    ],
    ids=["fixed lam", "phi", "composite", "oracle", "unproved kinks"],
)
def test_other_ways_to_pose_it(f, options):
    assert_fitted(jaxns.solve(f, np.zeros(6), constraints=RULES, **options))


@slow
def test_an_optax_inner_solver():
    result = jaxns.solve(
        lambda x: x @ x, np.zeros(4), inner=optax.lbfgs(), constraints=RULES["total"]
    )
    assert result.success
    assert float(result.multipliers) == pytest.approx(-0.5)


def test_float32():
    with jax.enable_x64(False):
        result = jaxns.solve(lad, np.zeros(6), args=(A, B), constraints=RULES)
        assert {leaf.dtype for leaf in jax.tree.leaves(result.multipliers)} == {np.dtype("f")}
        assert_fitted(result, 1e-4)


@slow
@pytest.mark.parametrize("seed", range(6))
def test_any_units_for_f_x_and_each_constraint(seed):
    rng = np.random.default_rng(seed)
    units, (of_f, of_total, of_size) = 10 ** rng.uniform(-8, 8, 6), 10 ** rng.uniform(-9, 9, 3)
    origin = 1e3 * units * (seed % 2)
    rules = [
        Constraint(lambda x: of_total * jnp.sum((x - origin) / units), of_total, of_total),
        Constraint(lambda x: of_size * jnp.abs((x - origin) / units).sum(), upper=1.2 * of_size),
    ]
    result = jaxns.solve(lambda x: of_f * _f((x - origin) / units), np.zeros(6), constraints=rules)
    assert result.success
    assert abs(error(result.fun / of_f, MINIMUM)) < 1e-7
    found = np.array(result.multipliers) * [of_total, of_size] / of_f
    np.testing.assert_allclose(found, PRICES, rtol=1e-4)


@slow
@pytest.mark.parametrize("tilt", [1e-2, 1e-5, 1e-7])
def test_multipliers_far_above_the_first_caps(tilt):
    """The two rows meet at a narrow angle, at the origin."""
    wedge = Constraint(lambda x: jnp.array([tilt * x[0] + x[1], tilt * x[0] - x[1]]), lower=0)
    result = jaxns.solve(lambda x: (x[0] + 1) ** 2, np.ones(2), constraints=wedge)
    assert result.success
    assert abs(result.fun - 1) < 1e-7
    np.testing.assert_allclose(result.multipliers, -1 / tilt, rtol=1e-4)


@slow
def test_caps_from_a_far_start_do_not_excuse_a_loose_bound():
    result = jaxns.solve(lambda x: jnp.exp(x).sum(), np.full(6, 60.0), constraints=RULES["total"])
    assert result.success
    assert result.bound < 1e-7
    assert float(result.multipliers) == pytest.approx(-np.exp(1 / 6))


@slow
def test_a_row_that_is_far_steeper_at_the_start():
    rule = Constraint(lambda x: jnp.exp(x).sum(), upper=1)
    result = jaxns.solve(lambda x: x @ x, np.full(4, 150.0), constraints=rule)
    assert result.success
    np.testing.assert_allclose(result.x, -np.log(4), rtol=1e-6)


@slow
def test_a_penalty_function_that_is_unbounded_under_any_caps():
    rules = [
        Constraint(lambda x: x, 0, 42),
        Constraint(lambda x: x @ np.array([1, 2, 2]), upper=72),
    ]
    result = jaxns.solve(lambda x: -jnp.prod(x), np.full(3, 10.0), constraints=rules)
    assert result.success
    np.testing.assert_allclose(result.x, [24, 12, 12], rtol=1e-4)


@slow
def test_unbounded_on_the_feasible_set():
    result = jaxns.solve(lambda x: x[0], np.zeros(2), constraints=RULES["total"])
    assert result.status == Status.UNBOUNDED


@slow
def test_interior_steps_end_on_the_bounds_that_bind():
    y = np.random.default_rng(0).normal(size=200)
    x, level = onto_simplex(y, 30.0)

    def project(y):
        rules = Constraint(jnp.sum, 30, 30)
        return jaxns.solve(
            lambda x: jnp.sum((x - y) ** 2) / 2, 0 * y, bounds=(0, None), constraints=rules
        )

    result, change = jax.jvp(project, (y,), (y,))
    np.testing.assert_array_equal(result.x > 0, x > 0)
    np.testing.assert_allclose(result.x, x, atol=1e-9)
    np.testing.assert_allclose(change.x, (x > 0) * (y - y[x > 0].mean()), atol=1e-6)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_degenerate_sparse_program_in_raw_units(seed):
    """Its minimiser and multipliers are chosen first. A fifth of its equations are repeated."""
    rng, n, m = np.random.default_rng(seed), 400, 250
    rows, columns = 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-2, 2, n)
    a = sparse.random_array(
        (m, n), density=0.015, rng=rng, data_sampler=rng.standard_normal
    ).tolil()
    a[:25] = a[25:50]
    a = sparse.csr_array(a * rows[:, None] * columns)
    x, kind = rng.exponential(size=n) * (rng.random(n) < 0.5) / columns, np.arange(m) // 50
    prices = np.select([kind < 2, kind == 2], [rng.normal(size=m), rng.random(m)]) / rows
    lower, upper = np.where(kind < 2, a @ x, -np.inf), a @ x + (kind == 4) * rows
    c = columns * (x == 0) * rng.random(n) * (rng.random(n) < 0.7) - a.T @ prices
    rules = optimize.LinearConstraint(a, lower, upper)
    result = jaxns.solve(lambda x: c @ x, np.zeros(n), bounds=(0, None), constraints=rules)
    assert result.success
    assert abs(error(result.fun, c @ x)) < 1e-7
    assert np.all(np.maximum(a @ result.x - upper, lower - a @ result.x) < 1e-7 * rows)


@slow
def test_three_levels_of_kinks():
    a, b = lad_data(1, 200, 30)
    tube = Constraint(lambda x: jnp.maximum(jnp.abs(a @ x - b) - 0.5, 0).sum(), upper=200)
    result = jaxns.solve(lambda x: jnp.abs(x).sum(), np.zeros(30), constraints=tube)
    rows = np.block([[a, -a, -np.eye(200)], [-a, a, -np.eye(200)], [np.zeros(60), np.ones(200)]])
    found = optimize.linprog(np.arange(260) < 60, rows, np.r_[b + 0.5, 0.5 - b, 200])
    assert result.success
    assert abs(error(result.fun, found.fun)) < 1e-8
    assert float(result.multipliers) == pytest.approx(-found.ineqlin.marginals[-1], rel=1e-5)


@slow
@pytest.mark.parametrize("name", CONSTRAINED)
def test_a_model_of_each_kind_matches_clarabel(name):
    model = CONSTRAINED[name]()
    result, (minimum, multipliers) = constrained.solve(model), constrained.reference(model)
    assert result.success
    assert abs(error(result.fun, minimum)) < 1e-7
    assert result.violation < 1e-8
    assert constrained.multiplier_error(result, multipliers) < 1e-4
    assert result.nit <= 6


@pytest.mark.parametrize(
    ("size", "rule", "factorisation", "rows"),
    [
        (5000, Constraint(jnp.diff, -1, 1), "banded", 0),
        (3600, Constraint(lambda x: jnp.diff(x.reshape(60, 60), axis=0), 0), "sparse", 0),
        (3000, Constraint(lambda x: np.ones((100, 3000)) @ x, -1, 1), "banded", 100),
        (20, Constraint(lambda x: np.ones((9000, 20)) @ x, -1, 1), "dense", 9000),
    ],
    ids=["chain", "grid", "wide", "tall"],
)
def test_constraints_take_the_routes_of_an_objective(size, rule, factorisation, rows, monkeypatch):
    seen, choose = [], routes.choose
    monkeypatch.setattr(routes, "choose", lambda *a: seen.append((a[0], choose(*a))) or seen[-1][1])
    rules = [rule, RULES["total"]] if size > 20 else rule
    jax.eval_shape(lambda x: jaxns.solve(lambda x: x @ x, x, constraints=rules), np.zeros(size))
    form, route = seen[0]
    assert route.factorisation == factorisation
    assert form.count(route.rows) in (rows, rows + 1)


@slow
@pytest.mark.parametrize(
    ("name", "algo"),
    [
        *((name, "scg_mbfgs") for name in PROGRAMS),
        ("hs6", "lipschitz_tr"),
        ("hs29", "lipschitz_tr"),
    ],
)
def test_slsqp_cannot_improve_a_nonconvex_answer(name, algo):
    program = PROGRAMS[name]
    f, rules, bounds = program.objective, program.constraints, program.bounds or (None, None)
    x0, tol = np.array(program.x0, float), 1e-10 if name == "hs106" else None  # Its terms are 1e6.
    result = jaxns.solve(f, x0, algo, bounds=bounds, constraints=rules, tol=tol)
    assert result.success
    assert result.violation < 1e-6
    sides = (
        far if side is None else side for side, far in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    theirs = [
        {
            "type": "ineq" if c.upper is None else "eq",
            "fun": jax.jit(c.fun),
            "jac": jax.jit(jax.jacfwd(c.fun)),
        }
        for c in rules
    ]
    found = optimize.minimize(
        jax.jit(jax.value_and_grad(f)),
        result.x,
        jac=True,
        method="SLSQP",
        tol=1e-12,
        bounds=optimize.Bounds(*sides),
        constraints=theirs,
    )
    assert error(result.fun, found.fun) < 1e-7
