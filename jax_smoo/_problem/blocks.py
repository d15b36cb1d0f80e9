"""Cutting a tree of parameters into blocks."""

import dataclasses
import difflib
import functools
import itertools
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.tree_util import keystr

from jax_smoo._base import checks
from jax_smoo._base.counting import ceil_div
from jax_smoo._base.meshes import put_slice, take_slice
from jax_smoo._base.tracing import Static, is_function
from jax_smoo._base.types import Array, Count, KeyPath, Params, PyTree, Tree
from jax_smoo._compiling.retracing import call_user
from jax_smoo._problem.models import filters
from jax_smoo._problem.models.frameworks import is_slot

FROZEN = "frozen"
_WORDS_FOR_FROZEN = (
    "fixed",
    "fix",
    "static",
    "constant",
    "nograd",
    "stopgrad",
    "stopgradient",
    "notrain",
    "nontrainable",
    "nottrainable",
    "untrainable",
)
# A backward pass holds a copy of the model, so one for each of many blocks would take a time to
# compile that grows with the square of the model's depth.
MAX_BACKWARD_PASSES = 8


@dataclasses.dataclass(frozen=True)
class Split:
    axis: int


Label: TypeAlias = str | int | Split


def split(axis: int = 0) -> Split:
    """A block label that cuts an array into one block per slice along `axis`.

    >>> blocks = {"U": "U", "V": smoo.split(axis=0)}  # U, and each row of V
    """
    return Split(checks.whole_number("axis", axis, minimum=-64))


@dataclasses.dataclass(frozen=True)
class Labels:
    """The user's `blocks` argument in a form that hashes, so that equal labels compile once."""

    function: Callable[[PyTree], PyTree] | None = None
    leaves: tuple[Label, ...] | None = None
    structure: jax.tree_util.PyTreeDef | None = None
    # True where the labels are a mask that freezes leaves, and all others form one block.
    is_mask: bool = False

    @classmethod
    def of(cls, blocks: PyTree, is_mask: bool = False) -> "Labels":
        """Returns the checked labels of `blocks=`, or with `is_mask` those of `frozen=`."""
        if blocks is None:
            return cls(is_mask=is_mask)
        if is_mask and filters.is_filter(blocks):
            return cls(function=filters.as_mask(blocks), is_mask=True)
        if is_function(blocks):
            return cls(function=blocks, is_mask=is_mask)
        leaves, structure = jax.tree.flatten(blocks)
        for label in leaves:
            _check_label(label, is_mask)
        for path, label in jax.tree.leaves_with_path(blocks):
            _warn_of_slip(label, path)
        return cls(leaves=tuple(leaves), structure=structure, is_mask=is_mask)

    def per_leaf(self, params: Params, carried: Sequence[int] = ()) -> Sequence[Label]:
        """Returns a label for each leaf of `params`. `carried` numbers those that are state."""
        if self.function is not None:
            given = call_user(_given_by, Static(self), params).value
            return given.per_leaf(params, carried)
        paths = [path for path, _ in jax.tree.leaves_with_path(params)]
        if self.leaves is None or self.structure is None:
            return ["all"] * len(paths) if self.is_mask else _top_level_entries(paths, carried)

        try:
            subtrees = self.structure.flatten_up_to(params)
        except (ValueError, TypeError):
            tree = jax.tree.unflatten(self.structure, self.leaves)
            raise _mismatch(tree, params, self.is_mask) from None

        labels: list[Label] = []
        for label, subtree in zip(self.leaves, subtrees, strict=True):
            if self.is_mask:
                label = FROZEN if label else "all"
            labels += [label] * len(jax.tree.leaves(subtree))
        return labels


def _check_label(label: object, is_mask: bool) -> None:
    is_boolean = isinstance(label, bool | np.bool_)
    if is_mask:
        if not is_boolean:
            raise TypeError(f"frozen must mark leaves with True or False, got {label!r}.")
    elif is_boolean:
        raise TypeError(
            f"blocks takes labels, not a mask, but holds {label}; label a leaf "
            f"{FROZEN!r} to keep it still."
        )
    elif not isinstance(label, str | numbers.Integral | Split):
        raise TypeError(
            f"blocks must label leaves with strings, integers or smoo.split(), got {label!r:.80}."
        )


def _warn_of_slip(label: Label, path: KeyPath) -> None:
    meant = _meant(label, path) if isinstance(label, str) else None
    if meant:
        checks.warn(
            f"blocks{keystr(path)} is {label!r}, which only names a block that is trained "
            f"as one. Did you mean {meant}? If not, give the block another name."
        )


