"""Checking the limits of `constrain`, and the losses that its `update` is given."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef, keystr
from jax.typing import ArrayLike, DTypeLike

from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.types import PyTree


class Limits(NamedTuple):
    """The user's limits, flat. Entries are in the order of `jax.tree.leaves`."""

    entries: tuple[ArrayLike | None, ...]
    # How the losses are laid out; None for one array.
    structure: PyTreeDef | None
    has_names: bool

    def fits(self, structure: PyTreeDef) -> bool:
        return self.structure is not None and self.structure == structure

    def vector(self, dtype: DTypeLike) -> jax.Array:
        """Returns the limits (q,), with NaN for a loss to minimise."""
        entries = [np.nan if entry is None else entry for entry in self.entries]
        return jnp.stack([jnp.asarray(entry, dtype) for entry in entries])

    def are_sound(self) -> jax.Array:
        """Returns whether no limit is NaN or -inf. Traced ones cannot be refused."""
        numbers = [entry for entry in self.entries if entry is not None]
        return jnp.array([jnp.greater(entry, -np.inf) for entry in numbers], bool).all()

    def laid_out(self, vector: jax.Array) -> PyTree:
        """Returns a vector (q,) in the structure of the losses."""
        return vector if self.structure is None else jax.tree.unflatten(self.structure, [*vector])


def checked_limits(limits: object) -> Limits:
    if not isinstance(limits, list | tuple | Mapping):
        raise TypeError(
            f"limits must be a list, or a dictionary like the losses, with None for a loss to "
            f"minimise, such as [None, 0.02]; got {limits!r:.80}."
        )
    found, structure = jax.tree.flatten_with_path(limits, is_leaf=_is_entry_of(limits))
    entries = tuple(_checked_entry(f"limits{keystr(path)}", entry) for path, entry in found)
    if not any(entry is None for entry in entries):
        raise ValueError(
            f"limits={limits!r:.80} leaves no loss to minimise; put None in the place of one."
        )
    if isinstance(limits, list):
        return Limits(entries, structure=None, has_names=False)
    return Limits(entries, structure, has_names=isinstance(limits, Mapping))


def _is_entry_of(limits: object) -> Callable[[object], bool]:
    """Returns the test for a leaf, which only dictionaries may nest."""
    return lambda node: node is not limits and not isinstance(node, Mapping)


def _checked_entry(name: str, entry: PyTree) -> ArrayLike | None:
    if entry is None or (is_traced(entry) and np.ndim(entry) == 0):
        return entry
    number = checks.real_number(name, entry, "0.02, or None for a loss to minimise")
    if not number > -np.inf:
        raise ValueError(
            f"{name} is {number}; pass the largest value allowed, or None for a loss to minimise."
        )
    return number


def checked_values(values: PyTree, limits: Limits, dtype: DTypeLike) -> jax.Array:
    """Returns the losses that `update` was given as a vector (q,)."""
    if values is None:
        raise TypeError(
            "smoo.constrain needs the losses of each step: call tx.update(grads, state, params, "
            "values=losses), or optimizer.update(model, grads, values=losses) in Flax NNX. "
            "TrainState.apply_gradients cannot pass them on, so call state.tx.update yourself."
        )
    leaves, structure = jax.tree.flatten(values)
    if (isinstance(values, Mapping) or limits.has_names) and not limits.fits(structure):
        expected = "a list" if limits.structure is None else limits.structure
        raise ValueError(
            f"values must be laid out as the limits are ({expected}), but got {structure}. Give "
            f"limits an entry for every loss, with None for those to minimise."
        )

    shapes = [np.shape(leaf) for leaf in leaves]
    count = len(limits.entries)
    if shapes not in ([(count,)], [()] * count):
        raise ValueError(
            f"values must hold one number for each of the {count} entries of limits, but its "
            f"shapes are {shapes}; pass every loss, each as its mean over the minibatch."
        )
    return jnp.concatenate([jnp.asarray(leaf, dtype).reshape(-1) for leaf in leaves])
