"""What `constraints` accepts, and what it says of the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxns
from jaxns import Constraint, Status

slow = pytest.mark.slow
Y = np.array([1.0, 2.0, 3.0])


def project(constraints, **options):
    return jaxns.solve(
        lambda x: jnp.sum((x - Y) ** 2) / 2, 0 * Y, constraints=constraints, **options
    )


@pytest.mark.parametrize(
    ("constraints", "error", "says"),
    [
        (Constraint(jnp.sum, 2, 1), ValueError, "`constraints` are crossed or NaN"),
        ({"cap": Constraint(jnp.sum, upper=np.nan)}, ValueError, r"\['cap'\]` are crossed or NaN"),
        (Constraint(jnp.sum, lower=np.inf), ValueError, "crossed or NaN"),
        ([Constraint(jnp.sin, np.zeros(2))], ValueError, r"\[0\]` have shape \(2,\).*\(3,\)"),
        (Constraint(jnp.sum, np.zeros(3)), ValueError, "does not broadcast"),
        (Constraint(jnp.sin, np.zeros(2), np.ones(3)), ValueError, "do not broadcast"),
        (Constraint(jnp.sum, "one"), TypeError, "must be real numbers"),
        (Y.sum() <= 1, TypeError, "is a comparison.*jaxns.Constraint"),
        ([jnp.ones(3) <= 1], TypeError, "is a comparison"),
        (Constraint(lambda x: x.sum() <= 1, upper=1), TypeError, "returns a comparison"),
        (lambda x: x.sum() <= 1, TypeError, "must be a Constraint, not function"),
        ([None], TypeError, "must be a Constraint"),
        (Constraint(lambda x: np.linalg.norm(x), 1), TypeError, "`constraints` cannot be traced"),
        (Constraint(lambda x: None, 1), TypeError, "must return an array"),
        (Constraint(jnp.fft.fft, 1), TypeError, "must be real"),
        ({"type": "less", "fun": jnp.sum}, ValueError, '"eq" or "ineq"'),
        ({"fun": jnp.sum}, ValueError, '"eq" or "ineq"'),
        (optimize.Bounds(0, 1), TypeError, "Pass it as `bounds=`"),
        (optimize.LinearConstraint(np.eye(2), 0), ValueError, "2 columns"),
        (optimize.LinearConstraint(np.eye(3), 0, keep_feasible=True), ValueError, "keep_feasible"),
    ],
)
def test_mistakes_are_explained(constraints, error, says):
    with pytest.raises(error, match=says):
        project(constraints)


def test_a_comparison_is_no_function():
    with pytest.raises(TypeError, match="must be a function of x"):
        Constraint(Y.sum() <= 1)


def test_a_traced_comparison_is_explained():
    with pytest.raises(TypeError, match="is a comparison"):
        jax.jit(lambda x: project(x.sum() <= 1))(Y)


def test_a_rule_that_closes_over_an_argument_is_refused():
    def f(x, weight):
        square = jax.custom_jvp(lambda x: lax_search(x))
        square.defjvp(lambda p, t: (p[0] ** 2, 2 * weight * p[0] * t[0]))
        return square(x).sum()

    def lax_search(x):
        return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] ** 2), (0, x))[1]

    with pytest.raises(TypeError, match="`constraints` cannot be used where a custom derivative"):
        jaxns.solve(f, Y, args=(1.0,), constraints=Constraint(jnp.sum, 1))


def test_scipys_constraints_have_their_multipliers_in_place():
    result = project(
        (
            optimize.LinearConstraint([[1, 0, 0]], -1, 0.5),
            optimize.LinearConstraint(sparse.csr_array([[0, 1, 0], [1, 1, 1]]), ub=[1, np.inf]),
            optimize.NonlinearConstraint(lambda x: x[2] ** 2, 0, 100),
            {"type": "ineq", "fun": lambda x, least: x[2] - least, "args": (4,)},
        )
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 1, 4], atol=1e-7)
    assert isinstance(result.multipliers, tuple)
    for found, expected in zip(result.multipliers, ([0.5], [1, 0], 0, -1), strict=True):
        assert found.shape == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=1e-6)


@slow
def test_one_dict_of_scipys_is_one_constraint():
    result = project({"type": "eq", "fun": lambda x: [x[0], x[1] - 1]})
    np.testing.assert_allclose(result.multipliers, [1, 1], atol=1e-6)


@slow
def test_a_pytree_with_a_matrix_of_limits():
    target, upper = np.arange(6.0).reshape(2, 3), np.array([1.0, None, 2.5]).tolist()
    result = jaxns.solve(
        lambda x: jnp.sum((x["a"] - target) ** 2) / 2 + x["b"] ** 2,
        {"a": np.zeros((2, 3)), "b": 1.0},
        constraints={"type": Constraint(lambda x: x["a"], 0.5, upper)},
    )
    expected = np.clip(target, 0.5, [1, np.inf, 2.5])
    np.testing.assert_allclose(result.x["a"], expected, atol=1e-7)
    np.testing.assert_allclose(result.multipliers["type"], target - expected, atol=1e-7)


@slow
def test_repeated_redundant_constant_open_and_empty_constraints():
    total = Constraint(jnp.sum, 3, 3)
    others = [
        Constraint(lambda x: 2 * x.sum(), upper=6),
        Constraint(lambda x: jnp.ones(7), 0, 2),
        Constraint(lambda x: x),
        Constraint(lambda x: x[:0], 0, 1),
    ]
    result = project([total, total, *others], tol=1e-12)
    assert result.success
    np.testing.assert_allclose(result.x, Y - 1, atol=1e-7)
    first, second, double, *rest = result.multipliers
    assert float(first + second + 2 * double) == pytest.approx(1)
    assert [m.shape for m in rest] == [(7,), (3,), (0,)]
    assert not any(m.any() for m in rest)


@pytest.mark.parametrize("nothing", [None, pytest.param([], marks=slow)])
def test_without_constraints(nothing):
    result = project(nothing)
    assert result.success
    assert result.multipliers == nothing
    assert result.violation == 0


@slow
def test_a_constraint_that_is_nan_at_the_start_is_named():
    result = project(
        {"fine": Constraint(jnp.sum, 1), "root": Constraint(lambda x: jnp.sqrt(x - 1), 1)}
    )
    assert result.status == Status.NONFINITE
    assert "`constraints['root']` at `x0`" in result.message
    assert "fine" not in result.message
    assert result.fun == 7
    np.testing.assert_array_equal(result.x, 0)
