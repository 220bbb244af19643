"""When a solve is compiled, and that nothing else depends on it."""

import concurrent.futures
import functools
import gc
import itertools
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from benchmarks.large_models import ranking
from jaxns import Constraint, Status, interpreter
from jaxns.driver import minimise
from jaxns.entry.transforms import clock, kept, slices, tiers
from tests.helpers import assert_certified, compilations, error, lad, lad_data, lad_reference, soft

pytestmark = pytest.mark.chooses_jit
slow = pytest.mark.slow
A, B = lad_data(0)
X, MINIMUM = lad_reference(A, B)
MANY_B = np.stack([lad_data(seed)[1] for seed in range(5)])
FITTED = np.argsort(np.abs(A @ X - B))[:4]
JACOBIAN = np.linalg.solve(A[FITTED], np.eye(len(B))[FITTED])
Y = np.array([3.0, -0.2, -1.5])


def fit(b=B, **options):
    return jaxns.solve(lad, np.zeros(4), args=(A, b), **options)


def l1(x):
    return jnp.abs(x).sum()


@pytest.fixture
def ways(monkeypatch):
    """From no kept programs, notes "i" for each interpreted run and "c" for each compiled one."""
    seen = []

    def noting(name):
        method = getattr(tiers.Tiered, name)
        return lambda *a, **k: seen.append(name[0]) or method(*a, **k)

    for name in "interpreted", "compiled":
        monkeypatch.setattr(tiers.Tiered, name, noting(name))
    monkeypatch.setattr(kept._store, "_entries", type(kept._store._entries)())
    return seen


@pytest.fixture
def price(monkeypatch, ways):
    """Sets what compiling is thought to cost, in seconds. One fit counts as about 0.01."""
    monkeypatch.setattr(slices, "_FEWEST_PASSES", 0)
    return lambda seconds: monkeypatch.setattr(interpreter, "compile_seconds", lambda _: seconds)


def turns(ways):
    return "".join(way for way, _ in itertools.groupby(ways))


@pytest.mark.parametrize("jit", ["yes", None, 1, 0, "True", np.ones(2)], ids=repr)
def test_any_other_value_is_refused(jit):
    for call in fit, functools.partial(jaxns.prox, l1, Y), functools.partial(jaxns.envelope, l1):
        with pytest.raises(ValueError, match="jit"):
            call(jit=jit)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("jit", ["auto", False])
def test_a_first_call_compiles_nothing_and_warns_of_nothing(jit, ways):
    with compilations() as seen, np.errstate(all="raise"):
        result, batch = fit(jit=jit), jax.vmap(functools.partial(fit, jit=jit))(MANY_B)
        gradient = jax.grad(lambda b: fit(b, jit=jit).fun)(B)
        shrunk, slope = jaxns.prox(l1, Y, jit=jit), jax.grad(jaxns.envelope(l1, jit=jit))(Y)
    assert turns(ways) == "i"
    assert len(seen) <= 1  # JAX's own, for the first cotangent.
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((result, batch, shrunk)))
    assert abs(error(result.fun, MINIMUM)) < 1e-8
    np.testing.assert_allclose(batch.fun, [lad_reference(A, b)[1] for b in MANY_B], rtol=1e-8)
    np.testing.assert_allclose(gradient @ B, MINIMUM, rtol=1e-7)
    np.testing.assert_allclose([shrunk.point, slope], [soft(Y, 1), Y - soft(Y, 1)], atol=1e-9)


def test_true_compiles_first_and_only_false_then_interprets(ways):
    for jit, way in (True, "c"), ("auto", "c"), (False, "i"):
        ways.clear()
        assert abs(error(fit(jit=jit).fun, MINIMUM)) < 1e-8
        assert turns(ways) == way


