"""The three ways to write objectives, behind one interface and as losses to minimise."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base import checks
from jax_smoo._base.tracing import Static
from jax_smoo._base.types import Batch, Count, Objective, Params, PyTree
from jax_smoo._compiling.cost import Cost
from jax_smoo._compiling.graphs.family import Family, IndexedFamily, ListedFamily
from jax_smoo._compiling.retracing import Trace, call_user, once_per_call, remembered, trace_user
from jax_smoo._problem.batches import PerObjective
from jax_smoo._problem.blocks import Block
from jax_smoo._problem.models.base import Base, OnBase


class Sample(NamedTuple):
    """The paper's xi: a minibatch, and a key if the objectives take one."""

    batch: Batch
    key: jax.Array | None
    # It goes with the batch, as all lanes share it and nothing is differentiated by it.
    base: Base | None = None

    def on_base(self, params: Params) -> Params:
        return params if self.base is None else OnBase(params, self.base)

    def extra(self) -> tuple[jax.Array, ...]:
        return () if self.key is None else (self.key,)


class Profile(NamedTuple):
    """What it takes to run lanes that are on different objectives side by side."""

    cost: Cost
    # Every lane then computes every objective's gradient.
    runs_all: bool = False
    # Every lane then has a copy of its objective's minibatch.
    copies_data: bool = False
    # Lanes then draw other random bits than they do alone.
    mixes_keys: bool = False


@dataclasses.dataclass(frozen=True)
class _Member:
    """One of the user's functions, as a function of the parameters, a sample and maybe k."""

    function: Static[Objective]
    # Its data set, if there is one for each objective.
    part: int = 0
    is_vector: bool = False

    def __call__(self, params: Params, sample: Sample, *k: Count) -> jax.Array:
        batch = sample.batch
        if isinstance(batch, PerObjective):
            batch = batch.parts[self.part]
        found = self.function.value(sample.on_base(params), batch, *k, *sample.extra())
        return _as_vector(found) if self.is_vector else found


def _as_vector(found: PyTree) -> jax.Array:
    if isinstance(found, Mapping):
        raise ValueError(
            f"objectives returns a dictionary of {checks.listing([*found])}, and must return a "
            f"vector. Write `lambda *args: list(f(*args).values())`, and pass the keys as names=."
        )
    if isinstance(found, tuple | list) and not all(map(_is_number, found)):
        raise ValueError(_about_aux("objectives", found))
    return jnp.asarray(found)


def _is_number(entry: PyTree) -> bool:
    return entry is not None and jax.tree_util.all_leaves([entry]) and jnp.ndim(entry) == 0


def _about_aux(name: str, found: tuple[PyTree, ...] | list[PyTree]) -> str:
    """Returns the message for a function that returns more than its losses."""
    return (
        f"{name} returns a {type(found).__name__} of {len(found)} parts, as in (losses, aux), and "
        f"must return the losses alone. Write `lambda *args: f(*args)[0]`. For metrics in aux, "
        f"pass front.evaluate a Problem that returns those, or use front.annotate. If aux is a "
        f"model's new state, name that in mutable=."
    )


