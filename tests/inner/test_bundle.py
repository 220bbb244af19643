"""Functions that give only values and subgradients."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxns
from tests.helpers import assert_certified, compilations, error, lad, lad_data, lad_reference, soft

A, B = lad_data(0)


@jaxns.oracle
def numpy_lad(x, a, b):
    assert isinstance(x, np.ndarray)
    r = a @ x - b
    return np.abs(r).sum(), a.T @ np.sign(r)


@pytest.mark.usefixtures("compiled")
def test_an_oracle_is_solved_certified_and_compiled_once():
    for seed in (0, 1):
        a, b = lad_data(seed)
        with compilations() as seen:
            result = jaxns.solve(numpy_lad, np.zeros(4), args=(a, b))
        assert bool(seen) == (seed == 0)
        assert result.success
        assert abs(error(result.fun, lad_reference(a, b)[1])) < 1e-8
    assert_certified(lambda x: lad(x, a, b), result)


def test_an_oracle_with_bounds():
    result = jaxns.solve(numpy_lad, np.zeros(4), args=(A, B), bounds=(-0.2, 0.3))
    assert result.success
    assert abs(error(result.fun, lad_reference(A, B, -0.2, 0.3)[1])) < 1e-8
    assert_certified(lambda x: lad(x, A, B), result, -0.2, 0.3)


def test_largest_eigenvalue():
    c = np.random.default_rng(0).normal(size=(8, 8))
    c += c.T

    def f(x):
        values, vectors = np.linalg.eigh(c + np.diag(x))
        return values[-1] - x.mean(), vectors[:, -1] ** 2 - 1 / x.size

    x = cp.Variable(8)
    minimum = cp.Problem(cp.Minimize(cp.lambda_max(c + cp.diag(x)) - cp.mean(x))).solve(cp.CLARABEL)
    result = jaxns.solve(jaxns.oracle(f), np.zeros(8))
    assert result.success
    assert abs(error(result.fun, minimum)) < 1e-7


def test_nuclear_norm_of_a_matrix_in_a_dict():
    target = np.random.default_rng(0).normal(size=(4, 3))

    def f(x):
        u, s, vt = np.linalg.svd(x["m"], full_matrices=False)
        return 1.5 * s.sum() + np.sum((x["m"] - target) ** 2) / 2, {
            "m": 1.5 * u @ vt + x["m"] - target
        }

    u, s, vt = np.linalg.svd(target, full_matrices=False)
    result = jaxns.solve(jaxns.oracle(f), {"m": np.zeros((4, 3))})
    assert result.success
    assert abs(error(result.fun, f({"m": u * soft(s, 1.5) @ vt})[0])) < 1e-8


@pytest.mark.parametrize("name", ["nonsmooth_rosenbrock", "crescent", "maxquad"])
def test_classic_problems_as_oracles(name):
    problem = jaxns.problems.get(name)
    result = jaxns.solve(jaxns.oracle(jax.jit(jax.value_and_grad(problem.f))), problem.x0)
    assert abs(error(result.fun, problem.f_star)) < 1e-7
    assert result.success


def test_the_envelope_of_an_oracle_has_a_gradient():
    f = jaxns.oracle(lambda x: (np.abs(x).sum(), np.sign(x)))
    np.testing.assert_allclose(
        jax.grad(jaxns.envelope(f))(np.array([0.5, -3.0])), [0.5, -1], atol=1e-7
    )
