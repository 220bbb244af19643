"""The kinks that rank a matrix's eigenvalues or singular values."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import change, decomposed, where
from jaxns.kinks.rules.basic import Projection, Rule
from jaxns.kinks.rules.ranking import Top

_thin_svd = functools.partial(jnp.linalg.svd, full_matrices=False)


def _project_values(rule: Top, y: Array) -> tuple[Projection, Array]:
    """The projection of the values y, and its divided differences."""
    inner = rule.project(jnp.zeros_like(y), lax.stop_gradient(y), jnp.ones((), y.dtype))
    inner = inner._replace(slope=inner.slope + inner.derivative(change(y)))
    apart = y[..., :, None] - y[..., None, :]
    free = inner.diagonal()[..., :, None] * inner.diagonal()[..., None, :]
    rise = inner.slope[..., :, None] - inner.slope[..., None, :]
    return inner, where(free > 0, 1, jnp.clip(rise / where(apart == 0, 1, apart), 0, 1))


def _with_diagonal(inner: Projection, t: Array, rest: Array) -> Array:
    """`rest`, with its diagonal replaced by how that of t moves the projected values."""
    along = inner.derivative(jnp.diagonal(t, axis1=-2, axis2=-1))
    eye = jnp.broadcast_to(jnp.eye(t.shape[-1], dtype=bool), t.shape)
    return where(eye, along[..., None, :], rest)


@dataclasses.dataclass(frozen=True)
class _OfMatrix(Rule):
    inner: Top
    ndim = 2
    polyhedral = False

    @property
    def uniform(self) -> bool:
        return self.inner.uniform


@dataclasses.dataclass(frozen=True)
class Spectral(_OfMatrix):
    """A rule applied to the eigenvalues of a symmetric matrix."""

    def value(self, a: Array) -> Array:
        return self.inner.value(decomposed(jnp.linalg.eigvalsh, a))

    def slope(self, a: Array) -> Array:
        values, vectors = decomposed(jnp.linalg.eigh, a)
        return (vectors * self.inner.slope(values)[..., None, :]) @ vectors.mT

    def centre(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.inner.centre(shape[:-1], dtype)[..., None] * jnp.eye(shape[-1], dtype=dtype)

    def width(self, a: Array) -> Array:
        return self.inner.width(decomposed(jnp.linalg.eigvalsh, a))

    def floor(self, u: Array) -> Array:
        return 0 * super().floor(u)

    def project(
        self, u: Array, a: Array, stiffness: Array, extra: Any = 0, damping: Any = None
    ) -> Projection:
        y, vectors = decomposed(jnp.linalg.eigh, u + stiffness * (a + extra))
        inner, divided = _project_values(self.inner, y)

        def derivative(t: Array) -> Array:
            t = vectors.mT @ t @ vectors
            return vectors @ _with_diagonal(inner, t, divided * t) @ vectors.mT

        slope = (vectors * inner.slope[..., None, :]) @ vectors.mT
        return Projection(slope, derivative, lambda: jnp.zeros_like(a))


@dataclasses.dataclass(frozen=True)
class Singular(_OfMatrix):
    """A signed rule applied to the singular values of a matrix with no more columns than rows."""

    def value(self, a: Array) -> Array:
        return self.inner.value(decomposed(jnp.linalg.svdvals, a))

    def slope(self, a: Array) -> Array:
        left, values, right = decomposed(_thin_svd, a)
        return (left * self.inner.slope(values)[..., None, :]) @ right

    def width(self, a: Array) -> Array:
        values = decomposed(jnp.linalg.svdvals, a)
        return self.inner.width(values) / self.inner.lined_up(values)[..., 0].astype(a.dtype)

    def project(
        self, u: Array, a: Array, stiffness: Array, extra: Any = 0, damping: Any = None
    ) -> Projection:
        left, y, right = decomposed(_thin_svd, u + stiffness * (a + extra))
        inner, divided = _project_values(self.inner, y)
        s, sums = inner.slope, y[..., :, None] + y[..., None, :]
        rounding = jnp.finfo(y.dtype).eps ** 0.5
        ratio = where(y > rounding, s / y, inner.diagonal())[..., None, :]
        skew = where(sums > rounding, (s[..., :, None] + s[..., None, :]) / sums, ratio)

        def derivative(t: Array) -> Array:
            t = t @ right.mT
            within = left.mT @ t
            mixed = (divided * (within + within.mT) + skew * (within - within.mT)) / 2
            return (
                left @ (_with_diagonal(inner, within, mixed) - within * ratio) + t * ratio
            ) @ right

        return Projection((left * s[..., None, :]) @ right, derivative, lambda: jnp.zeros_like(a))
