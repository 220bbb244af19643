"""One pass of Newton's method on the prox objective.

    weights and residuals → factorise → solve → step → certify → next phase

Interior and semismooth steps solve with the same matrix, H + JᵀWJ + I/λ, where J is the Jacobian of
the kinks' arguments. They differ in the weights W, in the right-hand side and in how far they go.
If a model takes no interior steps, all that belongs to them is None, and is never traced.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import branch, where
from jaxns.inner import interior, linear, semismooth
from jaxns.inner.base import Box, ProxProblem
from jaxns.inner.certificate import certify
from jaxns.inner.gradient import Gradient
from jaxns.inner.phases import Phase, State
from jaxns.inner.subproblem import Subproblem, System
from jaxns.kinks import Model

# How many times a step is solved again after pinning the entries that it pushes out of the box.
_MAX_PINNINGS = 4


class _Solution(NamedTuple):
    """Of Newton's equations."""

    z: Array  # The direction.
    memory: Any
    products: Array
    path: Any  # What an interior step does to the cones.


class _Pinning(NamedTuple):
    solution: _Solution
    pinned: Array
    rounds: Array
    again: Array


@dataclasses.dataclass(frozen=True)
class Newton:
    model: Model
    box: Box
    solver: linear.Solver
    optimiser: Gradient | None = None
    exact: bool = False  # Semismooth steps go on to rounding.

    def advance(self, state: State, prox: ProxProblem) -> tuple[State, Array | None]:
        """The state after one pass, and the `Event` that may end its phase."""
        model, box, z = self.model, self.box, state.point.x
        problem = Subproblem(model, box, semismooth.smoothings(model.form, state), prox)
        start: Any = state.path and interior.PassStart(
            state.phase, state.point, state.path, state.scales
        )
        start = start and interior.start(model, box, start, prox)
        is_interior = start is not None and start.is_interior

        if self.optimiser is None:
            cones = None if start is None else interior.Equations(problem, start)
            system = problem.linearise(z) if cones is None else cones.linearise()
            d = self._direction(problem, system, cones, state)
            step = branch(
                is_interior,
                lambda: interior.step(problem, start, d.z, d.path),
                lambda: semismooth.step(problem, system, d.z, self.exact),
            )
        else:
            step, memory = self.optimiser.step(problem.first_order, z, state.memory)
            d = _Solution(step.z, memory, jnp.int32(0), None)

        step = semismooth.off_singularity(problem, step, state.nfev)
        found = certify(model, step.z, step.slopes, state.scales, state.sides.number)
        nfev = state.nfev + d.products + step.nfev + 1
        state = state._replace(memory=d.memory, nfev=nfev, distance=step.distance)
        return branch(
            is_interior,
            lambda: interior.review(problem, state, start, d.path, step, found),
            lambda: semismooth.review(problem, state, step, found),
        )

    def _direction(
        self, problem: Subproblem, system: System, cones: Any, state: State
    ) -> _Solution:
        """A semismooth step holds still the entries that would leave the box."""
        box, solver, z, ridge = self.box, self.solver, system.z, 1 / problem.prox.lam
        is_interior = cones is not None and cones.start.is_interior
        fitting = cones is not None and state.phase == Phase.FIT
        memory = state.memory.forgotten(where(fitting, True, problem.prox.far))
        forcing, flat = semismooth.forcing(self.model.form, problem.prox), problem.prox.flat
        standstill = None if cones is None else cones.standstill()

        def solve(pinned: Array | None) -> _Solution:
            hessian = system.hessian.pin(pinned, where(is_interior, 1, ridge))
            b = hessian.free(system.downhill)

            def use(factors: linear.Factors) -> tuple[tuple[Array, Any], Array, Array]:
                def semismooth_step() -> tuple[tuple[Array, Any], Array, Array]:
                    d, products, accurate = solver.solve(hessian, factors, b, forcing, flat)
                    return (d, standstill), products, accurate

                return branch(
                    is_interior,
                    lambda: cones.solve(system, hessian, solver, factors),
                    semismooth_step,
                )

            def factorised() -> _Solution:
                convex = self.model.form.looks_convex and is_interior
                (d, path), new, products = solver.factorised(
                    hessian, memory, ridge, convex, use, (z, standstill)
                )
                return _Solution(d, new, products, path)

            def iterative() -> _Solution:
                return _Solution(*solver.iterate(hessian, b, memory, ridge, forcing), standstill)

            return branch(solver.factorises(memory), factorised, iterative)

        if box.lower is None:
            return solve(None)

        def again(old: _Pinning) -> _Pinning:
            new = solve(old.pinned)
            blocked = where(is_interior, False, box.blocks(z, new.z))
            new = new._replace(
                z=where(blocked, 0, new.z), products=old.solution.products + new.products
            )
            more = jnp.any(blocked) & (old.rounds + 1 < _MAX_PINNINGS)
            return _Pinning(new, old.pinned | blocked, old.rounds + 1, more)

        pinned = where(is_interior, box.lower == box.upper, box.blocks(z, system.downhill))
        none = _Solution(jnp.zeros_like(z), memory, jnp.int32(0), standstill)
        first = _Pinning(none, pinned, jnp.int32(0), jnp.asarray(True))
        return lax.while_loop(lambda pinning: pinning.again, again, first).solution
