"""Code that takes no notice of sharding, on a user's explicit mesh and inside `shard_map`.

In both, an array's type tells how it is spread over devices, and JAX insists that types agree.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jax_smoo._base.types import Array, Count, PyTree, Tree


def _varies_over(tree: PyTree) -> frozenset[str]:
    """Returns the axes of `shard_map` along which devices may hold different values."""
    axes_by_leaf = [jax.typeof(leaf).manual_axis_type.varying for leaf in _arrays(tree)]
    return frozenset().union(*axes_by_leaf)


def _arrays(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def varying_like(tree: Tree, like: PyTree) -> Tree:
    """Returns `tree`, typed as differing between devices wherever any of `like` does.

    A loop's carry must start so if its body computes it from `like`.
    """
    axes = _varies_over(like)

    def cast(leaf: jax.Array) -> jax.Array:
        missing = sorted(axes - _varies_over(leaf))
        if not missing:
            return leaf
        return lax.pcast(leaf, tuple(missing), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def on_all_devices(condition: jax.Array, like: Array) -> jax.Array:
    """Returns whether `condition` holds on all of the devices that share `like`."""
    axes = sorted(_varies_over(condition) - _varies_over(like))
    if not axes:
        return condition
    return lax.pmin(condition.astype(np.int32), tuple(axes)) > 0


def mean_over_devices(values: jax.Array, like: Array) -> jax.Array:
    """Returns the mean of `values` over the devices that share `like`."""
    axes = sorted(_varies_over(values) - _varies_over(like))
    return lax.pmean(values, tuple(axes)) if axes else values


def spec_of(leaf: Array) -> PartitionSpec:
    """Returns how `leaf` lies on explicit axes, with an entry for each dimension."""
    return jax.typeof(leaf).sharding.spec if isinstance(leaf, jax.Array) else PartitionSpec()


def take_slice(leaf: jax.Array, index: Count, axis: int) -> jax.Array:
    """Returns `leaf` at `index` along `axis`, even if it is sharded along that."""
    take = functools.partial(lax.dynamic_index_in_dim, axis=axis, keepdims=False)
    spec = spec_of(leaf)
    slice_spec = PartitionSpec(*spec[:axis], *spec[axis + 1 :])
    return with_automatic_axes(take, slice_spec, leaf, index)


def put_slice(leaf: jax.Array, new: jax.Array, index: Count, axis: int) -> jax.Array:
    """Returns `leaf` with `new` in place of its slice at `index` along `axis`."""
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=axis)
    return with_automatic_axes(put, spec_of(leaf), leaf, new, index)


def with_automatic_axes(function: Callable[..., Tree], specs: PyTree, *args: PyTree) -> Tree:
    """Returns `function(*args)`, with XLA left to shard its steps. The results lie as `specs`."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in _arrays(args))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)
        return automatic(*args)


def current_mesh() -> Callable[[], AbstractContextManager[object]]:
    """Returns a function whose context brings back the mesh that is set now, or the lack of one."""
    mesh = jax.sharding.get_mesh()
    return lambda: jax.set_mesh(None if mesh.empty else mesh)
