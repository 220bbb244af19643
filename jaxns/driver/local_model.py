"""The model Q(d) = f(x) + φ(x, d) + ½dᵀBd of the trust region that works on f itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import hashed_uniform, norm, where
from jaxns.inner.base import Dual
from jaxns.kinks import Form, Model, analyse

# Enough Lanczos steps to find the order of magnitude of B's least eigenvalue.
_LANCZOS_STEPS = 12
# The estimate is from above, so B is shifted by this multiple of it.
_SHIFT = 1.1
# Rounding units, of the largest eigenvalue, by which the least may be wrong.
_ROUNDING_UNITS = 64

Phi = Callable[[Array, Array], Array]


class _Bound(NamedTuple):
    """A form whose first arrays are left open."""

    form: Form
    numbers: list[Any]

    def __call__(self, *arrays: Array) -> Model:
        return Model.of(self.form, [self.numbers[0], *arrays, *self.numbers[1 + len(arrays) :]])


def least_eigenvalue(product: Callable[[Array], Array], like: Array) -> Array:
    """An estimate from above, by more than its rounding. It is NaN if the product is not finite."""

    def step(carry: tuple[Array, Array, Array], _: None) -> Any:
        before, q, beta = carry
        image = product(q)
        alpha = jnp.vdot(q, image)
        w = image - alpha * q - beta * before
        beta = where(norm(w) > jnp.finfo(w.dtype).eps ** 0.5 * norm(image), norm(w), 0)
        return (q, where(beta > 0, w / beta, 0), beta), (alpha, beta)

    q = hashed_uniform(like.shape, 3, like.dtype)
    alphas, betas = lax.scan(step, (0 * q, q / norm(q), 0 * q[0]), length=_LANCZOS_STEPS)[1]
    values = jnp.linalg.eigvalsh(
        jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    )
    return values[0] + _ROUNDING_UNITS * jnp.finfo(values.dtype).eps * jnp.abs(values[-1])


def iteration_function(model: Model, given: Phi | None) -> Phi:
    """The model's own φ, or one that was given for f, in the model's units and with its penalty."""
    if given is None:
        return model.iteration_function

    def phi(x: Array, d: Array) -> Array:
        own = given(model.placed(x), model.placed(d))
        if (weights := model.weights) is None:
            return own
        rows_alone = model.weighted(weights._replace(objective=0 * weights.objective))
        return weights.objective * own + rows_alone.iteration_function(x, d)

    return phi


class LocalModel:
    """Builds Q around any x, as a function of z = x + d.

    B is the curvature that φ leaves out: how φ's gradient in d moves with x, with the multipliers
    as the kinks' slopes. It is shifted until it is positive semidefinite, so that Q is convex.
    """

    def __init__(self, f: Model, phi: Phi, like: Array, curved: bool) -> None:
        def linear(z: Array, x: Array) -> Array:
            return phi(x, z - x) + f.value(x)

        def quadratic(z: Array, x: Array, shift: Array, *slopes: Array) -> Array:
            d = z - x
            sound = jnp.isfinite(shift)
            image = self._times(x, slopes, where(sound, d, 0))
            return linear(z, x) + jnp.sum(d * where(sound, image + shift * d, 0)) / 2

        aval = jax.ShapeDtypeStruct(like.shape, like.dtype)
        self.linear = _Bound(*analyse(linear, aval, like))
        self.curved = curved and not self.linear.form.has_unmodelled_kink
        if self.curved:
            slopes = [jnp.zeros(site.shape, site.dtype) for site in self.linear.form.sites]
            self._quadratic = _Bound(*analyse(quadratic, aval, like, like[0], *slopes))

    def _times(self, x: Array, slopes: Any, d: Array) -> Array:
        return jax.jvp(lambda moved: self.linear(moved).stationarity(x, slopes)[0], (x,), (d,))[1]

    def at(self, x: Array, duals: list[Dual]) -> tuple[Model, int]:
        """Q, and the passes through f that it took."""
        if not self.curved:
            return self.linear(x), 1
        slopes = [dual.slope for dual in duals]
        shift = _SHIFT * jnp.maximum(-least_eigenvalue(lambda d: self._times(x, slopes, d), x), 0)
        return self._quadratic(x, shift, *slopes), 1 + _LANCZOS_STEPS