def test_inside_jit_a_solve_is_one_program_whatever_the_value(ways):
    texts = {jax.jit(functools.partial(fit, jit=jit)).lower(B).as_text() for jit in (True, False)}
    assert len(texts) == 1
    assert not ways


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="asking costs nothing there")
def test_only_what_is_compiled_for_a_cpu_stops_asking_for_the_highest_precision():
    def power(a, x):
        step = lambda i, x: jax.lax.cond(i % 2, lambda: x / 2, lambda: jax.jit(jnp.dot)(a, x))
        with jax.default_matmul_precision("highest"):
            return {"x": jax.lax.fori_loop(0, 3, step, x)}

    a, x = jnp.asarray(A.T @ A), jnp.asarray(X)
    program = tiers.Tiered(power, (a, x))
    assert "HIGHEST" not in jax.jit(program.compiled).lower(a, x).as_text()
    assert "HIGHEST" in jax.jit(power).lower(a, x).as_text()
    np.testing.assert_allclose(program.compiled(a, x)["x"], a @ a @ x / 2, rtol=1e-12)


@slow
def test_on_several_devices_a_solve_is_compiled_whatever_the_value(ways):
    split = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("devices",)), jax.P("devices"))
    assert jax.vmap(functools.partial(fit, jit=False))(
        jax.device_put(MANY_B[:4], split)
    ).success.all()
    assert turns(ways) == "c"


def test_calls_go_over_to_xla_at_the_same_point_in_every_run(ways, price):
    price(0.05)
    runs = []
    for _ in range(2):
        jax.clear_caches(), ways.clear()
        runs.append(([fit(b).x.tolist() for b in (*MANY_B, *MANY_B)], ways.count("i")))
        assert turns(ways) == "ic"
    assert runs[0] == runs[1]
    assert runs[0][1] > 3
    ways.clear()
    assert all(fit(b, jit=False).success for b in MANY_B)
    assert turns(ways) == "i"


@pytest.mark.usefixtures("optimised")
def test_a_solve_goes_on_compiled_with_its_history_and_its_line(ways, price, capsys):
    price(0.004)
    result = fit(history=True, progress=True)
    assert turns(ways) == "ic"
    assert capsys.readouterr().err.count("\n") == 1
    assert_certified(lambda x: lad(x, A, B), result, also=[X])
    assert result.success
    alone = fit(history=True, progress=True, jit=False)
    assert (result.nit, result.nfev) == (alone.nit, alone.nfev)
    np.testing.assert_allclose(result.history.fun, alone.history.fun, rtol=1e-9)


def _oracle():
    f = jaxns.oracle(lambda x: (np.abs(A @ x - B).sum(), A.T @ np.sign(A @ x - B)))
    return jaxns.solve(f, np.zeros(4)).x, X


def _warm():
    return fit(warm_start=fit(B + 0.3 * np.cos(B), jit=False)).x, X


def _constrained():
    limits = Constraint(lambda x: x, -0.2, 0.3)
    return fit(constraints=limits).x, lad_reference(A, B, -0.2, 0.3)[0]


def _batch():
    return jax.vmap(fit)(MANY_B).x, [lad_reference(A, b)[0] for b in MANY_B]


def _sparse():
    """Interior steps, with a factorisation that differs between the two ways."""
    y = np.random.default_rng(0).normal(size=(30, 30))
    tv = lambda x: jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
    return jaxns.solve(lambda x: jnp.sum((x - y) ** 2) + 99 * tv(x), y).x, np.full_like(y, y.mean())


def _prox():
    return jaxns.prox(l1, Y).point, soft(Y, 1)


def _derivative():
    return jax.jacrev(lambda b: fit(b).x)(B), JACOBIAN


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "feature", [_oracle, _warm, _constrained, _batch, _sparse, _prox, _derivative]
)
def test_across_the_switch(feature, ways, price):
    price(0.001 if feature is _prox else 0.02 if feature is _batch else 0.004)
    np.testing.assert_allclose(*feature(), atol=1e-6)
    assert "ic" in turns(ways)


