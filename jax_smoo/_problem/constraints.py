"""What a point must meet: inequalities g <= 0, and equalities h = 0."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias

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
        """How far each constraint is from being met, in its own units."""
        is_equality = jnp.broadcast_to(self.is_equality, values.shape)
        return jnp.where(is_equality, jnp.abs(values), jnp.maximum(values, 0))


def _result(function: Static[Objective], params: Params, sample: Sample) -> jax.Array:
    batch = sample.batch.parts if isinstance(sample.batch, PerObjective) else sample.batch
    return jnp.asarray(function.value(sample.on_base(params), batch, *sample.extra()))


def _joined(functions: Sequence[Static[Objective]], params: Params, sample: Sample) -> jax.Array:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate([_result(f, params, sample).ravel() for f in functions])


def check_constraints(
    constraints: ConstraintsLike, equalities: ConstraintsLike, params: Params, sample: Sample
) -> Constraints | None:
    below, at = (
        _entries(argument, given, params, sample)
        for argument, given in (("constraints", constraints), ("equalities", equalities))
    )
    if not (below or at):
        return None
    names = tuple(name for _, names in below + at for name in names)
    return Constraints(tuple(f for f, _ in below + at), names, sum(len(n) for _, n in below))


def _entries(
    argument: str, given: ConstraintsLike, params: Params, sample: Sample
) -> list[tuple[Static[Objective], list[str]]]:
    named: Mapping[str, object] = {} if given is None else {argument: given}
    if isinstance(given, Mapping):
        named = {str(name): function for name, function in given.items()}
    elif isinstance(given, list | tuple):
        named = {f"{argument}[{i}]": function for i, function in enumerate(given)}
    entries: list[tuple[Static[Objective], list[str]]] = []
    for name, function in named.items():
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
        entries.append((static, names))
    return entries
