"""Models of real size: against a conic solver, under JAX's transforms, and for accelerators."""

import functools
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxns
from benchmarks.large_models import LARGE, photograph
from benchmarks.peers import nested_cb3
from tests.helpers import assert_certified, error

slow = pytest.mark.slow


@functools.cache
def reference(name, scale):
    model = LARGE[name](scale)
    problem = next(iter(model.forms.values()))()
    problem.solve(model.solver, **({"eps": 1e-9} if model.solver == cp.SCS else {}))
    assert problem.status == cp.OPTIMAL
    return problem.value


def assert_solved(name, scale, **options):
    model = LARGE[name](scale)
    result = jaxns.solve(model.f, model.x0, args=model.args, **options)
    assert result.success
    assert error(model.f(result.x, *model.args), reference(name, scale)) < 1e-7
    assert_certified(lambda x: model.f(x, *model.args), result)
    return result


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("isotropic_tv", 0.05),
        ("group_effects", 0.1),
        ("wide_lasso", 0.15),
        ("tall_quantile", 0.05),
        ("sparse_svm", 0.1),
    ],
)
@slow
def test_a_model_of_each_route(name, scale):
    assert_solved(name, scale)


@slow
@pytest.mark.parametrize("name", LARGE)
def test_every_kind_at_its_full_size(name):
    assert_solved(name, 1)


@slow
def test_a_stiff_trend_filter_takes_tens_of_steps_at_any_length():
    assert assert_solved("trend_filter", 1).nfev < 400
    model = LARGE["trend_filter"](5)
    longer = jaxns.solve(model.f, model.x0, args=model.args)
    assert longer.success
    assert longer.nfev < 600


@slow
@pytest.mark.parametrize("algo", jaxns.methods.names())
def test_every_method_runs_its_steps_on_a_large_model(algo):
    result = assert_solved("trend_filter", 0.25, algo=algo, lam=1.0)
    assert result.nit >= 2


@slow
def test_nested_maxima_are_the_same_work_as_stacked_ones():
    problem = jaxns.problems.get("chained_cb3_1", 10_000)
    nested, stacked = (jaxns.solve(f, problem.x0) for f in (nested_cb3, problem.f))
    assert nested.success
    assert abs(error(nested.fun, problem.f_star)) < 1e-8
    assert nested.nfev <= 1.2 * stacked.nfev


@slow
@pytest.mark.parametrize("distance", [1, 1000])
def test_mxhilb_is_certified_at_ten_thousand(distance):
    """From afar it needs fifteen digits, as it needs thirteen at n = 100,000."""
    problem = jaxns.problems.get("mxhilb", 10_000)
    result = jaxns.solve(problem.f, distance * problem.x0)
    assert result.success
    assert result.fun < 1e-8


@pytest.mark.slow
def test_indices_that_are_traced():
    rng = np.random.default_rng(0)
    (i, j), y = rng.integers(3000, size=(2, 6000)), rng.normal(size=3000)
    f = lambda x, i, j: jnp.sum((x - y) ** 2) + 0.5 * jnp.abs(x[i] - x[j]).sum()
    result = jax.jit(lambda i, j: jaxns.solve(f, y, args=(i, j)))(i, j)
    x = cp.Variable(3000)
    least = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 0.5 * cp.norm1(x[i] - x[j]))).solve(
        cp.CLARABEL
    )
    assert result.success
    assert error(result.fun, least) < 1e-8


def denoise(y, **options):
    def f(x):
        rolled = jnp.pad(x[1:] - x[:-1], [(0, 1), (0, 0)]), jnp.roll(x, 1, 1) - x
        return jnp.sum((x - y) ** 2) / 2 + 0.05 * sum(jnp.abs(d).sum() for d in rolled)

    return jaxns.solve(f, jnp.zeros_like(y), **options)


IMAGES = photograph(26) + 0.1 * np.random.default_rng(0).normal(size=(4, 26, 26))


@slow
def test_a_sparse_model_in_lock_step_and_on_several_devices():
    alone = np.array([denoise(y).fun for y in IMAGES])
    together = jax.vmap(functools.partial(denoise, batching="lockstep"))(IMAGES)
    mesh, spec = jax.make_mesh((4,), ("devices",)), jax.P("devices")
    apart = jax.shard_map(jax.vmap(denoise), mesh=mesh, in_specs=spec, out_specs=spec)
    split = jax.jit(apart)(jax.device_put(IMAGES[:, :, 1:], jax.NamedSharding(mesh, spec)))
    assert together.success.all()
    assert split.success.all()
    np.testing.assert_allclose(together.fun, alone, rtol=1e-8)
    np.testing.assert_allclose(np.asarray(split.fun)[0], denoise(IMAGES[0, :, 1:]).fun, rtol=1e-8)


