"""Deciding where lanes run. Sweeps, `pareto` and evaluation all ask here.

Several devices come first: those that the user named, or those that a model's base already lies
on. On one device, what is left to choose is how a CPU's cores share the lanes.
"""

from collections.abc import Callable, Sequence

import jax

from jax_smoo._compiling.cache import QUICK_COMPILING, Options, default_platform, on_cpu
from jax_smoo._compiling.cost import Cost
from jax_smoo._compiling.memory import Resources
from jax_smoo._compiling.placement import MIN_LANES_PER_CORE, Placement, Replicated, Sharded

# Lanes that hold less than this between them take a step faster than threads can share it out.
SMALL_ROUND_BYTES = 2**21
# More lanes than this on all rows only push each other out of a CPU's cache.
MAX_AT_ONCE_CPU = 32


def for_sweep(
    chunk: int,
    resources: Resources,
    cost: Cost,
    *,
    spans_devices: bool,
    bytes_of_a_pass: Callable[[], int],
) -> Placement:
    """Returns the placement for `chunk` lanes that train.

    Args:
      cost: of one lane's objectives on a minibatch.
      spans_devices: whether the model's base lies on several devices.
      bytes_of_a_pass: gives what one lane's values on all rows hold. Each piece ends with such a
        pass, so memory may allow fewer pieces than there are cores.
    """
    if spans_devices or resources.devices is not None:
        return _on_several_devices(chunk, resources.devices)
    passes_that_fit = resources.limit / max(1, bytes_of_a_pass())
    most_pieces = max(1, int(min(chunk, passes_that_fit)))
    least_per_core = chunk // most_pieces
    if cost.has_large_arrays(default_platform()):
        return Placement(chunk, least_per_core, cost.flops).for_large_arrays()
    return Placement(chunk, max(least_per_core, MIN_LANES_PER_CORE), cost.flops)


def for_round(
    chunk: int,
    resources: Resources,
    cost: Cost,
    *,
    spans_devices: bool,
    lane_bytes: float,
    compiles_quickly: bool,
) -> Placement:
    """Returns the placement for `chunk` lanes of `pareto`, which hold at most `lane_bytes` each.

    With `compiles_quickly`, a small round's machine code is not optimised.
    """
    if spans_devices or resources.devices is not None:
        return _on_several_devices(chunk, resources.devices)
    if chunk * lane_bytes < SMALL_ROUND_BYTES:
        on_one_core = Placement(chunk, least=chunk, flops=0)
        if compiles_quickly:
            on_one_core.options += on_cpu(QUICK_COMPILING)
        return on_one_core
    placement = Placement(chunk, flops=cost.flops)
    return placement.for_large_arrays() if cost.large else placement


def for_evaluation(chunk: int, *, spans_devices: bool) -> Placement:
    """Returns the placement for `chunk` lanes whose values on all rows are wanted."""
    if spans_devices:
        return _on_several_devices(chunk, None)
    return Placement(chunk).for_large_arrays()


def for_control_points(count: int, resources: Resources) -> Placement:
    """Returns the placement for a Pareto set. Every step needs all lanes, so they are one piece."""
    if resources.devices:
        return Replicated(count, resources.devices)
    return Placement.in_one_piece(count)


def options_for_pilots(count: int, cost: Cost, of_sweep: Placement) -> Options:
    """Returns how to compile `count` pilot runs: for one core, unless the sweep has a mesh."""
    if of_sweep.mesh is not None:
        return ()
    return Placement(count, least=count, flops=cost.flops).options


def most_pieces(lanes: int) -> int:
    """Returns how many pieces of so many lanes can ever run at the same time on one device."""
    return Placement(lanes, least=1).pieces


def most_to_evaluate(placement: Placement, cost: Cost) -> int:
    """Returns how many lanes of a piece are best evaluated side by side, if memory allows."""
    if cost.runs_alone(placement.platform):
        return 1
    if placement.platform == "cpu":
        return min(placement.width, MAX_AT_ONCE_CPU)
    return placement.width


def _on_several_devices(chunk: int, named: Sequence[jax.Device] | None) -> Placement:
    """Lanes are split among the named devices. Beside a sharded base, each runs on all of those."""
    return Placement.in_one_piece(chunk) if named is None else Sharded(chunk, named)
