"""The nonmonotone trust-region method of Zhao and Gu (2008), with limited-memory BFGS."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxns._arrays import decomposed, norm, select, where
from jaxns.methods._base import EnvelopeMethod, Sample, Trial, rise

# Curvature below this power of the rounding unit would leave ‖B⁻¹‖ without digits.
_SAFE = 0.4


class Bfgs(NamedTuple):
    """B = I − WᵀNW in compact form, where the rows of W are the last steps and then their y."""

    steps: Array  # Oldest first, each of unit length or zero.
    changes: Array
    middle: Array  # N
    least: Array  # The least eigenvalue, 1/‖B⁻¹‖.

    @staticmethod
    def identity(memory: int, like: Array) -> Bfgs:
        pairs = jnp.zeros((memory, like.size), like.dtype)
        return Bfgs(
            pairs, pairs, jnp.zeros((2 * memory, 2 * memory), like.dtype), jnp.ones((), like.dtype)
        )

    def times(self, p: Array) -> Array:
        first, second = jnp.split(
            self.middle @ jnp.concatenate([self.steps @ p, self.changes @ p]), 2
        )
        return p - first @ self.steps - second @ self.changes

    def update(self, s: Array, y: Array) -> Bfgs:
        """Skips a pair without curvature, so that B stays safely positive definite and τ = 0."""
        s, y, safe = s / norm(s), y / norm(s), jnp.finfo(s.dtype).eps ** _SAFE
        steps, changes = (
            jnp.concatenate([old[1:], new[None]])
            for old, new in ((self.steps, s), (self.changes, y))
        )
        rows = jnp.concatenate([steps, changes])
        gram, m = rows @ rows.T, len(steps)
        middle = _middle(gram[:m, :m], gram[:m, m:])
        values, vectors = decomposed(jnp.linalg.eigh, gram)
        root = vectors * jnp.sqrt(jnp.maximum(values, 0))
        least = jnp.minimum(1 - decomposed(jnp.linalg.eigvalsh, root.T @ middle @ root)[-1], 1)
        return select(
            (jnp.vdot(s, y) > safe) & (least > safe), Bfgs(steps, changes, middle, least), self
        )


def _middle(ss: Array, sy: Array) -> Array:
    """The inverse of [[SᵀS, L], [Lᵀ, −D]], where SᵀY has the diagonal D and L below it.

    It takes a Cholesky factorisation of the Schur complement, since a TPU has no LU in float64.
    """
    empty, eye = jnp.diag(ss) == 0, jnp.eye(len(ss), dtype=ss.dtype)
    lower, reciprocals = jnp.tril(sy, -1), 1 / where(empty, 1, jnp.diag(sy))
    scaled = lower * reciprocals
    corner = cho_solve(cho_factor(ss + scaled @ lower.T + eye * empty), eye)
    side = corner @ scaled
    return jnp.block([[corner, side], [side.T, scaled.T @ side - eye * reciprocals]])


class _Path(NamedTuple):
    p: Array
    residual: Array
    direction: Array
    tries: Array
    inside: Array


def steihaug(matrix: Bfgs, g: Array, radius: Array) -> Array:
    """Solves (12) by conjugate gradients that stop at the boundary. (14) holds with β = ½."""
    target = jnp.finfo(g.dtype).eps * jnp.vdot(g, g)

    def step(old: _Path) -> _Path:
        p, r, d = old.p, old.residual, old.direction
        image, unit = matrix.times(d), d / norm(d)
        along = jnp.vdot(p, unit)
        to_boundary = (
            jnp.sqrt(along**2 + jnp.maximum(radius**2 - jnp.vdot(p, p), 0)) - along
        ) / norm(d)
        length = jnp.vdot(r, r) / jnp.vdot(d, image)
        inside = (length > 0) & (length < to_boundary)
        length = where(inside, length, to_boundary)
        new = r - length * image
        return _Path(
            p + length * d,
            new,
            new + jnp.vdot(new, new) / jnp.vdot(r, r) * d,
            old.tries + 1,
            inside,
        )

    def running(path: _Path) -> Array:
        # B has at most 2m + 1 distinct eigenvalues.
        return (
            path.inside
            & (jnp.vdot(path.residual, path.residual) > target)
            & (path.tries <= len(matrix.middle))
        )

    return lax.while_loop(
        running, step, _Path(jnp.zeros_like(g), -g, -g, jnp.int32(0), jnp.asarray(True))
    ).p


class State(NamedTuple):
    here: Sample
    trial: Trial
    matrix: Bfgs
    reference: Array  # D_k − F^α(x_k)
    factor: Array  # cⁱ
    eps: Array  # ε_k
    refreshing: Array  # The trial is x_k itself, at a smaller ε.

    @property
    def radius(self) -> Array:
        return self.factor * norm(self.here.g) / self.matrix.least  # (13)


@dataclasses.dataclass(frozen=True)
class NonmonotoneTr(EnvelopeMethod):
    """A nonmonotone trust region on the envelope (Zhao and Gu, 2008).

    The radius is cⁱ‖g‖‖B⁻¹‖ after i rejections. A step is accepted when it falls below the
    reference D_k = mu·D_(k−1) + (1 − mu)·F_k by `eta` times the predicted decrease. ε starts at
    eps0·‖g₀‖² and shrinks by `r`. B keeps `memory` BFGS pairs.

    >>> method = jaxns.methods.NonmonotoneTr(mu=0.5, memory=5)
    >>> bool(jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], method).success)
    True
    """

    name = "nonmonotone_tr"
    c: float = 0.25
    eta: float = 0.1
    mu: float = 0.2
    r: float = 0.5
    eps0: float = 0.1
    memory: int = 8

    def __post_init__(self) -> None:
        for field in ("c", "eta", "mu", "r"):
            self._require(field, 0, 1)
        self._require("eps0", 0, math.inf)
        self._require_count("memory")

    def _propose(self, state: State) -> State:
        here = state.here
        p = steihaug(state.matrix, here.g, state.radius)
        predicted = -jnp.vdot(p, here.g + state.matrix.times(p) / 2)  # (17)
        step = Trial(here.x + p, state.reference - self.eta * predicted, self.r * state.eps)  # (18)
        again = Trial(here.x, jnp.full_like(predicted, jnp.inf), state.eps)
        return state._replace(trial=select(state.refreshing, again, step))

    def start(self, here: Sample) -> State:
        zero, eps = jnp.zeros_like(here.fun), self.eps0 * jnp.vdot(here.g, here.g)
        matrix = Bfgs.identity(self.memory, here.x)
        return self._propose(
            State(here, Trial(here.x, zero, zero), matrix, zero, zero + 1, eps, jnp.asarray(False))
        )

    def update(self, state: State, there: Sample) -> tuple[State, Array]:
        here, change, no = state.here, rise(state.here, there), jnp.asarray(False)
        accepted = ~state.refreshing & (change <= state.trial.ceiling)
        matrix = state.matrix.update(there.x - here.x, there.g - here.g)
        reference = self.mu * (state.reference - change)  # (16)
        moved = State(
            there, state.trial, matrix, reference, jnp.ones_like(change), self.r * state.eps, no
        )
        shrunk = state._replace(factor=self.c * state.factor)
        eps = jnp.minimum(self.eps0 * shrunk.radius**2, self.r * state.eps)  # Step 5
        shrunk = shrunk._replace(eps=eps, refreshing=here.gap > eps + here.rounding_error)
        refreshed = state._replace(
            here=there, reference=jnp.maximum(state.reference - change, 0), refreshing=no
        )
        return self._propose(
            select(state.refreshing, refreshed, select(accepted, moved, shrunk))
        ), accepted
