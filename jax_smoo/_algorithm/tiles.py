"""How many lanes take a step at once. It changes the result by rounding at most."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jax_smoo._algorithm.state import Lane
from jax_smoo._problem.objectives import Profile

# The least arithmetic for which sorting the lanes pays: in a lane on a CPU, and in a tile on an
# accelerator, where each tile launches all kernels again.
WORTH_SORTING_CPU = 2_000
WORTH_SORTING_ACCELERATOR = 100_000_000
MAX_TILE_CPU = 32


class Tiling(NamedTuple):
    width: int
    # Whether the lanes of a tile are all on one objective.
    is_sorted: bool = False


def tiling_for(profile: Profile, objectives: int, lanes: int, platform: str) -> Tiling:
    """Returns how many of the `lanes` should take a step together.

    `objectives` is the number that lanes can differ in; 1 if each steps on all of them.
    """
    if profile.cost.runs_alone(platform) or (profile.mixes_keys and objectives > 1):
        return Tiling(1)

    # On average an objective's last tile is half empty, so a quarter of the work is lost at most.
    width = max(1, lanes // (2 * objectives))
    if platform == "cpu":
        width = min(width, MAX_TILE_CPU)
        pays = profile.cost.flops >= WORTH_SORTING_CPU and (profile.runs_all or profile.copies_data)
    else:
        pays = width * profile.cost.flops >= WORTH_SORTING_ACCELERATOR and profile.runs_all
    if pays and objectives > 1:
        return Tiling(width, is_sorted=width > 1)
    return Tiling(lanes)


def by_objective(
    step: Callable[[jax.Array, Lane], Lane], due: jax.Array, count: int, width: int, lanes: Lane
) -> Lane:
    """Returns `step(k, lane)` for every lane, in tiles of `width` lanes that have the same k.

    `due` has shape (lanes,), and holds each lane's k, which is one of `count` objectives.
    """
    order = jnp.argsort(due).astype(np.int32)
    is_up_to = due[None] <= jnp.arange(count, dtype=np.int32)[:, None]
    ends = jnp.sum(is_up_to, axis=1, dtype=np.int32)

    def tile(carry: tuple[jax.Array, Lane]) -> tuple[jax.Array, Lane]:
        first, lanes = carry
        k = due[order[first]]
        # A tile that is not full repeats its last lane, and writes the same result twice.
        places = jnp.minimum(first + jnp.arange(width, dtype=np.int32), ends[k] - 1)
        numbers = order[places]

        bounded = "promise_in_bounds"
        taken = jax.tree.map(lambda x: x.at[numbers].get(mode=bounded), lanes)
        moved = jax.vmap(step, in_axes=(None, 0))(k, taken)
        lanes = jax.tree.map(lambda x, new: x.at[numbers].set(new, mode=bounded), lanes, moved)
        return places[-1] + 1, lanes

    def has_more(carry: tuple[jax.Array, Lane]) -> jax.Array:
        first, _ = carry
        return first < len(due)

    _, lanes = lax.while_loop(has_more, tile, (jnp.int32(0), lanes))
    return lanes
