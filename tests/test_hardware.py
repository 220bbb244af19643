"""What a GPU or a TPU would be given: its text, and its answers when a CPU runs it."""

import functools
import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns
from jaxns import Constraint
from jaxns import _hardware as hardware
from jaxns._cpu import to_compile
from jaxns.entry.transforms import memory
from jaxns.entry.transforms.chunks import Chunks
from tests.helpers import lad, lad_data, lad_reference

slow = pytest.mark.slow
A, B = lad_data(0)
# JAX remembers the type of a NumPy array even after x64 has been switched.
A32, B32 = A.astype("f"), B.astype("f")


def lowered(function, *shapes, platform="cuda"):
    types = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.jit(function).trace(*types).lower(lowering_platforms=(platform,)).as_text()


def fit(b, a=A, **options):
    return jaxns.solve(lad, jnp.zeros(a.shape[1]), args=(a, b), **options)


def denoise(y):
    variation = lambda x: sum(jnp.abs(jnp.diff(x, axis=k)).sum() for k in range(x.ndim))
    return jaxns.solve(lambda x: jnp.sum((x - y) ** 2) + variation(x), y).x


def loss(x, b=B32):
    return lad(x, A32, b)


ORACLE = jaxns.oracle(lambda x: (np.abs(x).sum(), np.sign(x)))
COMPOSITE = jaxns.composite(lambda r: jnp.abs(r).sum(), lambda x: jnp.tanh(A32 @ x) - 0.1)
PUBLIC = {
    "solve": jax.grad(lambda y: jaxns.solve(lambda x: loss(x) + x @ (x - y), y).x.sum()),
    "aux": lambda y: jaxns.solve(lambda x: (loss(x), A32 @ x), y, has_aux=True).aux,
    "prox": jax.jacfwd(lambda y: jaxns.prox(loss, y).point),
    "envelope": jax.value_and_grad(jaxns.envelope(loss)),
    "envelope in its data": jax.grad(lambda y: jaxns.envelope(loss)(y, B32 + y.sum())),
    "composite": lambda y: jaxns.solve(COMPOSITE, y, "lipschitz_tr").x,
    "problems": lambda y: [
        jax.value_and_grad(p.f)(p.x0 + y[0])
        for p in map(jaxns.problems.get, jaxns.problems.names())
    ],
    "second derivatives": jax.hessian(jaxns.envelope(loss)),
    "constraints": jax.grad(
        lambda y: jaxns.solve(loss, y, constraints=Constraint(lambda x: y @ x, 1)).multipliers
    ),
}
_DEAR = {"second derivatives", "constraints", "composite"}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n in _DEAR)) for n in PUBLIC])
def test_no_public_function_multiplies_in_tf32(name):
    with jax.enable_x64(False):
        text = lowered(PUBLIC[name], (4,))
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert [line for line in products if line.count("HIGHEST") != 2] == []


def test_nor_does_an_oracle_whose_callback_lowers_only_for_the_device_at_hand():
    text = lowered(lambda y: jax.jvp(ORACLE, (y,), (y,)), (4,), platform="cpu")
    (product,) = re.findall(r"stablehlo\.dot_general.*", text)
    assert product.count("HIGHEST") == 2


def beyond_float32(text):
    """The sizes of the constants that are neither zero nor infinite, but would be in float32."""
    constants = re.findall(r'dense<([^>"]+)> : tensor<[\dx]*f64>', text)
    numbers = re.findall(r"[^][, ]+", " ".join(constants))
    from_bits = lambda n: np.uint64(int(n, 16)).view(float)
    sizes = {abs(from_bits(n) if n.startswith("0x") else float(n)) for n in numbers}
    info = np.finfo(np.float32)
    return {s for s in sizes if 0 < s < float(info.tiny) or float(info.max) < s < math.inf}


def every_kink(x, y):
    masked = jnp.where(y > 0, x, -jnp.inf).max() + jnp.sort(x)[-2:].sum()
    return masked + jnp.sum(jnp.abs(x - y) ** 1.5) + jnp.linalg.norm(x) + jnp.abs(x).sum() ** 2


