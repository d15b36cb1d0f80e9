"""Telling what JAX knows while it compiles from what it only sees at run time."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Generic, TypeAlias, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jax_smoo._base.types import Count, PyTree

T = TypeVar("T")


@jax.tree_util.register_static
class Static(Generic[T]):
    """Any object as a compile-time constant: by value where it hashes, else by identity."""

    def __init__(self, value: T) -> None:
        self.value = value
        try:
            hash(value)
            self._key: object = (type(value), value)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return f"Static({self.value!r})"


# The length of a loop; a `Static` where it is known while compiling.
Length: TypeAlias = Count | Static[int]


def plain(length: Length) -> Count:
    """Returns the length as a number, whether or not it is known while compiling."""
    return length.value if isinstance(length, Static) else length


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation() -> bool:
    """Returns whether a `jit`, `vmap` or `grad` is running, even one that reaches no argument."""
    with jax.core.eval_context():
        top_level = get_opaque_trace_state()
    return not get_opaque_trace_state() == top_level  # noqa: SIM201 (it defines == alone)


@contextlib.contextmanager
def exact_products(are_needed: bool = True) -> Iterator[None]:
    """Matrix products that are traced in here keep all digits, unless the user has set a precision.

    By default a GPU rounds their float32 inputs to 10 bits, and a TPU to 7. That suits a training
    step, but no value that is compared with another or reported.
    """
    chosen = jax.default_matmul_precision.value
    fallback = "highest" if are_needed else None
    with jax.default_matmul_precision(chosen or fallback):
        yield


def is_function(candidate: object) -> bool:
    """Returns whether this is a function, and not a callable tree such as an Equinox model."""
    if isinstance(candidate, jax.tree_util.Partial):
        return True
    return callable(candidate) and jax.tree_util.all_leaves([candidate])


def static_field(default: T) -> T:
    """Returns a field of a registered dataclass that is no part of its arrays."""
    return dataclasses.field(default=default, metadata={"static": True})
