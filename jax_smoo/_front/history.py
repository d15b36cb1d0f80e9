"""The values that a run recorded on its way."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jax_smoo._base.types import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """`values[..., i, :]` are the objectives after `iterations[i]` outer iterations."""

    iterations: Array
    values: Array


def of_one_length(histories: Sequence[History]) -> list[History]:
    """Returns the histories of lanes that stopped at different times, each as long as the longest.

    Their values are `(lanes, records, q)`. A lane keeps its last values after its stop.
    """
    longest = max((history.iterations for history in histories), key=lambda x: int(x[-1]))
    places = np.arange(len(longest))

    def extended(history: History) -> History:
        records = np.minimum(places, len(history.iterations) - 1)
        return History(longest, history.values[:, records])

    return [extended(history) for history in histories]
