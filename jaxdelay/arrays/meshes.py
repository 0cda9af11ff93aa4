"""Running a path on a caller's mesh of devices, where JAX's types record placement.

Inside `jax.shard_map`, a type says along which mesh axes the value may differ, and a
loop's carry must keep its type. A path starts from the same history on every device
and then differs, so its start has to be declared as varying.

On a mesh with explicit axes, as `jax.make_mesh` gives, a type says how the array is
split. JAX cannot work that out for the gathers and scatters that read a ring.

Without a mesh, these functions change nothing.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.sharding import PartitionSpec

Tree = TypeVar("Tree")
Axes = frozenset[str]


def varying_axes(tree: object) -> Axes:
    """The mesh axes along which any array of `tree` varies."""
    axes: set[str] = set()
    for leaf in jax.tree.leaves(tree):
        kind = jax.typeof(leaf)
        manual = getattr(kind, "manual_axis_type", None)  # older JAX has `vma`
        axes |= kind.vma if manual is None else manual.varying
    return frozenset(axes)


def vary(tree: Tree, axes: Axes) -> Tree:
    """The same values, each declared to vary along `axes`."""

    def declared(leaf: Array) -> object:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        if not missing:
            return leaf
        if not hasattr(lax, "pcast"):  # older JAX
            return lax.pvary(leaf, missing)  # type: ignore[attr-defined]
        return lax.pcast(leaf, missing, to="varying")

    result: Tree = jax.tree.map(declared, tree) if axes else tree
    return result


def call_with_automatic_sharding(function: Callable[..., Tree], *args: object) -> Tree:
    """Call `function`, leaving it to the compiler to split the work over the mesh.

    A batch axis of an enclosing `vmap` keeps its sharding in the result.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    meshes.insert(0, jax.sharding.get_abstract_mesh())
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    unsplit = PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=unsplit
        )
        result: Tree = automatic(*args)
    return result
