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
from jax_smoo._base.types import KeyPath, Params, PyTree
from jax_smoo._problem.models import filters, frameworks
from jax_smoo._problem.models.base import Base
from jax_smoo._problem.models.frameworks import Role, Ties, is_slot

Mutable: TypeAlias = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class Model:
    """How the user's tree and the loop's arrays map to each other.

    The default stands for plain parameters.
    """

    # The structure of the user's tree, with its Nones as leaves.
    structure: jax.tree_util.PyTreeDef | None = None
    paths: tuple[str, ...] = ()
    settings: tuple[tuple[int, Static[object]], ...] = ()
    ties: Ties = ()
    # The entries that objectives return anew.
    mutable: tuple[Hashable, ...] = ()
    # These four name arrays by their number among the loop's.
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
        """Returns the model that describes the user's `tree`.

        What `train` leaves out is the base, and so are the buffers among the `constants`.
        """
        frameworks.refuse_opaque(tree)
        entries = _check_mutable(mutable, tree)
        in_training = frameworks.in_training_mode(tree)
        found, structure = jax.tree.flatten_with_path(in_training, is_leaf=is_slot)
        key_paths = [path for path, _ in found]
        paths = tuple(map(keystr, key_paths))

        roles = frameworks.roles(tree)
        ties = frameworks.ties_of(tree)
        originals = frameworks.originals(tree, ties)
        roles = _with_state(roles, key_paths, entries, constants)
        if train is not None:
            roles = _with_base(roles, train, tree, originals)
        roles = _with_repeats(roles, originals)

        settings = [(i, found[i][1]) for i, role in enumerate(roles) if role is Role.SETTING]
        held = [i for i, role in enumerate(roles) if role is Role.HELD]
        arrays = [i for i, role in enumerate(roles) if role not in (Role.SETTING, Role.HELD)]

        def numbers(*wanted: Role) -> tuple[int, ...]:
            return tuple(number for number, i in enumerate(arrays) if roles[i] in wanted)

        carried = numbers(Role.CARRIED, Role.BUFFER, Role.STATISTIC, Role.STREAM, Role.COUNT)
        has_settings = any(value is not None for _, value in settings)
        if not (entries or carried or held or has_settings or frameworks.has_nnx(tree)):
            return cls()

        has_modes = _has_modes(tree, structure, settings)
        is_adapter = frameworks.are_adapters(tree)
        adapters = tuple(number for number, i in enumerate(arrays) if is_adapter[i])
        taken_out = settings + [(i, None) for i in held]
        return cls(
            structure=structure,
            paths=paths,
            settings=tuple((i, Static(value)) for i, value in taken_out),
            ties=ties,
            mutable=entries,
            carried=carried,
            statistics=numbers(Role.STATISTIC),
            streams=numbers(Role.STREAM),
            random=numbers(Role.STREAM, Role.COUNT),
            has_modes=has_modes,
            held=tuple(paths[i] for i in held),
            buffers=tuple(paths[i] for i in arrays if roles[i] is Role.BUFFER),
            adapters=adapters if train is None else (),
        )

    @property
    def is_plain(self) -> bool:
        return self.structure is None

    def arrays(self, tree: Params, name: str = "params") -> Params:
        """Returns the loop's arrays from the user's tree.

        That may be in either mode, and with or without a lane axis.
        """
        if self.structure is None:
            return tree
        with_paths = jax.tree.leaves_with_path(tree, is_leaf=is_slot)
        found = {keystr(path): leaf for path, leaf in with_paths}
        settings = {self.paths[i] for i, _ in self.settings}
        given = {path for path, leaf in found.items() if leaf is not None} - settings
        expected = set(self.paths) - settings
        odd = sorted(given ^ expected)
        if odd:
            raise ValueError(
                f"{name} must be laid out as the problem's init, but only one of them has "
                f"{listing(odd)}."
            )
        leaves = [None if path in settings else found[path] for path in self.paths]
        return jax.tree.unflatten(self.structure, leaves)

    def whole(self, arrays: Params, training: bool = False, base: Base | None = None) -> Params:
        """Returns the user's tree, made anew so that changing it changes nothing else."""
        if self.structure is None:
            return arrays
        leaves = jax.tree.leaves(arrays, is_leaf=is_slot)
        for i, setting in self.settings:
            leaves[i] = setting.value
            if base is not None:
                leaves[i] = base.arrays.get(self.paths[i], setting.value)
        tree = jax.tree.unflatten(self.structure, leaves)
        if self.has_modes and not training:
            tree = frameworks.in_evaluation_mode(tree)
        return frameworks.tied(tree, self.ties)

    def warn_of_adapters(self, trained: int | None = None) -> None:
        """Warns if a model with LoRA adapters is trained whole, without the user having said so.

        `trained` is the number of arrays that a solver trains, if it leaves any alone.
        """
        parameters = len(self.paths) - len(self.settings) - len(self.carried)
        adapters = len(set(self.adapters) - set(self.carried))
        trains_all = not trained or trained == parameters
        if self.adapters and adapters < parameters and trains_all:
            checks.warn(
                "the model has LoRA adapters, but all of its parameters are trained, in a copy for "
                "each lane. Pass Problem(..., train=nnx.LoRAParam) to train the adapters alone, or "
                "train=True if all are meant."
            )

    def state(self, arrays: Params) -> dict[int, jax.Array]:
        leaves = jax.tree.leaves(arrays)
        return {i: leaves[i] for i in self.carried}

    def on_parameters(self, function: Callable[[Params], Params], arrays: Params) -> Params:
        """Returns `arrays` with `function` applied to the parameters alone.

        It sees None in place of the state, which must not count in a norm.
        """
        if not self.carried:
            return function(arrays)
        parameters = with_leaves(arrays, dict.fromkeys(self.carried))
        found = jax.tree.leaves(function(parameters))
        count = len(jax.tree.leaves(arrays))
        numbers = [i for i in range(count) if i not in self.carried]
        return with_leaves(arrays, dict(zip(numbers, found, strict=True)))

    def reseeded(self, arrays: Params, seed: jax.Array) -> Params:
        """Returns `arrays` with random streams that differ from one seed to the next."""

        def salted(key: jax.Array) -> jax.Array:
            words = jax.random.key_data(key)
            salt = derive(seed, jnp.arange(words.shape[-1]))
            mixed = words ^ jnp.broadcast_to(salt, words.shape)
            return jax.random.wrap_key_data(mixed, impl=jax.random.key_impl(key))

        leaves = jax.tree.leaves(arrays)
        return with_leaves(arrays, {i: salted(leaves[i]) for i in self.streams})


