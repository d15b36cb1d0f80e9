"""Parameters as one real vector, beside the leaves that are only carried along."""

import dataclasses
import itertools
import math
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
    """Any leading axes, such as lanes, are kept."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    is_carried: tuple[bool, ...]

    @classmethod
    def of(cls, problem: CheckedProblem, moved: Container[int] | None = None) -> "Layout":
        """`moved` numbers the leaves of the vector; by default all that can be trained."""
        leaves, structure = jax.tree.flatten(problem.shapes())
        is_carried = (_is_carried(x) or i in problem.model.carried for i, x in enumerate(leaves))
        if moved is not None:
            is_carried = (i not in moved for i in range(len(leaves)))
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
        """Of each array's part of the vector."""
        return [math.prod(x.shape) * (1 + _is_complex(x)) for x in self._moved(self.leaves)]

    def vector(self, params: Params) -> jax.Array:
        return jnp.concatenate(self._parts(params), axis=-1)

    def host_vector(self, params: Params) -> np.ndarray:
        return np.concatenate(self._parts(on_host(params)), axis=-1)

    def carried(self, params: Params) -> Carried:
        return [raw(leaf) for leaf in itertools.compress(jax.tree.leaves(params), self.is_carried)]

    def params(self, vector: Array, carried: Carried) -> Params:
        leaves, others, first = [], iter(carried), 0
        for like, is_carried in zip(self.leaves, self.is_carried, strict=True):
            if is_carried:
                leaves.append(with_keys(next(others), jnp.zeros((), like.dtype)))
                continue
            flat, first = vector[..., first : first + like.size], first + like.size
            if _is_complex(like):
                imaginary, first = vector[..., first : first + like.size], first + like.size
                flat = flat.astype(like.dtype) + 1j * imaginary.astype(like.dtype)
            leaves.append(flat.reshape(vector.shape[:-1] + like.shape).astype(like.dtype))
        return jax.tree.unflatten(self.structure, leaves)

    def widened(self) -> "Layout":
        """The same, for parameters that have at least single precision."""
        leaves = (
            jax.ShapeDtypeStruct(x.shape, np.float32)
            if x.dtype.itemsize < 4 and not is_carried
            else x
            for x, is_carried in zip(self.leaves, self.is_carried, strict=True)
        )
        return dataclasses.replace(self, leaves=tuple(leaves))

    def rounded(self, vector: Array) -> jax.Array:
        """As the parameters' own dtypes hold it."""
        if all(jnp.finfo(x.dtype).dtype == self.dtype for x in self._moved(self.leaves)):
            return jnp.asarray(vector)
        count = len(moved := self._moved(self.leaves))
        alone = Layout(jax.tree.structure(moved), tuple(moved), (False,) * count)
        return alone.vector(alone.params(vector, []))

    def bounds(self, problem: CheckedProblem) -> Box:
        if problem.bounds is None:
            return np.full(self.size, -np.inf, self.dtype), np.full(self.size, np.inf, self.dtype)
        low, high = (self._parts(side, is_bound=True) for side in problem.bounds)
        xp = jnp if any(isinstance(part, jax.Array) for part in low + high) else np
        return xp.concatenate(low), xp.concatenate(high)

    def host_bounds(self, problem: CheckedProblem) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.bounds(dataclasses.replace(problem, bounds=on_host(problem.bounds)))
        return np.asarray(low, float), np.asarray(high, float)

    def is_integer(self, problem: CheckedProblem) -> np.ndarray:
        if problem.integer is None:
            return np.zeros(self.size, bool)
        return np.concatenate(self._parts(on_host(problem.integer), is_bound=True)) > 0

    def _parts(self, params: Params, is_bound: bool = False) -> list[Array]:
        parts = []
        for leaf, like in zip(
            *map(self._moved, (jax.tree.leaves(params), self.leaves)), strict=True
        ):
            flat = leaf.reshape(*leaf.shape[: leaf.ndim - like.ndim], like.size)
            parts += (
                [flat.real, flat.real if is_bound else flat.imag] if _is_complex(like) else [flat]
            )
        return [part.astype(self.dtype) for part in parts]

    def _moved(self, entries: Sequence[PyTree]) -> list[PyTree]:
        return [e for e, is_carried in zip(entries, self.is_carried, strict=True) if not is_carried]


def _is_complex(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.complexfloating)