def limited(y, algo="scg_mbfgs"):
    rows = Constraint(lambda x: jnp.abs(x).sum(), upper=2)
    return jaxns.solve(every_kink, 0 * y, algo, args=(y,), bounds=(-1, 0.6), constraints=rows).x


ON_A_TPU = {
    "kinks": (lambda y: jaxns.solve(every_kink, y, args=(y,)).x, (5,)),
    "constraints": (jax.grad(lambda y: limited(y).sum()), (5,)),
    "trust region": (lambda y: limited(y, "lipschitz_tr"), (5,)),
    "prox": (jax.grad(lambda y: jaxns.envelope(every_kink)(y, y)), (5,)),
    "bundle": (lambda y: jaxns.solve(lambda x: jnp.sum(jnp.floor(x) + x * x), y).x, (5,)),
    "batch": (jax.vmap(lambda b: fit(b).x), (9, 40)),
    "image": (denoise, (64, 64)),
    "wide": (
        lambda a: jaxns.solve(lambda x: jnp.linalg.norm(a @ x - 1) + lad(x, a, 0) + x @ x, a[0]).x,
        (20, 5000),
    ),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n != "kinks")) for n in ON_A_TPU])
def test_float64_constants_fit_the_exponents_of_a_tpu(name):
    assert not beyond_float32(lowered(*ON_A_TPU[name], platform="tpu"))


def test_a_gpu_keeps_the_whole_range_of_float64():
    assert max(beyond_float32(lowered(*ON_A_TPU["kinks"]))) > 1e300


@slow
def test_a_tpus_constants_give_the_same_answers():
    y = np.array([0.5, -0.5, 2.0, 1.0, 0.1])
    expected = limited(y), jax.jacobian(limited)(y)
    with hardware.emulating("tpu"):
        x, pull = jax.vjp(limited, y)
        np.testing.assert_allclose(x, expected[0], atol=1e-8)
        np.testing.assert_allclose(pull(np.ones(5))[0], expected[1].sum(0), atol=1e-6)


def largest_array(text):
    shapes = re.findall(r"tensor<([\dx]+)xf64>", text)
    return max(math.prod(map(int, shape.split("x"))) for shape in set(shapes))


FITS = jax.vmap(lambda b, a: fit(b, a).x, (0, None))
HUGE_BATCHES = {
    "plain": FITS,
    "nested": lambda b, a: jax.vmap(FITS, (0, None))(b.reshape(32, 64, -1), a),
    "gradient of the batch": jax.grad(lambda b, a: FITS(b, a).sum(), (0, 1)),
    "batch of gradients": jax.vmap(jax.grad(lambda b, a: fit(b, a).x.sum()), (0, None)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[slow] * (n != "plain")) for n in HUGE_BATCHES]
)
def test_a_batch_that_would_not_fit_runs_in_large_chunks(name):
    """All at once, one copy of the weighted data would take 131 GB of the 16 that are assumed."""
    text = lowered(HUGE_BATCHES[name], (2048, 4000), (4000, 2000))
    assert 2**29 < 8 * largest_array(text) < 2**32


def test_a_batch_that_fits_runs_all_at_once():
    assert "4096x8x8xf64" in lowered(FITS, (4096, 120), (120, 8))


def test_the_memory_is_what_the_device_reports():
    class Device:
        platform, process_index = "gpu", 0
        memory_stats = lambda self: {"bytes_limit": 12345}

    assert hardware.of(Device()) == hardware.Hardware("default", 12345)


def test_the_peak_counts_what_is_alive_at_once():
    def f(x):
        wide = jnp.outer(x, x)
        return jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(wide * y) @ y, jnp.cos(wide).sum(0))

    assert memory.peak(jax.make_jaxpr(f)(np.ones(1000))) == pytest.approx(3 * 8e6, rel=0.01)


