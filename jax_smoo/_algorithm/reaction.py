"""Keeping the optimum where it is when an optimiser such as Adam meets a projection.

At a constrained optimum the gradient is not zero but normal to the set. Adam scales each
coordinate by itself, which tilts that gradient, and the projection then lets the lane slide away.
So the part of the mean gradient that the constraint bears, its reaction, is taken out before the
optimiser sees it, and is applied as a plain step, which presses the lane against the set. It
is a running estimate of the normal term in the KKT conditions.

With P the projection, u the mean gradient and t > 0, let z = P(x - t u) and push = x - t u - z.
A step is P(x + push - D (x - z) / t) for a positive definite D. On a convex set it stays at x only
if x = z, which is the condition for an optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jax_smoo._base.shuffling import derive
from jax_smoo._base.trees import times, widened
from jax_smoo._base.types import Count, Params, Projection
from jax_smoo._problem.blocks import Block

# The mean gradient remembers this many cycles.
MEMORY = 10
# t u is about this many of the optimiser's steps long, so that noise does not undo the push.
REACH = 4.0
# Points at which a projection is tried, to tell a box from any other set.
TRIALS = 32


class Reaction(NamedTuple):
    # False for a box, where scaling coordinates does no harm.
    is_needed: jax.Array
    # Running means: of the trainable leaves' gradient, and of two squared norms.
    gradient: Params
    gradient_square: jax.Array
    step_square: jax.Array


def first_reaction(whole: Block, project: Projection) -> Reaction:
    part = whole.take(whole.params)
    zero = jnp.zeros((), widened(jax.tree.leaves(part)[0].dtype))
    is_needed = _couples(lambda x: whole.take(project(whole.put(x))), lax.stop_gradient(part))
    return Reaction(is_needed, optax.tree.zeros_like(part), zero, zero)


def relieved(
    reaction: Reaction,
    whole: Block,
    block: Block,
    gradient: Params,
    project: Projection,
    seen: jax.Array,
    period: Count,
) -> tuple[Params, Params, Reaction]:
    """The block's gradient without the reaction, and the push on all trainable leaves.

    `seen` is the number of steps that the block has taken.
    """
    rate, part = _rate(reaction, seen, period), whole.take(whole.params)
    means = block._replace(params=whole.put(reaction.gradient))
    mean = whole.take(means.put(_towards(means.take(means.params), gradient, rate)))
    square = _towards(reaction.gradient_square, _square(gradient, rate.dtype), rate)
    # Any shorter, and the projection's rounding would pass for a reaction.
    shortest = 1e3 * jnp.finfo(rate.dtype).eps * jnp.sqrt(_square(part, rate.dtype))
    size = jnp.maximum(REACH * jnp.sqrt(reaction.step_square), shortest) / jnp.sqrt(square)
    acts = reaction.is_needed & (size > 0) & jnp.isfinite(size)
    size = lax.stop_gradient(jnp.where(acts, size, 1))

    beyond = optax.tree.sub(part, times(size, mean))
    inside = whole.take(project(whole.put(beyond)))
    push = jax.tree.map(lambda a, b: jnp.where(acts, a - b, 0), beyond, inside)
    gradient = optax.tree.add(gradient, times(1 / size, block.take(whole.put(push))))
    return gradient, push, reaction._replace(gradient=mean, gradient_square=square)


def after_step(reaction: Reaction, change: Params, seen: jax.Array, period: Count) -> Reaction:
    rate = _rate(reaction, seen, period)
    square = _towards(reaction.step_square, _square(change, rate.dtype), rate)
    return reaction._replace(step_square=square)


def _rate(reaction: Reaction, seen: jax.Array, period: Count) -> jax.Array:
    return 1 / jnp.minimum(seen + 1, MEMORY * period).astype(reaction.step_square.dtype)


def _towards(mean: Params, new: Params, rate: jax.Array) -> Params:
    return optax.tree.add(mean, times(rate, optax.tree.sub(new, mean)))


def _square(tree: Params, dtype: np.dtype) -> jax.Array:
    squares = [(jnp.abs(x).astype(dtype) ** 2).sum() for x in jax.tree.leaves(tree)]
    return lax.stop_gradient(jnp.stack(squares).sum())


def _couples(project: Projection, part: Params) -> jax.Array:
    """Whether it is a projection, and one whose coordinates depend on each other."""

    def differ(a: Params, b: Params, tolerance: float) -> jax.Array:
        dtype = widened(jax.tree.leaves(a)[0].dtype)
        return _square(optax.tree.sub(a, b), dtype) > tolerance**2 * _square(a, dtype)

    def trial(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        leaves, structure = jax.tree.flatten(part)
        bits = [derive(jnp.uint32(i), number, jnp.arange(x.size)) for i, x in enumerate(leaves)]
        bits = jax.tree.map(
            lambda b, x: b.reshape(x.shape), jax.tree.unflatten(structure, bits), part
        )
        distance = 10 ** (number.astype(np.float32) % 8 - 1) / 2.0**31
        noise = jax.tree.map(lambda b, x: b.astype(np.int32).astype(x.dtype), bits, part)
        far = optax.tree.add(part, times(distance, noise))

        def mixed(a: Params, b: Params) -> Params:
            return jax.tree.map(lambda c, x, y: jnp.where(c % 2 == 0, x, y), bits, a, b)

        inside = project(far)
        is_coupled = differ(project(mixed(far, part)), mixed(inside, project(part)), 1e-5)
        # From far away, the first projection's rounding is large.
        return is_coupled, (number % 8 < 2) & differ(inside, project(inside), 1e-3)

    is_coupled, moves_again = lax.map(trial, jnp.arange(TRIALS, dtype=np.int32))
    return is_coupled.any() & ~moves_again.any()
