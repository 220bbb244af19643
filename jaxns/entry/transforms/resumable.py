"""Makes a batch that can pause out of a solve that can: in turn, in lock step, or on devices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import blank
from jaxns.driver import Quota
from jaxns.entry.transforms.chunks import Axis, Chunks
from jaxns.entry.transforms.lockstep import masked

# Runs a function of (inputs, its own state, what all share) on each of several, and stacks them.
Spread = Callable[[Callable[[Any], Any]], Callable[[Any], Any]]


class Resumable(NamedTuple):
    """A checkpoint has a flag, `paused`. Unless that is set, `resume` begins afresh."""

    first: Callable[[Any], Any]  # Gives a checkpoint, of which only the shapes count.
    # From inputs, a checkpoint and a quota. The result is first.
    resume: Callable[[Any, Any, Quota], tuple[Any, Any, Quota]]


class _Several(NamedTuple):
    results: Any
    saved: Any
    paused: Array
    done: Any = None  # How many have had their turn.


def _blank(solve: Resumable, inputs: Any) -> tuple[Any, Any]:
    saved = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), solve.first(inputs))
    return blank(solve.resume, inputs, saved, Quota(jnp.int32(0), jnp.int32(0)))[0], saved


def _in_turn(solve: Resumable, take: Callable[[Any, Any], Any], count: int) -> Resumable:
    def first(inputs: Any) -> _Several:
        result, saved = _blank(solve, take(inputs, jnp.int32(0)))
        results = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), result)
        return _Several(results, saved, jnp.asarray(False), jnp.int32(0))

    def resume(inputs: Any, saved: _Several, quota: Quota) -> tuple[Any, _Several, Quota]:
        def turn(carry: tuple[Any, Quota]) -> tuple[_Several, Quota]:
            (results, own, _, done), quota = carry
            result, own, left = solve.resume(take(inputs, done), own, quota)
            results = jax.tree.map(lambda all_, a: all_.at[done].set(a), results, result)
            done += ~own.paused
            left = left._replace(passes=left.passes - 1)  # Even a solve without a pass takes time.
            return _Several(results, own, done < count, done), left

        saved = saved._replace(paused=jnp.asarray(count > 0), done=saved.done * saved.paused)
        saved, quota = lax.while_loop(lambda c: c[0].paused & c[1].remains, turn, (saved, quota))
        return saved.results, saved, quota

    return Resumable(first, resume)


def _at_once(solve: Resumable, spread: Spread) -> Resumable:
    """Each has the whole quota. One that has finished keeps its result until all have."""

    def first(inputs: Any) -> _Several:
        results, saved = spread(lambda given: _blank(solve, given[0]))((inputs, None, None))
        return _Several(results, saved, jnp.asarray(False))

    def one(given: Any) -> Any:
        inputs, (result, own), (begun, quota) = given
        finished = begun & ~own.paused
        return lax.cond(
            finished, lambda: (result, own, quota), lambda: solve.resume(inputs, own, quota)
        )

    def resume(inputs: Any, saved: _Several, quota: Quota) -> tuple[Any, _Several, Quota]:
        results, own, left = spread(one)((inputs, saved[:2], (saved.paused, quota)))
        return results, _Several(results, own, jnp.any(own.paused)), jax.tree.map(jnp.min, left)

    return Resumable(first, resume)


def _reshaped(solve: Resumable, reshape: Callable[[Array], Array]) -> Resumable:
    def resume(inputs: Any, saved: Any, quota: Quota) -> tuple[Any, Any, Quota]:
        results, saved, quota = solve.resume(inputs, saved, quota)
        return jax.tree.map(reshape, results), saved, quota

    return solve._replace(resume=resume)


def in_chunks(solve: Resumable, chunks: Chunks) -> Resumable:
    """The whole batch, a chunk at a time."""

    def lockstep(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def run(given: Any) -> Any:
            dims = chunks.axis.each_leaf(given[0], 0, None)
            return jax.vmap(masked(function), ((dims, 0, None),))(given)

        return run

    solve = solve._replace(resume=jax.jit(solve.resume))  # Traced once, for its shapes as well.
    if chunks.size is not None:
        solve = _at_once(solve, lockstep)
    return _reshaped(_in_turn(solve, chunks.take, chunks.turns), chunks.joined)


def on_devices(batch: Resumable, axis: Axis, mesh: Any) -> Resumable:
    """Each device runs `batch` on its part of the axis. Its checkpoint lies there too."""

    def spread(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def local(inputs: Any, own: Any, shared: Any) -> Any:
            found = function((inputs, jax.tree.map(lambda a: a[0], own), shared))
            return jax.tree.map(lambda a: a[None], found)

        return lambda given: axis.on_each_device(local, mesh)(*given)

    return _reshaped(_at_once(batch, spread), lambda a: lax.collapse(a, 0, 2))
