"""The conjugate-gradient methods: one backtracking iteration, five directions, two tests."""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import norm, scalar, select, where
from jaxns.methods._base import EnvelopeMethod, Sample, Trial, quotient, rise


class Secant(NamedTuple):
    """A finished step: s = x₊ − x was taken along d, g became g₊ = g + y, and F fell by `fall`."""

    d: Array
    s: Array
    g: Array
    g_new: Array
    fall: Array

    @property
    def y(self) -> Array:
        return self.g_new - self.g


class State(NamedTuple):
    here: Sample
    trial: Trial
    d: Array
    length: Array  # α
    earlier: Any  # The last M values of F^α, less the current one; 0 before the first.
    known: Array  # How many of them there are.
    eps: Array  # ε_k


@dataclasses.dataclass(frozen=True)
class ConjugateGradient(EnvelopeMethod):
    """Backtracks from a unit step, with ε_k = eps0·‖g₀‖²·eps_ratioᵏ."""

    eps0: float = dataclasses.field(default=0.1, kw_only=True)
    eps_ratio: float = dataclasses.field(default=0.5, kw_only=True)

    def __post_init__(self) -> None:
        self._require("eps0", 0, math.inf)
        self._require("eps_ratio", 0, 1)

    @abc.abstractmethod
    def direction(self, last: Secant) -> Array:
        """d₊."""

    @abc.abstractmethod
    def ceiling(self, state: State) -> Array:
        """The largest rise in F^α that the line search accepts at the state's step length."""

    @property
    @abc.abstractmethod
    def backtrack(self) -> float:
        """The factor by which a rejected step shrinks."""

    @property
    def window(self) -> int:
        return 1

    def _propose(self, state: State) -> State:
        x = state.here.x + state.length * state.d
        return state._replace(trial=Trial(x, self.ceiling(state), self.eps_ratio * state.eps))

    def start(self, here: Sample) -> State:
        earlier, one = np.zeros(self.window, here.x.dtype), scalar(1, here.fun)
        eps, trial = self.eps0 * jnp.vdot(here.g, here.g), Trial(here.x, one, one)
        return self._propose(State(here, trial, -here.g, one, earlier, one, eps))

    def update(self, state: State, there: Sample) -> tuple[State, Array]:
        here, change = state.here, rise(state.here, there)
        accepted = change <= state.trial.ceiling
        earlier = state.earlier - change * (
            np.arange(self.window, dtype=change.dtype) < state.known
        )
        moved = state._replace(
            here=there,
            d=self.direction(Secant(state.d, there.x - here.x, here.g, there.g, -change)),
            length=scalar(1, state.length),
            earlier=lax.pad(earlier, scalar(0, earlier), [(1, -1, 0)]),
            known=jnp.minimum(state.known + 1, self.window),
            eps=state.trial.accuracy,
        )
        shortened = state._replace(length=self.backtrack * state.length)
        return self._propose(select(accepted, moved, shortened)), accepted


@dataclasses.dataclass(frozen=True)
class NonmonotoneCG(ConjugateGradient):
    """The line search (38) of Woldu, Zhang and Fissuh, with equal weights."""

    memory: int = 10
    beta: float = 0.6
    sigma: float = 0.85

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("memory")
        self._require("beta", 0, 1)
        self._require("sigma", 0, 1)

    @property
    def backtrack(self) -> float:
        return self.beta

    @property
    def window(self) -> int:
        return self.memory

    def ceiling(self, state: State) -> Array:
        reference = jnp.maximum(0, jnp.sum(state.earlier) / state.known)
        return reference + self.sigma * state.length * jnp.vdot(state.here.g, state.d)


@dataclasses.dataclass(frozen=True)
class ScgMbfgs(NonmonotoneCG):
    """Scaled conjugate gradients on a modified BFGS secant (Woldu, Zhang and Fissuh, 2020).

    d₊ = −θg₊ + βd − ϑw, by equations (30), (31) and (34) to (37). `memory` is the paper's M.

    >>> method = jaxns.methods.ScgMbfgs(memory=5, sigma=0.5)
    >>> bool(jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], method).success)
    True
    """

    name = "scg_mbfgs"

    def direction(self, last: Secant) -> Array:
        d, s, g, y = last.d, last.s, last.g_new, last.y
        t = quotient(6 * last.fall + 3 * jnp.vdot(g + last.g, s), jnp.vdot(s, s))  # (31)
        w = y + jnp.maximum(t, 0) * s  # (30)
        size, gw = norm(d) * norm(w), jnp.vdot(g, w)
        vartheta = quotient(jnp.vdot(d, g), size)  # (37)
        theta = 2 - vartheta * quotient(gw, jnp.vdot(g, g))  # (35)
        beta = quotient(gw, size + jnp.abs(jnp.vdot(d, y)))  # (36)
        return -theta * g + beta * d - vartheta * w  # (34)