def _mismatch(labels: PyTree, params: Params, is_mask: bool) -> ValueError:
    """Returns the error for a tree of labels that is no prefix of the parameters."""
    labelled = [path for path, _ in jax.tree.leaves_with_path(labels)]
    # The base of a model is None here, and has its place in the tree all the same.
    paths = [path for path, _ in jax.tree.leaves_with_path(params, is_leaf=is_slot)]
    argument = "frozen" if is_mask else "blocks"
    still = "True" if is_mask else repr(FROZEN)
    return ValueError(
        f"{argument} does not match the parameters: it "
        f"labels {_listing(labelled)}, but the parameters are {_listing(paths)}. Pass "
        f"labels in a tree of the same containers as the parameters, a prefix of that "
        f"tree, or a function that returns one. None is no label; use "
        f"{still} to keep a leaf still."
    )


def _given_by(labels: Static[Labels], params: Params) -> Static[Labels]:
    assert labels.value.function is not None
    given = labels.value.function(params)
    return Static(Labels.of(given, labels.value.is_mask))


def _meant(label: str, path: KeyPath) -> str | None:
    """Returns the words for the special label that this one seems to be a slip for, if any."""
    if label == FROZEN or label in re.findall(r"\w+", keystr(path)):
        return None
    word = re.sub(r"[\W_]", "", label.lower())
    # "unfrozen" is as near to it as a slip, but longer.
    is_slip = len(word) <= len(FROZEN) + 1 and difflib.get_close_matches(word, [FROZEN], cutoff=0.8)
    if is_slip or word.startswith((FROZEN, "freez")) or word in _WORDS_FOR_FROZEN:
        return f"{FROZEN!r}, which keeps a leaf still"
    return "smoo.split(), which makes a block of each slice" if word == "split" else None


def _listing(paths: list[KeyPath]) -> str:
    shown = ", ".join(keystr(path) or "one array" for path in paths[:8]) or "nothing"
    return shown + (f" and {len(paths) - 8} more" if len(paths) > 8 else "")


def _top_level_entries(paths: list[KeyPath], carried: Sequence[int]) -> list[str]:
    """Returns each leaf's path, cut off at the first level where the trained leaves part ways."""
    trained = [path for i, path in enumerate(paths) if i not in carried]
    depth = 0
    while len(trained) > 1 and len({keystr(path[: depth + 1]) for path in trained}) == 1:
        depth += 1
    return [keystr(path[: depth + 1]) for path in paths]


class Group(NamedTuple):
    """Blocks that share their compiled code: one set of leaves, or all the slices of one leaf."""

    first: int
    size: int
    leaves: tuple[int, ...]
    axis: int | None

    def holds(self, block: Count) -> jax.Array:
        number = jnp.asarray(block)
        if self.size == 1:
            return number == self.first
        return (self.first <= number) & (number < self.first + self.size)

    def take(self, tree: PyTree, block: Count) -> PyTree:
        """Returns the block's part of `tree`, with the rest masked as in `optax.partition`."""
        leaves, structure = jax.tree.flatten(tree)
        part: list[object] = [optax.MaskedNode()] * len(leaves)
        for i in self.leaves:
            part[i] = leaves[i]
            if self.axis is not None:
                part[i] = take_slice(leaves[i], block - self.first, self.axis)
        return jax.tree.unflatten(structure, part)

    def put(self, tree: PyTree, block: Count, part: PyTree) -> PyTree:
        """Returns `tree` with the block's part replaced."""
        leaves, structure = jax.tree.flatten(tree)
        for i, new in zip(self.leaves, jax.tree.leaves(part), strict=True):
            if self.axis is not None:
                new = put_slice(leaves[i], new, block - self.first, self.axis)
            leaves[i] = new
        return jax.tree.unflatten(structure, leaves)


class Block(NamedTuple):
    """One block at one point: the parameters as a function of that block alone."""

    group: Group
    number: Count
    params: Params

    def take(self, tree: PyTree) -> PyTree:
        return self.group.take(tree, self.number)

    def put(self, part: PyTree) -> PyTree:
        return self.group.put(self.params, self.number, part)

    def gradient(self, function: Callable[[PyTree], jax.Array]) -> PyTree:
        """Returns the gradient of a scalar function of the parameters, for this block alone."""
        gradient = jax.grad(lambda part: function(self.put(part)))
        return gradient(self.take(self.params))


def _among(firsts: Iterable[int], block: Count) -> jax.Array:
    """Returns which of the runs of blocks that begin at `firsts` holds `block`."""
    later_firsts = np.array(list(firsts)[1:], np.int32)
    return jnp.sum(block >= later_firsts, dtype=np.int32)


