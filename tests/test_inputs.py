import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxns
from jaxns import methods
from tests.helpers import error, lad, lad_data, lad_reference


def distance(x):
    return sum(jnp.abs(leaf - 2).sum() for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        ([0, 0], np.full(2, 2.0)),
        ((0.0, 1), np.full(2, 2.0)),
        (np.array([1, 7]), np.full(2, 2.0)),
        (5, np.array(2.0)),
        ([[0, 1], [2, 3]], np.full((2, 2), 2.0)),
        (
            {"w": jnp.zeros((2, 3)), "b": 0, "v": [1, 2]},
            {"w": np.full((2, 3), 2.0), "b": np.array(2.0), "v": np.full(2, 2.0)},
        ),
    ],
)
def test_starts_of_every_shape(x0, expected):
    result = jaxns.solve(distance, x0)
    assert result.success
    assert jax.tree.structure(result.certificate.subgradient) == jax.tree.structure(expected)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7, strict=True), result.x, expected
    )


def test_static_arguments_and_aux():
    def f(x, mode, loss, nothing, count, data):
        assert (mode, nothing) == ("fit", None)
        r = x - data["target"][:count]
        return loss(r).sum(), {"residual": r}

    result = jaxns.solve(
        f, [0, 0], args=("fit", jnp.abs, None, 2, {"target": np.arange(3.0)}), has_aux=True
    )
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-7)
    np.testing.assert_array_equal(result.aux["residual"], result.x - np.arange(2))


@pytest.mark.parametrize("optimiser", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_an_optax_optimiser_as_the_inner_loop(optimiser):
    a, b = lad_data(0)
    result = jaxns.solve(lad, np.zeros(4), args=(a, b), inner=optimiser)
    assert result.success
    assert abs(error(result.fun, lad_reference(a, b)[1])) < 1e-8


def test_strict_promotion_rules_do_not_reach_the_solver():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jaxns.solve(
            lambda x: jnp.linalg.norm(x - 1) + x.max(), np.zeros(3, np.float32), bounds=(0, 2)
        ).success


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"f": lambda x: x}, ValueError, "`f` must return a scalar.*jnp.sum"),
        ({"f": lambda x: (x.sum(), 1)}, TypeError, "has_aux"),
        ({"f": lambda x: 1j * x.sum()}, TypeError, "real"),
        ({"f": 3}, TypeError, "`f` must be a function"),
        ({"f": lambda x: np.abs(np.asarray(x)).sum()}, TypeError, "jax.numpy.*jaxns.oracle"),
        ({"f": lambda x: np.linalg.norm(x)}, TypeError, "jax.numpy.*jaxns.oracle"),
        ({"f": lambda x: math.fabs(x[0])}, TypeError, "jax.numpy.*jaxns.oracle"),
        ({"f": lambda x: x[0] if x[0] > 0 else -x[0]}, TypeError, "jax.numpy.*jaxns.oracle"),
        ({"has_aux": True}, TypeError, "pair"),
        ({"x0": [1j]}, TypeError, "`x0` must be real"),
        ({"x0": []}, ValueError, "`x0` is empty"),
        ({"x0": np.zeros((0, 2))}, ValueError, "`x0` is empty"),
        ({"x0": "zero"}, TypeError, "`x0`"),
        ({"x0": np.zeros(2, np.float16)}, TypeError, "`x0`.*float32"),
        ({"algo": "scg-mbfgs"}, ValueError, "`algo`.*Did you mean 'scg_mbfgs'"),
        ({"algo": methods.Mfr}, TypeError, "`algo`"),
        ({"lam": 0}, ValueError, "`lam` must be positive"),
        ({"tol": -1e-3}, ValueError, "`tol` must be positive"),
        ({"tol": np.nan}, ValueError, "`tol` must be positive"),
        ({"lam": np.ones(2)}, TypeError, "`lam`"),
        ({"max_steps": -1}, ValueError, "`max_steps`"),
        ({"max_steps": 2.5}, TypeError, "`max_steps`"),
        ({"args": np.ones(2)}, TypeError, r"args=\(value,\)"),
        ({"inner": "adam"}, TypeError, "`inner`.*optax"),
        ({"history": "all"}, ValueError, "`history`"),
        ({"batching": "parallel"}, ValueError, "`batching`"),
        ({"bounds": (1, 0)}, ValueError, "`bounds` are crossed"),
        ({"bounds": (np.zeros(3), 1)}, ValueError, "`bounds`.*shape"),
        ({"bounds": 0}, TypeError, "`bounds` must be a pair"),
    ],
)
def test_mistakes_name_the_argument_and_the_remedy(options, kind, words):
    with pytest.raises(kind, match=words):
        jaxns.solve(**{"f": distance, "x0": np.zeros(2), **options})


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (methods.ScgMbfgs, {"sigma": 1.0}),
        (methods.ScgMbfgs, {"memory": 0}),
        (methods.Mfr, {"sigma2": 0}),
        (methods.Mfr, {"eps_ratio": 1}),
        (methods.MsbfgsCg, {"t": -1}),
        (methods.Mhs, {"c": 0}),
        (methods.NonmonotoneTr, {"mu": 1}),
        (methods.LipschitzTr, {"c2": 0.9}),
        (methods.LipschitzTr, {"c4": 1}),
    ],
)
def test_parameters_outside_their_ranges(kind, parameters):
    with pytest.raises(ValueError, match=f"`{next(iter(parameters))}` must lie in"):
        kind(**parameters)


def test_a_result_stored_without_units_or_cause_still_opens():
    result = jaxns.solve(lambda x: jnp.abs(x - 2).sum(), np.zeros(2))
    for name in ("units", "cause"):
        del vars(result)[name]
    opened = pickle.loads(pickle.dumps(result))
    assert (opened.units, opened.cause) == (None, None)
    assert opened.message.startswith("Converged")
    np.testing.assert_array_equal(jax.tree.map(jnp.negative, opened).x, -result.x)
