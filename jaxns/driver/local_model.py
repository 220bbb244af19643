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
from jaxns.linalg.krylov import LANCZOS_STEPS, least_curvature

# B's least eigenvalue is estimated from above, so B is shifted by this multiple of it.
_SHIFT = 1.1

Phi = Callable[[Array, Array], Array]


class _Bound(NamedTuple):
    """A form whose first arrays are left open."""

    form: Form
    numbers: list[Any]

    def __call__(self, *arrays: Array) -> Model:
        return Model.of(self.form, [self.numbers[0], *arrays, *self.numbers[1 + len(arrays) :]])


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
        """B is taken at the next float, since a power below 2 has none at the zero of its base."""
        x = x * (1 + jnp.finfo(x.dtype).eps * jnp.sign(hashed_uniform(x.shape, 3, x.dtype)))
        return jax.jvp(lambda moved: self.linear(moved).stationarity(x, slopes)[0], (x,), (d,))[1]

    def at(self, x: Array, duals: list[Dual]) -> tuple[Model, int]:
        """Q, and the passes through f that it took."""
        if not self.curved:
            return self.linear(x), 1
        slopes = [dual.slope for dual in duals]
        least = least_curvature(lambda d: self._times(x, slopes, d), jnp.ones_like(x))[0]
        return self._quadratic(x, _SHIFT * jnp.maximum(-least, 0), *slopes), 1 + LANCZOS_STEPS

    def gradient_noise(self, points: Array, duals: list[Dual]) -> Array:
        """How much f's gradient, with these slopes, differs between the points."""
        slopes = [dual.slope for dual in duals]
        gradients = lax.map(lambda x: self.linear(x).stationarity(x, slopes)[0], points)
        return norm(jnp.ptp(gradients, axis=0))
