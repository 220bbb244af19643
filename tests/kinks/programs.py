"""Random programs over every operation that a rewrite touches, and a check of their models.

`python -m tests.kinks.programs FIRST LAST` checks a range of seeds. It compiles no solve.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import rel_entr

from jaxns.kinks import Model, Smoothing, analyse
from tests.kinks.eager import numpy_kernels

SIZE = 6


class Draw:
    """The choices that make one program."""

    def __init__(self, seed, dtype, masks):
        self.rng, self.dtype, self.masks = np.random.default_rng(seed), dtype, masks

    def one(self, *options):
        return options[self.rng.integers(len(options))]

    def flag(self):
        return self.one(False, True)

    def axis(self, a):
        return int(self.rng.integers(a.ndim))

    def axes(self, a):
        return self.one(None, self.axis(a), tuple({self.axis(a), self.axis(a)}))

    def count(self, most):
        return int(self.rng.integers(most)) + 1

    def number(self):
        return self.one(0.0, 0.0, 1.0, -1.0, 0.5, 2.0)

    def data(self, shape):
        """Whole numbers make ties. With `masks`, some entries are infinite, missing or huge."""
        whole = self.rng.integers(-2, 3, shape)
        values = np.asarray(self.one(whole, self.rng.normal(size=shape)), self.dtype)
        if self.masks and self.flag():
            odd = self.one(np.inf, -np.inf, np.nan, 1e7 if self.dtype is np.float64 else 1e2)
            values = np.where(self.rng.random(shape) < 0.3, odd, values).astype(self.dtype)
        return values

    def mask(self, a):
        return self.rng.random(a.shape) < 0.7

    def other(self, a):
        """A second operand, which may broadcast either way."""
        wider = (2, *a.shape) if a.ndim < 3 else a.shape
        return self.one(
            self.number,
            lambda: self.data(a.shape),
            lambda: self.data(a.shape[-1:]),
            lambda: jnp.full(wider, self.number(), a.dtype),
            lambda: jnp.full([max(size, 2) for size in a.shape], self.number(), a.dtype),
            lambda: jnp.flip(a) * 0.5,
            lambda: -a,
        )()

    def window(self, a, axis):
        size = a.shape[axis]
        start = self.count(size) - 1
        return lax.slice_in_dim(a, start, start + self.count(size - start), self.count(2), axis)

    def compare(self, a, b):
        return self.one(jnp.greater, jnp.greater_equal, jnp.less, jnp.less_equal)(a, b)


def extreme(d, a):
    return d.one(jnp.maximum, jnp.minimum, jnp.fmax)(*d.one(tuple, reversed)((a, d.other(a))))


def chain(d, a):
    both = d.one(jnp.maximum, jnp.minimum)
    return both(both(a, d.other(a)), both(d.number(), a * a))


def clip(d, a):
    low, high = d.one(-1.0, -np.inf, 0.0, 2.0), d.one(1.0, np.inf)
    return d.one(lambda: jnp.clip(a, low, high), lambda: lax.clamp(*clamped(a, low, high)))()


def clamped(a, low, high):
    return jnp.asarray(low, a.dtype), a, jnp.asarray(high, a.dtype)


def activation(d, a):
    nn = jax.nn
    return d.one(nn.relu, nn.relu6, nn.leaky_relu, nn.hard_tanh, nn.elu, nn.softplus)(a)


def magnitude(d, a):
    return d.one(
        lambda: jnp.abs(a),
        lambda: jnp.abs(-2 * a),
        lambda: jnp.abs(a * jnp.full((2, *a.shape[-1:]), -3.0, a.dtype)[: 1 + (a.ndim == 1)]),
        lambda: jnp.abs(lax.complex(a, jnp.flip(a) + 1)),
        lambda: jnp.abs(jnp.exp(jnp.tanh(a)) + d.number()),
        lambda: jnp.sqrt(a**2),
        lambda: jnp.copysign(a, 1),
        lambda: jnp.where(jnp.signbit(a), -a, a),
    )()


def power(d, a):
    base = d.one(jnp.abs, jax.nn.relu, lambda a: extreme(d, a), lambda a: norm(d, a))(a)
    return d.one(jnp.square, lambda b: b * b, lambda b: jnp.abs(b) ** 1.5, lambda b: b**3)(base)


def norm_power(d, a):
    return norm(d, a) ** d.one(1.1, 2, 2.0, 3)


def norm(d, a):
    inner = d.one(lambda: a, lambda: jnp.abs(a), lambda: jnp.maximum(a, d.other(a)))()
    return d.one(
        lambda: jnp.linalg.norm(inner, axis=d.axis(inner), keepdims=d.flag()),
        lambda: jnp.sqrt(jnp.mean(d.data(inner.shape) ** d.one(1, 2, 2) * inner**2, d.axes(inner))),
        lambda: (inner**2 / 2 + jnp.flip(inner) ** 2 + d.number()) ** 0.5,
        lambda: jnp.sqrt(jnp.einsum("...i,...i->...", inner, inner)),
        lambda: jnp.sqrt((inner**2).reshape(-1, inner.shape[0], order=d.one("C", "F")).sum(0)),
        lambda: jnp.sqrt(jnp.where(d.mask(inner), inner**2, d.one(0.0, jnp.nan))),
        lambda: jnp.std(inner, d.axes(inner), ddof=d.one(0, 1), where=d.one(None, d.mask(inner))),
    )()


def hypot(d, a):
    pair = jnp.stack([a, jnp.cos(a)])
    return d.one(
        lambda: jnp.hypot(a, d.other(a)),
        lambda: jax.vmap(jnp.hypot)(a.ravel()[:2], jnp.asarray(d.data((min(a.size, 2), 2)))),
        lambda: jax.vmap(jnp.hypot, (d.one(0, -1), None))(pair, 1.5),
        lambda: jax.jvp(lambda b: jnp.hypot(b, 1.5), (a,), (jnp.ones_like(a),))[d.one(0, 1)],
    )()


def reduction(d, a):
    return d.one(
        lambda: d.one(jnp.max, jnp.min, jnp.nanmax, jnp.ptp)(a, d.axes(a), keepdims=d.flag()),
        lambda: jnp.max(a, d.axes(a), where=d.mask(a), initial=d.one(-np.inf, 0.0)),
        lambda: jnp.linalg.norm(a, d.one(1, np.inf, -np.inf), d.axis(a)),
        lambda: d.one(jax.nn.logsumexp, jax.nn.log_softmax)(a, d.axis(a)),
    )()


def ranked(d, a):
    axis, k = d.axis(a), d.count(a.shape[-1])
    values, axis = d.one(
        lambda: (jnp.sort(a, axis, descending=d.flag(), stable=d.flag()), axis),
        lambda: (jnp.sort(jnp.where(d.mask(a), a, d.one(np.inf, -np.inf)), axis), axis),
        lambda: (lax.top_k(jnp.where(jnp.isnan(a), 0, a), k)[0], a.ndim - 1),
        lambda: (lax.sort([a, jnp.sin(a)], axis, num_keys=d.count(2))[d.one(0, 1)], axis),
    )()
    values = d.one(lambda: values, lambda: jnp.flip(values, d.axes(values)))()
    values = d.window(values, d.one(axis, axis, d.axis(values)))
    return d.one(lambda v, _: v, jnp.sum, jnp.mean, jnp.max, jnp.min)(values, axis)


def quantile(d, a):
    return d.one(
        lambda: d.one(jnp.median, jnp.nanmedian)(a, d.one(None, d.axis(a))),
        lambda: d.one(jnp.quantile, jnp.nanquantile)(a, 0.3, d.axis(a)),
    )()


def lookup(d, a):
    axis, flat, pick = d.axis(a), a.ravel(), d.one(jnp.argmax, jnp.argmin)
    square = jnp.resize(a, (2, 2))
    return d.one(
        lambda: flat[pick(flat)],
        lambda: jnp.abs(flat[pick(jnp.abs(flat))]),
        lambda: flat[jnp.argsort(flat, descending=d.flag())],
        lambda: jnp.take_along_axis(a, pick(a, axis, keepdims=True), axis),
        lambda: jnp.take_along_axis(square, pick(square, d.one(0, 1))[:, None], 1),
        lambda: jnp.take_along_axis(square, pick(square, d.one(0, 1))[None], 0),
        lambda: square[d.one(0, 1)][pick(square, 1)],
        lambda: square[0, pick(square, 1)],
    )()


def running(d, a):
    fill, combine = d.one((-np.inf, lax.max), (np.inf, lax.min))
    sizes, strides, gaps = ([d.count(2) for _ in a.shape] for _ in range(3))
    padding = [(d.one(0, 1), 2) for _ in a.shape]
    return d.one(
        lambda: d.one(lax.cummax, lax.cummin)(a, d.axis(a), d.flag()),
        lambda: lax.reduce_window(a, fill, combine, sizes, strides, padding, None, gaps),
    )()


def spectrum(d, a):
    square = jnp.resize(jnp.nan_to_num(jnp.tanh(a)), (3, 3)) + d.rng.normal(size=(3, 3)).astype(
        a.dtype
    )
    eigh = lax.linalg.eigh
    values = d.one(
        lambda: jnp.linalg.eigvalsh(square, d.one("L", "U")),
        lambda: eigh(square, lower=d.flag(), sort_eigenvalues=d.flag())[1],
        lambda: jnp.linalg.svdvals(d.one(square, square[:2], square[:, :2])),
        lambda: jnp.linalg.svd(square[:2], full_matrices=False)[1],
        lambda: jnp.linalg.norm(square[1:], d.one("nuc", 2, -2))[None],
    )()
    return d.one(lambda v: v, jnp.sum, jnp.max)(d.window(values, 0))


def choice(d, a):
    b, t = d.other(a), d.one(0.5, 1.0, np.asarray([0.5], a.dtype))
    return d.one(
        lambda: jnp.where(d.compare(a, b), a, b),
        lambda: jnp.where(d.compare(a, b), d.number() * (a - b), (a - b) ** 2),
        lambda: jnp.where(d.compare(a, 0), a * a + a, d.number()),
        lambda: jnp.where(d.compare(jnp.abs(a), t), a**2 / 2, t * (jnp.abs(a) - t / 2)),
        lambda: jnp.where((a > -1) & ~(a > 1), 0, jnp.abs(a) - 1),
        lambda: jnp.select([a > t, a < -t], [a - t, -a - t]),
        lambda: a * (0.3 - d.compare(a, 0).astype(a.dtype)),
        lambda: jnp.sign(a - b) * (a - b),
        lambda: jnp.where(d.mask(a), a, d.data(a.shape)),
        lambda: rel_entr(a * a, jnp.asarray(2, a.dtype)),
    )()


def plain(d, a):
    return d.one(
        lambda: a - d.data(a.shape),
        lambda: a - d.data(a.shape),
        lambda: a.T,
        lambda: a.sum(d.axis(a), keepdims=True),
        lambda: jnp.sin(a),
        lambda: a.astype(jnp.float32).astype(a.dtype),
        lambda: jnp.nan_to_num(a, posinf=3, neginf=-3),
    )()


def wrapped(d, a):
    seed, operation = d.count(2**30), d.one(*OPERATIONS)
    inner = lambda b: operation(Draw(seed, d.dtype, d.masks), jnp.atleast_1d(b))
    branches = inner, lambda b: -inner(2 * b)
    return d.one(
        lambda: jax.vmap(inner, d.axis(a), d.one(0, -1))(a),
        lambda: jax.vmap(inner, d.axis(a))(a),
        lambda: d.one(jax.jit, jax.checkpoint)(inner)(a),
        lambda: lax.scan(lambda c, b: (c + 1, inner(b + c)), a.dtype.type(0), a, reverse=d.flag())[
            1
        ],
        lambda: lax.cond(a.ravel()[0] > 0, *branches, a),
        lambda: jax.vmap(lambda b: lax.cond(b.ravel()[0] > 0, *branches, b))(a),
    )()


OPERATIONS = (
    *(extreme, chain, clip, activation, magnitude, power, norm_power, norm, hypot, reduction),
    *(ranked, ranked, quantile, lookup, running, spectrum, choice, choice, plain),
)


def program(seed):
    """A function of a vector, and its dtype."""
    dtype, masks = (np.float64, np.float32)[seed % 3 == 0], seed % 2 == 0

    def f(x):
        d = Draw(seed, dtype, masks)
        a = x.reshape(d.one((6,), (2, 3), (3, 2), (6, 1)))
        a = d.one(lambda: a, lambda: a - d.data(a.shape), lambda: jnp.abs(a - d.data(a.shape)))()
        for _ in range(d.one(1, 1, 2, 2, 3)):
            a = jnp.atleast_1d(d.one(*OPERATIONS, wrapped, wrapped, wrapped)(d, a))
        kept = jnp.where(jnp.abs(a) < 1e3, a, 0) if seed % 8 == 0 else a
        kept = jnp.where(jnp.isfinite(a), a, 0) if seed % 8 in (2, 4) else kept
        return jnp.vdot(kept, d.rng.uniform(0.5, 1.5, a.shape).astype(dtype))

    return f, dtype


def check(seed):
    """The model has f's value at a tie and elsewhere, and f's gradient where JAX finds one."""
    (f, dtype), rng = program(seed), np.random.default_rng([seed, 1])
    form, numbers = analyse(f, jax.ShapeDtypeStruct((SIZE,), dtype))
    tied, x = (jnp.asarray(p, dtype) for p in (rng.integers(-2, 3, SIZE), rng.normal(size=SIZE)))
    tolerance = 1e-11 if form.eps < 1e-10 else 1e-4

    def same(ours, theirs, what, slack=1):
        size = 1 + np.max(np.abs(np.nan_to_num(theirs, posinf=0, neginf=0)))
        np.testing.assert_allclose(ours, theirs, 0, slack * tolerance * size, err_msg=what)

    with numpy_kernels():
        model = Model.of(form, numbers)
        same(model.value(tied), f(tied), "value at a tie")
        try:
            value, gradient = jax.value_and_grad(f)(x)
        except NotImplementedError:  # JAX has no derivative for some windows.
            value, gradient = f(x), np.nan
        ours, slope = model.value_and_subgradient(x)
        same(ours, value, "value")
        # Under an unproved branch, a NaN that JAX drops may reach the gradient. No success follows.
        if not np.isfinite(value + np.sum(gradient)) or (
            form.has_unmodelled_kink and np.isnan(slope).any()
        ):
            return form
        same(slope, gradient, "gradient", 30)
        if seed % 5 == 0 and form.eps < 1e-10:
            narrow = [
                Smoothing(
                    s.rule.centre(s.shape, s.dtype),
                    *(jnp.full(s.count_shape, a) for a in (1e-13, 1e13)),
                )
                for s in form.sites
            ]
            same(model.smoothed(x, narrow)[0], value, "smoothed value", 1e5)
    return form


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check(seed)
        except Exception as error:
            print(seed, type(error).__name__, " ".join(str(error).split())[:400], flush=True)