class Objectives:
    """The q objectives of a problem, however they were written.

    Subclasses hash by value, so that equal objectives compile once.

    Where objectives can be told apart, one is chosen among inputs or among gradients, never among
    losses or by multiplying with a mask: either way, a NaN in an unused objective would leak.
    """

    count: int

    def members(self) -> list[_Member]:
        raise NotImplementedError

    def as_written(self) -> "Objectives":
        """Returns the objectives for code that differentiates `losses` itself.

        Such code has no use for gradients by hand.
        """
        return self

    def new_family(self, params: Params, sample: Sample) -> Family:
        return ListedFamily(self.members(), params, sample)

    def family(self, params: Params, sample: Sample) -> Family:
        return once_per_call(_new_family, Static(self), params, sample)

    def traces(self, params: Params, sample: Sample) -> list[Trace]:
        """Returns the traces of the user's functions as they are written."""
        return [trace_user(member, params, sample) for member in self.members()]

    def chosen_loss(self, params: Params, sample: Sample, k: jax.Array) -> jax.Array:
        """Returns the loss of objective k, a scalar, for a traced k."""
        return self.family(params, sample).chosen(params, sample, k)

    def losses(self, params: Params, sample: Sample) -> jax.Array:
        """Returns the loss of every objective, with shape (q,)."""
        return self.family(params, sample).values(params, sample)

    def profile(self, params: Params, sample: Sample) -> Profile:
        return remembered(_profile, Static(self), params, sample)

    def new_profile(self, family: Family) -> Profile:
        return Profile(family.cost)

    def gradient(self, block: Block, sample: Sample, k: jax.Array, lanes: int) -> Params:
        """Returns the block's gradient of objective k, when mapped over `lanes` values of k."""
        family = self.family(block.params, sample)
        return block.gradient(lambda params: family.chosen(params, sample, k))

    def jacobian(self, block: Block, sample: Sample) -> PyTree:
        """Returns the block's gradient of every objective, along a new leading axis of q."""
        return lax.map(lambda k: self.gradient(block, sample, k, lanes=1), self._numbers())

    def weighted_gradient(
        self, block: Block, sample: Sample, weights: jax.Array, lanes: int
    ) -> Params:
        """Returns the block's gradient of the weighted sum, for `weights` of shape (q,).

        It takes one backward pass through what the objectives share.
        """
        return block.gradient(lambda params: self._weighted_sum(params, sample, weights)[0])

    def weighted_gradient_and_losses(
        self, block: Block, sample: Sample, weights: jax.Array, lanes: int
    ) -> tuple[Params, jax.Array]:
        """Returns `weighted_gradient`, and the losses (q,) from the same forward pass."""

        def total(part: Params) -> tuple[jax.Array, jax.Array]:
            return self._weighted_sum(block.put(part), sample, weights)

        return jax.grad(total, has_aux=True)(block.take(block.params))

    def _weighted_sum(
        self, params: Params, sample: Sample, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Returns the weighted sum, and the losses (q,)."""
        losses = self.family(params, sample).gated(params, sample, weights > 0)
        terms = jnp.where(weights > 0, losses * weights.astype(losses.dtype), 0)
        return jnp.sum(terms), losses

    def _numbers(self) -> jax.Array:
        return jnp.arange(self.count, dtype=np.int32)


def _new_family(objectives: Static[Objectives], params: Params, sample: Sample) -> Family:
    return objectives.value.new_family(params, sample)


def _profile(objectives: Static[Objectives], params: Params, sample: Sample) -> Profile:
    family = objectives.value.family(params, sample)
    return objectives.value.new_profile(family)


@dataclasses.dataclass(frozen=True)
class Indexed(Objectives):
    function: Static[Objective]
    count: int

    def __call__(self, *args: object) -> jax.Array:
        return self.function.value(*args)

    def members(self) -> list[_Member]:
        return [_Member(self.function)]

    def new_family(self, params: Params, sample: Sample) -> Family:
        return IndexedFamily(_Member(self.function), self.count, params, sample)

    def traces(self, params: Params, sample: Sample) -> list[Trace]:
        return [trace_user(_Member(self.function), params, sample, np.int32(0))]

    def new_profile(self, family: Family) -> Profile:
        return Profile(family.cost, mixes_keys=not family.maps_over_k)


def indexed(f: Objective, q: int) -> Indexed:
    """`q` objectives written as one function `f(params, batch, k)` of a traced integer `k`.

    It is traced once, however many objectives there are.

    >>> centres = jnp.array([-1.0, 0.0, 2.0])
    >>> objectives = smoo.indexed(lambda x, batch, k: (x - centres[k]) ** 2, 3)
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(params, batch, k), got {f!r:.80}.")
    return Indexed(Static(f), checks.whole_number("q", q))


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """One objective of an indexed family, for data sets whose shapes depend on k."""

    family: Indexed
    k: int

    def __call__(self, params: Params, batch: Batch, *key: jax.Array) -> jax.Array:
        return self.family(params, batch, self.k, *key)


@dataclasses.dataclass(frozen=True)
class Listed(Objectives):
    functions: tuple[Static[Objective], ...]
    count: int

    def members(self) -> list[_Member]:
        return [_Member(function, k) for k, function in enumerate(self.functions)]

    def chosen_loss(self, params: Params, sample: Sample, k: jax.Array) -> jax.Array:
        family = self.family(params, sample)
        if family.one is None:
            is_chosen = self._numbers() == k
            return family.gated(params, sample, is_chosen)[k]
        return super().chosen_loss(params, sample, k)

    def new_profile(self, family: Family) -> Profile:
        runs_all = family.one is None
        copies_data = not runs_all and family.copies_data
        return Profile(family.cost, runs_all=runs_all, copies_data=copies_data)

    def _gradients(self, block: Block, sample: Sample) -> list[Callable[[], PyTree]]:
        """Returns, for each objective, a function that computes the block's gradient."""

        def gradient(member: _Member) -> PyTree:
            return block.gradient(lambda params: call_user(member, params, sample))

        return [functools.partial(gradient, member) for member in self.members()]

    def gradient(self, block: Block, sample: Sample, k: jax.Array, lanes: int) -> Params:
        if self.family(block.params, sample).one is not None:
            return super().gradient(block, sample, k, lanes)
        branches = self._gradients(block, sample)
        if lanes == 1:
            return lax.switch(k, branches)
        # A switch that differs by lane runs every branch too, and first copies the minibatch
        # to every lane.
        gradients = [branch() for branch in branches]
        return jax.tree.map(lambda *leaves: lax.select_n(k, *leaves), *gradients)

    def jacobian(self, block: Block, sample: Sample) -> PyTree:
        gradients = (branch() for branch in self._gradients(block, sample))
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *gradients)


