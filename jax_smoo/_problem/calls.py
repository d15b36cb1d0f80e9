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
    function: Static[Objective]
    model: Model
    training: bool
    # Whether the function takes the mode as an argument.
    is_told: bool

    def __call__(self, params: Params, *rest: object) -> jax.Array:
        return self._run(params, *rest)[0]

    def changes(self, params: Params, *rest: object) -> Changes:
        after = {
            keystr(path): x for path, x in jax.tree.leaves_with_path(self._run(params, *rest)[1])
        }
        arrays = params.arrays if isinstance(params, OnBase) else params
        before, changes = jax.tree.leaves_with_path(arrays), {}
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
        arrays, base = params if isinstance(params, OnBase) else (params, None)
        model, mutable = self.model.whole(arrays, self.training, base), self.model.mutable
        mode = {"training": self.training} if self.is_told else {}
        result: PyTree = self.function.value(model, *rest, **mode)
        if not mutable or not (self.training or isinstance(result, tuple)):
            return result, model
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
            raise ValueError(
                f"with mutable={list(mutable)}, an objective returns its value and the new state, "
                f"as in `return loss, {{{mutable[0]!r}: new}}`; got {jax.tree.structure(result)}."
            )
        if others := [entry for entry in result[1] if entry not in mutable]:
            raise ValueError(
                f"an objective returns the new state {listing(others)}, but mutable names only "
                f"{listing(mutable)}."
            )
        return result[0], {**model, **result[1]}


def functions_in(given: object) -> list[Objective]:
    found: list[Objective] = []
    _mapped(lambda function: found.append(function), given)
    return found


def takes_mode(function: Objective, model: Model) -> bool:
    """An argument with a default may be the user's own, unless the state is explicit."""
    try:
        argument = inspect.signature(function).parameters.get("training")
    except (TypeError, ValueError):
        return False
    return argument is not None and (argument.default is argument.empty or bool(model.mutable))


def on_model(given: PyTree, model: Model, training: bool) -> PyTree:
    """Objectives or constraints in the form that they were given in, as functions of the arrays."""

    def wrapped(function: Objective) -> Objective:
        is_told = takes_mode(function, model)
        if model.is_plain and not is_told:
            return function
        return Call(Static(function), model, training, is_told)

    return _mapped(wrapped, given)


def _mapped(change: Callable[[Objective], PyTree], given: PyTree) -> PyTree:
    """What is in no known form is left for the check of the objectives to refuse."""
    if isinstance(given, Indexed):
        new = change(given.function.value)
        return given if new is given.function.value else Indexed(Static(new), given.count)
    if isinstance(given, list | tuple):
        return [change(f) if callable(f) else f for f in given]
    if isinstance(given, Mapping):
        return {name: change(f) if callable(f) else f for name, f in given.items()}
    return change(given) if callable(given) and not isinstance(given, Objectives) else given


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
        """The shapes of what a step changes."""
        is_active = np.ones(self.count, bool)
        return compiled(self.of_all).eval_shape(params, sample, is_active)

    def of_all(self, params: Params, sample: Sample, is_active: jax.Array) -> Changes:
        """Each objective starts from the old state, and those that count are averaged.

        A list of losses on one batch thus moves the statistics once, as a vector of them does.
        """
        if len(self.calls) == 1 and not self.is_indexed:
            return self._of(params, sample, 0)
        leaves = jax.tree.leaves(params)
        is_mappable = not any(map(is_tied_to_batch, (*leaves, sample.key)))
        if self.is_indexed and is_mappable and not isinstance(sample.batch, PerObjective):
            numbers = jnp.arange(self.count, dtype=np.int32)
            stacked = jax.vmap(functools.partial(self._of, params, sample))(numbers)
        else:
            each = [self._of(params, sample, k) for k in range(self.count)]
            written = sorted({i for changes in each for i in changes})
            stacked = {i: jnp.stack([({i: leaves[i]} | x)[i] for x in each]) for i in written}
        return {i: _merged(leaves[i], new, is_active) for i, new in stacked.items()}

    def of_one(self, params: Params, sample: Sample, k: jax.Array, lanes: int) -> Changes:
        """In a call that is mapped over `lanes` values of k."""
        has_sets = isinstance(sample.batch, PerObjective)
        if self.is_indexed and not has_sets:
            return self._of(params, sample, k)
        # On one batch the objectives share most of their work, which a branch would hide.
        if lanes > 1 or not has_sets:
            return self.of_all(params, sample, jnp.arange(self.count, dtype=np.int32) == k)
        old = self.calls[0].model.state(params)
        return lax.switch(
            k, [lambda j=j: old | self._of(params, sample, j) for j in range(self.count)]
        )

    def _of(self, params: Params, sample: Sample, k: Count) -> Changes:
        batch, params = sample.batch, sample.on_base(params)
        batch = batch.parts[int(k)] if isinstance(batch, PerObjective) else batch
        if self.is_indexed:
            return call_user(_changes, Static(self.calls[0]), params, batch, k, *sample.extra())
        return call_user(_changes, Static(self.calls[int(k)]), params, batch, *sample.extra())


