"""Code that takes no notice of sharding, on a user's explicit mesh and inside `shard_map`.

In both, an array's type tells how it is spread over devices, and JAX insists that types agree.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jax_smoo._base.types import Array, Count, PyTree, Tree


def _varies_over(tree: PyTree) -> frozenset[str]:
    """The axes of `shard_map` along which devices may hold different values."""
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in _arrays(tree)))


def _arrays(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def varying_like(tree: Tree, like: PyTree) -> Tree:
    """`tree`, typed as differing between devices wherever any of `like` does.

    A loop's carry must start so if its body computes it from `like`.
    """
    axes = _varies_over(like)

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(sorted(axes - _varies_over(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def on_all_devices(condition: jax.Array, like: Array) -> jax.Array:
    """Whether it holds on all of the devices that share `like`."""
    axes = tuple(sorted(_varies_over(condition) - _varies_over(like)))
    return lax.pmin(condition.astype(np.int32), axes) > 0 if axes else condition


def spec_of(leaf: Array) -> PartitionSpec:
    """How it lies on explicit axes, with an entry for each dimension."""
    return jax.typeof(leaf).sharding.spec if isinstance(leaf, jax.Array) else PartitionSpec()


def take_slice(leaf: jax.Array, index: Count, axis: int) -> jax.Array:
    """`leaf` at `index` along `axis`, even if it is sharded along that."""
    take = functools.partial(lax.dynamic_index_in_dim, axis=axis, keepdims=False)
    spec = spec_of(leaf)
    return with_automatic_axes(take, PartitionSpec(*spec[:axis], *spec[axis + 1 :]), leaf, index)


def put_slice(leaf: jax.Array, new: jax.Array, index: Count, axis: int) -> jax.Array:
    """`leaf` with that slice replaced."""
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=axis)
    return with_automatic_axes(put, spec_of(leaf), leaf, new, index)


def with_automatic_axes(function: Callable[..., Tree], specs: PyTree, *args: PyTree) -> Tree:
    """`function(*args)`, with XLA left to shard its steps. `specs` say how the results lie."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in _arrays(args))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)
        return automatic(*args)
