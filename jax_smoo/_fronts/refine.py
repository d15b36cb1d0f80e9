"""Adding lanes where a front has holes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jax_smoo._core import checks
from jax_smoo._core.problem import Problem, task_of
from jax_smoo._fronts import driver
from jax_smoo._fronts.front import Front
from jax_smoo._fronts.placement import is_key, on_host
from jax_smoo._fronts.sweep import check_scale, front_of, refuse_transformation, warn_of_failures
from jax_smoo._solvers import run
from jax_smoo._solvers.solvers import Solver, check_solver

NEIGHBOURS = 64
# The weight that every objective has in the choice of a start, so that none is left untrained.
SLACK = 0.05


def refine(
    problem: Problem,
    solver: Solver,
    front: Front,
    lanes: int,
    *,
    key: jax.Array,
    iterations: int | None = None,
    epochs: float | None = None,
    rounds: int = 8,
) -> Front:
    """`front` followed by `lanes` new lanes, placed where its largest holes are.

    A hole is a pair of lanes with neighbouring frequencies and distant values. A new lane gets
    the mean of their frequencies and starts from the parameters of one of them. A fractional
    frequency is met on average: 2.5 is two steps in one cycle and three in the next.

    Args:
      problem, solver: those of the sweep. The front's `scale` is kept.
      front: the result of `sweep` or `refine`. Its history is not carried over.
      lanes: how many lanes to add.
      key, iterations, epochs: as for `sweep`; the length is that of each new lane's run.
      rounds: the lanes are added in this many sweeps, each looking for holes anew.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> settings = dict(key=jax.random.key(0), iterations=100)
    >>> ends = smoo.sweep(problem, smoo.weighted_sum(0.1), [[1, 0], [0, 1]], **settings)
    >>> smoo.refine(problem, smoo.weighted_sum(0.1), ends, 1, **settings).frequencies.tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]]
    """
    refuse_transformation("refine")
    task, solver, key = task_of(problem), check_solver(solver), checks.random_key(key)
    if not isinstance(front, Front):
        raise TypeError(f"front must be a smoo.Front, got {front!r:.80}.")
    expected = [x.shape for x in jax.tree.leaves(task.shapes())]
    if (found := [x.shape[1:] for x in jax.tree.leaves(front.params)]) != expected:
        raise ValueError(
            f"front has parameters of shapes {found} and the problem {expected}; pass the problem "
            f"that the front was swept on."
        )
    if len(np.unique(front.frequencies[front.ok], axis=0)) < 2:
        raise ValueError(
            f"front has {front.ok.sum()} good lane(s), and a hole lies between two with different "
            f"frequencies; sweep more lanes first."
        )
    wanted = len(front) + checks.whole_number("lanes", lanes)
    per_round = -(-lanes // checks.whole_number("rounds", rounds))
    total = round(float(front.frequencies[0].sum()))
    count = run.count_iterations(task, solver, total, iterations, epochs)
    factors = check_scale(front.scale, solver, task.objectives.count)

    # The front may hold values on other data, which the new lanes' could not be compared with.
    front, old = front.evaluate(problem), len(front)
    while len(front) < wanted:
        rows, parents = _holes(front, min(per_round, wanted - len(front)))
        starts = jax.tree.map(lambda x, parents=parents: x[parents], on_host(front.params))
        job = driver.Job(task, solver, rows, total, key, count, factors, starts=starts)
        front = _joined(front, front_of(problem, job, driver.Resources()))
    warn_of_failures(front.ok[old:], total)
    return front


def _holes(front: Front, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies for at most `most` new lanes, and the lane that each starts from."""
    from scipy.spatial import KDTree

    rows = front.frequencies.astype(np.float64)
    good = np.flatnonzero(front.ok)
    good = good[np.unique(rows[good], axis=0, return_index=True)[1]]
    tree = KDTree(rows[good])
    near = tree.query(rows[good], k=min(NEIGHBOURS, len(good)))[1]
    pairs = np.stack([np.repeat(np.arange(len(good)), near.shape[1] - 1), near[:, 1:].ravel()], 1)
    a, b = good[np.unique(np.sort(pairs, axis=1), axis=0).T]
    middles = (rows[a] + rows[b]) / 2
    # Two lanes are neighbours if no other lies nearer to their middle than they do.
    is_free = tree.query(middles)[0] > 0.499 * np.linalg.norm(rows[a] - rows[b], axis=1)
    is_new = KDTree(rows).query(middles)[0] > 1e-6
    size = _hole_sizes(front, rows, a, b, is_free)
    order = np.lexsort((-size, ~is_free, ~is_new))
    first_of_each = np.sort(np.unique(middles[order], axis=0, return_index=True)[1])
    chosen = order[first_of_each[: min(most, max(1, int((is_free & is_new).sum())))]]
    middles = middles[chosen]
    # The best of the lanes nearby, not their mean: two good models need not be good halfway.
    nearby = good[tree.query(middles, k=min(2 * rows.shape[1] - 2, len(good)))[1]]
    costs = front._costs() / (1 if front.scale is None else front.scale)
    weights = middles / middles.sum(axis=1, keepdims=True) + SLACK
    best = np.einsum("lnk,lk->ln", costs[nearby], weights).argmin(axis=1)
    return middles.astype(np.float32), nearby[np.arange(len(nearby)), best]


def _hole_sizes(
    front: Front, rows: np.ndarray, a: np.ndarray, b: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """The distance between two lanes, plus the widest empty stretch of one objective between them.

    An objective with no weight can end anywhere: its own parameters stay untrained. Lanes beside
    such a one would never close the jump, so it counts as no more than a steep stretch.
    """
    costs, best = front._costs(), front.nondominated
    distance, squares, widest = np.linalg.norm(rows[a] - rows[b], axis=1), 0.0, np.zeros(len(a))
    for values, weights in zip(costs.T, rows.T, strict=True):
        levels = np.sort(values[best & (weights > 0)])
        if len(levels) < 2 or levels[0] == levels[-1]:
            levels = np.sort(values[best])
        span = np.ptp(levels) or 1.0
        low, high = np.minimum(values[a], values[b]), np.maximum(values[a], values[b])
        is_trained = (weights[a] > 0) & (weights[b] > 0)
        if (is_known := is_trained & is_free).any():
            steep = np.quantile(((high - low) / distance)[is_known], 0.9)
            capped = np.where((weights[a] > 0) | (weights[b] > 0), low + steep * distance, low)
            high = np.where(is_trained, high, np.minimum(high, capped))
        squares += ((high - low) / span) ** 2
        ends = np.append(levels, np.inf)
        for gap in np.argsort(-np.diff(ends))[:NEIGHBOURS]:
            empty = np.minimum(high, ends[gap + 1]) - np.maximum(low, ends[gap])
            widest = np.maximum(widest, empty / span)
    return np.where(best[a] | best[b], np.sqrt(squares) + widest, 0)


def _joined(first: Front, second: Front) -> Front:
    params, values, ok, frequencies = jax.tree.map(
        lambda *parts: (jnp if is_key(parts[0]) else np).concatenate(parts),
        *((f.params, f.values, f.ok, f.frequencies) for f in (first, second)),
    )
    return dataclasses.replace(first, params=params, values=values, ok=ok, frequencies=frequencies)
