"""What a point must meet: inequalities g <= 0, and equalities h = 0."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._base.tracing import Static
from jax_smoo._base.types import Objective, Params
from jax_smoo._compiling.retracing import call_user, trace_user
from jax_smoo._problem.batches import PerObjective
from jax_smoo._problem.objectives import Sample

ConstraintsLike: TypeAlias = Objective | Sequence[Objective] | Mapping[str, Objective] | None


@dataclasses.dataclass(frozen=True)
class Constraints:
    """The inequalities and the equalities, as one vector."""

    functions: tuple[Static[Objective], ...]
    # One for each entry of the vector. The inequalities come first.
    names: tuple[str, ...]
    inequalities: int

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(len(self.names)) >= self.inequalities

    def values(self, params: Params, sample: Sample) -> jax.Array:
        return call_user(_joined, self.functions, params, sample)

    def excess(self, values: jax.Array) -> jax.Array:
        """Returns how far each constraint is from being met, in its own units.

        The constraints lie along the last axis of `values`, and the result has the same shape.
        """
        is_equality = jnp.broadcast_to(self.is_equality, values.shape)
        return jnp.where(is_equality, jnp.abs(values), jnp.maximum(values, 0))


def _result(function: Static[Objective], params: Params, sample: Sample) -> jax.Array:
    batch = sample.batch.parts if isinstance(sample.batch, PerObjective) else sample.batch
    return jnp.asarray(function.value(sample.on_base(params), batch, *sample.extra()))


def _joined(functions: Sequence[Static[Objective]], params: Params, sample: Sample) -> jax.Array:
    with jax.numpy_dtype_promotion("standard"):
        results = [_result(function, params, sample).ravel() for function in functions]
        return jnp.concatenate(results)


class _Entry(NamedTuple):
    """One of the user's functions, with a name for each number that it returns."""

    function: Static[Objective]
    names: list[str]


def check_constraints(
    constraints: ConstraintsLike, equalities: ConstraintsLike, params: Params, sample: Sample
) -> Constraints | None:
    """Returns the user's inequalities and equalities in one form, or None if there are none."""
    below = _entries("constraints", constraints, params, sample)
    at = _entries("equalities", equalities, params, sample)
    entries = below + at
    if not entries:
        return None
    names: list[str] = []
    for entry in entries:
        names += entry.names
    return Constraints(
        functions=tuple(entry.function for entry in entries),
        names=tuple(names),
        inequalities=sum(len(entry.names) for entry in below),
    )


def _by_name(argument: str, given: ConstraintsLike) -> Mapping[str, object]:
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {str(name): function for name, function in given.items()}
    if isinstance(given, list | tuple):
        return {f"{argument}[{i}]": function for i, function in enumerate(given)}
    return {argument: given}


def _entries(argument: str, given: ConstraintsLike, params: Params, sample: Sample) -> list[_Entry]:
    """Returns the functions of one argument, once each is known to return floats."""
    entries = []
    for name, function in _by_name(argument, given).items():
        if not callable(function):
            raise TypeError(
                f"{argument} must be a function g(params, batch), or a list or dictionary of "
                f"them; {name} is {function!r:.80}."
            )
        static: Static[Objective] = Static(function)
        try:
            found = trace_user(_result, static, params, sample).shapes
        except TypeError as error:
            error.add_note(
                f"jax_smoo called {name} as g(params, batch), with a key last if needs_key is set."
            )
            raise
        if not jnp.issubdtype(found.dtype, jnp.floating) or not found.size:
            raise ValueError(
                f"{name} must return floats, and returns shape {found.shape} and dtype "
                f"{found.dtype}. Write a <= b as a - b in constraints, and a == b as a - b in "
                f"equalities."
            )
        names = [f"{name}[{i}]" for i in range(found.size)] if found.ndim else [name]
        entries.append(_Entry(static, names))
    return entries
