"""The argument `limits=`, and what a result says of its limits."""

from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jax_smoo._algorithm.to_limits import Standing
from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced
from jax_smoo._base.trees import namespace
from jax_smoo._base.types import Array, PyTree
from jax_smoo._front.aims import Aims
from jax_smoo._problem.names import by_number, has_labels, signs_of
from jax_smoo._problem.problem import Problem


def check_limits(limits: object, problem: Problem, ndim: int) -> dict[str, Array]:
    """Returns the limits by name, in the user's signs: numbers if `ndim` is 1, else (lanes,)."""
    example = f"{{{problem.names[-1]!r}: {'0.02' if ndim == 1 else '[0.01, 0.02]'}}}"
    if not has_labels(limits):
        raise TypeError(
            f"limits must be a dictionary by an objective's name or number, such as {example}; "
            f"got {limits!r:.80}."
        )
    entries = by_number("limits", limits, problem.names)
    found = {
        problem.names[k]: _checked_entry(entry, k, problem, ndim)
        for k, entry in sorted(entries.items())
        if entry is not None
    }
    if not found:
        raise ValueError(f"limits={limits!r:.80} limits nothing; pass one, such as {example}.")
    if len(found) == len(problem.names):
        raise ValueError(
            f"limits has an entry for every objective ({checks.listing(problem.names)}), which "
            f"leaves none to minimise; leave out the one that should be as good as it can."
        )
    return found if ndim == 1 else _of_one_length(found)


def _checked_entry(entry: npt.ArrayLike, k: int, problem: Problem, ndim: int) -> Array:
    name = f"limits[{problem.names[k]!r}]"
    form = "one number" if ndim == 1 else "a number for each lane, or one for all"
    try:
        numbers = checks.number_array(name, entry, form)
    except ValueError:
        raise ValueError(f"{name} must be {form}, got {entry!r:.80}.") from None
    if numbers.ndim >= ndim or not numbers.size:
        way_out = "; smoo.sweep runs several" if ndim == 1 else ""
        raise ValueError(f"{name} must be {form}, got shape {numbers.shape}{way_out}.")

    unreachable = np.inf if problem.maximize[k] else -np.inf
    numbers = numbers.astype(float)
    if is_traced(numbers):
        # A traced NaN cannot be refused, and would mean no limit. This way it is not feasible.
        return jnp.where(jnp.isnan(numbers), unreachable, numbers)
    if (np.isnan(numbers) | (numbers == unreachable)).any():
        raise ValueError(
            f"{name} is {numbers.tolist()!r:.80}, but a limit cannot be nan or {unreachable}; "
            f"pass {-unreachable} for a lane without this limit."
        )
    return numbers


def _of_one_length(limits: Mapping[str, Array]) -> dict[str, Array]:
    lengths = {name: len(numbers) for name, numbers in limits.items() if numbers.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"limits has entries of different lengths, {lengths}. Give each a number for each "
            f"lane, or one for all; numpy.meshgrid makes all combinations."
        )
    lanes = max(lengths.values(), default=1)
    return {name: np.broadcast_to(numbers, lanes) for name, numbers in limits.items()}


def limits_of(aims: Aims, problem: Problem, ndim: int) -> dict[str, Array]:
    """Returns the limits of a `start`, as `check_limits` does."""
    unknown = [name for name in aims.limits if name not in problem.names]
    if unknown:
        raise ValueError(
            f"start has limits on {checks.listing(unknown)}, and the problem has no such "
            f"objective; pass limits= or weights=."
        )
    if not is_traced(aims.limits) and np.isnan(as_rows(aims.limits, problem)).all(axis=1).any():
        raise ValueError(
            "start has lanes with limits and lanes with weights, which cannot run in one call; "
            "continue the two kinds apart, or pass limits= or weights= for all."
        )
    if ndim == 2:
        return dict(aims.limits)
    if len(aims.rows) != 1:
        raise ValueError(
            f"start has {len(aims.rows)} lanes, and solve runs one; pass start[0], or call sweep."
        )
    return {name: column[0] for name, column in aims.limits.items()}


def as_rows(limits: Mapping[str, Array], problem: Problem) -> Array:
    """Returns limits by name as `Lane.limits`, with the objectives along a new last axis."""
    xp = jnp if is_traced(limits) else np
    no_limit = np.full(np.shape(next(iter(limits.values()))), np.nan)
    columns = []
    for name, sign in zip(problem.names, signs_of(problem.maximize).tolist(), strict=True):
        columns.append(sign * xp.asarray(limits.get(name, no_limit), float))
    return xp.stack(columns, axis=-1)


def result_fields(
    standing: Standing, limits: Array, limited: Collection[str], problem: Problem
) -> dict[str, PyTree]:
    """Returns the fields of a `Front` or `Solution` that ran to these `Lane.limits`.

    `limited` names the objectives that have a limit in any lane.
    """
    xp = namespace(standing.losses)
    is_finite = xp.isfinite(standing.losses).all(axis=-1)
    excess = xp.where(xp.isnan(standing.limits), 0, standing.losses - standing.limits)
    signs = signs_of(problem.maximize).tolist()
    by_name = {
        name: signs[k] * limits[..., k] for k, name in enumerate(problem.names) if name in limited
    }
    return {
        "frequencies": standing.weights,
        "limits": by_name,
        "violation": xp.maximum(excess, 0).max(axis=-1),
        "feasible": is_finite & ~standing.is_over.any(axis=-1),
    }


def warn_of_limits(standing: Standing | None, problem: Problem, is_validated: bool) -> None:
    """Warns once if any lanes end clearly over a limit. Failed lanes have their own warning."""
    if standing is None:
        return
    lanes = Standing(*(np.atleast_2d(field) for field in standing))
    is_over = np.asarray(lanes.is_over) & np.isfinite(lanes.losses).all(axis=1, keepdims=True)
    if not is_over.any():
        return

    who = "the run ends clearly beyond its limit, and is not feasible"
    if len(is_over) > 1:
        who = (
            f"{is_over.any(axis=1).sum()} of {len(is_over)} lanes end clearly beyond a limit, and "
            f"are not feasible (see front.feasible)"
        )
    broken = np.flatnonzero(is_over.any(axis=0)).tolist()
    misses = " ".join(_miss(lanes, is_over[:, k], k, problem) for k in broken)
    where = " on the data of best_on" if is_validated else ""
    checks.warn(
        f"{who}{where}. {misses} The limit is out of reach, or this run did not get there: loosen "
        f"it, run longer with a step size that decays, or start= from a model that was trained on "
        f"the limited objective alone.",
        checks.ConvergenceWarning,
    )


def _miss(lanes: Standing, is_over: np.ndarray, k: int, problem: Problem) -> str:
    """Returns a sentence on the lanes of the mask `is_over`, which break the limit on loss `k`."""
    sign, side = (-1, "least") if problem.maximize[k] else (1, "most")
    limits = np.unique(lanes.limits[is_over, k])
    # Adding zero turns -0 into 0.
    ends = dict.fromkeys(f"{sign * limit + 0:.4g}" for limit in limits[[0, -1]])
    nearest = sign * lanes.losses[is_over, k].min()
    return (
        f"{problem.names[k]!r} should be at {side} {' to '.join(ends)}, and the nearest value "
        f"reached is {nearest:.4g}."
    )
