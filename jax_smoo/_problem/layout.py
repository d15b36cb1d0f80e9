"""Parameters as one real vector, beside the leaves that are only carried along."""

import dataclasses
import itertools
from collections.abc import Container, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base.trees import on_host, raw, with_keys, working_dtype
from jax_smoo._base.types import Array, Params, PyTree
from jax_smoo._problem.checked import CheckedProblem

# A model's state and the leaves that are no floats, with random keys as their bits.
Carried: TypeAlias = list[PyTree]
# The lower and the upper bound of each entry of the vector.
Box: TypeAlias = tuple[Array, Array]


def _is_carried(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return not jnp.issubdtype(leaf.dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of the parameters lies in the vector, or that it is carried.

    A complex leaf takes its real parts and then its imaginary ones. Any leading axes, such as
    lanes, are kept.
    """

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    is_carried: tuple[bool, ...]

    @classmethod
    def of(cls, problem: CheckedProblem, moved: Container[int] | None = None) -> "Layout":
        """Returns the layout whose vector holds the leaves that `moved` numbers.

        By default those are all that can be trained.
        """
        leaves, structure = jax.tree.flatten(problem.shapes())
        if moved is None:
            state = problem.model.carried
            is_carried = [_is_carried(leaf) or i in state for i, leaf in enumerate(leaves)]
        else:
            is_carried = [i not in moved for i in range(len(leaves))]
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        return cls(structure, shapes, tuple(is_carried))

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self._moved(self.leaves))

    @property
    def size(self) -> int:
        return sum(self.lengths)

    @property
    def lengths(self) -> list[int]:
        """The length of each array's part of the vector."""
        moved = self._moved(self.leaves)
        return [2 * like.size if _is_complex(like) else like.size for like in moved]

    def vector(self, params: Params) -> jax.Array:
        """Returns the parameters as a vector of shape (..., size)."""
        return jnp.concatenate(self._parts(params), axis=-1)

    def host_vector(self, params: Params) -> np.ndarray:
        return np.concatenate(self._parts(on_host(params)), axis=-1)

    def carried(self, params: Params) -> Carried:
        return [raw(leaf) for leaf in itertools.compress(jax.tree.leaves(params), self.is_carried)]

    def params(self, vector: Array, carried: Carried) -> Params:
        """Returns the parameters from a vector of shape (..., size) and the carried leaves."""
        leaves = []
        others = iter(carried)
        first = 0
        for like, is_carried in zip(self.leaves, self.is_carried, strict=True):
            if is_carried:
                leaves.append(with_keys(next(others), jnp.zeros((), like.dtype)))
                continue
            flat = vector[..., first : first + like.size]
            first += like.size
            if _is_complex(like):
                imaginary = vector[..., first : first + like.size]
                first += like.size
                flat = flat.astype(like.dtype) + 1j * imaginary.astype(like.dtype)
            shape = vector.shape[:-1] + like.shape
            leaves.append(flat.reshape(shape).astype(like.dtype))
        return jax.tree.unflatten(self.structure, leaves)

    def widened(self) -> "Layout":
        """Returns the same layout, for parameters that have at least single precision."""
        leaves = []
        for like, is_carried in zip(self.leaves, self.is_carried, strict=True):
            is_narrow = like.dtype.itemsize < 4 and not is_carried
            leaves.append(jax.ShapeDtypeStruct(like.shape, np.float32) if is_narrow else like)
        return dataclasses.replace(self, leaves=tuple(leaves))

    def rounded(self, vector: Array) -> jax.Array:
        """Returns `vector` as the parameters' own dtypes hold it."""
        moved = self._moved(self.leaves)
        if all(jnp.finfo(like.dtype).dtype == self.dtype for like in moved):
            return jnp.asarray(vector)
        alone = Layout(jax.tree.structure(moved), tuple(moved), is_carried=(False,) * len(moved))
        return alone.vector(alone.params(vector, carried=[]))

    def bounds(self, problem: CheckedProblem) -> Box:
        """Returns (low, high), each of shape (size,) and infinite where there is no bound."""
        if problem.bounds is None:
            return np.full(self.size, -np.inf, self.dtype), np.full(self.size, np.inf, self.dtype)
        low, high = (self._parts(side, is_bound=True) for side in problem.bounds)
        xp = jnp if any(isinstance(part, jax.Array) for part in low + high) else np
        return xp.concatenate(low), xp.concatenate(high)

    def host_bounds(self, problem: CheckedProblem) -> tuple[np.ndarray, np.ndarray]:
        with_host_bounds = dataclasses.replace(problem, bounds=on_host(problem.bounds))
        low, high = self.bounds(with_host_bounds)
        return np.asarray(low, float), np.asarray(high, float)

    def is_integer(self, problem: CheckedProblem) -> np.ndarray:
        """Returns which entries of the vector must be whole, with shape (size,)."""
        if problem.integer is None:
            return np.zeros(self.size, bool)
        marks = self._parts(on_host(problem.integer), is_bound=True)
        return np.concatenate(marks) > 0

    def _parts(self, params: Params, is_bound: bool = False) -> list[Array]:
        """Returns the moved leaves as real arrays of shape (..., entries), in the vector's order.

        A complex leaf gives two. With `is_bound`, its one real array serves for both.
        """
        leaves = self._moved(jax.tree.leaves(params))
        parts = []
        for leaf, like in zip(leaves, self._moved(self.leaves), strict=True):
            leading = leaf.shape[: leaf.ndim - like.ndim]
            flat = leaf.reshape(*leading, like.size)
            if _is_complex(like):
                parts.append(flat.real)
                parts.append(flat.real if is_bound else flat.imag)
            else:
                parts.append(flat)
        return [part.astype(self.dtype) for part in parts]

    def _moved(self, entries: Sequence[PyTree]) -> list[PyTree]:
        pairs = zip(entries, self.is_carried, strict=True)
        return [entry for entry, is_carried in pairs if not is_carried]


def _is_complex(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.complexfloating)
