"""Calling the user's functions on a model in each of its modes, and reading what they change."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import keystr

from jax_smoo._base import checks
from jax_smoo._base.checks import listing
from jax_smoo._base.shuffling import is_tied_to_batch
from jax_smoo._base.tracing import Static, is_traced
from jax_smoo._base.trees import cast_like, raw, widen, with_keys
from jax_smoo._base.types import Count, Objective, Params, PyTree
from jax_smoo._compiling import questions
from jax_smoo._compiling.cache import compiled
from jax_smoo._compiling.retracing import call_user
from jax_smoo._problem.batches import PerObjective
from jax_smoo._problem.models import frameworks
from jax_smoo._problem.models.base import OnBase
from jax_smoo._problem.models.model import Model
from jax_smoo._problem.objectives import Indexed, Objectives, Sample, check_objectives

# The public name that both Flax and Equinox give a batch norm's call.
BATCH_NORM = "BatchNorm.__call__"

# New values of a model's state, by the number of the leaf.
Changes: TypeAlias = dict[int, jax.Array]


@dataclasses.dataclass(frozen=True)
class Call:
    """A user's function of a model, as a function of the model's arrays in one mode."""

    function: Static[Objective]
    model: Model
    training: bool
    # Whether the function takes the mode as an argument.
    is_told: bool

    def __call__(self, params: Params, *rest: object) -> jax.Array:
        value, _ = self._run(params, *rest)
        return value

    def changes(self, params: Params, *rest: object) -> Changes:
        """Returns the leaves of the model's state that the function replaces."""
        _, model = self._run(params, *rest)
        after = {keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(model)}
        arrays = params.arrays if isinstance(params, OnBase) else params
        before = jax.tree.leaves_with_path(arrays)

        changes = {}
        for i in self.model.carried:
            path, old = before[i]
            new = after.get(keystr(path))
            if new is None or jnp.shape(new) != old.shape:
                found = "without it" if new is None else f"with shape {jnp.shape(new)}"
                raise ValueError(
                    f"the state init{keystr(path)} has shape {old.shape}, and an objective leaves "
                    f"the model {found}. State must keep its layout from step to step."
                )
            if new is not old:
                changes[i] = cast_like(new, old)
        return changes

    def _run(self, params: Params, *rest: object) -> tuple[jax.Array, Params]:
        """Returns the function's value, and the model as the function leaves it."""
        arrays, base = params if isinstance(params, OnBase) else (params, None)
        model = self.model.whole(arrays, self.training, base)
        mode = {"training": self.training} if self.is_told else {}
        result: PyTree = self.function.value(model, *rest, **mode)

        mutable = self.model.mutable
        returns_state = mutable and (self.training or isinstance(result, tuple))
        if not returns_state:
            return result, model
        is_pair = isinstance(result, tuple) and len(result) == 2
        if not (is_pair and isinstance(result[1], Mapping)):
            raise ValueError(
                f"with mutable={list(mutable)}, an objective returns its value and the new state, "
                f"as in `return loss, {{{mutable[0]!r}: new}}`; got {jax.tree.structure(result)}."
            )
        value, state = result
        others = [entry for entry in state if entry not in mutable]
        if others:
            raise ValueError(
                f"an objective returns the new state {listing(others)}, but mutable names only "
                f"{listing(mutable)}."
            )
        return value, {**model, **state}


def functions_in(given: object) -> list[Objective]:
    """Returns the functions among objectives or constraints, in whatever form they were given."""
    found: list[Objective] = []
    _mapped(lambda function: found.append(function), given)
    return found


def takes_mode(function: Objective, model: Model) -> bool:
    """Returns whether the function is to be told the mode, through its argument `training`.

    An argument with a default may be the user's own, unless the state is explicit.
    """
    try:
        argument = inspect.signature(function).parameters.get("training")
    except (TypeError, ValueError):
        return False
    if argument is None:
        return False
    return argument.default is argument.empty or bool(model.mutable)


