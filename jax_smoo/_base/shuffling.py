"""Random permutations that are read one element at a time.

`jax.random.permutation` sorts, which is slow to compile and to run on a CPU, needs its length
while compiling, and has to be stored. The swap-or-not shuffle (Hoang, Morris and Rogaway, 2012)
gives element i of a permutation of any length from a seed, in a few integer operations.

Checkpoints and saved optimiser states hold seeds and positions, not permutations: a change to
what these functions return changes how every stored run goes on.
"""

import enum
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

# Two elements go through all rounds together, and so stay related, with probability 2**-ROUNDS.
ROUNDS = 16
# Places, and which of them use the second seed.
_Shuffled: TypeAlias = tuple[jax.Array, jax.Array | None]


class KeyUse(enum.IntEnum):
    """The independent uses of a run's key."""

    ROWS = 1
    BLOCKS = 2
    OBJECTIVES = 3
    OUTPUT = 4
    NOISE = 5
    START = 6
    WEIGHTS = 7


def _mix(x: jax.Array) -> jax.Array:
    """MurmurHash3's finaliser: every input bit reaches every output bit."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


@jax.jit
def _fold(seed: jax.Array, number: ArrayLike) -> jax.Array:
    return _mix(seed + (jnp.asarray(number).astype(np.uint32) + 1) * np.uint32(0x9E3779B9))


def derive(seed: jax.Array, *numbers: ArrayLike) -> jax.Array:
    """A seed of its own for each list of numbers."""
    for number in numbers:
        seed = _fold(seed, np.int32(number) if isinstance(number, int) else number)
    return seed


def seed_of(key: jax.Array) -> jax.Array:
    return derive(jnp.uint32(0), *jax.random.key_data(key))


def key_for(key: jax.Array, *numbers: ArrayLike) -> jax.Array:
    """As `jax.random.fold_in`, which takes a third of a second to compile on a CPU."""
    words = jax.random.key_data(key)
    salt = derive(seed_of(key), *numbers, jnp.arange(len(words)))
    return jax.random.wrap_key_data(words ^ salt, impl=jax.random.key_impl(key))


def is_tied_to_batch(leaf: object) -> bool:
    """Whether it is a key of the "rbg" kinds, which under `vmap` draw from the first key alone."""
    return "rbg" in str(getattr(leaf, "dtype", ""))


def uniform(seed: jax.Array, count: int) -> jax.Array:
    """Random numbers between 0 and 1, which are never either."""
    return ((derive(seed, jnp.arange(count)) >> 9).astype(np.float32) + 0.5) / 2**23


@functools.partial(jax.jit, static_argnums=1)
def normal(key: jax.Array, count: int) -> jax.Array:
    """Standard normal numbers by Box and Muller's transform; also far quicker to compile."""
    radius, turn = uniform(seed_of(key), 2 * count).reshape(2, count)
    return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * turn)


@jax.jit
def permute(
    index: jax.Array, size: ArrayLike, seeds: jax.Array, second: jax.Array | None = None
) -> jax.Array:
    """Elements `index` of the permutation of `range(size)` that a seed stands for.

    With a mask `second`, there are two seeds, and the marked elements use the second.
    """
    size = jnp.asarray(size).astype(np.uint32)
    rounds = np.arange(3 * ROUNDS, dtype=np.int32).reshape(ROUNDS, 3, 1)
    words = _fold(seeds.reshape(1, 1, -1), rounds)
    words = jnp.where(rounds % 3 == 0, lax.rem(words, jnp.maximum(size, 1)), words)

    def swap_or_not(carry: _Shuffled, word: jax.Array) -> tuple[_Shuffled, None]:
        x, second = carry
        pivot, factor, shift = (
            w[0] if second is None else jnp.where(second, w[1], w[0]) for w in word
        )
        # (pivot - x) mod size, as a difference below zero wraps around to a large number.
        partner = lax.min(pivot - x, pivot - x + size)
        coin = (lax.max(x, partner) * factor + shift) >> 31
        return (lax.select(coin == 1, partner, x), second), None

    def in_a_loop(first: _Shuffled) -> jax.Array:
        """Written out, a CPU would repeat the rounds for each entry of a row that it gathers.

        It does not vectorise a round that writes in place, so each of them reverses the array.
        """
        return lax.scan(lambda c, w: jax.tree.map(jnp.flip, swap_or_not(c, w)), first, words)[0][0]

    def written_out(first: _Shuffled) -> jax.Array:
        """Each turn of a loop would cost an accelerator a kernel launch."""
        return lax.optimization_barrier(lax.scan(swap_or_not, first, words, unroll=True)[0][0])

    first = index.astype(np.uint32), second
    return lax.platform_dependent(first, cpu=in_a_loop, default=written_out).astype(np.int32)
