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
    """Returns the real dtype to add up in: half precision loses small terms."""
    return np.dtype(np.float64 if dtype in (np.float64, np.complex128) else np.float32)


def working_dtype(leaves: Iterable[ArrayLike | jax.ShapeDtypeStruct]) -> np.dtype:
    """Returns the real dtype to add up several arrays in, which is at least float32."""
    dtypes = []
    for leaf in leaves:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
        dtypes.append(widened(jax.dtypes.canonicalize_dtype(dtype)))
    return np.result_type(np.float32, *dtypes)


def widen(leaf: jax.Array) -> jax.Array:
    """Returns `leaf` in at least single precision; a complex one stays complex."""
    return leaf if jnp.iscomplexobj(leaf) else leaf.astype(widened(leaf.dtype))


def as_real(tree: Tree) -> Tree:
    """Returns `tree` with each complex leaf as its two parts, along a new last axis."""

    def split(leaf: Array) -> Array:
        if not jnp.iscomplexobj(leaf):
            return leaf
        return jnp.stack([leaf.real, leaf.imag], axis=-1)

    return jax.tree.map(split, tree)


def times(factor: ArrayLike, tree: Tree) -> Tree:
    """Returns `factor * tree`, in the dtypes of `tree`."""

    def scale(leaf: jax.Array) -> jax.Array:
        wide = widen(leaf)
        wide_factor = jnp.asarray(factor).astype(wide.dtype)
        return (wide_factor * wide).astype(leaf.dtype)

    return jax.tree.map(scale, tree)


def weighted(weight: jax.Array, gradient: Tree) -> Tree:
    """As `times`, but with a weight of 0 even a gradient that is not finite gives zeros."""
    counted = jax.tree.map(lambda x: jnp.where(weight == 0, 0, x), gradient)
    return times(weight, counted)


def cast_like(tree: Tree, like: Tree) -> Tree:
    def cast(new: ArrayLike, old: Array) -> jax.Array:
        new = jnp.asarray(new)
        return new if new.dtype == old.dtype else new.astype(old.dtype)

    return jax.tree.map(cast, tree, like)


def wave(like: Array) -> jax.Array:
    """Returns a fixed direction without a pattern, in the shape of `like`.

    The probes of stored checkpoints depend on it.
    """
    angles = jnp.arange(1, like.size + 1, dtype=np.float32)
    return jnp.sin(angles).reshape(like.shape)


def take(lanes: Tree, which: Array | slice | int) -> Tree:
    """Returns some of the entries along the leading axis of every leaf."""
    return jax.tree.map(lambda x: x[which], lanes)


def concatenate(*trees: Tree) -> Tree:
    """Joins trees of NumPy arrays along their leading axes."""
    if len(trees) <= 1:
        return trees[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def lane_shapes(lanes: PyTree) -> PyTree:
    """Returns the shapes and dtypes of one lane, from leaves of shape (lanes, ...)."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), lanes)


def is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def raw(leaf: Array) -> Array:
    """Returns a random key as its bits, which NumPy can hold, and any other leaf as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def with_keys(tree: Tree, like: PyTree) -> Tree:
    """Undoes `raw` where `like` has a key."""

    def wrapped(leaf: jax.Array, old: Array) -> jax.Array:
        if not is_key(old):
            return leaf
        key = old if isinstance(old, jax.Array) else jnp.zeros((), old.dtype)
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(key))

    return jax.tree.map(wrapped, tree, like)


def on_host(tree: Tree) -> Tree:
    """Returns `tree` with all leaves but random keys as NumPy arrays.

    Indexing lanes in NumPy spares a compilation for every new shape.
    """
    return jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), tree)


def whole_on_host(leaf: npt.ArrayLike) -> np.ndarray:
    """Returns all of `leaf` in NumPy. If it spans several processes, each has to ask for this."""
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
    """Returns `tree` with each array that lies on a mesh as a plain one, on the default device.

    What keeps its place only has its axes made automatic, so that it mixes with such arrays.
    """

    def plain(leaf: Array, stays: bool = False) -> Array:
        if keeps_its_place(leaf):
            return jax.tree.map(lambda x: plain(x, stays=True), leaf)
        if not (isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding)):
            return leaf
        with jax.set_mesh(None):
            if not stays:
                gathered = whole_on_host(raw(leaf))
                return with_keys(jax.device_put(gathered), leaf)
            mesh = leaf.sharding.mesh
            automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
            return jax.device_put(leaf, leaf.sharding.update(mesh=automatic))

    return jax.tree.map(plain, tree, is_leaf=keeps_its_place)


def where_lanes(is_chosen: Array, these: Tree, others: Tree) -> Tree:
    """Returns the lanes of `these` that `is_chosen` (lanes,) marks, and the rest from `others`."""
    xp = namespace(is_chosen)

    def choose(this: Array, other: Array) -> Array:
        trailing_axes = [1] * (other.ndim - 1)
        return xp.where(is_chosen.reshape(-1, *trailing_axes), this, other)

    return jax.tree.map(choose, these, others)


def namespace(array: Array) -> ModuleType:
    """Returns NumPy for an array on the host, where JAX would compile for each new shape."""
    return np if isinstance(array, np.ndarray) else jnp


def norm(tree: PyTree, dtype: DTypeLike) -> jax.Array:
    """As `optax.tree.norm`, but it does not overflow or underflow where the squares would."""
    sizes = [jnp.abs(x).astype(dtype) for x in jax.tree.leaves(tree) if jnp.size(x)]
    if not sizes:
        return jnp.zeros((), dtype)
    top = jnp.stack([x.max() for x in sizes]).max()

    def sum_of_squares(size: jax.Array) -> jax.Array:
        relative = size / jnp.where(top > 0, top, 1)
        return (relative**2).sum()

    squares = jnp.stack([sum_of_squares(x) for x in sizes]).sum()
    return top * jnp.sqrt(jnp.maximum(squares, 1))


def digest(tree: PyTree) -> str:
    """Returns a hash of the leaves' dtypes, shapes and bytes.

    Stored files and checkpoints depend on it.
    """
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(raw(leaf), order="C")
        found.update(f"{array.dtype}{array.shape}".encode())
        found.update(array.reshape(-1).view(np.uint8).data)
    return found.hexdigest()


def on_device(leaf: Array) -> Array:
    """Returns `leaf` as a JAX array, but a float64 one stays in NumPy where JAX would round it."""
    if isinstance(leaf, jax.Array):
        return leaf
    leaf = np.asarray(leaf)
    keeps_its_dtype = jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
    return jax.device_put(leaf) if keeps_its_dtype else leaf