def _with_state(
    roles: list[Role], paths: list[KeyPath], entries: Sequence[Hashable], constants: Container[str]
) -> list[Role]:
    """Returns the roles with constant buffers held, and the arrays in mutable `entries` carried."""
    state = [(DictKey(entry),) for entry in entries]
    for i, path in enumerate(paths):
        if roles[i] is Role.BUFFER and keystr(path) in constants:
            roles[i] = Role.HELD
        if roles[i] in (Role.PARAMETER, Role.BUFFER) and path[:1] in state:
            roles[i] = Role.CARRIED
    return roles


def _with_base(roles: list[Role], train: PyTree, tree: Params, originals: list[int]) -> list[Role]:
    """Returns the roles with the parameters that `train` leaves out held in the base.

    A shared variable is trained if it is chosen in any of its places.
    """
    marks = filters.chosen(train, tree, "train")
    chosen = set(itertools.compress(originals, marks))
    for i, is_named in enumerate(frameworks.named_by_class(train, tree)):
        if roles[i] is Role.PARAMETER or (is_named and roles[i] is Role.BUFFER):
            roles[i] = Role.PARAMETER if originals[i] in chosen else Role.HELD
    if Role.PARAMETER not in roles:
        paths = [keystr(path) for path, _ in jax.tree.leaves_with_path(tree, is_leaf=is_slot)]
        held = [path for path, role in zip(paths, roles, strict=True) if role is Role.HELD]
        raise ValueError(
            f"train is {train!r:.80}, which selects none of the parameters, {listing(held)}. "
            f"It takes {filters.FORMS}, such as lambda path, _: 'lora' in str(path)."
        )
    return roles


def _with_repeats(roles: list[Role], originals: list[int]) -> list[Role]:
    """Gives each repeat the role of its original, except that a parameter's repeat is carried."""
    for i, first in enumerate(originals):
        if i != first:
            roles[i] = Role.CARRIED if roles[first] is Role.PARAMETER else roles[first]
    return roles


def _has_modes(
    tree: Params, structure: jax.tree_util.PyTreeDef, settings: list[tuple[int, object]]
) -> bool:
    """Whether evaluation mode changes the `structure` or `settings` that `tree` has in training."""
    evaluated = frameworks.in_evaluation_mode(tree)
    leaves, new_structure = jax.tree.flatten(evaluated, is_leaf=is_slot)
    if (new_structure,) != (structure,):
        return True
    return any(leaves[i] is not value for i, value in settings)


def with_leaves(tree: Params, new: Mapping[int, PyTree]) -> Params:
    """Returns `tree` with some leaves replaced. `new` holds them by their numbers."""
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
    """Returns the model of the user's `init`. A function is at most traced for it."""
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
        example = entries[0] if entries else "state"
        raise TypeError(
            f"mutable names entries of init, so init must be a dictionary, such as {{'model': "
            f"model, {example!r}: state}}; got a {type(tree).__name__}. "
            f"An NNX module needs no mutable=."
        )
    missing = [entry for entry in entries if entry not in tree]
    if missing:
        raise ValueError(f"mutable names {listing(missing)}, but init has only {listing([*tree])}.")
    return tuple(entries)