@dataclasses.dataclass(frozen=True)
class Vector(Objectives):
    function: Static[Objective]
    count: int

    def members(self) -> list[_Member]:
        return [_Member(self.function, is_vector=True)]

    def chosen_loss(self, params: Params, sample: Sample, k: jax.Array) -> jax.Array:
        is_chosen = self._numbers() == k
        return jnp.where(is_chosen, self.losses(params, sample), 0).sum()

    def gradient(self, block: Block, sample: Sample, k: jax.Array, lanes: int) -> Params:
        weights = (self._numbers() == k).astype(np.float32)
        return self.weighted_gradient(block, sample, weights, lanes)

    def jacobian(self, block: Block, sample: Sample) -> PyTree:
        def losses(part: PyTree) -> jax.Array:
            return self.losses(block.put(part), sample)

        return jax.jacrev(losses)(block.take(block.params))


def check_objectives(objectives: object, params: Params, sample: Sample) -> Objectives:
    """Returns the internal form of `objectives`, once it gives real numbers of the right shape."""
    sets = len(sample.batch.parts) if isinstance(sample.batch, PerObjective) else None
    if isinstance(objectives, Indexed) and sets is not None:
        objectives = [_Fixed(objectives, k) for k in range(objectives.count)]
    if isinstance(objectives, Objectives):
        results = _results(objectives, params, sample)
        _check_scalar(results[0], "the indexed objective")
        return objectives
    if callable(objectives):
        return _check_vector(objectives, sets, params, sample)
    return _check_listed(objectives, sets, params, sample)


def _check_vector(function: Objective, sets: int | None, params: Params, sample: Sample) -> Vector:
    """Checks one function of all objectives. `sets` counts the data sets of `per_objective`."""
    if sets is not None:
        raise TypeError(
            "data has a data set per objective, so objectives must be a list of functions "
            "or smoo.indexed(f, q), not one vector-valued function."
        )
    uncounted = Vector(Static(function), count=0)
    (found,) = _results(uncounted, params, sample)
    if found.ndim != 1 or found.size == 0 or not jnp.issubdtype(found.dtype, jnp.floating):
        raise ValueError(
            f"objectives is one function, so it must return a float vector of shape (q,); it "
            f"returns shape {found.shape} and dtype {found.dtype}. Pass scalar objectives "
            f"in a list, as [f]."
        )
    return Vector(Static(function), count=found.size)


