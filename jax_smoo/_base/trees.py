"""What `optax.tree` lacks: arithmetic that keeps dtypes, random keys, and lanes on the host."""

import hashlib
from collections.abc import Iterable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding
from jax.typing import ArrayLike, DTypeLike

from jax_smoo._base.types import Array, PyTree, Tree


def widened(dtype: DTypeLike) -> np.dtype:
    """The real dtype to add up in: half precision loses small terms."""
    return np.dtype(np.float64 if dtype in (np.float64, np.complex128) else np.float32)


def working_dtype(leaves: Iterable[ArrayLike | jax.ShapeDtypeStruct]) -> np.dtype:
    """The same for several arrays together."""
    dtypes = (leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf) for leaf in leaves)
    return np.result_type(np.float32, *map(widened, map(jax.dtypes.canonicalize_dtype, dtypes)))


def widen(leaf: jax.Array) -> jax.Array:
    """`leaf` in at least single precision; a complex one stays complex."""
    return leaf if jnp.iscomplexobj(leaf) else leaf.astype(widened(leaf.dtype))


def as_real(tree: Tree) -> Tree:
    """Each complex leaf as its two parts, along a new last axis."""
    return jax.tree.map(
        lambda x: jnp.stack([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x, tree
    )


def times(factor: ArrayLike, tree: Tree) -> Tree:
    """`factor * tree`, in the dtypes of `tree`."""

    def scale(leaf: jax.Array) -> jax.Array:
        wide = widen(leaf)
        return (jnp.asarray(factor).astype(wide.dtype) * wide).astype(leaf.dtype)

    return jax.tree.map(scale, tree)


def weighted(weight: jax.Array, gradient: Tree) -> Tree:
    """As `times`, but without weight even a gradient that is not finite counts for nothing."""
    return times(weight, jax.tree.map(lambda x: jnp.where(weight == 0, 0, x), gradient))


def cast_like(tree: Tree, like: Tree) -> Tree:
    def cast(new: ArrayLike, old: Array) -> jax.Array:
        new = jnp.asarray(new)
        return new if new.dtype == old.dtype else new.astype(old.dtype)

    return jax.tree.map(cast, tree, like)


def wave(like: Array) -> jax.Array:
    """A fixed direction without a pattern. The probes of stored checkpoints depend on it."""
    return jnp.sin(jnp.arange(1, like.size + 1, dtype=np.float32)).reshape(like.shape)


def take(lanes: Tree, which: Array | slice | int) -> Tree:
    """Some of the entries along the leading axis of every leaf."""
    return jax.tree.map(lambda x: x[which], lanes)


def concatenate(*trees: Tree) -> Tree:
    """NumPy arrays along their leading axes."""
    return jax.tree.map(lambda *xs: np.concatenate(xs), *trees) if len(trees) > 1 else trees[0]


def lane_shapes(lanes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), lanes)


def is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def raw(leaf: Array) -> Array:
    """A random key as its bits, which NumPy can hold."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def with_keys(tree: Tree, like: PyTree) -> Tree:
    """Undoes `raw` where `like` has a key."""

    def wrapped(bits: jax.Array, old: Array) -> jax.Array:
        key = old if isinstance(old, jax.Array) else jnp.zeros((), old.dtype)
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key))

    return jax.tree.map(lambda x, old: wrapped(x, old) if is_key(old) else x, tree, like)


def on_host(tree: Tree) -> Tree:
    """Indexing lanes in NumPy spares a compilation for every new shape."""
    return jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), tree)


def whole_on_host(leaf: npt.ArrayLike) -> np.ndarray:
    """Of an array that spans several processes, each of them has to ask for this."""
    if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
        with jax.set_mesh(None):
            return multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def needs_its_mesh(leaf: Array) -> bool:
    """JAX mixes an array on explicit axes with others only while its mesh is set."""
    mesh = jax.typeof(leaf).sharding.mesh
    return bool(mesh.explicit_axes) and mesh != jax.sharding.get_abstract_mesh()


class KeepsItsPlace:
    """A pytree that is too large to gather, and stays sharded as the user has sharded it."""


def keeps_its_place(node: object) -> bool:
    return isinstance(node, KeepsItsPlace)


def unsharded(tree: Tree) -> Tree:
    """With each array that lies on a mesh as a plain one, on the default device.

    What keeps its place only has its axes made automatic, so that it mixes with such arrays.
    """

    def plain(leaf: Array, stays: bool = False) -> Array:
        if keeps_its_place(leaf):
            return jax.tree.map(lambda x: plain(x, True), leaf)
        if not (isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding)):
            return leaf
        with jax.set_mesh(None):
            if not stays:
                return with_keys(jax.device_put(whole_on_host(raw(leaf))), leaf)
            mesh = leaf.sharding.mesh
            automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
            return jax.device_put(leaf, leaf.sharding.update(mesh=automatic))

    return jax.tree.map(plain, tree, is_leaf=keeps_its_place)


def where_lanes(is_chosen: Array, these: Tree, others: Tree) -> Tree:
    """Those entries of the leading axis from `these`, and the rest from `others`."""
    xp = namespace(is_chosen)
    return jax.tree.map(
        lambda a, b: xp.where(is_chosen.reshape(-1, *[1] * (b.ndim - 1)), a, b), these, others
    )


def namespace(array: Array) -> ModuleType:
    """NumPy for an array on the host, where JAX would compile for each new shape."""
    return np if isinstance(array, np.ndarray) else jnp


def norm(tree: PyTree, dtype: DTypeLike) -> jax.Array:
    """As `optax.tree.norm`, but it does not overflow or underflow where the squares would."""
    sizes = [jnp.abs(x).astype(dtype) for x in jax.tree.leaves(tree) if jnp.size(x)]
    if not sizes:
        return jnp.zeros((), dtype)
    top = jnp.stack([x.max() for x in sizes]).max()
    squares = jnp.stack([((x / jnp.where(top > 0, top, 1)) ** 2).sum() for x in sizes]).sum()
    return top * jnp.sqrt(jnp.maximum(squares, 1))


def digest(tree: PyTree) -> str:
    """Stored files and checkpoints depend on it."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(raw(leaf), order="C")
        found.update(f"{array.dtype}{array.shape}".encode())
        found.update(array.reshape(-1).view(np.uint8).data)
    return found.hexdigest()


def on_device(leaf: Array) -> Array:
    """A float64 array stays in NumPy where JAX would round it to float32."""
    if isinstance(leaf, jax.Array):
        return leaf
    leaf = np.asarray(leaf)
    return jax.device_put(leaf) if jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype else leaf
