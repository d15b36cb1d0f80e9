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
    dtype = widened(jax.tree.leaves(part)[0].dtype)
    zero = jnp.zeros((), dtype)

    def project_part(part: Params) -> Params:
        return whole.take(project(whole.put(part)))

    return Reaction(
        is_needed=_couples(project_part, lax.stop_gradient(part)),
        gradient=optax.tree.zeros_like(part),
        gradient_square=zero,
        step_square=zero,
    )


def relieved(
    reaction: Reaction,
    whole: Block,
    block: Block,
    gradient: Params,
    project: Projection,
    seen: jax.Array,
    period: Count,
) -> tuple[Params, Params, Reaction]:
    """Returns the block's gradient without the reaction, the push, and the new running means.

    The push is on all trainable leaves. `seen` is the number of steps that the block has taken.
    """
    rate = _rate(reaction, seen, period)
    part = whole.take(whole.params)
    means = block._replace(params=whole.put(reaction.gradient))
    block_mean = _towards(means.take(means.params), gradient, rate)
    mean = whole.take(means.put(block_mean))
    square = _towards(reaction.gradient_square, _square(gradient, rate.dtype), rate)

    # Any shorter, and the projection's rounding would pass for a reaction.
    shortest = 1e3 * jnp.finfo(rate.dtype).eps * jnp.sqrt(_square(part, rate.dtype))
    reach = jnp.maximum(REACH * jnp.sqrt(reaction.step_square), shortest)
    size = reach / jnp.sqrt(square)
    acts = reaction.is_needed & (size > 0) & jnp.isfinite(size)
    size = lax.stop_gradient(jnp.where(acts, size, 1))

    beyond = optax.tree.sub(part, times(size, mean))
    inside = whole.take(project(whole.put(beyond)))
    push = jax.tree.map(lambda a, b: jnp.where(acts, a - b, 0), beyond, inside)
    relief = times(1 / size, block.take(whole.put(push)))
    gradient = optax.tree.add(gradient, relief)
    return gradient, push, reaction._replace(gradient=mean, gradient_square=square)


def after_step(reaction: Reaction, change: Params, seen: jax.Array, period: Count) -> Reaction:
    """Takes the optimiser's step `change` into the running mean of squared steps."""
    rate = _rate(reaction, seen, period)
    square = _towards(reaction.step_square, _square(change, rate.dtype), rate)
    return reaction._replace(step_square=square)


def _rate(reaction: Reaction, seen: jax.Array, period: Count) -> jax.Array:
    """Returns the newest step's share in a running mean."""
    remembered = jnp.minimum(seen + 1, MEMORY * period)
    return 1 / remembered.astype(reaction.step_square.dtype)


def _towards(mean: Params, new: Params, rate: jax.Array) -> Params:
    return optax.tree.add(mean, times(rate, optax.tree.sub(new, mean)))


def _square(tree: Params, dtype: np.dtype) -> jax.Array:
    """Returns the squared norm of all leaves together, as a constant to differentiation."""
    squares = [(jnp.abs(x).astype(dtype) ** 2).sum() for x in jax.tree.leaves(tree)]
    return lax.stop_gradient(jnp.stack(squares).sum())


def _couples(project: Projection, part: Params) -> jax.Array:
    """Returns whether `project` is a projection, and one whose coordinates depend on each other."""

    def differ(a: Params, b: Params, tolerance: float) -> jax.Array:
        dtype = widened(jax.tree.leaves(a)[0].dtype)
        return _square(optax.tree.sub(a, b), dtype) > tolerance**2 * _square(a, dtype)

    def trial(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        bits = _random_bits(part, number)
        distance = 10 ** (number.astype(np.float32) % 8 - 1) / 2.0**31
        noise = jax.tree.map(lambda b, x: b.astype(np.int32).astype(x.dtype), bits, part)
        far = optax.tree.add(part, times(distance, noise))

        def mixed(a: Params, b: Params) -> Params:
            return jax.tree.map(lambda c, x, y: jnp.where(c % 2 == 0, x, y), bits, a, b)

        inside = project(far)
        mixed_first = project(mixed(far, part))
        projected_first = mixed(inside, project(part))
        is_coupled = differ(mixed_first, projected_first, tolerance=1e-5)
        # From far away, the first projection's rounding is large.
        is_near = number % 8 < 2
        moves_again = is_near & differ(inside, project(inside), tolerance=1e-3)
        return is_coupled, moves_again

    is_coupled, moves_again = lax.map(trial, jnp.arange(TRIALS, dtype=np.int32))
    return is_coupled.any() & ~moves_again.any()


def _random_bits(like: Params, number: jax.Array) -> Params:
    """Returns a tree with the shapes of `like`, of random 32-bit words for trial `number`."""
    leaves, structure = jax.tree.flatten(like)
    flat = [derive(jnp.uint32(i), number, jnp.arange(x.size)) for i, x in enumerate(leaves)]
    shaped = [bits.reshape(x.shape) for bits, x in zip(flat, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)
