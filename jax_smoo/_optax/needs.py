"""What an optimiser asks for beside the gradient, found by tracing one update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jax_smoo._base.types import Params
from jax_smoo._compiling import questions
from jax_smoo._compiling.retracing import Trace
from jax_smoo._optax.optimizer import Optimizer
from jax_smoo._problem.blocks import Block


class Needs(NamedTuple):
    """What an update must be given. The defaults are right for any optimiser, and cost more."""

    # The objectives' value where the gradient was taken.
    value: bool = True
    # Their values elsewhere, as a line search does.
    search: bool = True
    are_known: bool = False


def needs_of(optimizer: Optimizer, whole: Block) -> Needs:
    """Returns what the optimiser asks for. Unlike `behaviour_of`, this compiles nothing."""
    if optimizer.transformation is None:
        return Needs(value=False, search=False, are_known=True)
    transformation = optax.with_extra_args_support(optimizer.transformation.value)
    searched = []

    def value_fn(params: Params) -> jax.Array:
        searched.append(True)
        return optax.tree.norm(params).astype(float)

    def one_step(value: jax.Array, params: Params) -> object:
        state = transformation.init(params)
        return transformation.update(
            params, state, params, value=value, grad=params, value_fn=value_fn
        )

    try:
        with jax.numpy_dtype_promotion("standard"):
            scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
            trace = Trace.of(one_step, scalar, whole.take(whole.params))
    except Exception:
        return Needs()
    reads_value = questions.reads_first_input(trace)
    searches = bool(searched)
    return Needs(value=reads_value or searches, search=searches, are_known=True)
