"""Arithmetic on arrays of `Decimal`, and functions that take either those or JAX's arrays."""

import functools
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np

DIGITS = 90
# A difference quotient with this step is a one-sided derivative, to about as many digits.
STEP = Decimal("1e-30")


def exact(tree):
    convert = np.frompyfunc(Decimal, 1, 1)
    return jax.tree.map(lambda a: convert(np.asarray(a, float).astype(object)), tree)


def _either(traced, scalar):
    cached = functools.lru_cache(1024)(lambda *a: scalar(*map(Decimal, a)))

    def function(*arrays):
        if isinstance(arrays[0], jax.Array):
            return traced(*arrays)
        return np.frompyfunc(cached, len(arrays), 1)(*arrays)

    return function


power = _either(lambda a, p: a**p, pow)
maximum = _either(jnp.maximum, max)
minimum = _either(jnp.minimum, min)
softplus = _either(jax.nn.softplus, lambda a: max(a, 0) + (1 + (-abs(a)).exp()).ln())
sigmoid = _either(jax.nn.sigmoid, lambda a: 1 / (1 + (-a).exp()))
sqrt = _either(jnp.sqrt, lambda a: max(a, Decimal(0)).sqrt())


def norm(a):
    """Along the last axis."""
    return jnp.linalg.norm(a, axis=-1) if isinstance(a, jax.Array) else sqrt((a * a).sum(-1))


def solve(matrix, right):
    """Gauss-Jordan elimination with row exchanges."""
    n, table = len(matrix), np.c_[matrix, right]
    for i in range(n):
        best = i + abs(table[i:, i]).argmax()
        table[[i, best]] = table[[best, i]]
        row, rows = table[i, i:] / table[i, i], table[:, i] != 0
        table[rows, i:] -= np.outer(table[rows, i], row)
        table[i, i:] = row
    return table[:, n:].reshape(right.shape)


def jacobian(function, z):
    value, steps = function(z), np.diag(STEP * (1 + abs(z)))
    return np.array([(function(z + step) - value) / step.sum() for step in steps]).T


def root(function, z):
    """By Newton's method. Also returns the Jacobian there."""
    for _ in range(30):
        matrix = jacobian(function, z)
        step = solve(matrix, function(z))
        z = z - step
        if np.all(abs(step) <= abs(z) / 10**14 + STEP):
            return z, matrix
    raise ArithmeticError("The reference did not converge.")
