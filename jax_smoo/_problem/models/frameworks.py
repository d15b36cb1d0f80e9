"""All that is known here of Flax NNX and Equinox. Neither is imported unless the user has."""

import enum
import itertools
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import GetAttrKey

from jax_smoo._base.types import KeyPath, PyTree, Tree

# Among a tree's NNX variables and other leaves: (a repeat of a variable, its first place).
Ties: TypeAlias = tuple[tuple[int, int], ...]


class Role(enum.Enum):
    PARAMETER = enum.auto()
    # An array of the base.
    HELD = enum.auto()
    # Each lane carries the arrays of the next five roles, and never trains them.
    # Declared state, or the repeat of a parameter.
    CARRIED = enum.auto()
    # An array that may well be a constant.
    BUFFER = enum.auto()
    # NNX's statistics.
    STATISTIC = enum.auto()
    # The two parts of NNX's random streams.
    STREAM = enum.auto()
    COUNT = enum.auto()
    # No array: an activation, a rate, a flag, or None.
    SETTING = enum.auto()


def are_loaded() -> bool:
    return "flax" in sys.modules or "equinox" in sys.modules


def _is_a(node: object, module: str, *path: str) -> bool:
    """Whether `node` is of the class at `path` in `module`, which is not imported for this."""
    found: object = sys.modules.get(module)
    for name in path:
        found = getattr(found, name, None)
    return isinstance(found, type) and isinstance(node, found)


def _is_nnx(node: object, kind: str = "Pytree") -> bool:
    return _is_a(node, "flax.nnx", kind)


def _is_variable(node: object) -> bool:
    return _is_nnx(node, "Variable")


def _is_module(node: object) -> bool:
    return _is_nnx(node) or _is_a(node, "equinox", "Module")


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or (hasattr(leaf, "shape") and not callable(leaf))


def is_slot(node: object) -> bool:
    """A None keeps the place of a setting that was taken out."""
    return node is None


def _parts(tree: PyTree, is_part: Callable[[object], bool] = is_slot) -> list[PyTree]:
    """Returns the leaves of `tree`, with Nones and whatever `is_part` counted as leaves."""
    return jax.tree.leaves(tree, is_leaf=lambda node: node is None or is_part(node))


def has_nnx(tree: PyTree) -> bool:
    return any(map(_is_nnx, _parts(tree, _is_module)))


def refuse_opaque(tree: PyTree) -> None:
    for node in jax.tree.leaves(tree):
        if _is_nnx(node):
            raise TypeError(
                f"init holds a {type(node).__name__} that is no pytree, so its arrays cannot be "
                f"reached; define the class without pytree=False."
            )


def made_in_trace(tree: Tree) -> Tree:
    """Returns `tree`, with the tracers in its NNX modules marked as data in place.

    NNX takes a bare array for data, but for a constant if it is traced.
    """
    for node in _nnx_nodes(tree):
        for name, value in list(vars(node).items()):
            if isinstance(value, jax.core.Tracer):
                setattr(node, name, sys.modules["flax.nnx"].data(value))
    return tree


def _nnx_nodes(tree: PyTree) -> list[PyTree]:
    """Returns the NNX modules in `tree`, at any depth."""
    nodes = []
    for module in filter(_is_nnx, _parts(tree, _is_module)):
        graph = sys.modules["flax.nnx"].iter_graph(module)
        nodes += [node for _, node in graph if _is_nnx(node)]
    return nodes


def roles(tree: PyTree) -> list[Role]:
    """Returns the role of each leaf, Nones included.

    In an NNX module only a `Param` is a parameter, unless that would leave the tree with none.
    """

    def found(only_params: bool) -> Iterator[Role]:
        for node in _parts(tree, _is_module):
            if _is_nnx(node):
                yield from _nnx_roles(node, only_params)
            elif _is_module(node):
                yield from _equinox_roles(node)
            else:
                yield Role.SETTING if node is None else Role.PARAMETER

    usual = list(found(only_params=True))
    return usual if Role.PARAMETER in usual else list(found(only_params=False))


def _is_inexact(leaf: PyTree) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.inexact)


def _nnx_roles(module: PyTree, only_params: bool) -> Iterator[Role]:
    for part in _parts(module, _is_variable):
        for leaf in _parts(part):
            if not (is_array(leaf) or (_is_variable(part) and isinstance(leaf, float | int))):
                yield Role.SETTING
            elif _is_nnx(part, "BatchStat"):
                yield Role.STATISTIC
            elif _is_nnx(part, "RngKey"):
                yield Role.STREAM
            elif _is_nnx(part, "RngCount"):
                yield Role.COUNT
            elif _is_inexact(leaf) and (_is_nnx(part, "Param") or not only_params):
                yield Role.PARAMETER
            else:
                yield Role.BUFFER


def _equinox_roles(module: PyTree) -> Iterator[Role]:
    def is_index(node: object) -> bool:
        return _is_a(node, "equinox", "nn", "StateIndex")

    leaves = jax.tree.leaves(module)
    # A module can also be a mere record of numbers, which are then the parameters.
    is_record = not callable(module) and all(is_array(x) or type(x) is float for x in leaves)
    is_model = any(map(is_array, leaves)) and not is_record
    for part in _parts(module, is_index):
        for leaf in _parts(part):
            if is_array(leaf):
                yield Role.PARAMETER if _is_inexact(leaf) and not is_index(part) else Role.BUFFER
            else:
                yield Role.PARAMETER if type(leaf) is float and not is_model else Role.SETTING