def test_compiling_in_mid_solve_does_not_count_against_the_time_limit(ways, price, monkeypatch):
    """Both clocks stand still, but for a minute that passes at the first compiled call."""
    price(0.004)
    seconds = lambda: 60 * ("c" in ways)
    fake = types.SimpleNamespace(perf_counter=seconds, monotonic_ns=lambda: seconds() * 10**9)
    for module in clock, slices:
        monkeypatch.setattr(module, "time", fake)
    assert fit(time_limit=10).success
    assert turns(ways) == "ic"
    assert fit(time_limit=0).status == Status.TIME_LIMIT


@slow
def test_passes_that_are_dear_are_compiled_after_the_first(ways, monkeypatch):
    monkeypatch.setattr(interpreter, "compile_seconds", lambda _: 0.004)
    assert fit().success
    assert (turns(ways), ways.count("i")) == ("ic", 1)


@slow
def test_a_dense_factor_is_no_reason_to_compile(ways):
    """LAPACK does most of its work either way."""
    model = ranking()
    assert jaxns.solve(model.f, model.x0, args=model.args).success
    assert turns(ways) == "i"


@slow
def test_intermediate_values_too_large_for_numpy_are_left_to_xla(ways, monkeypatch):
    monkeypatch.setattr(tiers, "_ROOM", 10**5)
    t = np.linspace(0, 1, 300)
    f = lambda x: jnp.abs((x[0] * t - t[:, None]).sum(1) - 1).sum()
    assert jaxns.solve(f, [0.0]).fun == pytest.approx(float(jaxns.solve(f, [0.0], jit=False).fun))
    assert turns(ways) == "ici"


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=slow)])
def test_derivatives_in_every_mode(jit):
    x = lambda b: fit(b, jit=jit).x
    for jacobian in jax.jacfwd(x), jax.jacrev(x):
        np.testing.assert_allclose(jacobian(B), JACOBIAN, atol=1e-8)
    pull = jax.vjp(x, B)[1]  # It may be used later, in a program.
    np.testing.assert_allclose(jax.jit(pull)(X)[0], X @ JACOBIAN, atol=1e-8)
    huber = jaxns.envelope(l1, jit=jit)
    curvatures = jax.vmap(jax.hessian(huber))(np.stack([Y, Y / 9]))
    np.testing.assert_allclose(curvatures, [np.diag(np.abs(Y) < 1), np.eye(3)], atol=1e-8)


def test_a_result_lies_with_its_data_and_shares_no_memory_with_them():
    result = fit(jax.device_put(B, jax.devices()[1]), jit=False)
    assert result.x.devices() == {jax.devices()[1]}
    x0 = np.full(4096, np.nan)
    failed = jaxns.solve(l1, x0, jit=False)
    x0[:] = 0
    assert np.isnan(failed.x).all()


def test_threads_may_share_a_program():
    def denoise(seed):
        y = np.random.default_rng(seed).normal(size=(30, 30))
        f = lambda x: jnp.sum((x - y) ** 2) + l1(jnp.diff(x, axis=0)) + l1(jnp.diff(x, axis=1))
        return float(jaxns.solve(f, y, jit=False).fun)

    alone = list(map(denoise, range(4)))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(denoise, range(4))) == alone


def test_a_run_is_opened_in_only_one_trace(ways, monkeypatch):
    traces, original = [], minimise._open
    monkeypatch.setattr(minimise, "_open", lambda *a: traces.append(1) or original(*a))
    assert fit(constraints=Constraint(jnp.sum, upper=1)).success
    assert len(traces) == 1


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=slow)])
def test_the_least_recently_used_programs_are_dropped_and_freed(jit, ways, monkeypatch):
    client = jax.devices()[0].client
    solve = lambda rows: jaxns.solve(lad, np.zeros(4), args=(A[:rows], B[:rows]), jit=jit)
    solve(30)
    (first,) = map(weakref.ref, kept._store._entries.values())
    monkeypatch.setattr(kept, "_ROOM", 2.5 * first().weight)
    solve(31)
    second = weakref.ref(next(reversed(kept._store._entries.values())))
    gc.collect()
    executables = len(client.live_executables())
    solve(30), solve(32)
    gc.collect()
    assert (first() is not None, second() is None) == (True, True)
    assert len(client.live_executables()) == executables