def on_model(given: PyTree, model: Model, training: bool) -> PyTree:
    """Returns objectives or constraints in their given form, as functions of the arrays."""

    def wrapped(function: Objective) -> Objective:
        is_told = takes_mode(function, model)
        if model.is_plain and not is_told:
            return function
        return Call(Static(function), model, training, is_told)

    return _mapped(wrapped, given)


def _mapped(change: Callable[[Objective], PyTree], given: PyTree) -> PyTree:
    """Returns `given` with `change` applied to each of its functions.

    What is in no known form is left for the check of the objectives to refuse.
    """
    if isinstance(given, Indexed):
        new = change(given.function.value)
        return given if new is given.function.value else Indexed(Static(new), given.count)
    if isinstance(given, list | tuple):
        return [change(f) if callable(f) else f for f in given]
    if isinstance(given, Mapping):
        return {name: change(f) if callable(f) else f for name, f in given.items()}
    if callable(given) and not isinstance(given, Objectives):
        return change(given)
    return given


@dataclasses.dataclass(frozen=True)
class Updates:
    """A model's state after one step.

    The forward pass is traced again for it, and the compiler merges that with the gradient's. So
    every direction and form of objectives carries state, and none of them has to know of it.
    """

    # One for each objective, or one that is indexed or gives a vector.
    calls: tuple[Call, ...]
    is_indexed: bool
    count: int

    def changed(self, params: Params, sample: Sample) -> Changes:
        """Returns the shapes of what a step changes."""
        is_active = np.ones(self.count, bool)
        return compiled(self.of_all).eval_shape(params, sample, is_active)

    def of_all(self, params: Params, sample: Sample, is_active: jax.Array) -> Changes:
        """Returns the new state after a step on the objectives that `is_active`, (q,), marks.

        Each objective starts from the old state, and the active ones are averaged. A list of losses
        on one batch thus moves the statistics once, as a vector of them does.
        """
        if len(self.calls) == 1 and not self.is_indexed:
            return self._of(params, sample, 0)
        leaves: list[jax.Array] = jax.tree.leaves(params)
        is_mappable = not any(map(is_tied_to_batch, (*leaves, sample.key)))
        if self.is_indexed and is_mappable and not isinstance(sample.batch, PerObjective):
            numbers = jnp.arange(self.count, dtype=np.int32)
            stacked = jax.vmap(functools.partial(self._of, params, sample))(numbers)
        else:
            each = [self._of(params, sample, k) for k in range(self.count)]
            written = sorted(set().union(*each))
            stacked = {}
            for i in written:
                stacked[i] = jnp.stack([changes.get(i, leaves[i]) for changes in each])
        return {i: _merged(leaves[i], new, is_active) for i, new in stacked.items()}

    def of_one(self, params: Params, sample: Sample, k: jax.Array, lanes: int) -> Changes:
        """Returns the new state after a step on objective `k`, mapped over `lanes` values of it."""
        has_sets = isinstance(sample.batch, PerObjective)
        if self.is_indexed and not has_sets:
            return self._of(params, sample, k)
        # On one batch the objectives share most of their work, which a branch would hide.
        if lanes > 1 or not has_sets:
            is_active = jnp.arange(self.count, dtype=np.int32) == k
            return self.of_all(params, sample, is_active)
        old = self.calls[0].model.state(params)
        branches = [lambda j=j: old | self._of(params, sample, j) for j in range(self.count)]
        return lax.switch(k, branches)

    def _of(self, params: Params, sample: Sample, k: Count) -> Changes:
        params = sample.on_base(params)
        batch = sample.batch
        if isinstance(batch, PerObjective):
            batch = batch.parts[int(k)]
        if self.is_indexed:
            return call_user(_changes, Static(self.calls[0]), params, batch, k, *sample.extra())
        return call_user(_changes, Static(self.calls[int(k)]), params, batch, *sample.extra())


def _changes(call: Static[Call], params: Params, *rest: object) -> Changes:
    return call.value.changes(params, *rest)


