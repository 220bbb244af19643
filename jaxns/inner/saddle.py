"""Solves the linearised optimality conditions to rounding, and checks the answer."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxns._arrays import Operator, norm, rms, where
from jaxns._hardware import float_range
from jaxns._tolerances import CANCELLATION, SOLVE_ULPS
from jaxns.inner.conditioning import Conditioning, tolerance
from jaxns.inner.terms import sizes_of_terms
from jaxns.linalg.krylov import conjugate_residuals

# Refinement also ends when a round no longer halves the residual.
_MAX_ROUNDS, _MAX_STEPS = 8, 60
# Rounding moves a solution along a line of minimisers by up to so many times its natural size.
_ASTRAY = 100

Pair = tuple[Array, list[Array]]  # For x, and for each site.


class _Round(NamedTuple):
    y: Array
    residual: Array
    scales: Array
    error: Array
    rounds: Array
    gained: Array
    is_settled: Array  # The last correction hardly moved x.


def solve_or_nan(
    equations: Callable[[Pair], Pair], b: Pair, inverse: Operator, eps: float, known: Conditioning
) -> Pair:
    """The solution of [[H, B], [C, D]]y = b, or NaN. `inverse` is about that of H − BC.

    That matrix is the same for the transposed equations, so one routine serves both modes.
    In a narrow valley a small residual hides a large error, so each correction is solved in full,
    and the last must be small.
    """
    flat, unravel = ravel_pytree(b)

    def solve(astray: tuple[float, Any], product: Operator, flat: Array) -> Array:
        return _solve(jax.jit(product), flat, unravel, inverse, eps, known, astray)

    def product(y: Array) -> Array:
        return ravel_pytree(equations(unravel(y)))[0]

    forward = functools.partial(solve, (_ASTRAY, 0))
    # A gradient keeps only the rounding of a move along minimisers. If its cotangent is itself the
    # rounding of f's gradient, that move is about as long as x.
    backward = functools.partial(solve, (tolerance(eps) / eps, _ASTRAY * known.extent))
    return unravel(lax.custom_linear_solve(product, flat, forward, backward))


def _solve(
    product: Operator,
    b: Array,
    unravel: Callable[[Array], Pair],
    inverse: Operator,
    eps: float,
    known: Conditioning,
    astray: tuple[float, Any],
) -> Array:
    """`astray` limits a move along minimisers, to a multiple of the natural one plus a length."""
    size, narrow = unravel(b)[0].size, known.is_narrow

    @jax.jit
    def precondition(r: Array) -> Array:
        """The solution if D were the identity."""
        x = inverse((r - product(r.at[:size].set(0)))[:size])
        return (r - product(jnp.zeros_like(r).at[:size].set(x))).at[:size].set(x)

    @jax.jit
    def scales_at(y: Array, before: Array) -> Array:
        """One for each block of equations. The last ones' rounding passes into their unknowns."""
        sizes = jnp.abs(y) + floor + (eps**0.5 * before).at[:size].set(0)
        terms = unravel(sizes_of_terms(product, sizes, y) + jnp.abs(b) + own)
        means = jax.tree.map(lambda a: jnp.full_like(a, rms(a.ravel())), terms)
        return ravel_pytree(means)[0] + float_range(b.dtype).tiny ** 0.5

    def refine(old: _Round) -> _Round:
        y = old.y + conjugate_residuals(
            lambda y: product(y) / old.scales,
            old.residual / old.scales,
            lambda r: precondition(r * old.scales),
            where(
                narrow, eps**CANCELLATION * norm(old.residual / old.scales), eps * b.size**0.5 / 2
            ),
            _MAX_STEPS,
        )
        residual, scales = b - product(y), scales_at(y, old.scales)
        error = rms(residual / scales)
        moved = norm((y - old.y)[:size])
        whole = norm(y[:size]) + norm(floor[:size]) + known.response * norm(b[:size])
        is_settled = ~narrow | (moved <= tolerance(eps) * whole)
        return _Round(y, residual, scales, error, old.rounds + 1, error < old.error / 2, is_settled)

    def running(state: _Round) -> Array:
        gains = state.gained & (state.error > SOLVE_ULPS * eps)
        return (gains | ~state.is_settled) & (state.rounds < _MAX_ROUNDS)

    first, unknown = precondition(b), jnp.full((), jnp.inf, b.dtype)
    # D is the identity less a projection, and probes miss the rounding where those cancel. The
    # first guess gives its size, since y itself grows without limit if there is no solution.
    own = jnp.abs(first).at[:size].set(0)
    floor = eps**0.25 * jnp.abs(first)  # For a block whose solution is zero.
    scales = lax.fori_loop(0, 2, lambda _, before: scales_at(first, before), jnp.zeros_like(b))
    start = _Round(
        first, b - product(first), scales, unknown, jnp.int32(0), *[jnp.asarray(True)] * 2
    )
    done = lax.while_loop(running, refine, start)
    # A singular matrix must not have divided a part of b by its own rounding.
    forces = norm(b[:size]) + norm(product(done.y.at[:size].set(0))[:size])
    is_sound = done.is_settled & (known.noise * norm(done.y[:size]) <= tolerance(eps) * forces)
    pull = norm(product(b.at[:size].set(0))[:size])
    natural = forces / known.across[0] + pull / known.across[1]
    is_sound &= ~(jnp.abs(jnp.vdot(known.flat, done.y[:size])) > astray[0] * natural + astray[1])
    is_sound &= jnp.isfinite(norm(done.scales) + forces)  # An overflow would excuse any residual.
    return where((done.error <= known.residual) & is_sound, done.y, jnp.nan)
