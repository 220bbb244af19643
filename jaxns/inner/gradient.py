"""An optax optimiser in the place of Newton's method."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxns._arrays import norm, select, where
from jaxns._tolerances import VALUE_ULPS
from jaxns.inner.subproblem import Search, Step, Subproblem

# A pass ends when the gradient has fallen by this factor, or after this many updates.
_REDUCTION = 0.03
_MAX_UPDATES = 300
# A learning rate that suits the start is too large at the end. The updates are scaled down by
# this factor after a pass that overshot often, and back up after one that never did.
_DAMPING = 0.3
# Overshooting on this share of the updates counts as often.
_OFTEN = 0.25


class _Iterate(NamedTuple):
    z: Array
    value: Array
    gradient: Array


class _Descent(NamedTuple):
    now: _Iterate
    best: _Iterate
    optimiser: Any
    updates: Array
    overshoots: Array
    nfev: Array


@dataclasses.dataclass(frozen=True)
class Gradient:
    optimiser: optax.GradientTransformation

    def init(self, z: Array) -> Array:
        """The memory is the factor on the optimiser's updates."""
        return jnp.ones((), z.dtype)

    def step(self, problem: Subproblem, z: Array, memory: Array) -> tuple[Step, Array]:
        """The step, and the next memory."""
        box, optimiser = problem.box, optax.with_extra_args_support(self.optimiser)

        def objective(z: Array) -> Array:
            return problem.value(box.clip(z))[0]

        def visit(z: Array) -> _Iterate:
            value, gradient = jax.value_and_grad(lambda z: problem.value(z)[0])(z)
            return _Iterate(z, value, where(box.blocks(z, -gradient), 0, gradient))

        def update(old: _Descent) -> _Descent:
            z, value, gradient = old.now
            move, state = optimiser.update(
                gradient, old.optimiser, z, value=value, grad=gradient, value_fn=objective
            )
            new = visit(box.clip(z + memory * move.astype(z.dtype)))
            flatter = (new.value <= old.best.value + rounding_error) & (
                norm(new.gradient) < norm(old.best.gradient)
            )
            best = select(
                jnp.isfinite(norm(new.gradient))
                & ((new.value < old.best.value - rounding_error) | flatter),
                new,
                old.best,
            )
            overshot = ~(new.value <= value + rounding_error) | ~(
                jnp.vdot(new.gradient, move) < -jnp.vdot(gradient, move)
            )
            searched = optax.tree.get(state, "num_linesearch_steps", default=0)
            state = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), state, fresh)
            return _Descent(
                new,
                best,
                state,
                old.updates + 1,
                old.overshoots + overshot,
                old.nfev + 1 + jnp.int32(searched),
            )

        def running(descent: _Descent) -> Array:
            steep = norm(descent.best.gradient) > _REDUCTION * norm(start.gradient)
            return steep & (descent.updates < _MAX_UPDATES) & jnp.isfinite(descent.now.value)

        start, zero = visit(z), jnp.int32(0)
        fresh = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), optimiser.init(z))
        rounding_error = VALUE_ULPS * problem.model.form.eps * jnp.abs(start.value)
        done = lax.while_loop(running, update, _Descent(start, start, fresh, zero, zero, zero + 2))
        best, unfinished = done.best, norm(done.best.gradient) > _REDUCTION * norm(start.gradient)
        factor = where(
            done.overshoots > _OFTEN * done.updates,
            _DAMPING,
            where(done.overshoots == 0, 1 / _DAMPING, 1),
        )
        memory = where(unfinished, jnp.minimum(memory * factor.astype(z.dtype), 1), memory)
        decrement = jnp.maximum(-jnp.vdot(start.gradient, best.z - z), 0)
        arguments = problem.value(best.z)[1]
        slopes = problem.slopes(arguments, [0] * len(arguments))
        progressing = start.value - best.value > rounding_error
        search = Search(
            remainder=jnp.zeros_like(z),
            gradient_norm=norm(start.gradient),
            decrement=decrement,
            full=jnp.asarray(True),
            short=jnp.asarray(False),
            negligible=jnp.asarray(False),
            progressing=progressing,
            stationary=jnp.all(best.z == z) & (done.overshoots == 0),
            blocked=unfinished & ~progressing,
        )
        length, distance = jnp.ones_like(decrement), jnp.full_like(decrement, jnp.inf)
        return Step(best.z, slopes, length, distance, done.nfev, search), memory
