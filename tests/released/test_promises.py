import inspect
import pickle
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Status, methods
from tests.helpers import assert_prints_what_it_says, examples_of

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


@pytest.mark.parametrize("line", (HERE / "signatures.txt").read_text().splitlines())
def test_a_released_signature_is_only_extended(line):
    path, parameters = re.fullmatch(r"([\w.]+)\((.*)\)", line).groups()
    module, name = path.rsplit(".", 1)
    assert name in pkgutil.resolve_name(module).__all__
    released = inspect.signature(eval(f"lambda {parameters}: None")).parameters
    now = list(inspect.signature(pkgutil.resolve_name(path)).parameters.values())
    kept, added = now[: len(released)], now[len(released) :]
    assert [p.replace(annotation=p.empty) for p in kept] == list(released.values())
    assert all(p.default is not p.empty for p in added)


def test_the_statuses_keep_their_numbers():
    names = ["CONVERGED", "MAX_STEPS", "STALLED", "NONFINITE", "UNBOUNDED"]
    assert [Status[name] for name in names] == [0, 1, 2, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(HERE.glob("examples/*.txt")), ids=lambda page: page.stem)
def test_released_examples(page):
    code = page.read_text(encoding="utf-8")
    if code in map(examples_of, ROOT.glob("docs/*.md")):
        pytest.skip("The manual's own test runs the same code.")
    assert_prints_what_it_says(code, page.name)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((HERE / "format1.pickle").read_bytes())


def f(p):
    """What the stored result is of."""
    return jnp.abs(p["w"] - jnp.array([1.0, 2.0])).sum() + 3, 2 * p["w"]


def test_a_stored_result_opens_whole(stored):
    result = stored["result"]
    assert type(result) is jaxns.Result
    assert (type(result.history), type(result.certificate)) == (jaxns.History, jaxns.Certificate)
    assert result.success
    assert result.message.startswith("Converged")
    assert "nit=3, nfev=87" in repr(result)
    np.testing.assert_allclose(result.x["w"], [1, 2], atol=1e-7)
    np.testing.assert_allclose(result.aux, [2, 4], atol=1e-7)
    np.testing.assert_allclose(result.history.fun[jnp.array([0, 3])], [6, 3])
    assert result.history.x["w"].shape == (21, 2)
    assert (result.multipliers, result.violation) == (None, 0)
    assert jax.tree.map(np.asarray, result).fun == result.fun


def test_a_stored_prox_status_and_methods_open(stored):
    assert type(stored["prox"]) is jaxns.Prox
    np.testing.assert_allclose(stored["prox"], [2, 2.5, 1, 0], atol=1e-12)
    assert stored["status"] is Status.STALLED
    assert stored["methods"] == [
        methods.ScgMbfgs(sigma=0.5),
        methods.Mfr(rho=0.5),
        methods.NonmonotoneTr(mu=0.5),
        methods.LipschitzTr(radius=0.5),
        methods.MsbfgsCg(t=0.5),
        methods.Mprp(beta=0.5),
        methods.Mhs(c=0.5),
        methods.ProximalPoint(),
    ]


@pytest.mark.slow
def test_a_stored_method_and_result_start_a_solve(stored):
    method, earlier = stored["methods"][1], stored["result"]
    assert jaxns.solve(f, {"w": np.zeros(2)}, method, has_aux=True, warm_start=earlier).success


def test_a_stored_constrained_result_opens_whole_and_starts_a_solve():
    earlier = pickle.loads((HERE / "format2.pickle").read_bytes())
    assert earlier.success
    found = [*earlier.x, earlier.fun, earlier.multipliers["total"], earlier.violation]
    np.testing.assert_allclose(found, [1, 1.5, 3.5, 0.5, 0], atol=1e-7)
    weights = np.array([1.0, 2.0])
    total = {"total": jaxns.Constraint(lambda x: x @ weights, upper=3.0)}
    result = jaxns.solve(
        lambda x: jnp.abs(x - weights).sum() + 3, earlier.x, constraints=total, warm_start=earlier
    )
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-7)


def test_a_result_with_every_field_opens_whole_and_starts_a_solve():
    stored = pickle.loads((HERE / "format3.pickle").read_bytes())
    earlier, y = stored["result"], np.array([3.0, 0.4, -0.9])
    found = [*earlier.x["w"], earlier.fun, earlier.multipliers["total"]]
    np.testing.assert_allclose(found, [1, 0, -0.5, 3.66, 0.6], atol=1e-7)
    np.testing.assert_allclose(earlier.bounds_multipliers["w"], [0.4, 0, 0], atol=1e-7)
    assert (earlier.violations, earlier.hidden) == ({"total": 0}, None)
    assert earlier.history.x["w"].shape == (21, 3)
    assert stored["infeasible"].message.endswith("the lower bound on `x['w']` at 0, 1 and 2.")
    np.testing.assert_allclose(stored["prox"], [2, 2.5, 1, 0], atol=1e-12)
    assert stored["methods"] == list(map(methods.get, methods.names()))

    cost = lambda p: jnp.sum((p["w"] - y) ** 2) / 2 + jnp.abs(p["w"]).sum()
    rules = {"total": jaxns.Constraint(lambda p: p["w"].sum(), upper=0.4)}
    result = jaxns.solve(cost, earlier.x, bounds=(-1, 1), constraints=rules, warm_start=earlier)
    np.testing.assert_allclose(result.x["w"], [1, 0, -0.6], atol=1e-7)
    assert result.nfev < earlier.nfev
