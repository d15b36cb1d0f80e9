"""A model's objectives in training and in evaluation, and what may be amiss with its statistics."""

from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jax_smoo._problem import checks
from jax_smoo._problem.compiling.jaxprs import callers
from jax_smoo._problem.models import frameworks
from jax_smoo._problem.models.calls import Call, Updates, functions_in, on_model
from jax_smoo._problem.models.model import Model
from jax_smoo._problem.objectives import Indexed, Objectives, Sample, check_objectives
from jax_smoo._problem.tracing import Static, is_traced
from jax_smoo._problem.types import Params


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


def warn_of_statistics(
    forms: Forms, model: Model, init: Params, params: Params, sample: Sample
) -> None:
    """`init` is the arrays that the lanes start from, or a function."""
    if not frameworks.are_loaded():
        return

    def averages(form: Objectives) -> bool:
        return any(_averages(trace.jaxpr.jaxpr) for trace in form.traces(params, sample))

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


def _averages(jaxpr: Jaxpr) -> bool:
    """Whether a batch norm runs in training mode, wherever its statistics are kept.

    It is known by the public name that Flax and Equinox give it, in the stack of a sum.
    """
    for equation in jaxpr.eqns:
        if equation.primitive.name == "reduce_sum" and "BatchNorm.__call__" in callers(equation):
            return True
        # JAX's own functions are traced once, and keep the stack of whoever called them first.
        for inner in jaxprs_in_params(equation.params):
            is_shared = "/jax/_src/numpy/" in (inner.debug_info.func_src_info or "").replace(
                "\\", "/"
            )
            if not is_shared and _averages(inner):
                return True
    return False
