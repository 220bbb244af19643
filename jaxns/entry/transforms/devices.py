"""Where a solve's arrays lie, if its inputs lie on a mesh of devices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding

from jaxns import _hardware as hardware
from jaxns._internals import no_variance_check

# The sharding for an array of a given shape, or None to leave it uncommitted.
Placement = Callable[[tuple[int, ...]], Any]


def arrays(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]


def spread_mesh(tree: Any) -> Any:
    """The mesh of several devices on which some leaf lies, unless `shard_map` already splits it."""
    for leaf in jax.tree.leaves(tree):
        mesh = jax.typeof(leaf).sharding.mesh
        if mesh.size > 1 and AxisType.Manual not in mesh.axis_types:
            return mesh
    return None


def mesh_of(inputs: Any) -> Mesh | None:
    """The mesh on which a program would run with these arrays, which are not traced."""
    meshes = (a.sharding.mesh for a in arrays(inputs) if isinstance(a.sharding, NamedSharding))
    mesh: Any = next(meshes, None)
    if mesh is None and not jax.sharding.get_abstract_mesh().empty:
        mesh = jax.sharding.get_mesh()
    return None if mesh is None or mesh.empty else mesh


def hardware_of(inputs: Any) -> hardware.Hardware:
    """That on which a program would run with these arrays, which are not traced."""
    place = placed_like(inputs, mesh_of(inputs))(())
    own = () if place is None else place.addressable_devices
    return hardware.of(next(iter(own), hardware.default_device()))


def _spec(a: Any) -> Any:
    return getattr(getattr(a, "sharding", None), "spec", jax.P())


def placed_like(inputs: Any, mesh: Mesh | None) -> Placement:
    """On a mesh, an array is split as an input of its shape is. Else it lies with the inputs."""
    if mesh is None:
        device = next((a.sharding for a in arrays(inputs) if a.committed), None)
        return lambda _: device
    specs = {a.shape: _spec(a) for a in arrays(inputs) if any(_spec(a))}
    return lambda shape: NamedSharding(mesh, specs.get(shape, jax.P()))


def placed_apart(mesh: Mesh) -> Placement:
    """The first axis counts the devices."""
    return lambda shape: NamedSharding(mesh, jax.P(mesh.axis_names) if shape else jax.P())


def on_automatic_axes(
    run: Callable[[Any, Mesh], Any], inputs: Any, mesh: Mesh, batch: list[Any]
) -> Any:
    """`placed_by_compiler`, for arrays that are not traced.

    `batch` has the mesh axes that `vmap` expects in the types of the outputs' leading axes.
    """

    def moved(tree: Any, mesh: Mesh, spec: Any = None) -> Any:
        shardings = jax.tree.map(lambda a: NamedSharding(mesh, spec or _spec(a)), tree)
        return jax.device_put(tree, shardings)

    auto = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    with jax.set_mesh(auto):
        found = run(moved(inputs, auto), auto)
    return moved(found, mesh, jax.P(*batch) if mesh.explicit_axes else None)


def unchecked(run: Callable[[Any], Any], inputs: Any) -> Any:
    """Runs without the check that `shard_map` makes of which values vary between devices.

    The solver's loops start from constants and end with such values, which the check refuses.
    """
    types = map(jax.typeof, jax.tree.leaves(inputs))
    axes = tuple({axis for aval in types for axis in aval.manual_axis_type.varying})
    if not axes:
        return run(inputs)
    with no_variance_check():
        # Whatever is computed here loses the variance from its type. A rule's tangents have none.
        outputs = run(jax.tree.map(lambda a: lax.squeeze(lax.broadcast(a, [1]), [0]), inputs))
    return lax.pcast(outputs, axes, to="varying")


def placed_by_compiler(run: Callable[[Any], Any], inputs: Any, placement: Any) -> Any:
    """Where an input's sharding is part of its type, lets the compiler place the solver's arrays.

    `placement` then gives the outputs' partition specs.
    """
    typed = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(inputs)]
    mesh = next((sharding.mesh for sharding in typed if any(sharding.spec)), None)
    if mesh is None:
        return run(inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(run, out_sharding=placement)(inputs)
