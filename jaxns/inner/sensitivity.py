"""Derivatives of a minimiser, by the implicit function theorem.

A minimiser z and its multipliers u are a fixed point of the method of multipliers. Their tangents
are the fixed point of the same method on the linearised problem, which is quadratic: one
factorisation and a few rounds find it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns.inner import linear
from jaxns.inner.base import Box, Dual, ProxProblem
from jaxns.inner.newton import Subproblem
from jaxns.kinks import Model, Smoothing, projected

# With μ this much narrower than the solve left it (as a power of the rounding unit), each round
# gains about as many digits.
_NARROWING = 0.25
_ROUNDS = 6
# Smoothing a kink moves the arguments of those that it feeds. That is followed this deep.
_DEPTH = 2


Setting = tuple[Model, Box, ProxProblem]


def _frozen(model: Model, z: Array, duals: list[Dual]) -> list[Smoothing]:
    """Narrow smoothings under which exactly the kinks that the solve found active are active."""
    eps, sites, targets = model.form.eps, model.form.sites, []
    # These follow the slopes, and so have a derivative where a norm that feeds them is zero.
    arguments = model.linearise(z, [dual.slope for dual in duals]).arguments
    for site, a, (slope, width, scale, separation) in zip(sites, arguments, duals, strict=True):
        s = projected(site.rule, slope, a, 1 / separation)
        clear = separation * (slope - s) + a  # The part of a that is not the solve's error.
        targets.append((s, clear, jnp.clip(eps**0.5 * scale, eps**_NARROWING * width, width)))

    def smoothings(arguments: list[Array]) -> list[Smoothing]:
        return [
            Smoothing(s + (clear - a) / narrow, jnp.full(site.count_shape, 1 / narrow))
            for site, a, (s, clear, narrow) in zip(sites, arguments, targets, strict=True)
        ]

    for _ in range(_DEPTH * any(site.nested for site in sites)):
        arguments = [reading.argument for reading in model.smoothed(z, smoothings(arguments))[1]]
    return smoothings(arguments)


def tangents_of_minimum(
    setting: Callable[[Any], Setting],
    inputs: Any,
    changes: Any,
    z: Array,
    duals: list[Dual],
) -> tuple[Array, Array, list[Array]]:
    """The tangents of z, of the least value and of the slopes, when `inputs` move by `changes`."""
    model, box, prox = setting(inputs)
    smoothings = _frozen(model, z, duals)
    multipliers = [smoothing.multiplier for smoothing in smoothings]

    def conditions(z: Array, multipliers: list[Array], inputs: Any) -> tuple[Array, list[Array]]:
        moved = [old._replace(multiplier=u) for old, u in zip(smoothings, multipliers, strict=True)]
        model, box, prox = setting(inputs)
        gradient, readings = jax.grad(Subproblem(model, box, moved, prox).value, has_aux=True)(z)
        return gradient, [reading.slope for reading in readings]

    def on_bounds(inputs: Any) -> Array:
        moved = setting(inputs)[1]
        return (
            z
            if moved.lower is None
            else jnp.where(z <= box.lower, moved.lower, jnp.where(z >= box.upper, moved.upper, z))
        )

    def least_value(inputs: Any) -> Array:  # Danskin's theorem.
        model, _, prox = setting(inputs)
        there = on_bounds(inputs)
        away = there - prox.centre
        return model.lagrangian(there, [dual.slope for dual in duals]) + jnp.vdot(away, away) / (
            2 * prox.lam
        )

    pinned = jnp.zeros(z.shape, bool) if box.lower is None else (z <= box.lower) | (z >= box.upper)
    respond = jax.linearize(lambda z, u: conditions(z, u, inputs), z, multipliers)[1]
    forcing = jax.jvp(lambda inputs: conditions(z, multipliers, inputs), (inputs,), (changes,))[1]
    still = jax.tree.map(jnp.zeros_like, multipliers)
    hessian = (
        Subproblem(model, box, smoothings, prox)
        .hessian(z, lambda p: respond(p, still)[0])
        .pin(pinned, 1)
    )
    inverse = linear.Solver.of(model).accurate_inverse(hessian)

    def one_round(carry: tuple[Array, list[Array]], _: None) -> Any:
        dz, du = carry
        gradient = jnp.where(pinned, 0, respond(dz, du)[0] + forcing[0])
        dz -= lax.custom_linear_solve(
            hessian.times, gradient, lambda _, b: inverse(b), symmetric=True
        )
        return (dz, jax.tree.map(jnp.add, respond(dz, du)[1], forcing[1])), None

    dz = jax.jvp(on_bounds, (inputs,), (changes,))[1]
    (dz, du), _ = lax.scan(one_round, (dz, still), length=_ROUNDS)
    return dz, jax.jvp(least_value, (inputs,), (changes,))[1], du
