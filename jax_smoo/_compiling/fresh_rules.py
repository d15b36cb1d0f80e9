"""Calls that are made again when they are differentiated.

JAX differentiates a loop after it has traced the body. A custom rule that closes over a value of
that trace would then fail, though `jax.grad` of the function alone works.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero

from jax_smoo._base.types import PyTree

T = TypeVar("T")
# The leaves that are differentiated, by their numbers.
_Moving: TypeAlias = dict[int, jax.Array]


def with_fresh_rules(function: Callable[..., T], args: PyTree, has_custom_vjp: bool) -> T:
    leaves, structure = jax.tree.flatten(args)

    def call(*leaves: jax.Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    def at(leaves: Sequence[jax.Array], moving: _Moving) -> T:
        return call(*(moving.get(i, x) for i, x in enumerate(leaves)))

    def push_forward(leaves: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[T, T]:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        return jax.jvp(functools.partial(at, leaves), ({i: leaves[i] for i in moving},), (moving,))

    def forward(*primals: CustomVJPPrimal) -> tuple[T, tuple[list[jax.Array], _Moving]]:
        leaves = [x.value for x in primals]
        return call(*leaves), (leaves, {i: x.value for i, x in enumerate(primals) if x.perturbed})

    def pull_back(saved: tuple[list[jax.Array], _Moving], cotangent: T) -> tuple[PyTree, ...]:
        cotangent = jax.tree.map(
            lambda x: np.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, cotangent
        )
        (found,) = jax.vjp(functools.partial(at, saved[0]), saved[1])[1](cotangent)
        return tuple(map(found.get, range(len(saved[0]))))

    if has_custom_vjp:
        reverse = jax.custom_vjp(call)
        reverse.defvjp(forward, pull_back, symbolic_zeros=True)
        return reverse(*leaves)
    both = jax.custom_jvp(call)
    both.defjvp(push_forward, symbolic_zeros=True)
    return both(*leaves)