def _merged(old: jax.Array, new: jax.Array, is_active: jax.Array) -> jax.Array:
    """Returns one leaf of the state from what each objective made of it, `new`, (q, *old.shape).

    It merges entry by entry, so that the statistics of one task's own head move at their full rate.
    """
    before = jnp.asarray(raw(old))
    after = jnp.asarray(raw(new))
    differs = after != before[None]
    wrote = differs & is_active.reshape(-1, *[1] * before.ndim)
    if jnp.issubdtype(before.dtype, jnp.inexact):
        total = jnp.where(wrote, widen(after), 0).sum(axis=0)
        writers = jnp.maximum(wrote.sum(axis=0), 1)
        merged = total / writers.astype(total.dtype)
    else:
        # The furthest count, so that no random number comes twice.
        least = after.min(axis=0, keepdims=True)
        merged = jnp.where(wrote, after, least).max(axis=0)
    leaf = jnp.where(wrote.any(axis=0), merged.astype(before.dtype), before)
    return with_keys(leaf, old)


class Forms(NamedTuple):
    training: Objectives
    # None where evaluation is no different, and where there is no state.
    evaluation: Objectives | None
    updates: Updates | None


def check_forms(objectives: object, model: Model, params: Params, sample: Sample) -> Forms:
    """Returns the checked objectives in each of the model's modes, and the updates of its state."""
    wrapped = on_model(objectives, model, training=True)
    training = check_objectives(wrapped, params, sample)
    calls = tuple(f for f in functions_in(wrapped) if isinstance(f, Call))

    evaluation = None
    if model.has_modes or any(call.is_told for call in calls):
        in_evaluation = on_model(objectives, model, training=False)
        evaluation = check_objectives(in_evaluation, params, sample)

    updates = None
    if model.carried and calls:
        updates = Updates(calls, is_indexed=isinstance(wrapped, Indexed), count=training.count)
    return Forms(training, evaluation, updates)


def unchanged_buffers(objectives: object, model: Model, params: Params, sample: Sample) -> set[str]:
    """Returns the paths of the model's buffers that no objective writes to."""
    updates = check_forms(objectives, model, params, sample).updates
    paths = [keystr(path) for path, _ in jax.tree.leaves_with_path(params)]
    changed = updates.changed(params, sample) if updates else {}
    return set(model.buffers) - {paths[i] for i in changed}


def warn_of_statistics(
    forms: Forms, model: Model, init: Params, params: Params, sample: Sample
) -> None:
    """Warns if a batch norm's running statistics will not be kept up, or not be used.

    `init` is the arrays that the lanes start from, or a function.
    """
    if not frameworks.are_loaded():
        return

    def averages(form: Objectives) -> bool:
        """Returns whether a batch norm runs in training mode, wherever its statistics are kept."""
        traces = form.traces(params, sample)
        return any(questions.sums_within(trace, BATCH_NORM) for trace in traces)

    changed = forms.updates.changed(params, sample) if forms.updates else {}
    if set(changed) - set(model.random):
        if averages(forms.evaluation or forms.training):
            checks.warn(
                "the objectives normalise by the batch in evaluation too, so the reported values "
                "are not those of the model on its running statistics. Give them an argument "
                "`training`, without a default, and pass it on to the model."
            )
    elif averages(forms.training):
        checks.warn(
            "the objectives use batch norm, but its running statistics will stay at their start, "
            "so the trained model will be wrong in evaluation mode, however good the values look. "
            "Pass an NNX module whole as init, without nnx.split. With Linen or Equinox, put the "
            "state in init, name it in mutable=, and return it from the objectives."
        )
    elif model.statistics and not model.has_modes and _are_untouched(model, init):
        checks.warn(
            "init is in evaluation mode, so its batch statistics will stay at 0 and 1. Call "
            "model.train() first; the values are reported in evaluation mode in any case."
        )


def _are_untouched(model: Model, init: Params) -> bool:
    """Returns whether the batch statistics are known to be all 0 and 1, as in a new model."""
    if isinstance(init, Static) or is_traced(init):
        return False
    leaves = jax.tree.leaves(init)
    return all(np.isin(np.asarray(leaves[i], float), (0, 1)).all() for i in model.statistics)
