"""Runs JAX's commonest primitives in NumPy. Compiling each for each new shape would take hours."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np
from jax import lax

_UFUNCS = {
    **{
        name: getattr(np, name) for name in ("abs", "sign", "sqrt", "square", "exp", "log", "log1p")
    },
    **{name: getattr(np, name) for name in ("add", "sin", "cos", "tanh", "expm1", "floor", "ceil")},
    **dict(sub=np.subtract, mul=np.multiply, neg=np.negative, max=np.maximum, min=np.minimum),
    **dict(eq=np.equal, ne=np.not_equal, lt=np.less, le=np.less_equal, gt=np.greater),
    **dict(ge=np.greater_equal, is_finite=np.isfinite, pow=np.power),
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
}
_REDUCTIONS = dict(sum=np.add, max=np.maximum, min=np.minimum)
_REDUCTIONS |= {"and": np.bitwise_and, "or": np.bitwise_or}


def _broadcast(a, shape, broadcast_dimensions, **_):
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _reshape(a, new_sizes, dimensions, **_):
    return a.transpose(dimensions).reshape(new_sizes) if dimensions else a.reshape(new_sizes)


def _slice(a, start_indices, limit_indices, strides):
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reduce(ufunc, a, axes, **_):
    return ufunc.reduce(a, tuple(axes), a.dtype)


def _divide(a, b):
    return a / b if a.dtype.kind in "fc" else np.trunc(a / b).astype(a.dtype)


_KERNELS = {
    **{name: lambda *a, ufunc=ufunc, **_: ufunc(*a) for name, ufunc in _UFUNCS.items()},
    **{f"reduce_{name}": functools.partial(_reduce, ufunc) for name, ufunc in _REDUCTIONS.items()},
    "div": _divide,
    "integer_pow": lambda a, y: a**y,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, tuple(dimensions)),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
}


def _in_numpy(kernel, compiled, *operands, **params):
    if not any(map(np.ndim, operands)) and "shape" not in params:  # Scalars may be weakly typed.
        return compiled(*operands, **params)
    with np.errstate(all="ignore"):
        return jax.device_put(np.array(kernel(*map(np.asarray, operands), **params)))


@contextlib.contextmanager
def numpy_kernels():
    primitives = {getattr(lax, f"{name}_p"): kernel for name, kernel in _KERNELS.items()}
    primitives[jax.interpreters.ad.add_jaxvals_p] = np.add
    with contextlib.ExitStack() as stack, jax.disable_jit():
        for primitive, kernel in primitives.items():
            impl = functools.partial(_in_numpy, kernel, primitive.impl)
            stack.enter_context(mock.patch.object(primitive, "impl", impl))
        yield