@slow
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "bare"])
def test_chunks_give_the_answers_and_derivatives_of_the_whole(wrap, monkeypatch):
    b, taken, take = np.stack([lad_data(seed)[1] for seed in range(23)]), set(), Chunks.take
    monkeypatch.setattr(Chunks, "take", lambda self, *a: taken.add(self.size) or take(self, *a))
    small = hardware.Hardware("default", 2**18)
    with hardware.emulating(), monkeypatch.context() as patch:
        patch.setattr(hardware, "of", lambda _: small)
        total = lambda b, a: ((x := FITS(b, a)).sum(), x)
        (in_b, in_a), found = wrap(jax.grad(total, (0, 1), has_aux=True))(b, A)
    assert any(1 < size < 23 for size in taken)
    x, exact = np.stack([lad_reference(A, row)[0] for row in b]), np.zeros_like(b)
    for i, rows in enumerate(np.argsort(np.abs(x @ A.T - b))[:, :4]):
        exact[i, rows] = np.linalg.inv(A[rows]).sum(0)
    np.testing.assert_allclose(found, x, atol=1e-8)
    np.testing.assert_allclose(in_b, exact, atol=1e-7)
    np.testing.assert_allclose(in_a, -exact.T @ x, atol=1e-7)


def test_a_gram_product_is_cut_up_only_for_a_cpu():
    solve, whole = lambda b, a: fit(b, a, lam=1.0).x, r"400000xf64>, .*-> tensor<300x300xf64>"
    assert re.search(whole, lowered(solve, (400_000,), (400_000, 300)))
    assert not re.search(whole, lowered(solve, (400_000,), (400_000, 300), platform="cpu"))


def test_an_accelerator_factorises_an_image_without_a_loop():
    """Those that are left are the solver's own, and a chain has as many."""
    image, chain = lowered(denoise, (128, 128)), lowered(denoise, (128 * 128,))
    assert 5 < len(re.findall("stablehlo.cholesky|potrf", image)) < 30
    assert image.count("stablehlo.while") <= chain.count("stablehlo.while")


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("time_limit", lambda: fit(B, time_limit=5)),
        ("progress", lambda: jax.jit(lambda b: fit(b, progress=True).x)(B)),
        ("oracle", lambda: jaxns.solve(ORACLE, np.ones(2))),
        ("oracle", lambda: jaxns.prox(ORACLE, np.ones(2))),
    ],
)
def test_without_a_cpu_backend_a_callback_says_what_to_set(name, call, monkeypatch):
    def devices(*a, backend=None, original=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return original(*a, backend=backend)

    monkeypatch.setattr(jax, "local_devices", devices)
    assert fit(B).success
    with pytest.raises(RuntimeError, match=f"{name}.*JAX_PLATFORMS=.*,cpu"):
        call()


WIDE_PAD = """
import jax, jax.numpy as jnp, numpy as np
from jaxns._cpu import to_compile
jax.config.update("jax_enable_x64", True)
v, e = np.ones(10**7), np.ones(3)
for placed in (
    lambda a: jnp.pad(a, (0, v.size - 3)),
    lambda a: jnp.concatenate([a, jnp.zeros(v.size - 3)]),
    lambda a: jnp.zeros(v.size).at[:3].set(a),
):
    traced = jax.jit(lambda v, e: placed(2 * e + 1) + v).trace(v, e)
    assert jax.jit(to_compile(traced))(v, e).sum() == v.size + 9
"""


@slow
def test_a_short_array_is_padded_without_reading_beyond_it(monkeypatch):
    """With AVX-512, each of these crashes plain `jax.jit`."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    subprocess.run([sys.executable, "-c", WIDE_PAD], check=True, timeout=100)


def test_a_cpu_works_out_a_long_test_once_for_all_that_it_selects():
    def choose(a, arrays):
        chosen = functools.reduce(lambda a, i: a * a - i / 9, range(12), a) < 1e9
        return [jnp.where(chosen[:, None], b, -b) for b in arrays]

    inputs = jnp.array([0.0, np.nan]), [jnp.ones((2, n)) for n in (3, 4, 5)]
    stored = jax.jit(to_compile(jax.jit(choose).trace(*inputs)))
    texts = (f.lower(*inputs).compile().as_text() for f in (stored, jax.jit(choose)))
    assert [text.count("direction=LT") for text in texts] == [1, 3]
    jax.tree.map(np.testing.assert_array_equal, stored(*inputs), choose(*inputs))
