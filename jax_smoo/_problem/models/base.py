"""The base of a model: the arrays that are neither trained nor state, held once for all lanes."""

import dataclasses
import functools
from collections.abc import Container, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.checks import listing
from jax_smoo._base.trees import KeepsItsPlace, digest, raw
from jax_smoo._base.types import Array, Params, PyTree
from jax_smoo._problem.models.frameworks import is_array, is_slot, tied, ties_of

# So many digits of a digest are stored for each array.
DIGITS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Base(KeepsItsPlace):
    # By their paths in the user's tree.
    arrays: dict[str, Array]

    @classmethod
    def within(cls, tree: Params, paths: Container[str]) -> "Base":
        """Returns the base made of what `tree` has at those paths."""
        found = ((keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree))
        return cls({path: leaf for path, leaf in found if path in paths})

    @functools.cached_property
    def digests(self) -> Mapping[str, str]:
        """The digest of each array, by its path.

        They are taken as JAX would hold the arrays, so a model may be given again in NumPy's.
        """
        return {path: digest(_as_in_jax(leaf))[:DIGITS] for path, leaf in self.arrays.items()}

    @property
    def devices(self) -> set[jax.Device]:
        """The devices that the base lies on, if they are several; otherwise none."""
        found: set[jax.Device] = set()
        for array in self.arrays.values():
            if isinstance(array, jax.Array):
                found.update(array.sharding.device_set)
        return found if len(found) > 1 else set()

    def put_into(self, tree: Params) -> Params:
        return _replaced(tree, self.arrays)

    def taken_out_of(self, tree: Params) -> Params:
        return _replaced(tree, dict.fromkeys(self.arrays))

    def for_lanes(self, lanes: int, without: Container[str] = ()) -> "Base":
        """Returns the base with a leading lane axis, which takes no memory until it is written to.

        The paths in `without` are left out.
        """
        kept = ((path, np.asarray(x)) for path, x in self.arrays.items() if path not in without)
        return Base({path: np.broadcast_to(x, (lanes, *x.shape)) for path, x in kept})


class AbsentBase(NamedTuple):
    """What a file tells of its base."""

    digests: Mapping[str, str]


class OnBase(NamedTuple):
    """One lane's arrays and the base, on their way to the user's function."""

    arrays: Params
    base: Base


def require_same(own: Base | AbsentBase, other: Base | AbsentBase, name: str, theirs: str) -> None:
    """Refuses `other`, which the user gave as `name`, unless it holds all of `own`."""
    if isinstance(own, Base) and isinstance(other, Base):
        # Only what is not the very same array has to be read.
        odd = {path for path, x in own.arrays.items() if other.arrays.get(path) is not x}
        own = Base({path: x for path, x in own.arrays.items() if path in odd})
        other = Base({path: x for path, x in other.arrays.items() if path in odd})
    differing = [path for path, old in own.digests.items() if other.digests.get(path) != old]
    if differing:
        raise ValueError(
            f"{name} has another base than {theirs}: {listing(differing)} of the arrays that are "
            f"not trained differ in their values or dtypes, or are missing. What was trained fits "
            f"only its own base; pass that very model."
        )


def _as_in_jax(leaf: PyTree) -> np.ndarray:
    array = np.asarray(raw(leaf) if is_array(leaf) else leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _replaced(tree: Params, new: Mapping[str, PyTree]) -> Params:
    """Returns `tree` with the `new` leaves at their paths, and its ties kept."""
    found, structure = jax.tree.flatten_with_path(tree, is_leaf=is_slot)
    leaves = [new.get(keystr(path), leaf) for path, leaf in found]
    return tied(jax.tree.unflatten(structure, leaves), ties_of(tree))
