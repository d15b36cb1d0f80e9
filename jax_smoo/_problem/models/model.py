"""Between what the user calls parameters and the tree of arrays that the loop carries.

That tree keeps the user's containers, so that labels, masks and bounds fit it. A model's settings
are None in it, and so is its base. Its state is in it, as leaves that belong to no block.
"""

import dataclasses
import itertools
from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import DictKey, keystr

from jax_smoo._base import checks
from jax_smoo._base.checks import listing
from jax_smoo._base.shuffling import derive
from jax_smoo._base.tracing import Static, is_function
from jax_smoo._base.types import Params, PyTree
from jax_smoo._problem.models import filters, frameworks
from jax_smoo._problem.models.base import Base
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
    # The paths of its base, and of the carried arrays that need not be state.
    held: tuple[str, ...] = ()
    buffers: tuple[str, ...] = ()
    # The numbers of its LoRA adapters, unless the user has said what is trained.
    adapters: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, tree: Params, mutable: Mutable, train: PyTree = None, constants: Container[str] = ()
    ) -> "Model":
        """What `train` leaves out is the base, and so are the buffers among the `constants`."""
        frameworks.refuse_opaque(tree)
        entries = _check_mutable(mutable, tree)
        found, structure = jax.tree.flatten_with_path(
            frameworks.in_training_mode(tree), is_leaf=is_slot
        )
        roles, ties = frameworks.roles(tree), frameworks.ties_of(tree)
        paths, state = [keystr(path) for path, _ in found], [(DictKey(x),) for x in entries]
        originals = frameworks.originals(tree, ties)
        for i, (path, _) in enumerate(found):
            if roles[i] is Role.BUFFER and paths[i] in constants:
                roles[i] = Role.HELD
            if roles[i] in (Role.PARAMETER, Role.BUFFER) and path[:1] in state:
                roles[i] = Role.CARRIED
        if train is not None:
            roles = _with_base(roles, train, tree, originals)
        for i, first in enumerate(originals):
            if i != first:
                roles[i] = Role.CARRIED if roles[first] is Role.PARAMETER else roles[first]
        settings = [(i, found[i][1]) for i, role in enumerate(roles) if role is Role.SETTING]
        held = [i for i, role in enumerate(roles) if role is Role.HELD]
        arrays = [i for i, role in enumerate(roles) if role not in (Role.SETTING, Role.HELD)]

        def numbers(*wanted: Role) -> tuple[int, ...]:
            return tuple(number for number, i in enumerate(arrays) if roles[i] in wanted)

        carried = numbers(Role.CARRIED, Role.BUFFER, Role.STATISTIC, Role.STREAM, Role.COUNT)
        has_settings = any(value is not None for _, value in settings)
        if not (entries or carried or held or has_settings or frameworks.has_nnx(tree)):
            return cls()
        leaves, evaluated = jax.tree.flatten(frameworks.in_evaluation_mode(tree), is_leaf=is_slot)
        is_switched = (evaluated,) != (structure,) or any(leaves[i] is not x for i, x in settings)
        is_adapter = frameworks.are_adapters(tree)
        return cls(
            structure, tuple(paths),
            tuple((i, Static(value)) for i, value in [*settings, *dict.fromkeys(held).items()]),
            ties, entries, carried,
            numbers(Role.STATISTIC), numbers(Role.STREAM), numbers(Role.STREAM, Role.COUNT),
            is_switched,
            held=tuple(paths[i] for i in held),
            buffers=tuple(paths[arrays[number]] for number in numbers(Role.BUFFER)),
            adapters=tuple(n for n, i in enumerate(arrays) if is_adapter[i] and train is None),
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

    def whole(self, arrays: Params, training: bool = False, base: Base | None = None) -> Params:
        """The user's tree, made anew so that changing it changes nothing else."""
        if self.structure is None:
            return arrays
        leaves = jax.tree.leaves(arrays, is_leaf=is_slot)
        for i, setting in self.settings:
            leaves[i] = (
                setting.value if base is None else base.arrays.get(self.paths[i], setting.value)
            )
        tree = jax.tree.unflatten(self.structure, leaves)
        is_switched = self.has_modes and not training
        return frameworks.tied(
            frameworks.in_evaluation_mode(tree) if is_switched else tree, self.ties
        )

    def warn_of_adapters(self, trained: int | None = None) -> None:
        """`trained` is the number of arrays that a solver trains, if it leaves any alone."""
        count = len(self.paths) - len(self.settings) - len(self.carried)
        if self.adapters and len({*self.adapters} - {*self.carried}) < count == (trained or count):
            checks.warn(
                "the model has LoRA adapters, but all of its parameters are trained, in a copy for "
                "each lane. Pass Problem(..., train=nnx.LoRAParam) to train the adapters alone, or "
                "train=True if all are meant."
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


def _with_base(roles: list[Role], train: PyTree, tree: Params, originals: list[int]) -> list[Role]:
    """A shared variable is trained if it is chosen in any of its places."""
    marks = filters.chosen(train, tree, "train")
    chosen = set(itertools.compress(originals, marks))
    for i, is_named in enumerate(frameworks.named_by_class(train, tree)):
        if roles[i] is Role.PARAMETER or (is_named and roles[i] is Role.BUFFER):
            roles[i] = Role.PARAMETER if originals[i] in chosen else Role.HELD
    if Role.PARAMETER not in roles:
        paths = [keystr(path) for path, _ in jax.tree.leaves_with_path(tree, is_leaf=is_slot)]
        raise ValueError(
            f"train is {train!r:.80}, which selects none of the parameters, "
            f"{listing([x for x, role in zip(paths, roles, strict=True) if role is Role.HELD])}. "
            f"It takes {filters.FORMS}, such as lambda path, _: 'lora' in str(path)."
        )
    return roles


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


def model_of(
    init: Params | Callable[[jax.Array], Params],
    mutable: Mutable,
    train: PyTree = None,
    constants: Container[str] = (),
) -> Model:
    frameworks.refuse_opaque(init)
    if not is_function(init):
        return Model.of(init, mutable, train, constants)
    if mutable is None and train is None and not frameworks.are_loaded():
        return Model()
    found = []

    def describe() -> None:
        made = frameworks.made_in_trace(init(jax.random.key(0)))
        found.append(Model.of(made, mutable, train, constants))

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