def _check_listed(objectives: object, sets: int | None, params: Params, sample: Sample) -> Listed:
    """Checks a list of functions. `sets` counts the data sets of `per_objective`."""
    if not isinstance(objectives, list | tuple) or not all(map(callable, objectives)):
        raise TypeError(
            f"objectives must be a list of functions f(params, batch), one function that "
            f"returns a vector, or smoo.indexed(f, q); got {objectives!r:.80}."
        )
    if not objectives:
        raise ValueError("objectives is empty; pass at least one function.")
    if sets not in (None, len(objectives)):
        raise ValueError(
            f"data has {sets} data sets for {len(objectives)} objectives; pass one for each."
        )
    listed = Listed(tuple(map(Static, objectives)), len(objectives))
    for k, found in enumerate(_results(listed, params, sample)):
        _check_scalar(found, f"objective {k}")
    return listed


def _check_scalar(found: PyTree, name: str) -> None:
    if isinstance(found, tuple):
        raise ValueError(_about_aux(name, found))
    is_array = isinstance(found, jax.ShapeDtypeStruct)
    if not (is_array and found.shape == () and jnp.issubdtype(found.dtype, jnp.floating)):
        shown = f"shape {found.shape} and dtype {found.dtype}" if is_array else repr(found)
        raise ValueError(
            f"{name} must return one float, a scalar of shape (); it returns {shown}. Reduce it, "
            f"as with jnp.mean."
        )


def _results(objectives: Objectives, params: Params, sample: Sample) -> list[PyTree]:
    """Returns the shapes and dtypes of what each of the user's functions returns."""
    try:
        return [trace.shapes for trace in objectives.traces(params, sample)]
    except TypeError as error:
        error.add_note(
            "jax_smoo called an objective as f(params, batch), with k after them if it is indexed "
            "and a key last if needs_key is set. params is laid out as init, and every array is "
            "traced: index JAX arrays (jnp.asarray), and branch with jnp.where. To score a "
            "front's lanes with code that JAX cannot trace, use front.annotate."
        )
        raise


def flipped(values: jax.Array, maximize: bool | tuple[bool, ...] | jax.Array) -> jax.Array:
    """Returns losses from values in the user's signs, or values from losses."""
    return jnp.where(jnp.asarray(maximize), -values, values)


@dataclasses.dataclass(frozen=True)
class _Flipped:
    function: Static[Objective]
    maximize: bool | tuple[bool, ...]

    def __call__(self, *args: object) -> jax.Array:
        values = jnp.asarray(self.function.value(*args))
        return flipped(values, self.maximize)


@dataclasses.dataclass(frozen=True)
class _FlippedByIndex(_Flipped):
    def __call__(self, params: Params, batch: Batch, k: Count, *key: jax.Array) -> jax.Array:  # type: ignore[override]
        value = jnp.asarray(self.function.value(params, batch, k, *key))
        maximize = jnp.asarray(np.array(self.maximize))
        return flipped(value, maximize[k])


def as_losses(form: Objectives, maximize: tuple[bool, ...]) -> Objectives:
    """Returns the objectives in the same form, with the maximised ones negated."""
    if not any(maximize):
        return form
    if isinstance(form, Listed):
        functions: tuple[Static[Objective], ...] = tuple(
            Static(_Flipped(function, maximize=True)) if is_maximised else function
            for function, is_maximised in zip(form.functions, maximize, strict=True)
        )
        return Listed(functions, form.count)
    if isinstance(form, Vector):
        return Vector(Static(_Flipped(form.function, maximize)), form.count)
    assert isinstance(form, Indexed)
    return Indexed(Static(_FlippedByIndex(form.function, maximize)), form.count)
