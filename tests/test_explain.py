"""`explain` names kinks, fallbacks and routes, at the user's own lines."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxns
from tests.helpers import compilations

X, Q = np.ones(4), np.eye(4) + 1


def place(function, below=0):
    return f"{__file__}:{function.__code__.co_firstlineno + below}"


def named(findings):
    return [(finding.operation, finding.place) for finding in findings]


def test_each_kink_has_its_name_and_line_and_nothing_is_compiled():
    def f(x, data):
        total = jnp.abs(x - data).sum()
        total += jnp.linalg.norm(x)
        total += jax.nn.relu(x).sum() + jnp.maximum(x, 1).sum()
        total += jnp.sort(x)[-2:].sum()
        total += jnp.where(x > 2, x - 2, 0).sum()
        total += jax.jit(lambda x: jnp.max(x))(x)
        return total + lax.scan(lambda s, a: (s + jnp.abs(a - s), None), 0.0, x)[0], data

    with compilations() as seen:
        report = jaxns.explain(f, X, args=(X,), bounds=(0, None), has_aux=True)
    assert not seen
    lines = {"norm": 2, "relu": 3, "maximum": 3, "sort": 4, "where": 5, "max": 6}
    expected = [("abs", 1), *lines.items(), ("abs", 7)]
    assert sorted(named(report.kinks)) == sorted((name, place(f, n)) for name, n in expected)
    assert not report.fallbacks
    assert f"  abs (4) at {place(f, 1)}\n" in str(report)


def test_functions_of_one_structure_have_their_own_lines():
    first = lambda x: jnp.abs(x).sum()
    second = lambda x: jnp.abs(x).sum()
    for f in (first, second):
        assert named(jaxns.explain(f, X).kinks) == [("abs", place(f))]


@pytest.mark.parametrize(
    ("f", "operation", "advice"),
    [
        (lambda x: jnp.sqrt(jnp.sum(x**4)), "sqrt", "linalg.norm"),
        (lambda x: jnp.where(x > 0, jnp.sin(x), 0).sum(), "where", "`maximum`"),
        (lambda x: jnp.eye(2).at[[0, 0, 1, 1], [0] * 4].max(x).sum(), "scatter-max", "table"),
        (lambda x: jnp.linalg.eigh(jnp.diag(x) + Q)[1][0, 0], "eigh", "eigvalsh"),
        (lambda x: lax.while_loop(lambda s: s > 1, jnp.log, x.sum()), "while_loop", "`scan`"),
        (lambda x: jaxns.oracle(lambda x: (0.0, x))(x), "custom_jvp", "jaxns.oracle"),
    ],
)
def test_a_fallback_is_named_with_a_spelling_that_avoids_it(f, operation, advice):
    report = jaxns.explain(f, X)
    assert named(report.fallbacks) == [(operation, place(f))]
    assert advice in str(report)
    assert "bundle method" in str(report)


def test_kinks_in_constraints():
    size = lambda x: jnp.abs(x).sum()
    report = jaxns.explain(jnp.sum, X, constraints=jaxns.Constraint(size, upper=1))
    assert named(report.kinks) == [("abs", place(size))]
    assert "Limits of constraints: 1." in str(report)


@pytest.mark.parametrize(
    ("f", "shape", "says"),
    [
        (lambda x: jnp.abs(Q @ x).sum(), 4, "semismooth Newton steps.*by dense Cholesky"),
        (lambda x: jnp.abs(jnp.diff(x, 2)).sum(), 5000, "interior.*banded.*half-width 2"),
        (lambda x: jnp.abs(jnp.diff(x, axis=0)).sum(), (60, 60), "sparse Cholesky"),
        (lambda x: jnp.abs(np.ones((100, 3000)) @ x).sum(), 3000, "Woodbury.*100 dense rows"),
        (lambda x: jnp.abs(np.ones((9000, 20)) @ x).sum(), 20, "Gram product over 9,000 rows"),
    ],
)
def test_how_newtons_equations_are_solved(f, shape, says):
    assert re.search(says, " ".join(str(jaxns.explain(f, np.zeros(shape))).split()))


def test_a_solve_that_fell_back_and_failed_points_to_it():
    f = jaxns.oracle(lambda x: (np.abs(x - 2).sum() + x @ x, np.sign(x - 2) + 2 * x))
    assert "jaxns.explain" in jaxns.solve(f, np.arange(40.0), max_steps=0).message
    assert "jaxns.explain" not in jaxns.solve(f, np.arange(40.0)).message
