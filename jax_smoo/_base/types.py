"""Names for what flows through the library."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import numpy as np
import numpy.typing as npt

# Any registered class can be a node of a pytree, so no static type describes one.
PyTree: TypeAlias = Any
Tree = TypeVar("Tree")
Params: TypeAlias = PyTree
# Arrays with a row per example: a whole data set, or a minibatch of it.
Data: TypeAlias = PyTree
Batch: TypeAlias = PyTree
OptState: TypeAlias = PyTree

Array: TypeAlias = jax.Array | np.ndarray
# A whole number that may be traced.
Count: TypeAlias = int | np.integer | jax.Array
Frequencies: TypeAlias = Sequence[int] | Array
FrequencyRows: TypeAlias = Sequence[Sequence[int]] | Array
Weights: TypeAlias = Sequence[float] | Array
WeightRows: TypeAlias = Sequence[Sequence[float]] | Array
# An objective's name or number.
ObjectiveId: TypeAlias = str | int
# The worst value allowed, by objective: a number, or in a sweep one for each lane.
LimitsByObjective: TypeAlias = Mapping[str, npt.ArrayLike] | Mapping[int, npt.ArrayLike]
# Whether more is better, for all objectives or for each.
Maximize: TypeAlias = bool | Sequence[bool] | Mapping[str, bool] | npt.NDArray[np.bool_]
KeyPath: TypeAlias = tuple[Hashable, ...]
FilePath: TypeAlias = str | os.PathLike[str]

# f(params, batch), with k after them if it is indexed and a key last if the problem needs one.
# It returns a number, a vector or a tuple of numbers, or that and a model's new state.
Objective: TypeAlias = Callable[..., PyTree]
Projection: TypeAlias = Callable[[Params], Params]
Proximal: TypeAlias = Callable[[Params, jax.Array], Params]
Schedule: TypeAlias = Callable[[jax.Array], float | jax.Array]


@runtime_checkable
class Transformation(Protocol):
    """An Optax optimiser."""

    @property
    def init(self) -> Callable[[Params], OptState]: ...
    @property
    def update(self) -> Callable[..., tuple[Params, OptState]]: ...


OptimizerLike: TypeAlias = float | Array | Schedule | Transformation
