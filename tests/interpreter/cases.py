"""Small programs on awkward, seeded inputs. A case yields functions with their operands."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO
from jax.extend.core import primitives
from scipy import sparse

from jaxns.linalg.products import Slices, product

CASES = {}
SPECIAL = [0.0, -0.0, 1, -1, 0.5, 2.5, -1.5, 3, 1e-9, 1e10, -3e9, np.inf, -np.inf, np.nan]
MODES = "clip", "fill", "promise_in_bounds"


def case(function):
    CASES[function.__name__] = function
    return function


def awkward(rng, shape, dtype):
    """With ties, and where there are floats with NaN and both infinities."""
    if np.dtype(dtype).kind == "f":
        special = rng.choice(SPECIAL, shape)
        return np.where(rng.random(shape) < 0.3, special, rng.integers(-3, 4, shape)).astype(dtype)
    return rng.integers(-3, 4, shape).astype(dtype)


def whole(dtype, kind="i"):
    dtype = np.dtype(f"{kind}{np.dtype(dtype).itemsize}")
    info = np.iinfo(dtype)
    small = np.array([0, 1, -1, 2, -2, 7, -7, info.bits - 1, info.bits, 100]).astype(dtype)
    return np.r_[small, np.array([info.min, info.max], dtype)]


def _both_ways(function, values, arity):
    """On all combinations, as arrays and then as scalars, which have kernels of their own."""
    operands = [a.ravel() for a in np.meshgrid(*[values] * arity)]
    yield function, operands
    yield lambda *operands: lax.map(lambda one: function(*one), operands), operands


def _all_of(names):
    return lambda *operands: {name: getattr(lax, name)(*operands) for name in names.split()}


@case
def arithmetic(rng, dtype):
    values = np.array(SPECIAL, dtype)
    yield from _both_ways(_all_of("neg abs sign floor ceil square sqrt rsqrt is_finite"), values, 1)
    yield from _both_ways(_all_of("add sub mul div rem max min eq ne lt le gt ge pow"), values, 2)
    yield from _both_ways(lax.clamp, values, 3)
    yield from _both_ways(lambda a: [a**k for k in (0, 1, 2, 3, 5, -1, -2)], values[:9], 1)
    yield from _both_ways(lambda a: (jnp.round(a), a**0.5, lax.pow(a, np.int32(3))), values, 1)
    yield from _both_ways(lax.nextafter, values[2:], 2)
    yield jax.grad(lambda a: (a * a + a).sum()), [values]


@case
def transcendental(rng, dtype):
    names = "exp exp2 expm1 log log1p sin cos tan sinh cosh tanh cbrt asin acos atan asinh acosh"
    values = np.array([v for v in SPECIAL if not 1e9 < abs(v) < np.inf], dtype)
    yield from _both_ways(_all_of(f"{names} atanh logistic erf erfc"), values, 1)
    yield from _both_ways(lax.atan2, values, 2)
    yield jnp.log2, [values]


@case
def integers(rng, dtype):
    shifts = "shift_left shift_right_logical shift_right_arithmetic"
    bits = "bitwise_and bitwise_or bitwise_xor"
    for values in whole(dtype), whole(dtype, "u"):
        yield from _both_ways(_all_of(f"add sub mul div rem max min lt {shifts} {bits}"), values, 2)
        yield from _both_ways(lambda a: (-a, ~a, jnp.abs(a), lax.sign(a), a**3), values, 1)
    flags = np.array([False, True])
    yield from _both_ways(_all_of(f"{bits} max min eq lt"), flags, 2)
    yield from _both_ways(lax.bitwise_not, flags, 1)


@case
def conversions(rng, dtype):
    targets = bool, "int8", "int32", "int64", "uint32", "float32", "float64", "complex128"
    for values in np.array([*SPECIAL, 1e30, 2.0**31], dtype), whole(dtype), np.array([False, True]):
        yield from _both_ways(lambda a: [a.astype(target) for target in targets], values, 1)
    bitcast = functools.partial(lax.bitcast_convert_type, new_dtype=whole(dtype).dtype)
    yield from _both_ways(bitcast, np.array(SPECIAL, dtype), 1)


@case
def complex_numbers(rng, dtype):
    def parts(a, b):
        z = lax.complex(a, b)
        return z * z - z, abs(z), z.real, z.imag, z.conj(), z == z.conj()

    yield from _both_ways(parts, np.array(SPECIAL[:8], dtype), 2)
    a = rng.normal(size=(3, 10)).astype(dtype)
    yield lambda a: (s := jnp.fft.rfft(a, 16), jnp.fft.irfft(s * s, 16)), [a]
    yield lambda a: (s := jnp.fft.fft2(a), jnp.fft.ifft(s)), [a]


@case
def choices(rng, dtype):
    a, b = awkward(rng, (2, 4, 3), dtype)
    which = rng.integers(3, size=a.shape).astype("i4")
    for on in a > 0, a[0] > 0, a[:, :1] > 0, np.True_, np.False_:
        yield (
            lambda on, a, b: (jnp.where(on, a, b), jnp.where(on, 1, b[0]), jnp.where(on, 2, 3)),
            [on, a, b],
        )
    for i in which, which[0, 0]:
        yield lambda i, a, b: lax.select_n(i, a, b, jnp.ones_like(a)), [i, a, b]


@case
def moves(rng, dtype):
    def moved(a):
        return (
            (a.reshape(-1, 2), a.T, a.transpose(1, 0, 2).reshape(4, -1), a[::-1, :, ::-1]),
            (a[:, 1::2, :2], a[:, 3:3], a[:, 1], a[:, None].squeeze(1), jnp.tile(a, (2, 1, 2))),
            (
                jnp.split(a, [1, 1], 1),
                jnp.unstack(a, axis=1),
                jnp.stack([a, -a]),
                jnp.stack([a, a], 2),
            ),
            (jnp.concatenate([a, a[:, :0], a], 1), jnp.copy(a), lax.stop_gradient(a)),
            (lax.optimization_barrier((a, -a)), lax.broadcasted_iota(a.dtype, (2, 3, 4), 1)),
            (lax.broadcast_in_dim(a, (*a.shape[:2], 500, 3), (0, 1, 3)) + 1, jnp.zeros((0, 3)) + 1),
            (lax.broadcast_in_dim(a[:, :1], (5, *a.shape), (1, 2, 3)), jnp.full((40, 40), a.size)),
        )

    yield moved, [awkward(rng, (2, 4, 3), dtype)]
    yield moved, [awkward(rng, (0, 4, 3), dtype)]
    yield lambda a: lax.empty(a.shape, a.dtype).at[:].set(a), [awkward(rng, 3, dtype)]
    unset = functools.partial(primitives.empty2_p.bind, memory_space=jax.memory.Space.Device)
    yield (
        lambda a: jnp.full_like(a, unset(dtype=a.dtype)).at[:2].set(1)[:2],
        [awkward(rng, 3, dtype)],
    )
    for size in 0, 1, 4:
        paddings = itertools.product((-3, -1, 0, 2), (-2, 0, 1), (0, 2))
        sound = [p for p in paddings if p[0] + p[1] + size + max(size - 1, 0) * p[2] >= 0]
        padded = lambda a, sound=sound: [lax.pad(a, a.dtype.type(9), [p, (1, 0, 0)]) for p in sound]
        yield padded, [awkward(rng, (size, 2), dtype)]


@case
def reductions(rng, dtype):
    def reduced(a):
        axes = 0, 1, 2, (0, 2), None
        return (
            [f(a, axis) for f in (jnp.sum, jnp.prod, jnp.any, jnp.all) for axis in axes],
            [f(a, axis) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin) for axis in (1, 2)],
            [f(a, 1, back) for f in (lax.cumsum, lax.cummax, lax.cummin) for back in (False, True)],
            lax.cumprod(a, 1),
        )

    for shape in (3, 4, 2), (0, 4, 2):
        a = awkward(rng, shape, dtype)
        yield reduced, [np.where(np.abs(a) > 1e9, np.copysign(np.inf, a), a)]
    yield reduced, [awkward(rng, (3, 4, 2), "i4")]
    yield lambda a: a.sum(1), [rng.random((3, 100)).astype(dtype)]


@case
def sorts(rng, dtype):
    a, b = awkward(rng, (2, 5, 30), dtype)
    yield (
        lambda a: (jnp.sort(a), jnp.sort(a, 0), jnp.argsort(a), jnp.argsort(a, descending=True)),
        [a],
    )
    yield lambda a, b: lax.sort((a, b, a * b), num_keys=2), [a, b]
    yield jnp.sort, [a[:, :0]]


@case
def windows(rng, dtype):
    a = awkward(rng, (5, 4), dtype)

    def both(a, i, j):
        window = lax.dynamic_slice(a, (i, j), (2, 3), allow_negative_indices=False)
        return window, lax.dynamic_update_slice(a, -window, (j, i), allow_negative_indices=False)

    starts = rng.integers(-7, 8, (2, 12))
    yield lambda a, starts: lax.map(lambda ij: both(a, *ij), starts.T), [a, starts]
    yield jax.vmap(both, (None, 0, 0)), [a, *starts]
    yield jax.vmap(both), [awkward(rng, (12, 5, 4), dtype), *starts]


def _places(rng, mode):
    """Ways to index an array of shape (5, 4, 3), some of them out of range if the mode allows."""
    i, j = rng.integers(*((0, 3) if mode == "promise_in_bounds" else (-8, 9)), (2, 2, 3))
    every = slice(None)
    return [
        *(i, i[0], i[0, 0], i[:0], (every, i), (every, every, j[0]), (i, j), (i, every, j)),
        *((every, i[0], j[0]), (i[0], slice(1, 3)), (i, j, i), (slice(0, 1), j)),
    ]


@case
def gathers(rng, dtype):
    a = awkward(rng, (5, 4, 3), dtype)
    for mode in MODES:
        read = lambda a, mode=mode, places=_places(rng, mode): [  # noqa: B008
            a.at[place].get(mode=mode) for place in places
        ]
        yield read, [a]
        yield jax.vmap(read, 1), [np.stack([a, -a], 1)]
    indices = rng.integers(-6, 7, (5, 2, 3))
    yield lambda a, i: jnp.take_along_axis(a, i, 1), [a, indices]
    yield jax.vmap(lambda a, i: a[:, i], (None, 2), 1), [a, indices]
    yield lambda a, i: a.at[i].get(mode="fill", fill_value=7), [a.astype(bool), indices]


@case
def scatters(rng, dtype):
    a = awkward(rng, (5, 4, 3), dtype).clip(-4, 4)
    for mode in MODES:

        def write(a, mode=mode, places=_places(rng, mode)):  # noqa: B008
            found = [a.at[place].set(7, mode=mode) for place in places]
            for place, name in zip(
                places, itertools.cycle(("add", "subtract", "min", "max", "multiply"))
            ):
                values = jnp.arange(a[place].size, dtype=a.dtype).reshape(a[place].shape) % 3
                found.append(getattr(a.at[place], name)(values, mode=mode))
            return found

        yield write, [a]
    yield jax.vmap(write, 1), [np.stack([a, -a], 1)]
    yield jax.vmap(lambda a, i: a.at[i].add(1)), [a, rng.integers(-6, 7, (5, 7))]


@case
def products(rng, dtype):
    sizes = dict(i=3, j=4, k=2, b=5, u=1, z=0)
    forms = "i,i-> ij,j->i ji,j->i i,ij->j j,ij->i ij,jk->ik ji,kj->ik i,j->ij ,i->i u,u-> u,ui->i"
    for form in [
        *forms.split(),
        "bij,bjk->bik",
        "ibj,kjb->bik",
        "ijk,kj->i",
        "bi,bi->b",
        "bi,bj->bij",
        "iz,zj->ij",
        "bzi,bi->bz",
    ]:
        shapes = [[sizes[axis] for axis in side] for side in form.split("->")[0].split(",")]
        operands = [rng.choice([0, 0, 1, -2, 3, 5, 7, 4, np.inf], s).astype(dtype) for s in shapes]
        yield functools.partial(jnp.einsum, form), list(map(np.asarray, operands))
    yield jnp.vdot, [np.zeros(1, dtype), np.full(1, np.nan, dtype)]
    yield jnp.matmul, list(awkward(rng, (2, 3, 3), "i4"))


@case
def sparse_products(rng, dtype):
    matrix = sparse.random_array((30, 20), density=0.2, rng=rng, dtype=dtype)
    rows, columns = np.r_[matrix.row, 0, 30], np.r_[matrix.col, 0, 20]  # The last is padding.
    data, x = np.r_[matrix.data, 1, 9].astype(dtype), rng.random((20, 2, 3)).astype(dtype)
    x[3, 0] = np.nan

    def stored(data, x):
        a = BCOO((data, np.c_[rows, columns]), shape=(30, 20))
        there_and_back = jax.vmap(lambda x: (a @ x).T @ a, 1)
        return a @ x[:, 0], a @ x[:, 1, 0], there_and_back(x), there_and_back(x[..., 0])

    def planned(data, x):
        slices = Slices.of(rows, columns, (30, 20)), Slices.of(columns, rows, (20, 30))
        times = lambda x: product(*(s.arrange(data) for s in slices), x, slices)
        return times(x), jax.grad(lambda x: (times(x) ** 2).sum())(x[:, 1, 0])

    yield stored, [data, x]
    yield planned, [data, x]


@case
def factorisations(rng, dtype):
    a, b = rng.normal(size=(2, 3, 4, 4)).astype(dtype)
    definite = a @ a.mT + np.eye(4, dtype=dtype)
    broken = np.stack([definite[0], -definite[1], 0 * definite[2], np.nan * definite[0]])
    yield (
        lambda a: (jnp.linalg.cholesky(a), jnp.linalg.cholesky(a[1]), jnp.linalg.cholesky(a[0].T)),
        [broken],
    )

    def solves(a, b):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        ways = [dict(zip(names, how, strict=True)) for how in np.ndindex(2, 2, 2, 2)]
        ways = [{name: bool(on) for name, on in how.items()} for how in ways]
        pairs = (a, b), (a[0].T, b[0]), (a[0], b[0, 0]), (a[0].T, b[0, 0])
        return [lax.linalg.triangular_solve(*pair, **how) for how in ways for pair in pairs]

    yield solves, [a / 4 + 2 * np.eye(4, dtype=dtype), b]
    solve = lambda _, b: jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(definite[0]), True), b)
    yield lambda b: lax.custom_linear_solve(lambda x: definite[0] @ x, b, solve), [b[0, 0]]


@case
def loops_and_branches(rng, dtype):
    a = awkward(rng, (5, 3), dtype)

    def collatz(n, a):
        step = lambda s: (lax.cond(s[0] % 2, lambda n: 3 * n + 1, lambda n: n // 2, s[0]), -s[1])
        return lax.while_loop(lambda s: s[0] > 1, step, (n, a))

    def scans(a):
        step = lambda carry, row: (carry + row, (carry, row.max()))
        return [lax.scan(step, a[0], rows, reverse=back) for rows in (a, a[:0]) for back in (0, 1)]

    yield collatz, [np.int32(27), a]
    yield jax.vmap(collatz), [np.array([1, 6, 7, 0, 3]), a]
    yield scans, [a.clip(-4, 4)]
    for i in -1, 1, 7:
        yield (
            lambda i, a: lax.switch(i, [jnp.abs, jnp.negative, jax.checkpoint(jax.nn.relu)], a),
            [i, a],
        )
    yield lambda a: lax.platform_dependent(a, tpu=jnp.abs, cpu=jnp.negative, default=jnp.sign), [a]
    yield lambda a: lax.platform_dependent(a, tpu=jnp.abs, default=jnp.sign), [a]


@case
def callbacks(rng, dtype):
    def call(a):
        jax.debug.callback(lambda a: None, a)
        return jax.pure_callback(np.negative, jax.typeof(a), a)

    yield call, [awkward(rng, 4, dtype)]