def is_numeric(leaf: object) -> bool:
    return is_array(leaf) or isinstance(leaf, float | int | complex)


def has_variables(tree: PyTree) -> bool:
    return any(map(_is_variable, _parts(tree, _is_variable)))


def is_nnx_filter(choice: object) -> bool:
    """Whether `choice` is one of NNX's filters, other than a function, which NNX takes too."""
    if "flax.nnx" not in sys.modules:
        return False
    if isinstance(choice, list | tuple):
        return any(map(is_nnx_filter, choice))
    is_predicate = type(choice).__module__ == sys.modules["flax.nnx"].Not.__module__
    return is_predicate or choice is ... or isinstance(choice, type | str)


def plain_path(path: KeyPath) -> tuple[Hashable, ...]:
    """Returns the path as names and numbers, as NNX has them."""
    return tuple(map(_plain_key, path))


def _plain_key(key: Hashable) -> Hashable:
    for field in ("key", "name", "idx"):
        if hasattr(key, field):
            return getattr(key, field)
    return key


def filtered(choice: PyTree, tree: PyTree) -> list[bool]:
    """Returns what an NNX filter says of each leaf, Nones included."""
    predicate = sys.modules["flax.nnx"].filterlib.to_predicate(choice)
    parts = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is None or _is_variable(x))
    marks = []
    for path, part in parts:
        marks += [is_numeric(leaf) and predicate(plain_path(path), part) for leaf in _parts(part)]
    return marks


def named_by_class(choice: PyTree, tree: PyTree) -> list[bool]:
    """Returns, for each leaf, whether a filter names the very class of its variable.

    That class need be no `Param`. Only leaves of floating-point or complex numbers count.
    """
    named = jax.tree.leaves(getattr(choice, "predicates", choice))
    classes = [getattr(x, "type", x) for x in named]
    marks = []
    for part in _parts(tree, _is_variable):
        is_named = any(type(part) is each for each in classes)
        marks += [is_named and _is_inexact(leaf) for leaf in _parts(part)]
    return marks


def are_adapters(tree: PyTree) -> list[bool]:
    """Returns, for each leaf, Nones included, whether it belongs to a LoRA adapter."""
    marks = []
    for part in _parts(tree, _is_variable):
        marks += [_is_nnx(part, "LoRAParam")] * len(_parts(part))
    return marks


def ties_of(tree: PyTree) -> Ties:
    """Returns the places where a variable is repeated, each with its first place.

    NNX shares a variable by reference, and a pytree forgets that.
    """
    first_places: dict[int, int] = {}
    ties = []
    for place, part in enumerate(_parts(tree, _is_variable)):
        if _is_variable(part):
            first = first_places.setdefault(id(part), place)
            if first != place:
                ties.append((place, first))
    return tuple(ties)


def originals(tree: PyTree, ties: Ties) -> list[int]:
    """Returns, for each leaf or None, the number of the one that it repeats, or else its own."""
    sizes = [len(_parts(part)) for part in _parts(tree, _is_variable)]
    starts = [0, *itertools.accumulate(sizes)]
    first_places = dict(ties)
    numbers: list[int] = []
    for place, size in enumerate(sizes):
        start = starts[first_places.get(place, place)]
        numbers += range(start, start + size)
    return numbers


def tied(tree: Tree, ties: Ties) -> Tree:
    """Returns `tree` with each repeated variable shared by reference again."""
    if not ties:
        return tree
    parts, structure = jax.tree.flatten(tree, is_leaf=lambda x: x is None or _is_variable(x))
    for repeat, first in ties:
        parts[repeat] = parts[first]
    return jax.tree.unflatten(structure, parts)


def in_training_mode(tree: Tree) -> Tree:
    """Returns a copy in which the flags that were left open, as attention's are, say to train."""
    tree = jax.tree.map(lambda leaf: leaf, tree)
    for node in _nnx_nodes(tree):
        for flag in ("deterministic", "use_running_average"):
            if vars(node).get(flag, False) is None:
                setattr(node, flag, False)
    return tree


def in_evaluation_mode(tree: Tree) -> Tree:
    """Returns a copy without dropout, on running statistics, and with its variables untied."""
    found, structure = jax.tree.flatten_with_path(tree)
    flag = (GetAttrKey("inference"),)
    leaves = [True if leaf is False and path[-1:] == flag else leaf for path, leaf in found]
    tree = jax.tree.unflatten(structure, leaves)
    for node in _parts(tree, _is_module):
        if _is_nnx(node, "Module"):
            node.eval()
    return tree


def map_arrays(function: Callable[..., PyTree], tree: Tree, *others: PyTree) -> Tree:
    """Maps as `jax.tree.map` does, but keeps the first tree's settings and ties as they are."""
    leaves, structure = jax.tree.flatten(tree)
    rows = zip(leaves, *map(jax.tree.leaves, others), strict=True)
    mapped = [function(*row) if is_array(row[0]) else row[0] for row in rows]
    return tied(jax.tree.unflatten(structure, mapped), ties_of(tree))


def arrays_of(tree: Tree) -> Tree:
    """Returns `tree` with None in place of a model's settings."""
    return jax.tree.map(lambda leaf: leaf if is_array(leaf) else None, tree)
