"""One pass of Newton's method on the prox objective.

    weights and residuals → factorise → solve → step → certify → next phase

Interior and semismooth steps solve with the same matrix, H + JᵀWJ + I/λ, where J is the Jacobian of
the kinks' arguments. They differ in the weights W, in the right-hand side and in how far they go.
If a model takes no interior steps, all that belongs to them is None, and is never traced.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import branch, where
from jaxns.inner import interior, linear, semismooth
from jaxns.inner.base import Box, ProxProblem
from jaxns.inner.certificate import certify
from jaxns.inner.gradient import Gradient
from jaxns.inner.phases import Phase, State
from jaxns.inner.subproblem import Step, Subproblem, System
from jaxns.kinks import Model

# How many times a step is solved again after pinning the entries that it pushes out of the box.
_MAX_PINNINGS = 4


class Direction(NamedTuple):
    z: Array
    memory: Any
    products: Array
    path: Any  # What an interior step does to the cones.


class _Pinning(NamedTuple):
    direction: Direction
    pinned: Array
    rounds: Array
    again: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Newton:
    model: Model
    box: Box
    solver: linear.Solver
    optimiser: Gradient | None = dataclasses.field(default=None, metadata={"static": True})
    exact: Any = np.False_  # Semismooth steps go on to rounding.

    def advance(self, state: State, prox: ProxProblem) -> tuple[State, Array]:
        """The state after one pass, and the `Event` that may end its phase."""
        model, box = self.model, self.box
        is_interior = state.path is not None and state.phase <= Phase.INTERIOR
        problem = Subproblem(model, box, semismooth.smoothings(state), prox)
        forcing = semismooth.forcing(model.form, state, prox)
        start: Any = None if state.path is None else interior.start(model, box, state, prox)

        if self.optimiser is None:
            z = state.point.x if start is None else start.point.x
            # The solve and the polish then share one trace, so both must give it the same types.
            direction, step = model.form.traced(Newton._step)(
                self, _typed(problem), z, state.memory, forcing, start
            )
        else:
            step, memory = self.optimiser.step(problem, state.point.x, state.memory)
            direction = Direction(step.z, memory, jnp.int32(0), None)

        step = semismooth.off_singularity(problem, step, state.nfev)
        found = certify(model, step.z, step.slopes, state.kinks, state.sides.number)
        nfev = state.nfev + direction.products + step.nfev + 1
        state = state._replace(memory=direction.memory, nfev=nfev, distance=step.distance)
        return branch(
            is_interior,
            lambda: interior.review(problem, state, start, direction.path, step, found),
            lambda: semismooth.review(problem, state, step, found),
        )

    def _step(
        self,
        problem: Subproblem,
        z: Array,
        memory: linear.Memory,
        forcing: Array,
        start: Any,
    ) -> tuple[Direction, Step]:
        """`problem` has the semismooth weights, which an interior step replaces by the cones'."""
        cones = None if start is None else interior.Equations(self.model, self.box, start)
        is_interior = start is not None and start.is_interior
        system = (problem if cones is None else cones.weighted(problem)).linearise(z)
        direction = self._direction(problem, system, cones, memory, forcing)
        return direction, branch(
            is_interior,
            lambda: interior.step(problem, start, direction.z, direction.path),
            lambda: semismooth.step(problem, system, direction.z, self.exact),
        )

    def _direction(
        self,
        problem: Subproblem,
        system: System,
        cones: Any,
        memory: linear.Memory,
        forcing: Array,
    ) -> Direction:
        """A semismooth step holds still the entries that would leave the box."""
        box, solver, z, ridge = self.box, self.solver, system.z, 1 / problem.prox.lam
        is_interior = cones is not None and cones.start.is_interior
        standstill = None if cones is None else cones.standstill()

        def solve(pinned: Array | None) -> Direction:
            hessian = system.hessian.pin(pinned, where(is_interior, 1, ridge))
            b = hessian.free(-system.gradient)

            def factorised() -> Direction:
                factors = solver.factorise(hessian, memory.shift, ridge, convex=is_interior)
                d, products, path = branch(
                    is_interior,
                    lambda: cones.solve(system, hessian, solver, factors, problem.prox),
                    lambda: (*solver.solve(hessian, factors, b, forcing), standstill),
                )
                shifted = memory._replace(shift=factors.shift)
                return Direction(d, shifted, products + solver.products, path)

            def iterative() -> Direction:
                return Direction(*solver.iterate(hessian, b, memory, ridge, forcing), standstill)

            return branch(solver.factorises(memory), factorised, iterative)

        if box.lower is None:
            return solve(None)

        def again(old: _Pinning) -> _Pinning:
            new = solve(old.pinned)
            blocked = where(is_interior, False, box.blocks(z, new.z))
            new = new._replace(
                z=where(blocked, 0, new.z), products=old.direction.products + new.products
            )
            more = jnp.any(blocked) & (old.rounds + 1 < _MAX_PINNINGS)
            return _Pinning(new, old.pinned | blocked, old.rounds + 1, more)

        pinned = where(is_interior, box.lower == box.upper, box.blocks(z, -system.gradient))
        none = Direction(jnp.zeros_like(z), memory, jnp.int32(0), standstill)
        first = _Pinning(none, pinned, jnp.int32(0), jnp.asarray(True))
        return lax.while_loop(lambda pinning: pinning.again, again, first).direction


def _typed(problem: Subproblem) -> Subproblem:
    """With arrays for all the numbers that a step reads of the prox, and without the others."""
    prox, dtype = problem.prox, problem.prox.centre.dtype
    names = "lam", "least", "most", "relative", "rounding_error"
    floats = {name: jnp.asarray(getattr(prox, name), dtype) for name in names}
    return problem._replace(prox=ProxProblem(prox.centre, far=jnp.bool_(prox.far), **floats))
