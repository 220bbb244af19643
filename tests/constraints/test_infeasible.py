"""Conflicts are proved and named, and nothing feasible is taken for one."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxns
from jaxns import Constraint, Status

slow = pytest.mark.slow
Y = np.array([0.5, -1.0, 2.0, 0.1])


def project(constraints, x0=0 * Y, **options):
    return jaxns.solve(lambda x: jnp.sum((x - Y) ** 2), x0, constraints=constraints, **options)


@pytest.mark.parametrize(
    ("algo", "dtype"),
    [
        ("scg_mbfgs", "float64"),
        pytest.param("scg_mbfgs", "float32", marks=slow),
        pytest.param("lipschitz_tr", "float64", marks=slow),
    ],
)
def test_only_the_constraints_that_conflict_are_named(algo, dtype):
    rules = {
        "budget": Constraint(jnp.sum, 2, 2),
        "gross": Constraint(lambda x: 1000 * jnp.abs(x).sum(), upper=1200),
        "pair": Constraint(lambda x: x[0] - x[1], 0.1, 0.1),
        "spare": Constraint(lambda x: x[2], upper=0.2),
    }
    result = project(rules, np.zeros(4, dtype), algo=algo)
    assert result.status == Status.INFEASIBLE
    assert not result.success
    assert "`constraints['budget']` and `constraints['gross']`, given" in result.message
    assert not any(name in result.message for name in ("pair", "spare"))
    ray = [result.multipliers[name] for name in rules]
    np.testing.assert_allclose(ray, [-1, 1e-3, 0, 0], rtol=1e-3)
    assert result.violation >= 0.79
    assert float(result.fun) == pytest.approx(float(jnp.sum((result.x - Y) ** 2)))
    assert result.bound == np.inf


@slow
def test_a_conflict_with_the_bounds():
    result = project([Constraint(jnp.diff, upper=1), Constraint(jnp.sum, 1)], bounds=(0, 0.1))
    assert "satisfies `constraints[1]`, given any `bounds`" in result.message
    np.testing.assert_array_equal(result.x, 0.1)
    assert float(result.violation) == pytest.approx(0.6)


@slow
@pytest.mark.parametrize("row", [lambda x: x[1], jnp.sum])
def test_a_conflict_comes_before_an_unbounded_f(row):
    """Far enough along the second row, the conflict is lost in rounding."""
    rules = [Constraint(row, 1), Constraint(row, upper=0)]
    assert jaxns.solve(lambda x: x[0], np.zeros(2), constraints=rules).status == Status.INFEASIBLE


@slow
@pytest.mark.parametrize(
    ("overlap", "feasible"), [(-1e-3, False), (-1e-6, False), (-1e-10, True), (0, True)]
)
def test_limits_that_all_but_meet(overlap, feasible):
    result = project([Constraint(jnp.sum, 1 - overlap), Constraint(jnp.sum, upper=1)])
    assert result.status == (Status.CONVERGED if feasible else Status.INFEASIBLE)
    assert not feasible or abs(result.fun - 0.6**2 / 4) < 1e-8


@slow
def test_a_nonconvex_conflict():
    result = project(Constraint(lambda x: jnp.sum(jnp.cos(x)), lower=5))
    assert result.status == Status.INFEASIBLE
    assert float(result.violation) == pytest.approx(1)


@slow
@pytest.mark.parametrize("growth", [2.0, 10.0, 30.0])
def test_a_feasible_set_far_from_the_start_is_no_conflict(growth):
    chain = Constraint(lambda x: jnp.append(x[0] - 1, x[1:] - growth * x[:-1]), lower=0)
    result = jaxns.solve(lambda x: x[-1], np.zeros(8), constraints=chain)
    assert result.success
    assert float(result.fun) == pytest.approx(growth**7, rel=1e-7)


@slow
def test_the_multipliers_of_a_large_conflict_are_a_farkas_ray():
    """Two towns on a long road, and too narrow a stretch between them."""
    size = 300
    balance = sparse.diags([1.0, -1.0], [0, -1], (size + 1, size), format="csr")
    supply, widths = np.zeros(size + 1), np.full(size, 5.0)
    supply[[20, 250]], widths[100] = (3, -3), 2
    rules = {
        "balance": optimize.LinearConstraint(balance, supply, supply),
        "width": Constraint(jnp.abs, upper=widths),
        "traffic": Constraint(jnp.sum, upper=1e4),
    }
    result = jaxns.solve(lambda x: x @ x, np.zeros(size), constraints=rules)
    assert result.status == Status.INFEASIBLE
    assert "traffic" not in result.message
    ray = result.multipliers
    assert np.all(np.abs(balance.T @ ray["balance"]) <= ray["width"] + 1e-6)
    assert supply @ ray["balance"] + widths @ ray["width"] < -0.1
    assert np.flatnonzero(ray["width"]).tolist() == [100]
