"""Arithmetic on pytrees that keeps their dtypes, and moving them off their devices."""

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding
from jax.typing import ArrayLike, DTypeLike

from jax_smoo._base.types import Array, PyTree, Tree


def widened(dtype: DTypeLike) -> np.dtype:
    """The real dtype to add up in: half precision loses small terms."""
    return np.dtype(np.float64 if dtype in (np.float64, np.complex128) else np.float32)


def widen(leaf: jax.Array) -> jax.Array:
    """`leaf` in at least single precision; a complex one stays complex."""
    return leaf if jnp.iscomplexobj(leaf) else leaf.astype(widened(leaf.dtype))


def conjugated(gradient: Tree) -> Tree:
    """For a complex parameter, JAX's gradient is the conjugate of the steepest ascent."""
    return jax.tree.map(lambda x: x.conj() if jnp.iscomplexobj(x) else x, gradient)


def as_real(tree: Tree) -> Tree:
    """Each complex leaf as its two parts, along a new last axis."""
    return jax.tree.map(
        lambda x: jnp.stack([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x, tree
    )


def from_real(tree: Tree, like: PyTree) -> Tree:
    """Undoes `as_real` where `like` is complex."""
    return jax.tree.map(
        lambda x, old: lax.complex(x[..., 0], x[..., 1]) if jnp.iscomplexobj(old) else x, tree, like
    )


def times(factor: ArrayLike, tree: Tree) -> Tree:
    """`factor * tree`, in the dtypes of `tree`."""

    def scale(leaf: jax.Array) -> jax.Array:
        wide = widen(leaf)
        return (jnp.asarray(factor).astype(wide.dtype) * wide).astype(leaf.dtype)

    return jax.tree.map(scale, tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    def cast(new: ArrayLike, old: Array) -> jax.Array:
        new = jnp.asarray(new)
        return new if new.dtype == old.dtype else new.astype(old.dtype)

    return jax.tree.map(cast, tree, like)


def wave(like: Array) -> jax.Array:
    """A fixed direction without a pattern. The probes of stored checkpoints depend on it."""
    return jnp.sin(jnp.arange(1, like.size + 1, dtype=np.float32)).reshape(like.shape)


def lane_shapes(lanes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), lanes)


def is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def raw(leaf: Array) -> Array:
    """A random key as its bits, which NumPy can hold."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def with_keys(tree: Tree, like: PyTree) -> Tree:
    """Undoes `raw` where `like` has a key."""
    return jax.tree.map(
        lambda x, old: jax.random.wrap_key_data(x, dtype=old.dtype) if is_key(old) else x,
        tree,
        like,
    )


def on_host(tree: Tree) -> Tree:
    """Indexing lanes in NumPy spares a compilation for every new shape."""
    return jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), tree)


def whole_on_host(leaf: npt.ArrayLike) -> np.ndarray:
    """Of an array that spans several processes, each of them has to ask for this."""
    if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
        with jax.set_mesh(None):
            return multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def needs_its_mesh(leaf: jax.Array) -> bool:
    """JAX mixes an array on explicit axes with others only while its mesh is set."""
    mesh = jax.typeof(leaf).sharding.mesh
    return bool(mesh.explicit_axes) and mesh != jax.sharding.get_abstract_mesh()


def unsharded(tree: Tree) -> Tree:
    """With each array that lies on a mesh as a plain one, on the default device."""

    def plain(leaf: Array) -> Array:
        if not (isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding)):
            return leaf
        with jax.set_mesh(None):
            return with_keys(jax.device_put(whole_on_host(raw(leaf))), leaf)

    return jax.tree.map(plain, tree)