class Partition(NamedTuple):
    """All blocks, or a bundle of neighbouring ones that share a backward pass."""

    groups: tuple[Group, ...]

    @property
    def size(self) -> int:
        """The number of blocks, the paper's s."""
        return sum(group.size for group in self.groups)

    @property
    def trainable(self) -> Group:
        """All leaves that are not frozen, as one block."""
        leaves = itertools.chain.from_iterable(group.leaves for group in self.groups)
        return Group(first=0, size=1, leaves=tuple(sorted(leaves)), axis=None)

    @property
    def differentiated(self) -> Group:
        """What a bundle's backward pass is for."""
        return self.groups[0] if len(self.groups) == 1 else self.trainable

    def group_of(self, block: Count) -> jax.Array:
        return _among((group.first for group in self.groups), block)

    def for_group(self, block: Count, function: Callable[..., Tree], *operands: object) -> Tree:
        """Returns `function(group, *operands)` for the group that holds `block`; no other runs."""
        if len(self.groups) == 1:
            return function(self.groups[0], *operands)
        branches = [functools.partial(function, group) for group in self.groups]
        return lax.switch(self.group_of(block), branches, *operands)

    def for_bundle(self, block: Count, function: Callable[..., Tree], *operands: object) -> Tree:
        """Returns `function(bundle, *operands)` for the bundle that holds `block`.

        A bundle is one group unless there are many.
        """
        size = ceil_div(len(self.groups), MAX_BACKWARD_PASSES)
        bundles = [Partition(self.groups[i : i + size]) for i in range(0, len(self.groups), size)]
        branches = [functools.partial(function, bundle) for bundle in bundles]
        firsts = [bundle.groups[0].first for bundle in bundles]
        return lax.switch(_among(firsts, block), branches, *operands)

    def narrowed(self, block: Block, gradient: PyTree) -> PyTree:
        """Returns one block's part of the bundle's gradient."""
        if len(self.groups) == 1:
            return gradient
        whole = self.differentiated.put(block.params, block=0, part=gradient)
        return block.take(whole)

    @classmethod
    def of(
        cls, members: Iterable[tuple[tuple[int, ...], int | None]], leaves: Sequence[Array]
    ) -> "Partition":
        """Numbers the blocks, given each group's leaves and its axis, if it is split."""
        groups = []
        first = 0
        for indices, axis in members:
            size = 1 if axis is None else jnp.shape(leaves[indices[0]])[axis]
            groups.append(Group(first=first, size=size, leaves=indices, axis=axis))
            first += size
        return cls(tuple(groups))


def partition(labels: Labels, params: Params, carried: Sequence[int] = ()) -> Partition:
    """Returns the blocks that `labels` cut `params` into.

    Blocks are numbered as their labels first appear; integer labels go by their value. The leaves
    that are `carried` are a model's state, and in no block whatever their labels.
    """
    found = jax.tree.leaves_with_path(params)
    leaf_labels = labels.per_leaf(params, carried)
    # Each group's leaves, and its axis if it is split.
    members: dict[Any, tuple[tuple[int, ...], int | None]] = {}
    for i, ((path, leaf), label) in enumerate(zip(found, leaf_labels, strict=True)):
        if label == FROZEN or i in carried:
            continue
        name = f"parameter {keystr(path)}".strip()
        shape = jnp.shape(leaf)
        _check_inexact(leaf, name, labels.is_mask)
        if not isinstance(label, Split):
            earlier = members[label][0] if label in members else ()
            members[label] = ((*earlier, i), None)
        elif -len(shape) <= label.axis < len(shape) and shape[label.axis] > 0:
            members[label, i] = ((i,), label.axis % len(shape))
        else:
            raise ValueError(
                f"blocks splits {name} along axis {label.axis}, but its shape is {shape}; "
                f"pick an axis that it has, or give it a plain label."
            )
    if not members:
        raise ValueError("there is nothing to train: the parameters are empty or all frozen.")

    by_value = all(isinstance(label, numbers.Integral) for label in members)
    order = sorted(members) if by_value else list(members)
    leaves = [leaf for _, leaf in found]
    return Partition.of([members[label] for label in order], leaves)


def _check_inexact(leaf: PyTree, name: str, is_mask: bool) -> None:
    dtype = getattr(leaf, "dtype", type(leaf))
    if not jnp.issubdtype(dtype, jnp.inexact):
        way = "mark it True in frozen=" if is_mask else f"label it {FROZEN!r} in blocks="
        raise TypeError(
            f"{name} has dtype {dtype}, but gradient steps need floating-point numbers "
            f"and cannot train integers; convert it to float, or {way}."
        )