def _changes(call: Static[Call], params: Params, *rest: object) -> Changes:
    return call.value.changes(params, *rest)


def _merged(old: jax.Array, new: jax.Array, is_active: jax.Array) -> jax.Array:
    """Entry by entry, so that the statistics of one task's own head move at their full rate."""
    before, after = jnp.asarray(raw(old)), jnp.asarray(raw(new))
    wrote = (after != before[None]) & is_active.reshape(-1, *[1] * before.ndim)
    if jnp.issubdtype(before.dtype, jnp.inexact):
        total = jnp.where(wrote, widen(after), 0).sum(axis=0)
        merged = total / jnp.maximum(wrote.sum(axis=0), 1).astype(total.dtype)
    else:
        # The furthest count, so that no random number comes twice.
        merged = jnp.where(wrote, after, after.min(axis=0, keepdims=True)).max(axis=0)
    return with_keys(jnp.where(wrote.any(axis=0), merged.astype(before.dtype), before), old)


class Forms(NamedTuple):
    training: Objectives
    # None where evaluation is no different, and where there is no state.
    evaluation: Objectives | None
    updates: Updates | None


def check_forms(objectives: object, model: Model, params: Params, sample: Sample) -> Forms:
    wrapped = on_model(objectives, model, training=True)
    training, evaluation, updates = check_objectives(wrapped, params, sample), None, None
    calls = tuple(f for f in functions_in(wrapped) if isinstance(f, Call))
    if model.has_modes or any(call.is_told for call in calls):
        evaluation = check_objectives(on_model(objectives, model, False), params, sample)
    if model.carried and calls:
        updates = Updates(calls, isinstance(wrapped, Indexed), training.count)
    return Forms(training, evaluation, updates)


def unchanged_buffers(objectives: object, model: Model, params: Params, sample: Sample) -> set[str]:
    updates = check_forms(objectives, model, params, sample).updates
    paths = [keystr(path) for path, _ in jax.tree.leaves_with_path(params)]
    return {*model.buffers} - {
        paths[i] for i in (updates.changed(params, sample) if updates else ())
    }


def warn_of_statistics(
    forms: Forms, model: Model, init: Params, params: Params, sample: Sample
) -> None:
    """`init` is the arrays that the lanes start from, or a function."""
    if not frameworks.are_loaded():
        return

    def averages(form: Objectives) -> bool:
        """Returns whether a batch norm runs in training mode, wherever its statistics are kept."""
        traces = form.traces(params, sample)
        return any(questions.sums_within(trace, BATCH_NORM) for trace in traces)

    changed = forms.updates and forms.updates.changed(params, sample)
    if set(changed or ()) - set(model.random):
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
    if isinstance(init, Static) or is_traced(init):
        return False
    leaves = jax.tree.leaves(init)
    return all(np.isin(np.asarray(leaves[i], float), (0, 1)).all() for i in model.statistics)
