"""Between what the user calls parameters and the tree of arrays that the loop carries.

That tree keeps the user's containers, so that labels, masks and bounds fit it. A model's settings
are None in it. Its state is in it, as leaves that belong to no block.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import DictKey, keystr

from jax_smoo._base.checks import listing
from jax_smoo._base.shuffling import derive
from jax_smoo._base.tracing import Static, is_function
from jax_smoo._base.types import Params, PyTree
from jax_smoo._problem.models import frameworks
from jax_smoo._problem.models.frameworks import Role, Ties, is_slot

Mutable: TypeAlias = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class Model:
    """The default stands for plain parameters."""

    # Of the user's tree, with its Nones as leaves.
    structure: jax.tree_util.PyTreeDef | None = None
    paths: tuple[str, ...] = ()
    settings: tuple[tuple[int, Static[object]], ...] = ()
    ties: Ties = ()
    # The entries that objectives return anew.
    mutable: tuple[Hashable, ...] = ()
    # By their number among the arrays.
    carried: tuple[int, ...] = ()
    statistics: tuple[int, ...] = ()
    streams: tuple[int, ...] = ()
    random: tuple[int, ...] = ()
    # Whether evaluation mode changes it.
    has_modes: bool = False

    @classmethod
    def of(cls, tree: Params, mutable: Mutable) -> "Model":
        frameworks.refuse_opaque(tree)
        entries = _check_mutable(mutable, tree)
        found, structure = jax.tree.flatten_with_path(
            frameworks.in_training_mode(tree), is_leaf=is_slot
        )
        roles, ties = frameworks.roles(tree), frameworks.ties_of(tree)
        state = [(DictKey(entry),) for entry in entries]
        for i, is_repeat in enumerate(frameworks.repeats(tree, ties)):
            if roles[i] is Role.PARAMETER and (is_repeat or found[i][0][:1] in state):
                roles[i] = Role.CARRIED
        settings = [(i, found[i][1]) for i, role in enumerate(roles) if role is Role.SETTING]
        of_arrays = [role for role in roles if role is not Role.SETTING]

        def numbers(*wanted: Role) -> tuple[int, ...]:
            return tuple(i for i, role in enumerate(of_arrays) if role in wanted)

        carried = numbers(Role.CARRIED, Role.STATISTIC, Role.STREAM, Role.COUNT)
        has_settings = any(value is not None for _, value in settings)
        if not (entries or carried or has_settings or frameworks.has_nnx(tree)):
            return cls()
        leaves, evaluated = jax.tree.flatten(frameworks.in_evaluation_mode(tree), is_leaf=is_slot)
        is_switched = (evaluated,) != (structure,) or any(leaves[i] is not x for i, x in settings)
        return cls(
            structure, tuple(keystr(path) for path, _ in found),
            tuple((i, Static(value)) for i, value in settings), ties, entries, carried,
            numbers(Role.STATISTIC), numbers(Role.STREAM), numbers(Role.STREAM, Role.COUNT),
            is_switched,
        )  # fmt: skip

    @property
    def is_plain(self) -> bool:
        return self.structure is None

    def arrays(self, tree: Params, name: str = "params") -> Params:
        """From the user's tree, in either mode and with or without a lane axis."""
        if self.structure is None:
            return tree
        found = {keystr(p): x for p, x in jax.tree.leaves_with_path(tree, is_leaf=is_slot)}
        settings = {self.paths[i] for i, _ in self.settings}
        given = {path for path, leaf in found.items() if leaf is not None}
        if odd := sorted((given - settings) ^ ({*self.paths} - settings)):
            raise ValueError(
                f"{name} must be laid out as the problem's init, but only one of them has "
                f"{listing(odd)}."
            )
        leaves = [None if path in settings else found[path] for path in self.paths]
        return jax.tree.unflatten(self.structure, leaves)

    def whole(self, arrays: Params, training: bool = False) -> Params:
        """The user's tree, made anew so that changing it changes nothing else."""
        if self.structure is None:
            return arrays
        leaves = jax.tree.leaves(arrays, is_leaf=is_slot)
        for i, setting in self.settings:
            leaves[i] = setting.value
        tree = jax.tree.unflatten(self.structure, leaves)
        is_switched = self.has_modes and not training
        return frameworks.tied(
            frameworks.in_evaluation_mode(tree) if is_switched else tree, self.ties
        )

    def state(self, arrays: Params) -> dict[int, jax.Array]:
        leaves = jax.tree.leaves(arrays)
        return {i: leaves[i] for i in self.carried}

    def on_parameters(self, function: Callable[[Params], Params], arrays: Params) -> Params:
        """`function` sees None in place of the state, which must not count in a norm."""
        if not self.carried:
            return function(arrays)
        found = jax.tree.leaves(function(with_leaves(arrays, dict.fromkeys(self.carried))))
        numbers = [i for i in range(len(jax.tree.leaves(arrays))) if i not in self.carried]
        return with_leaves(arrays, dict(zip(numbers, found, strict=True)))

    def reseeded(self, arrays: Params, seed: jax.Array) -> Params:
        """With other random streams for each seed."""

        def salted(key: jax.Array) -> jax.Array:
            words = jax.random.key_data(key)
            salt = derive(seed, jnp.arange(words.shape[-1]))
            return jax.random.wrap_key_data(
                words ^ jnp.broadcast_to(salt, words.shape), impl=jax.random.key_impl(key)
            )

        leaves = jax.tree.leaves(arrays)
        return with_leaves(arrays, {i: salted(leaves[i]) for i in self.streams})


def with_leaves(tree: Params, new: Mapping[int, PyTree]) -> Params:
    if not new:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


@dataclasses.dataclass(frozen=True)
class Maker:
    """An `init` that is a function, for a model."""

    function: Static[Callable[[jax.Array], Params]]
    model: Model

    def __call__(self, key: jax.Array) -> Params:
        made = frameworks.made_in_trace(self.function.value(key))
        return self.model.arrays(made, "what init returns")


def model_of(init: Params | Callable[[jax.Array], Params], mutable: Mutable) -> Model:
    frameworks.refuse_opaque(init)
    if not is_function(init):
        return Model.of(init, mutable)
    if mutable is None and not frameworks.are_loaded():
        return Model()
    found = []

    def describe() -> None:
        made = frameworks.made_in_trace(init(jax.random.key(0)))
        found.append(Model.of(made, mutable))

    jax.eval_shape(describe)
    return found[0]


def _check_mutable(mutable: object, tree: Params) -> tuple[Hashable, ...]:
    if mutable is None:
        return ()
    entries = (mutable,) if isinstance(mutable, str) else mutable
    if not (isinstance(entries, list | tuple) and all(isinstance(x, str) for x in entries)):
        raise TypeError(
            f"mutable names the entries of init that are state, as in mutable='batch_stats'; got "
            f"{mutable!r:.60}."
        )
    if not isinstance(tree, Mapping):
        raise TypeError(
            f"mutable names entries of init, so init must be a dictionary, such as {{'model': "
            f"model, {entries[0] if entries else 'state'!r}: state}}; got a {type(tree).__name__}. "
            f"An NNX module needs no mutable=."
        )
    if missing := [entry for entry in entries if entry not in tree]:
        raise ValueError(f"mutable names {listing(missing)}, but init has only {listing([*tree])}.")
    return tuple(entries)
