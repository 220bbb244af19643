"""How a batch is divided: between devices, and on each into chunks that run in lock step."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding

from jaxns.entry.transforms.devices import spread_mesh


class Axis(NamedTuple):
    """That of one `vmap`. In a leaf that has several, the outermost comes first."""

    size: int
    mapped: tuple[bool, ...]  # For each leaf of the inputs.
    devices: Any = None  # The mesh axes over which its type says that it is split.

    def each_leaf(self, inputs: Any, if_mapped: Any, if_not: Any) -> Any:
        values = [if_mapped if has else if_not for has in self.mapped]
        return jax.tree.unflatten(jax.tree.structure(inputs), values)

    def map(self, function: Callable[[Any], Any], inputs: Any) -> Callable[[Any], Any]:
        return jax.vmap(function, (self.each_leaf(inputs, 0, None),))

    def split_over(self, inputs: Any) -> Any:
        """The mesh whose devices can share the axis evenly, or None.

        Each then runs its own part, so that no loop's test has to be agreed between them.
        """
        leaves = zip(jax.tree.leaves(inputs), self.mapped, strict=True)
        mesh = spread_mesh([leaf for leaf, has in leaves if has])
        return None if mesh is None or self.size % mesh.size else mesh

    def on_each_device(self, function: Callable[..., Any], mesh: Any) -> Callable[..., Any]:
        """`function(inputs, own, shared)`. The axis is split, and so are `own` and the results."""
        split, whole = jax.P(mesh.axis_names), jax.P()

        def run(inputs: Any, own: Any = None, shared: Any = None) -> Any:
            specs = self.each_leaf(inputs, split, whole), split, whole
            options = {"mesh": mesh, "in_specs": specs, "out_specs": split, "check_vma": False}
            return jax.shard_map(function, **options)(inputs, own, shared)

        return run

    def spread(self, run: Callable[[Any, Axis], Any], inputs: Any) -> Any:
        """`run(inputs, axis)`, for each device's own part if the axis can be split."""
        if (mesh := self.split_over(inputs)) is None:
            return run(inputs, self)
        if AxisType.Explicit in mesh.axis_types:
            split = NamedSharding(mesh, jax.P(mesh.axis_names))
            mapped = self.each_leaf(inputs, True, False)
            inputs = jax.tree.map(lambda a, on: jax.reshard(a, split) if on else a, inputs, mapped)
        own = self._replace(size=self.size // mesh.size)
        return self.on_each_device(lambda inputs, *_: run(inputs, own), mesh)(inputs)


def even_chunk(size: int, most: float) -> int:
    """Of up to `most` problems, but at least one. Even chunks leave little to fill up."""
    return math.ceil(size / math.ceil(size / max(int(most), 1)))


class Chunks(NamedTuple):
    """A batch that takes turns: `size` problems in lock step, or else one problem without an axis.

    The last chunk is filled up from the first problems, so that one program serves all.
    """

    axes: tuple[Axis, ...]
    size: int | None

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def smaller(self, share: float) -> Chunks:
        """With about this share of the problems in each."""
        if share >= 1 or not self.size:
            return self
        return self._replace(size=even_chunk(math.prod(self._shape), share * self.size))

    @property
    def turns(self) -> int:
        return -(-math.prod(self._shape) // (self.size or 1))

    @property
    def axis(self) -> Axis:
        """That of one chunk."""
        return Axis(
            self.size or 1, tuple(map(any, zip(*(a.mapped for a in self.axes), strict=True)))
        )

    def take(self, inputs: Any, turn: Array) -> Any:
        """The inputs of one turn."""
        if (self.size,) == self._shape:
            return inputs
        place = turn if self.size is None else turn * self.size + jnp.arange(self.size)
        index = jnp.unravel_index(place % math.prod(self._shape), self._shape)
        leaves, tree = jax.tree.flatten(inputs)
        has_axis = np.array([axis.mapped for axis in self.axes]).T
        parts = [
            leaf[tuple(index[i] for i in np.flatnonzero(has))] if has.any() else leaf
            for leaf, has in zip(leaves, has_axis, strict=True)
        ]
        return jax.tree.unflatten(tree, parts)

    def joined(self, a: Array) -> Array:
        """A result with the batch's own axes, from one that is stacked by turns."""
        a = a if self.size is None else lax.collapse(a, 0, 2)[: math.prod(self._shape)]
        return a.reshape(*self._shape, *a.shape[1:])

    def map(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        """`function` of each problem."""
        if not self.axes or self.size == math.prod(self._shape):
            for axis in reversed(self.axes):
                function = axis.map(function, inputs)
            return function(inputs)
        function = function if self.size is None else self.axis.map(function, inputs)
        turns = jnp.arange(self.turns, dtype=jnp.int32)
        return jax.tree.map(self.joined, lax.map(lambda i: function(self.take(inputs, i)), turns))
