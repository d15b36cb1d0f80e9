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
# 2**32 over the golden ratio, whose multiples spread evenly over all words.
_GOLDEN_STEP = np.uint32(0x9E3779B9)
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
    word = jnp.asarray(number).astype(np.uint32)
    return _mix(seed + (word + 1) * _GOLDEN_STEP)


def derive(seed: jax.Array, *numbers: ArrayLike) -> jax.Array:
    """Returns a seed of its own for each list of numbers. Arrays of them broadcast."""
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
    """Returns whether `leaf` is an "rbg" key. Under `vmap` those draw from the first key alone."""
    return "rbg" in str(getattr(leaf, "dtype", ""))


def uniform(seed: jax.Array, count: int) -> jax.Array:
    """Returns `count` random numbers between 0 and 1, which are never either."""
    words = derive(seed, jnp.arange(count))
    top_bits = (words >> 9).astype(np.float32)
    return (top_bits + 0.5) / 2**23


@functools.partial(jax.jit, static_argnums=1)
def normal(key: jax.Array, count: int) -> jax.Array:
    """Returns `count` standard normal numbers, by Box and Muller's transform.

    This is far quicker to compile than `jax.random.normal`.
    """
    level, turn = uniform(seed_of(key), 2 * count).reshape(2, count)
    radius = jnp.sqrt(-2 * jnp.log(level))
    return radius * jnp.cos(2 * np.pi * turn)


@jax.jit
def permute(
    index: jax.Array, size: ArrayLike, seeds: jax.Array, second: jax.Array | None = None
) -> jax.Array:
    """Returns elements `index` of the permutation of `range(size)` that a seed stands for.

    With a mask `second`, there are two seeds, and the marked elements use the second.
    """
    size = jnp.asarray(size).astype(np.uint32)
    # Each round has three words for each seed: a pivot below `size`, a factor and a shift.
    rounds = np.arange(3 * ROUNDS, dtype=np.int32).reshape(ROUNDS, 3, 1)
    words = _fold(seeds.reshape(1, 1, -1), rounds)
    is_pivot = rounds % 3 == 0
    below_size = lax.rem(words, jnp.maximum(size, 1))
    words = jnp.where(is_pivot, below_size, words)

    def swap_or_not(carry: _Shuffled, round_words: jax.Array) -> tuple[_Shuffled, None]:
        x, second = carry
        pivot, factor, shift = (_own_word(by_seed, second) for by_seed in round_words)
        # (pivot - x) mod size, as a difference below zero wraps around to a large number.
        partner = lax.min(pivot - x, pivot - x + size)
        coin = (lax.max(x, partner) * factor + shift) >> 31
        x = lax.select(coin == 1, partner, x)
        return (x, second), None

    def swap_and_reverse(carry: _Shuffled, round_words: jax.Array) -> tuple[_Shuffled, None]:
        swapped, _ = swap_or_not(carry, round_words)
        return jax.tree.map(jnp.flip, swapped), None

    def in_a_loop(first: _Shuffled) -> jax.Array:
        """Written out, a CPU would repeat the rounds for each entry of a row that it gathers.

        It does not vectorise a round that writes in place, so each of them reverses the array.
        """
        (places, _), _ = lax.scan(swap_and_reverse, first, words)
        return places

    def written_out(first: _Shuffled) -> jax.Array:
        """Each turn of a loop would cost an accelerator a kernel launch."""
        (places, _), _ = lax.scan(swap_or_not, first, words, unroll=True)
        return lax.optimization_barrier(places)

    first = index.astype(np.uint32), second
    places = lax.platform_dependent(first, cpu=in_a_loop, default=written_out)
    return places.astype(np.int32)


def _own_word(by_seed: jax.Array, second: jax.Array | None) -> jax.Array:
    """Returns the first seed's word, or the second seed's for the elements that `second` marks."""
    if second is None:
        return by_seed[0]
    return jnp.where(second, by_seed[1], by_seed[0])