@dataclasses.dataclass(frozen=True)
class MsbfgsCg(NonmonotoneCG):
    """Ou and Zhou's scaled memoryless BFGS direction: (25) to (29) of the 2020 paper.

    `t` is the least curvature that the secant w = y + (t + max{−sᵀy/‖s‖², 0})s is given.

    >>> method = jaxns.methods.MsbfgsCg(t=0.5)
    >>> bool(jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], method).success)
    True
    """

    name = "msbfgs_cg"
    t: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("t", 0, math.inf)

    def direction(self, last: Secant) -> Array:
        s, g, y = last.s, last.g_new, last.y
        w = y + (self.t + jnp.maximum(quotient(-jnp.vdot(s, y), jnp.vdot(s, s)), 0)) * s
        ws = jnp.vdot(w, s)
        theta = where(ws == 0, 1, jnp.vdot(s, s) / ws)
        sg, wg, ww = (quotient(jnp.vdot(a, b), ws) for a, b in ((s, g), (w, g), (w, w)))
        return -theta * (g - sg * w - wg * s) - (1 + theta * ww) * sg * s


def _three_term(last: Secant, y: Array, denominator: Array) -> Array:
    g, d = last.g_new, last.d
    return (
        -g + quotient(jnp.vdot(g, y), denominator) * d - quotient(jnp.vdot(d, g), denominator) * y
    )


@dataclasses.dataclass(frozen=True)
class Mprp(NonmonotoneCG):
    """A modified Polak-Ribière-Polyak direction, after Yuan, Wei and Li.

    d₊ = −g₊ + ((g₊ᵀy)d − (dᵀg₊)y) / max{2‖d‖‖y‖, ‖g‖²}.

    >>> bool(jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], jaxns.methods.Mprp()).success)
    True
    """

    name = "mprp"

    def direction(self, last: Secant) -> Array:
        y = last.y
        return _three_term(
            last, y, jnp.maximum(2 * norm(last.d) * norm(y), jnp.vdot(last.g, last.g))
        )


@dataclasses.dataclass(frozen=True)
class Mhs(NonmonotoneCG):
    """A modified Hestenes-Stiefel direction, after Yuan, Wei and Li.

    d₊ = −g₊ + ((g₊ᵀy*)d − (dᵀg₊)y*) / max{2c‖d‖‖y*‖, |dᵀy*|}, with y* = y + γs.

    >>> bool(jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], jaxns.methods.Mhs(c=0.5)).success)
    True
    """

    name = "mhs"
    c: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("c", 0, math.inf)

    def direction(self, last: Secant) -> Array:
        d, s = last.d, last.s
        y = last.y + quotient(jnp.vdot(last.g_new + last.g, s) + 2 * last.fall, jnp.vdot(s, s)) * s
        return _three_term(
            last, y, jnp.maximum(2 * self.c * norm(d) * norm(y), jnp.abs(jnp.vdot(d, y)))
        )


@dataclasses.dataclass(frozen=True)
class Mfr(ConjugateGradient):
    """The modified Fletcher-Reeves method (Li, 2014): direction (8) and line search (9).

    >>> bool(jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0], jaxns.methods.Mfr(rho=0.5)).success)
    True
    """

    name = "mfr"
    sigma1: float = 0.1
    sigma2: float = 0.01
    rho: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("sigma1", 0, 1)
        self._require("sigma2", 0, math.inf)
        self._require("rho", 0, 1)

    @property
    def backtrack(self) -> float:
        return self.rho

    def direction(self, last: Secant) -> Array:
        before = jnp.vdot(last.g, last.g)
        theta = where(before == 0, 1, jnp.vdot(last.d, last.y) / before)
        # With dᵀg = −‖g‖², this θ makes g₊ᵀd₊ = −‖g₊‖².
        return -theta * last.g_new + quotient(jnp.vdot(last.g_new, last.g_new), before) * last.d

    def ceiling(self, state: State) -> Array:
        step = state.length * state.d
        return (
            self.sigma1 * jnp.vdot(state.here.g, step)
            - self.sigma2 * jnp.vdot(step, step)
            + state.eps
        )
