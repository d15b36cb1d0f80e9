"""Parameters as one real vector, beside the leaves that are only carried along."""

import dataclasses
import itertools
import math
from collections.abc import Container, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base.trees import on_host, raw, with_keys
from jax_smoo._base.types import Array, Params, PyTree
from jax_smoo._problem.checked import CheckedProblem

# A model's state and the leaves that are no floats, with random keys as their bits.
Carried: TypeAlias = list[PyTree]
Bounds: TypeAlias = tuple[Array, Array]


def _is_carried(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return not jnp.issubdtype(leaf.dtype, jnp.inexact)


def carried_mask(params: Params) -> PyTree:
    return jax.tree.map(_is_carried, params)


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
        is_double = any(x.dtype in (np.float64, np.complex128) for x in self._moved(self.leaves))
        return np.dtype(np.float64 if is_double else np.float32)

    @property
    def size(self) -> int:
        return sum(math.prod(x.shape) * (1 + _is_complex(x)) for x in self._moved(self.leaves))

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

    def as_gradient(self, step: jax.Array, params: Params) -> Params:
        """A vector in the form that `jax.grad` gives, which is conjugated."""
        tree = self.params(step, self.carried(params))
        return jax.tree.map(lambda x: x.conj() if _is_complex(x) else x, tree)

    def bounds(self, problem: CheckedProblem) -> Bounds:
        if problem.bounds is None:
            return self._unbounded()
        return self.vector(problem.bounds[0]), self.vector(problem.bounds[1])

    def host_bounds(self, problem: CheckedProblem) -> tuple[np.ndarray, np.ndarray]:
        low, high = map(self.host_vector, problem.bounds) if problem.bounds else self._unbounded()
        return low.astype(float), high.astype(float)

    def _unbounded(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.size, -np.inf, self.dtype), np.full(self.size, np.inf, self.dtype)

    def _parts(self, params: Params) -> list[Array]:
        parts = []
        for leaf, like in zip(
            *map(self._moved, (jax.tree.leaves(params), self.leaves)), strict=True
        ):
            flat = leaf.reshape(*leaf.shape[: leaf.ndim - like.ndim], like.size)
            parts += [flat.real, flat.imag] if _is_complex(like) else [flat]
        return [part.astype(self.dtype) for part in parts]

    def _moved(self, entries: Sequence[PyTree]) -> list[PyTree]:
        return [e for e, is_carried in zip(entries, self.is_carried, strict=True) if not is_carried]


def _is_complex(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.complexfloating)
