"""The ways to choose a model's arrays: an NNX filter, booleans, or a function (path, leaf)."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Hashable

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
    """Whether `choice` is a filter, as opposed to booleans or a function of the whole tree."""
    if frameworks.is_nnx_filter(choice):
        return True
    if not is_function(choice):
        return False
    try:
        arguments = inspect.signature(choice).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    positional = [x for x in arguments if x.kind <= x.POSITIONAL_OR_KEYWORD]
    required = [x for x in positional if x.default is x.empty]
    return len(required) == 2


def chosen(choice: PyTree, tree: Params, name: str) -> list[bool]:
    """Returns whether `choice` picks each leaf, Nones included. `name` is the user's argument."""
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
    odd = [mark for mark in marks if np.ndim(mark)]
    if odd:
        raise TypeError(f"{name} must return one boolean for a whole array, got {odd[0]!r:.60}.")
    return list(map(bool, marks))


def _marked(marks: PyTree, paths: list[KeyPath], name: str) -> list[bool]:
    """Returns, for each path, whether a tree of booleans marks it or a prefix of it.

    They are matched by path, so that the containers need not be the model's own. What is left out
    is False.
    """
    marked = {}
    for path, mark in jax.tree.leaves_with_path(marks):
        if np.ndim(mark) or np.asarray(mark).dtype != bool:
            raise TypeError(
                f"{name} must be {FORMS}, with one boolean for a whole array; {name}{keystr(path)} "
                f"is {mark!r:.60}."
            )
        marked[frameworks.plain_path(path)] = bool(mark)

    above = [_prefixes(path) for path in paths]
    unknown = marked.keys() - set(itertools.chain.from_iterable(above))
    if unknown:
        shown = ["/".join(map(str, path)) for path in unknown]
        known = [keystr(path) for path in paths]
        raise ValueError(f"{name} marks {listing(shown)}, but the model has only {listing(known)}.")
    return [any(map(marked.get, prefixes)) for prefixes in above]


def _prefixes(path: KeyPath) -> list[tuple[Hashable, ...]]:
    """Returns the plain paths from the root down to `path`, with both ends."""
    plain = frameworks.plain_path(path)
    return [plain[:length] for length in range(len(plain) + 1)]


@dataclasses.dataclass(frozen=True)
class _Mask:
    choice: Static[PyTree]

    def __call__(self, params: Params) -> PyTree:
        leaves, structure = jax.tree.flatten(params, is_leaf=is_slot)
        marks = chosen(self.choice.value, params, "frozen")
        mask = [None if leaf is None else mark for leaf, mark in zip(leaves, marks, strict=True)]
        return jax.tree.unflatten(structure, mask)


def as_mask(choice: PyTree) -> Callable[[Params], PyTree]:
    """Returns a filter as a function from parameters to booleans, equal for equal filters."""
    return _Mask(Static(tuple(choice) if isinstance(choice, list) else choice))
