"""What to tell a user whose optimiser will not end where the method means to."""

import numpy as np

from jax_smoo._base.tracing import is_traced
from jax_smoo._base.types import Array
from jax_smoo._optax.behaviour import RARE, SIZES
from jax_smoo._optax.optimizer import Optimizer
from jax_smoo._problem.blocks import Block

_ELSEWHERE = "use it on the weighted sum (weighted_sum, block_alternate or plain Optax)"


def doubt_of_alternating(
    optimizer: Optimizer, whole: Block, frequencies: Array, is_steered: bool = False
) -> str | None:
    """For steps on one objective at a time. Steering makes up for weights that are changed."""
    rows = None if is_traced(frequencies) else np.asarray(frequencies)
    is_single = rows is not None and not is_steered and ((rows > 0).sum(axis=-1) < 2).all()
    if is_single or frequencies.shape[-1] < 2:
        return None
    found = optimizer.behaviour(whole)
    if found.searches:
        return (
            f"optimizer has a line search, which sizes each step by one objective alone and so "
            f"undoes the trade-off that the frequencies set. Pass an optimiser with a step size, "
            f"or {_ELSEWHERE}."
        )
    if found.reads_value:
        return (
            f"optimizer sizes its steps by the loss's value, which under alternation is another "
            f"objective's from step to step, so it stops early or does not keep the weights that "
            f"the frequencies set. Pass an optimiser with a schedule, or {_ELSEWHERE}."
        )
    sums_cycles = rows is not None and (found.stride % np.round(rows.sum(axis=-1)) == 0).all()
    has_rare = rows is not None and _longest_wait(rows) > RARE.cycle / 2
    sizes = found.distorts_rare_at if has_rare else found.distorts_at
    if not sizes or is_steered or sums_cycles:
        return None
    least, most = min(sizes), max(sizes)
    where = "" if least == SIZES[0] else f" of about {least:g} and more"
    if most < SIZES[-1]:
        where = f" of about {least:g} to {most:g}"
    return (
        f"optimizer does not keep the weights that the frequencies set: its steps are not in "
        f"proportion to gradients{where}, as with clipping, signs, normalising or a short memory, "
        f"so the objective with the larger gradients counts for the wrong amount. Clip with "
        f"smoo.clip_by_recent_norm, step with optax.sgd or optax.adam, or {_ELSEWHERE}."
    )


def _longest_wait(rows: np.ndarray) -> float:
    """The mean number of steps from one turn of the rarest objective to its next."""
    return float((rows.sum(axis=-1) / np.where(rows > 0, rows, np.inf).min(axis=-1)).max())


def doubt_of_projecting(optimizer: Optimizer, whole: Block) -> str | None:
    if not optimizer.behaviour(whole).searches:
        return None
    return (
        "optimizer has a line search, which does not see the projection, so a run can stop short "
        "of an optimum on the boundary. Pass an optimiser with a step size, such as optax.adam."
    )
