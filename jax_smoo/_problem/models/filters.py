"""The ways to choose a model's arrays: an NNX filter, booleans, or a function (path, leaf)."""

import dataclasses
import inspect
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.checks import listing
from jax_smoo._base.tracing import Static, is_function
from jax_smoo._base.types import KeyPath, Params, PyTree
from jax_smoo._problem.models import frameworks
from jax_smoo._problem.models.frameworks import is_slot

FORMS = (
    "an NNX filter, booleans in a tree like the model or a prefix of it, or a function "
    "(path, leaf) -> bool"
)


def is_filter(choice: object) -> bool:
    """As opposed to booleans, or to a function of the whole tree."""
    if frameworks.is_nnx_filter(choice):
        return True
    if not is_function(choice):
        return False
    try:
        arguments = inspect.signature(choice).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in arguments) == 2


def chosen(choice: PyTree, tree: Params, name: str) -> list[bool]:
    """For each leaf, Nones included. `name` is the user's argument."""
    found = jax.tree.leaves_with_path(tree, is_leaf=is_slot)
    if not (is_filter(choice) or is_function(choice)):
        return _marked(choice, [path for path, _ in found], name)
    try:
        if frameworks.is_nnx_filter(choice) or frameworks.has_variables(tree):
            marks = frameworks.filtered(choice, tree)
        else:
            marks = [frameworks.is_numeric(leaf) and choice(path, leaf) for path, leaf in found]
    except (TypeError, AttributeError) as error:
        error.add_note(
            f"{name} takes {FORMS}. In an NNX model the path is a tuple of names and numbers, and "
            f"elsewhere one of JAX's keys, for jax.tree_util.keystr."
        )
        raise
    if odd := [mark for mark in marks if np.ndim(mark)]:
        raise TypeError(f"{name} must return one boolean for a whole array, got {odd[0]!r:.60}.")
    return list(map(bool, marks))


def _marked(marks: PyTree, paths: list[KeyPath], name: str) -> list[bool]:
    """By path, so that the containers need not be the model's own. What is left out is False."""
    prefixes = {}
    for path, mark in jax.tree.leaves_with_path(marks):
        if np.ndim(mark) or np.asarray(mark).dtype != bool:
            raise TypeError(
                f"{name} must be {FORMS}, with one boolean for a whole array; {name}{keystr(path)} "
                f"is {mark!r:.60}."
            )
        prefixes[frameworks.plain_path(path)] = bool(mark)
    above = [[path[:n] for n in range(len(path) + 1)] for path in map(frameworks.plain_path, paths)]
    if unknown := prefixes.keys() - {prefix for each in above for prefix in each}:
        raise ValueError(
            f"{name} marks {listing(['/'.join(map(str, path)) for path in unknown])}, but the "
            f"model has only {listing([keystr(path) for path in paths])}."
        )
    return [any(map(prefixes.get, each)) for each in above]


@dataclasses.dataclass(frozen=True)
class _Mask:
    choice: Static[PyTree]

    def __call__(self, params: Params) -> PyTree:
        leaves, structure = jax.tree.flatten(params, is_leaf=is_slot)
        marks = zip(leaves, chosen(self.choice.value, params, "frozen"), strict=True)
        return jax.tree.unflatten(structure, [None if x is None else mark for x, mark in marks])


def as_mask(choice: PyTree) -> Callable[[Params], PyTree]:
    """A filter as a function from the parameters to booleans. Equal filters give equal ones."""
    return _Mask(Static(tuple(choice) if isinstance(choice, list) else choice))
