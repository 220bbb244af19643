"""Leaves a stationary point that is no minimum, as when a solve starts on a saddle.

The certificate reads only first derivatives. So f itself is tried along the direction of least
curvature, and a lower point there is the start of another run.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import norm, scalar, select, where
from jaxns._status import Status
from jaxns._tolerances import SIGNIFICANT_ERRORS
from jaxns.driver.run import Run
from jaxns.driver.task import Outcome, Task
from jaxns.kinks import Smoothing
from jaxns.linalg.krylov import LANCZOS_STEPS, least_curvature

# In both senses, and in multiples of the shortest step that could show a fall.
_STEPS = np.outer([1, -1], 4.0 ** np.arange(8)).ravel()


def _lowest_nearby(task: Task, found: Outcome) -> tuple[Array, Array]:
    """A point and f there, which is infinite if f curves upwards in every direction found."""
    units, (x, fun, _, _) = found.units, found.point
    box = task.box.divided(units)
    model, z = task.model.in_units(units, box), box.clip(x / units)
    smoothings = [Smoothing(d.slope, d.width, 1 / d.width, scalar(0, x)) for d in found.duals]
    gradient, product = jax.linearize(jax.grad(lambda z: model.smoothed(z, smoothings)[0]), z)
    held = box.blocks(z, -gradient)
    curvature, direction = least_curvature(product, where(held, 0, jnp.ones_like(z)))

    def lowest() -> tuple[Array, Array]:
        shortest = jnp.sqrt(where(curvature < 0, -4 * found.tolerance / curvature, task.tol))
        shortest *= where(curvature < 0, 1, 1 + norm(z))
        points = task.box.clip(x + shortest * _STEPS.astype(x.dtype)[:, None] * direction * units)
        values = task.model.map(task.model.value, points)
        best = jnp.argmin(where(jnp.isfinite(values), values, jnp.inf))
        return points[best], values[best]

    return lax.cond(curvature <= 0, lowest, lambda: (x, fun + jnp.inf))


def off_saddle(task: Task, run: Run) -> Run:
    """A success, or else an unfinished run that ends at a lower point."""
    found, form = run.outcome, task.model.form
    if form.looks_convex or form.subgradients_only:
        return run
    point, claimed = found.point, (found.status == Status.CONVERGED) & found.regular
    x, fun = lax.cond(claimed, lambda: _lowest_nearby(task, found), lambda: point[:2])
    falls = fun < point.fun - found.tolerance - SIGNIFICANT_ERRORS * found.rounding_error
    falls &= jnp.isfinite(fun)
    nfev = found.counts.nfev + where(claimed, LANCZOS_STEPS, 0) + where(falls, _STEPS.size, 0)
    found = found._replace(counts=found.counts._replace(nfev=nfev))
    lower = found._replace(
        point=point._replace(x=x, fun=fun, gap=point.gap + jnp.inf),
        bound=found.bound + jnp.inf,
        status=jnp.int32(Status.MAX_STEPS),
    )
    again = where(falls, found.counts.nit < task.max_steps, run.unfinished)
    return run._replace(outcome=select(falls, lower, found), unfinished=again)