@pytest.mark.slow
def test_the_derivative_of_a_denoised_pixel_averages_over_its_flat_region():
    def pixel(y):
        x = denoise(y).x
        return x[7, 7], x

    gradient, x = jax.jit(jax.grad(pixel, has_aux=True))(IMAGES[0])
    region = np.abs(x - x[7, 7]) < 1e-6
    assert region.sum() > 1
    np.testing.assert_allclose(gradient, region / region.sum(), atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "as_bcoo"),
    [
        ((40, 1500), False),
        pytest.param((3000, 30), False, marks=slow),
        pytest.param((200, 300), True, marks=slow),
    ],
    ids=["wide", "tall", "BCOO"],
)
def test_the_derivative_of_a_lasso_in_its_matrix(shape, as_bcoo):
    rng = np.random.default_rng(0)
    a = rng.normal(size=shape) * (rng.random(shape) < (0.02 if as_bcoo else 1))
    b = a[:, :20].sum(1) + rng.normal(size=len(a))
    weight, matrix = np.abs(a.T @ b).max() / 5, BCOO.from_scipy_sparse(sparse.coo_array(a))

    def solve(scale):
        scaled = BCOO((scale * matrix.data, matrix.indices), shape=shape) if as_bcoo else scale * a
        f = lambda x: jnp.sum((scaled @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()
        x = jaxns.solve(f, np.zeros(shape[1])).x
        return x.sum(), x

    slope, x = jax.grad(solve, has_aux=True)(1.0)
    on = np.abs(x) > 1e-5
    exact = np.linalg.solve(a[:, on].T @ a[:, on], 2 * weight * np.sign(x[on]) - a[:, on].T @ b)
    assert slope == pytest.approx(exact.sum(), rel=1e-5)


@pytest.mark.parametrize("name", ["anisotropic_tv", "wide_lasso"])
def test_float32(name):
    model = LARGE[name](0.05)
    with jax.enable_x64(False):
        result = jaxns.solve(model.f, model.x0, args=model.args)
    assert result.success
    assert error(model.f(np.asarray(result.x, float), *model.args), reference(name, 0.05)) < 1e-4


def lowered(solve, x0, platform):
    return jax.export.export(jax.jit(solve), platforms=[platform])(x0).mlir_module()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_chain_has_no_long_scan_on_an_accelerator(platform):
    problem = jaxns.problems.get("chained_lq", 4321)
    solve = lambda x0: jaxns.solve(problem.f, x0).x
    long_scan = r"constant dense<43\d\d> : tensor<i64>"  # Its length, which its test reads.
    assert re.search(long_scan, lowered(solve, problem.x0, "cpu"))
    assert not re.search(long_scan, lowered(solve, problem.x0, platform))


def test_a_sparse_model_lowers_for_accelerators():
    with jax.enable_x64(False):
        text = lowered(lambda y: denoise(y).x, IMAGES[0].astype("f"), "tpu")
    assert "callback" not in text
    assert "xf64>" not in text
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*", text))


@pytest.mark.parametrize("algo", ["nonmonotone_tr", pytest.param("lipschitz_tr", marks=slow)])
def test_a_float64_solve_has_only_what_a_tpu_can_lower(algo):
    def solve(y):
        f = lambda x: jnp.abs(x - y).sum() + x.max() + jnp.linalg.norm(x)
        return jaxns.solve(f, 0 * y, algo, constraints=jaxns.Constraint(jnp.sum, lower=1)).x

    text = lowered(solve, np.arange(5.0), "tpu")
    assert not re.search(r"bitcast_convert.*[fi]64", text)
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"Eigh"}


@pytest.mark.usefixtures("accelerator_path")
@slow
def test_chains_are_solved_by_the_accelerators_path():
    assert_solved("trend_filter", 1)
    problem = jaxns.problems.get("chained_crescent_2", 1000)
    result = jaxns.solve(problem.f, problem.x0)
    assert result.success
    assert abs(result.fun) < 1e-8


@slow
@pytest.mark.parametrize("name", ["isotropic_tv", "robust_smoother", "wide_l1_fit", "robust_pca"])
def test_float32_at_real_size(name):
    model = LARGE[name]()
    minimum = jaxns.solve(model.f, model.x0, args=model.args).fun
    with jax.enable_x64(False):
        result = jaxns.solve(model.f, model.x0, args=model.args)
    assert result.success and result.fun.dtype == np.float32
    assert abs(error(result.fun, minimum)) < 1e-4


def test_a_precision_that_cannot_hold_the_answer_is_named():
    model = LARGE["trend_filter"](0.3)
    exact = jaxns.solve(model.f, model.x0, args=model.args)
    assert error(model.f(np.float32(exact.x).astype(float), *model.args), exact.fun) > 1e-3
    with jax.enable_x64(False):
        result = jaxns.solve(model.f, model.x0, args=model.args)
    assert result.status == jaxns.Status.STALLED
    assert "this precision cannot hold the answer" in result.message
