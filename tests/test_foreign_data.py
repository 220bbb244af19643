"""Sparse matrices, tables and models, as people hold them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxns
from tests.helpers import error, lad, lad_data, lad_reference

slow = pytest.mark.slow
A, B = lad_data(0)
A[np.abs(A) < 0.6] = 0
TABLE, TARGET = pd.DataFrame(A, columns=list("wxyz")), pd.Series(B)


def assert_fitted(result):
    assert result.success
    assert abs(error(result.fun, lad_reference(A, B)[1])) < 1e-8


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lad, (TABLE, TARGET)),
        (lad, (sparse.csr_matrix(A), B)),
        (lambda x, a, b: jnp.abs(b - a.dot(x)).sum(), (sparse.coo_array(A), TARGET)),
        pytest.param(
            lambda x, a, b: jnp.abs(x @ a.T - b).sum(), (sparse.csc_array(A), B), marks=slow
        ),
        (lambda x, data: lad(x, data["a"], data["b"]), ({"a": TABLE, "b": B},)),
        (lambda x, a, b: lad(x, a[list("wxyz")].to_numpy(), b.values), (TABLE, TARGET)),
        (lambda x, a, b: lad(x, a.toarray(), b), (sparse.csr_array(A), B)),
        (lambda x, a, b: lad(x, a, b["y"].values), (TABLE, pd.DataFrame({"y": B, "name": "n"}))),
    ],
)
def test_as_operands_or_read_as_they_are(f, args):
    assert_fitted(jaxns.solve(f, np.zeros(4), args=args))


@slow
def test_with_aux_under_jit():
    def f(x, a):
        return lad(x, a, B), a @ x

    result = jax.jit(lambda x: jaxns.solve(f, x, args=(sparse.csr_array(A),), has_aux=True))(A[0])
    assert_fitted(result)
    np.testing.assert_allclose(result.aux, A @ result.x)


def test_the_pattern_of_a_sparse_argument_is_seen():
    steps = sparse.diags([-1.0, 1.0], [0, 1], (1999, 2000))
    report = jaxns.explain(lambda x, d: jnp.abs(d @ x).sum(), np.zeros(2000), args=(steps,))
    assert "half-width 1" in " ".join(str(report).split())


@pytest.mark.parametrize(
    ("f", "says"),
    [
        (lambda x: lad(x, TABLE, B), "DataFrame.*to_numpy"),
        (lambda x: lad(x, A, TARGET), "Series.*to_numpy"),
        (lambda x: jnp.dot(TABLE, x).sum(), "DataFrame.*to_numpy"),
        (lambda x: lad(x, sparse.csr_matrix(A), B), "csr_matrix.*BCOO.from_scipy_sparse"),
        (lambda x: (x @ sparse.csc_array(A.T)).sum(), "csc_array.*BCOO.from_scipy_sparse"),
    ],
)
def test_one_that_f_closes_over_is_named(f, says):
    with pytest.raises(TypeError, match=says):
        jaxns.solve(f, np.zeros(4))


RETURNS = pd.DataFrame({"a": [0.0, 2], "b": [2.0, 4], "c": [4.0, 6]})
SHUFFLED = pd.Series([1.0, 2, 3], index=[2, 0, 1])


@pytest.mark.parametrize(
    ("f", "tables"),
    [
        (lambda w, r: w @ w / 2 - (r.mean() * w).sum(), (RETURNS,)),
        (lambda w, r: jnp.abs(w - r.mean()).sum(), (RETURNS,)),
        (lambda w, r: jnp.sum(w**2) + jnp.square((r @ w).std() - 1), (RETURNS,)),
        (lambda w, r: w @ w - jnp.sum((r * w).max()), (RETURNS,)),
        (lambda w, y: jnp.abs(w - y).sum() + 9 * (w[0] - y[0]) ** 2, (SHUFFLED,)),
        (lambda w, y, z: jnp.abs(w - (y + z)).sum(), (SHUFFLED, pd.Series([0.0, 5, 9]))),
        (lambda w, y: jnp.abs(w.at[0].mul(2) - y / y.std()).sum(), (SHUFFLED,)),
        (lambda w, y: ((w - y) ** 2).sum(), (pd.Series([1.0, np.nan, 3]),)),
    ],
    ids=["mean", "in jnp", "std", "max", "label", "aligned", "x.at", "missing"],
)
def test_a_table_that_would_mean_something_else_as_an_array_is_refused(f, tables):
    with pytest.raises(TypeError, match="to_numpy"):
        jaxns.solve(f, np.zeros(3), args=tables)


def test_the_remedy_has_the_meaning_of_pandas():
    f = lambda w, r: w @ w / 2 - r.mean().to_numpy() @ w
    np.testing.assert_allclose(jaxns.solve(f, np.zeros(3), args=(RETURNS,)).x, [1, 3, 5], atol=1e-6)


def test_tables_are_checked_under_a_transform_too():
    def least(weight, f):
        return jaxns.solve(
            lambda w, r: weight * (w @ w) - f(w, r), np.zeros(3), args=(RETURNS,)
        ).fun

    with pytest.raises(TypeError, match="to_numpy"):
        jax.jit(lambda weight: least(weight, lambda w, r: (r.mean() * w).sum()))(0.5)
    slope = jax.grad(least)(0.5, lambda w, r: jnp.mean(r @ w) + 0 * (r[:, 0] @ w[:2]))
    assert slope == pytest.approx(35)


def test_an_oracle_takes_a_sparse_matrix_and_a_table():
    def fit(x, a, b):
        residuals = a @ x - b.to_numpy()
        return np.abs(residuals).sum(), a.T @ np.sign(residuals)

    assert_fitted(jaxns.solve(jaxns.oracle(fit), np.zeros(4), args=(sparse.csr_array(A), TARGET)))


def test_the_two_meanings_of_a_star_are_not_guessed_at():
    with pytest.raises(TypeError, match="csr_matrix"):
        jaxns.solve(lambda x, a: (a * x).sum(), np.zeros(4), args=(sparse.csr_matrix(A),))


def test_a_mistake_in_f_is_not_blamed_on_its_data():
    with pytest.raises(ValueError, match="must return a scalar"):
        jaxns.solve(lambda x, a: a @ x, np.zeros(4), args=(TABLE,))


@slow
def test_a_model_of_arrays_alone_is_an_x0():
    model = eqx.nn.Linear(4, "scalar", use_bias=False, key=jax.random.key(0))
    result = jaxns.solve(lambda model: jnp.abs(jax.vmap(model)(A) - B).sum(), model)
    assert_fitted(result)
    assert isinstance(result.x, eqx.nn.Linear)


@pytest.mark.parametrize(
    "model",
    [eqx.nn.MLP(4, 1, 3, 1, key=jax.random.key(0)), {"w": np.ones(2), "rng": jax.random.key(0)}],
)
def test_any_other_model_gets_the_remedy(model):
    with pytest.raises(TypeError, match="eqx.partition.*nnx.split"):
        jaxns.solve(lambda model: 0.0, model)
