"""`refine`: more lanes where a front has holes."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from jax_smoo._algorithm.assembly import check_solver
from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.pilots import check_scales
from jax_smoo._algorithm.weightings import for_fractions
from jax_smoo._base import checks
from jax_smoo._base.checks import ConvergenceWarning
from jax_smoo._base.trees import on_host
from jax_smoo._compiling.retracing import public_call
from jax_smoo._diagnostics.gaps import LaneValues
from jax_smoo._front.aims import Aims
from jax_smoo._front.front import Front
from jax_smoo._front.starts import check_start
from jax_smoo._problem.evaluation import within_budget
from jax_smoo._problem.means import rounding
from jax_smoo._problem.models.frameworks import arrays_of
from jax_smoo._problem.problem import Problem, unconstrained
from jax_smoo._problem.weights import shares
from jax_smoo._sweeping import lifecycle
from jax_smoo._sweeping.chunks import run_job
from jax_smoo._sweeping.groups import in_groups
from jax_smoo._sweeping.inheritance import usable_settings
from jax_smoo._sweeping.job import Job, RunOptions
from jax_smoo._sweeping.sweep import checked_front, to_watch, warn_of_failures
from jax_smoo._sweeping.trade_offs import trade_offs_of

# New lanes are ahead of the old ones, or behind them, from this share of the front's extent.
UNFAIR = 0.01


@public_call()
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
    check: bool = True,
    memory_budget: int | None = None,
) -> Front:
    """`front` followed by `lanes` new lanes, placed where its largest holes are.

    A hole is a pair of lanes with neighbouring frequencies and distant values. A new lane gets
    frequencies between theirs and starts from the parameters of a lane nearby. A fractional
    frequency is met on average: 2.5 is two steps in one cycle and three in the next.

    If that head start lets new lanes beat the old ones, as it does on networks, they start from
    `init` instead. They then need a run as long as the sweep's.

    Args:
      problem, solver: those of the sweep. A new lane has the scale and the settings of the lane
        that it starts from.
      front: the result of `sweep` or `refine`. Its history is not carried over.
      lanes: how many lanes to add.
      key, iterations, epochs: as for `sweep`; the length is that of each new lane's run.
      rounds: the lanes are added in this many sweeps, each looking for holes anew.
      check: as for `sweep`, on the old lanes and the new.
      memory_budget: as for `sweep`.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> settings = dict(key=jax.random.key(0), iterations=100)
    >>> ends = smoo.sweep(problem, smoo.weighted_sum(0.1), [[1, 0], [0, 1]], **settings)
    >>> smoo.refine(problem, smoo.weighted_sum(0.1), ends, 1, **settings).frequencies.tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]]
    """
    checks.not_transformed("refine")
    options = RunOptions(memory_budget=memory_budget)
    checked = within_budget(unconstrained(problem, "refine"), options)
    solver, key = check_solver(solver), checks.random_key(key)
    if not isinstance(front, Front):
        raise TypeError(f"front must be a smoo.Front, got {front!r:.80}.")
    expected = [x.shape for x in jax.tree.leaves(checked.shapes())]
    if (found := [x.shape[1:] for x in jax.tree.leaves(arrays_of(front.params))]) != expected:
        raise ValueError(
            f"front has parameters of shapes {found} and the problem {expected}; pass the problem "
            f"that the front was swept on."
        )
    check_start(front[:1], checked)
    is_sound = front.ok | front._lacks_values
    if len(np.unique(front._aims.on_one_scale().rows[is_sound], axis=0)) < 2:
        raise ValueError(
            f"front has {is_sound.sum()} good lane(s), and a hole lies between two with different "
            f"frequencies; sweep more lanes first."
        )
    wanted = len(front) + checks.whole_number("lanes", lanes)
    per_round = -(-lanes // checks.whole_number("rounds", rounds))
    _, _, steps, are_weights, solver, _ = trade_offs_of(front, problem, solver)
    total = int(steps)
    count = int(lifecycle.count_iterations(checked, solver, total, iterations, epochs))
    usable = usable_settings(front._aims.settings, checked, solver, "front").keys()
    run = functools.partial(in_groups, functools.partial(run_job, problem), options=options)

    def running(frequencies: np.ndarray) -> np.ndarray:
        return np.asarray(shares(frequencies.astype(float))) if are_weights else frequencies

    # The front may hold values on other data, which the new lanes' could not be compared with.
    front, failed = front.evaluate(problem, memory_budget=memory_budget), None
    to_watch(front.frequencies, check)
    # Small leads add up from round to round, so each lane is held against its first ancestor.
    old, ancestors, is_warm, is_ahead = front, np.arange(len(front)), True, False
    lag = functools.partial(_lag, is_sum=solver.method.follows_weights, extent=_extent(old))
    while len(front) < wanted:
        new, parents = _in_holes(front, min(per_round, wanted - len(front)), running)
        starts = jax.tree.map(
            lambda x, parents=parents: x[parents], on_host(checked.model.arrays(front.params))
        )
        job = Job(
            problem=checked,
            solver=for_fractions(solver),
            frequencies=np.asarray(new.rows),
            total=total,
            key=key,
            iterations=count,
            factors=check_scales(new.scale, checked, solver, count, len(parents)),
            starts=starts if is_warm else None,
            weights=np.asarray(new.rows) if are_weights else None,
            by_lane={name: np.asarray(new.settings[name]) for name in usable},
        )
        added, record = run(job)
        ancestors = np.append(ancestors, ancestors[parents])
        if is_warm and not is_ahead and (lead := lag(old[ancestors[parents]], added)) > UNFAIR:
            cold = dataclasses.replace(job, starts=None)
            again = run(cold)
            is_warm = is_ahead = not again[0].ok.all() or lag(again[0], old) > lead
            job, added, record = (job, added, record) if is_warm else (cold, *again)
        failed = failed or (None if added.ok.all() else (job, added, record))
        front = Front.concatenate([front, added])
    if failed:
        warn_of_failures(*failed)
    if is_ahead:
        checks.warn(
            "the new lanes beat the old ones because they trained on from them, and from init this "
            "run is too short to match them. Give refine the length of the sweep, or first bring "
            "the old lanes further with sweep(..., start=front).",
            ConvergenceWarning,
        )
    whole = dataclasses.replace(job, frequencies=running(front.frequencies))
    return checked_front(whole, front, record, options) if check else front


def _in_holes(
    front: Front, most: int, running: Callable[[np.ndarray], np.ndarray]
) -> tuple[Aims, np.ndarray]:
    """The aims of at most `most` new lanes, and the lane that each starts from."""
    from jax_smoo._sweeping import holes  # SciPy's trees are slow to import.

    aims = front._aims.on_one_scale()
    comparable = dataclasses.replace(aims, rows=running(np.asarray(aims.rows)))
    rows, parents = holes.largest(front._with_aims(comparable), most)
    new = dataclasses.replace(aims.take(parents), rows=rows)
    return new.on_scale(front._aims.take(parents).scale), parents


def _extent(front: Front) -> np.ndarray:
    """Where it can be told without them, lanes that give an objective no weight are left out."""
    losses, has_weight = front._losses()[front.ok].astype(float), front.frequencies[front.ok] > 0
    spans = [
        np.ptp(x[kept] if kept.sum() > 1 else x)
        for x, kept in zip(losses.T, has_weight.T, strict=True)
    ]
    return np.where(np.array(spans) > 0, spans, np.inf)


def _lag(lanes: Front, others: Front, is_sum: bool, extent: np.ndarray) -> float:
    """By how much the best of `others` beats the median lane, at that lane's own trade-off."""
    weights = lanes.frequencies / (1 if lanes.scale is None else lanes.scale)
    values = LaneValues(
        lanes._losses().astype(float), weights, is_sum, rounding(lanes.values.dtype)
    )
    with np.errstate(all="ignore"):
        best = values.best_of(others._losses()[others.ok], extent)
        return float(np.median(values.gaps(best, extent)))
