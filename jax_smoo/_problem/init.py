"""Checking the user's `init`, and putting its arrays into a problem."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_smoo._base.tracing import Static, is_function
from jax_smoo._base.types import Params
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.models.base import Base
from jax_smoo._problem.models.model import Maker, Model, with_leaves


def with_model(
    checked: CheckedProblem, init: Params | Callable[[jax.Array], Params], model: Model
) -> CheckedProblem:
    """Returns the problem with its start and its base taken from the user's `init`."""
    base = None
    if model.held:
        tree = init(jax.random.key(0)) if is_function(init) else init
        found = Base.within(tree, model.held)
        base = Base({path: _check_array(path, leaf) for path, leaf in found.arrays.items()})

    if is_function(init):
        init = Static(init if model.is_plain else Maker(Static(init), model))
    elif not jax.tree.leaves(init):
        raise ValueError(f"init is {init!r}, which holds no parameters; pass at least one array.")
    else:
        arrays = model.arrays(init)
        init = jax.tree.map_with_path(lambda path, leaf: _check_array(keystr(path), leaf), arrays)
    return dataclasses.replace(checked, init=init, base=base)


def _check_array(path: str, leaf: object) -> jax.Array:
    if not isinstance(leaf, jax.Array | np.ndarray | np.number | float | int | complex):
        raise TypeError(
            f"init{path} is {leaf!r:.60}, but parameters must be arrays; only an NNX module or an "
            f"Equinox model may hold other things. Let the objectives close over it."
        )
    if isinstance(leaf, jax.Array):
        return leaf
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(leaf))


def with_integer(checked: CheckedProblem, marks: Params | None, model: Model) -> CheckedProblem:
    """Returns the problem with the `marks` of its whole-number parameters.

    A whole number's start may be typed as 3, and is searched as a float all the same.
    """
    init = checked.init
    if marks is not None and not isinstance(init, Static):
        leaf_marks = jax.tree.leaves(marks)
        floats = {}
        for i, leaf in enumerate(jax.tree.leaves(init)):
            is_marked = leaf_marks[i].any() and i not in model.carried
            if is_marked and (jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool):
                floats[i] = leaf.astype(float)
        init = with_leaves(init, floats)
    return dataclasses.replace(checked, init=init, integer=marks)


def check_trainable(shapes: Params) -> None:
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(shapes)}
    if not any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        shown = ", ".join(sorted(map(str, dtypes)))
        raise TypeError(
            f"init holds only parameters of dtype {shown}, but "
            f"gradient steps need floating-point numbers and cannot train integers; convert "
            f"them to float, as in 0.0 for 0."
        )
