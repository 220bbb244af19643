"""Reads Newton's matrix off a simulation, stage by stage.

With the states as variables, and their adjoints as multipliers, the Lagrangian's Hessian gives the
same step as the dense Hessian in x. All its stages are evaluated at once, without a loop.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxns._arrays import clip, where
from jaxns.inner.subproblem import Hessian
from jaxns.kinks import Chain, Held, Model
from jaxns.linalg import riccati
from jaxns.linalg.indexing import take
from jaxns.linalg.matrix import Matrix

# The least and the greatest margin against rounding, in units in the last place.
_MARGINS = 4, 256

# For each loop and each of its carries, the values before the first step and after each.
Paths = dict[int, dict[int, Array]]


def _replaced(carry: list[Any], own: dict[int, Array]) -> list[Any]:
    return [own.get(i, value) for i, value in enumerate(carry)]


def _simulated(chain: Chain, hessian: Hessian, pushes: Paths) -> tuple[Array, dict[int, Any]]:
    """The objective and the paths of all carries, with `pushes` added to the states."""
    paths = {}

    def scan(position: int, step: Callable[..., Any], start: Any, sliced: Any) -> Any:
        def pushed(carry: Any, push: dict[int, Array]) -> Any:
            return _replaced(carry, {i: carry[i] + push[i] for i in push})

        def advance(carry: Any, given: Any) -> Any:
            carry, stacked = step(carry, given[0])
            return (carry := pushed(carry, given[1])), (stacked, carry)

        start = pushed(start, jax.tree.map(lambda a: a[0], pushes[position]))
        later = jax.tree.map(lambda a: a[1:], pushes[position])
        last, (stacked, path) = lax.scan(advance, start, (sliced, later))
        paths[position] = _after(start, path)
        return last, stacked

    scans = {position: functools.partial(scan, position) for position in chain.loops}
    return hessian.objective(hessian.z, Held(scans=scans)), paths


def _after(start: list[Any], later: list[Array]) -> list[Array]:
    return [jnp.concatenate([jnp.asarray(a)[None], b]) for a, b in zip(start, later, strict=True)]


def _unrolled(
    chain: Chain, hessian: Hessian, x: Array, paths: dict[int, Any]
) -> tuple[Array, Paths]:
    """The objective with the carries on these paths, and the states that each step gives."""
    images = {}

    def scan(position: int, step: Callable[..., Any], start: Any, sliced: Any) -> Any:
        later, stacked = jax.vmap(step)([a[:-1] for a in paths[position]], sliced)
        reached = _after(start, later)
        images[position] = {i: reached[i] for i in chain.loops[position]}
        return [a[-1] for a in paths[position]], stacked

    scans = {position: functools.partial(scan, position) for position in chain.loops}
    return hessian.objective(x, Held(chain.cuts, scans=scans)), images


def _split(chain: Chain, x: Array, padding: float = 0) -> tuple[Array, Array]:
    """The controls of each stage, and the shared entries."""
    return take(jnp.pad(x, (0, 1), constant_values=padding), chain.controls), x[chain.shared]


def _joined(chain: Chain, controls: Array, shared: Array) -> Array:
    return take(jnp.concatenate([controls.ravel(), shared]), chain.places)


def _stages(model: Model, chain: Chain, hessian: Hessian) -> riccati.Stages:
    z, count, shared = hessian.z, len(chain.controls), chain.shared.size
    still: Paths = {}
    for position, states in chain.loops.items():
        loop = model.form.main.nodes[position]
        carries = loop.inputs[loop.params["consts"] :]
        still[position] = {
            i: jnp.zeros((count, *carries[i].shape), carries[i].dtype) for i in states
        }
    adjoints, paths = jax.grad(functools.partial(_simulated, chain, hessian), has_aux=True)(still)
    unravel = jax.vmap(ravel_pytree(jax.tree.map(lambda a: a[0], still))[1])
    ravel = jax.vmap(lambda states: ravel_pytree(states)[0].astype(z.dtype))

    def lagrangian(stages: Array, common: Array) -> tuple[Array, Array]:
        """Of moves from here. Its terms that are linear in them are left out."""
        x = z + hessian.free(_joined(chain, stages[:, chain.states :], common))
        moves = unravel(stages[:, : chain.states].astype(jnp.result_type(*jax.tree.leaves(still))))
        moved = {
            p: _replaced(path, {i: path[i] + move for i, move in moves[p].items()})
            for p, path in paths.items()
        }
        value, images = _unrolled(chain, hessian, x, moved)
        reached = ravel(images)
        return value + jnp.vdot(ravel(adjoints), reached), reached

    here = jnp.zeros((count, chain.size), z.dtype), jnp.zeros(shared, z.dtype)
    product = jax.linearize(jax.grad(lagrangian, (0, 1), has_aux=True), *here)[1]
    period, eye = chain.period, jnp.eye(chain.products, dtype=z.dtype)
    combs = jnp.tile(eye[:, shared:], (1, -(-count // period))).reshape(len(eye), -1, chain.size)
    (rows, corner), images = jax.vmap(product)(combs[:, :count], eye[:, :shared])

    def blocks(products: Array, reach: int, ages: range) -> list[Array]:
        """With the shared variables, and with the stages that are so much earlier."""
        columns = jnp.moveaxis(products, 0, -1)
        colours, t = jnp.split(columns[..., shared:], period, axis=-1), jnp.arange(count)
        chosen = (
            sum(
                where(((t - age) % period == i)[:, None, None], c, 0) for i, c in enumerate(colours)
            )
            * (age <= reach)
            for age in ages
        )
        return [columns[..., :shared], *map(jnp.asarray, chosen)]

    *earlier, own = blocks(rows, chain.lag, range(chain.depth, -1, -1))
    dynamics = blocks(images, chain.depth, range(chain.depth, 0, -1))
    return riccati.Stages(
        own, jnp.concatenate(earlier, -1), jnp.concatenate(dynamics, -1), corner[:shared]
    )


def matrix(model: Model, chain: Chain, hessian: Hessian) -> Matrix:
    """Its diagonal leaves out what passes through the states."""
    stages, eps = _stages(model, chain, hessian), model.form.eps
    own = jnp.diagonal(stages.own, axis1=1, axis2=2)[:, chain.states :]
    ridge = hessian.on_pinned
    diagonal = _joined(chain, own, jnp.diag(stages.corner)) + ridge

    def factor(extra: Array) -> tuple[riccati.Factors, Array]:
        controls, shared = _split(chain, extra + ridge, padding=1)
        added = jnp.pad(controls, [(0, 0), (chain.states, 0)])[..., None]
        raised = stages._replace(
            own=stages.own + added * jnp.eye(chain.size, dtype=added.dtype),
            corner=stages.corner + jnp.diag(shared),
        )
        asked = jnp.min(where(diagonal == 0, jnp.inf, extra / jnp.abs(diagonal)))
        return riccati.factor(raised, clip(asked, *(units * eps for units in _MARGINS)))

    def solve(factors: riccati.Factors, b: Array) -> Array:
        return _joined(chain, *riccati.solve(factors, *_split(chain, b)))

    return Matrix(diagonal, factor, solve)
