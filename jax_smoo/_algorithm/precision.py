"""Half-precision parameters, whose small steps would be rounded away.

A lane keeps what rounding drops, so that steps add up as in float32. The objectives see the
rounded parameters; the optimiser and the projection see the sum.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._base.types import Params
from jax_smoo._problem.blocks import Block

# By the number of the leaf; empty unless a trainable leaf is narrower than float32.
Remainder: TypeAlias = dict[int, jax.Array]


def no_remainder(whole: Block) -> Remainder:
    leaves = jax.tree.leaves(whole.params)
    narrow = (i for i in whole.group.leaves if leaves[i].dtype.itemsize < 4)
    return {i: jnp.zeros_like(leaves[i], np.float32) for i in narrow}


def unrounded(params: Params, remainder: Remainder) -> Params:
    """Returns `params` with the remainder added, so that the narrow leaves are in float32."""
    leaves, structure = jax.tree.flatten(params)
    for i, rest in remainder.items():
        leaves[i] = leaves[i].astype(rest.dtype) + rest
    return jax.tree.unflatten(structure, leaves)


def rounded(exact: Params, like: Params, remainder: Remainder) -> tuple[Params, Remainder]:
    """Undoes `unrounded`, for the dtypes of `like` and the leaves of `remainder`."""
    leaves, structure = jax.tree.flatten(exact)
    old = jax.tree.leaves(like)
    dropped = {}
    for i in remainder:
        dtype = old[i].dtype
        # XLA may skip a conversion down and up again, but never this.
        near = lax.reduce_precision(
            leaves[i], exponent_bits=8, mantissa_bits=jnp.finfo(dtype).nmant
        )
        near = near.astype(dtype)
        dropped[i] = leaves[i] - near.astype(np.float32)
        leaves[i] = near
    return jax.tree.unflatten(structure, leaves), dropped
