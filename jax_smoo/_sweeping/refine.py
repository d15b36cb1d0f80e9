"""`refine`: more lanes where a front has holes."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jax_smoo._algorithm.assembly import check_solver
from jax_smoo._algorithm.parts import Solver
from jax_smoo._algorithm.pilots import check_scales
from jax_smoo._algorithm.weightings import for_fractions
from jax_smoo._base import checks
from jax_smoo._base.checks import ConvergenceWarning
from jax_smoo._base.counting import ceil_div
from jax_smoo._base.trees import on_host
from jax_smoo._compiling.retracing import public_call
from jax_smoo._diagnostics.convergence import RunRecord
from jax_smoo._diagnostics.gaps import LaneValues
from jax_smoo._front.aims import Aims
from jax_smoo._front.front import Front
from jax_smoo._front.starts import check_start
from jax_smoo._problem.checked import CheckedProblem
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
    devices: Sequence[jax.Device] | None = None,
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
      memory_budget, devices: as for `sweep`.

    >>> problem = smoo.Problem([lambda x, _: (x + 1) ** 2, lambda x, _: (x - 1) ** 2], 0.0)
    >>> settings = dict(key=jax.random.key(0), iterations=100)
    >>> ends = smoo.sweep(problem, smoo.weighted_sum(0.1), [[1, 0], [0, 1]], **settings)
    >>> smoo.refine(problem, smoo.weighted_sum(0.1), ends, 1, **settings).frequencies.tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]]
    """
    checks.not_transformed("refine")
    options = RunOptions(memory_budget=memory_budget, devices=devices)
    checked = within_budget(unconstrained(problem, "refine"), options)
    solver = check_solver(solver)
    key = checks.random_key(key)
    _check_front(front, checked)
    wanted = len(front) + checks.whole_number("lanes", lanes)
    rounds = checks.whole_number("rounds", rounds)
    per_round = ceil_div(lanes, rounds)

    trade_offs = trade_offs_of(front, problem, solver)
    solver = trade_offs.solver
    total = int(trade_offs.total)
    count = int(lifecycle.count_iterations(checked, solver, total, iterations, epochs))
    settings = usable_settings(front._aims.settings, checked, solver, "front")
    plan = _Plan(
        problem=problem,
        checked=checked,
        solver=solver,
        key=key,
        total=total,
        iterations=count,
        are_weights=trade_offs.are_weights,
        setting_names=settings.keys(),
        options=options,
    )

    # The front may hold values on other data, which the new lanes' could not be compared with.
    front = front.evaluate(problem, memory_budget=memory_budget)
    to_watch(front.frequencies, check)
    front, last_round = _fill_holes(plan, front, wanted, per_round)

    whole = dataclasses.replace(last_round.job, frequencies=plan.running(front.frequencies))
    return checked_front(whole, front, last_round.record, options) if check else front


def _check_front(front: Front, problem: CheckedProblem) -> None:
    """Refuses a front that does not fit the problem, or has too few lanes to have a hole."""
    if not isinstance(front, Front):
        raise TypeError(f"front must be a smoo.Front, got {front!r:.80}.")
    if front.limits:
        raise ValueError(
            f"front has limits on {checks.listing([*front.limits])}, and refine places lanes by "
            f"their weights. Sweep the limits that you miss, and join the fronts with "
            f"smoo.Front.concatenate."
        )

    expected = [x.shape for x in jax.tree.leaves(problem.shapes())]
    found = [x.shape[1:] for x in jax.tree.leaves(arrays_of(front.params))]
    if found != expected:
        raise ValueError(
            f"front has parameters of shapes {found} and the problem {expected}; pass the problem "
            f"that the front was swept on."
        )
    check_start(front[:1], problem)

    is_sound = front.ok | front._lacks_values
    sound_rows = front._aims.on_one_scale().rows[is_sound]
    if len(np.unique(sound_rows, axis=0)) < 2:
        raise ValueError(
            f"front has {is_sound.sum()} good lane(s), and a hole lies between two with different "
            f"frequencies; sweep more lanes first."
        )


class _Start(enum.Enum):
    """Where the new lanes start."""

    # From their parents, which so far has given them no lead.
    WARM = enum.auto()
    # From their parents despite a lead, as from `init` they fail or lag by more.
    AHEAD = enum.auto()
    # From `init`.
    COLD = enum.auto()


class _Round(NamedTuple):
    """One sweep of new lanes."""

    job: Job
    added: Front
    record: RunRecord


class _Plan(NamedTuple):
    """What all rounds have in common."""

    problem: Problem
    checked: CheckedProblem
    solver: Solver
    key: jax.Array
    total: int
    iterations: int
    are_weights: bool
    # The front's settings by lane that the solver has.
    setting_names: Collection[str]
    options: RunOptions

    def running(self, frequencies: np.ndarray) -> np.ndarray:
        """Returns a front's rows as lanes hold them: weights as shares, frequencies as they are."""
        if not self.are_weights:
            return frequencies
        return np.asarray(shares(frequencies.astype(float)))

    def job(self, aims: Aims, front: Front, parents: np.ndarray, start: _Start) -> Job:
        """Returns the job of new lanes with these aims. `parents` are lanes of `front`."""
        arrays = on_host(self.checked.model.arrays(front.params))
        starts = jax.tree.map(lambda x: x[parents], arrays)
        rows = np.asarray(aims.rows)
        return Job(
            problem=self.checked,
            solver=for_fractions(self.solver),
            frequencies=rows,
            total=self.total,
            key=self.key,
            iterations=self.iterations,
            factors=check_scales(
                aims.scale, self.checked, self.solver, self.iterations, len(parents)
            ),
            starts=None if start is _Start.COLD else starts,
            weights=rows if self.are_weights else None,
            by_lane={name: np.asarray(aims.settings[name]) for name in self.setting_names},
        )

    def run(self, job: Job) -> _Round:
        run_group = functools.partial(run_job, self.problem)
        added, record = in_groups(run_group, job, self.options)
        return _Round(job, added, record)


def _fill_holes(plan: _Plan, old: Front, wanted: int, per_round: int) -> tuple[Front, _Round]:
    """Returns `old` with new lanes after it, `wanted` in all, and the last of their rounds."""
    front = old
    extent = _extent(old)
    start = _Start.WARM
    first_failed = None
    # Small leads add up from round to round, so each lane is held against its first ancestor.
    ancestors = np.arange(len(old))

    while len(front) < wanted:
        most = min(per_round, wanted - len(front))
        aims, parents = _in_holes(front, most, plan.running)
        job = plan.job(aims, front, parents, start)
        latest = plan.run(job)
        ancestors = np.append(ancestors, ancestors[parents])
        if start is _Start.WARM:
            start, latest = _fairer_start(plan, latest, old, ancestors[parents], extent)
        if first_failed is None and not latest.added.ok.all():
            first_failed = latest
        front = Front.concatenate([front, latest.added])

    if first_failed is not None:
        warn_of_failures(first_failed.job, first_failed.added, first_failed.record)
    if start is _Start.AHEAD:
        checks.warn(
            "the new lanes beat the old ones because they trained on from them, and from init this "
            "run is too short to match them. Give refine the length of the sweep, or first bring "
            "the old lanes further with sweep(..., start=front).",
            ConvergenceWarning,
        )
    return front, latest


def _fairer_start(
    plan: _Plan, warm: _Round, old: Front, ancestors: np.ndarray, extent: np.ndarray
) -> tuple[_Start, _Round]:
    """Returns where new lanes start from now on, and the round to keep: `warm`, or a cold one.

    `ancestors` holds, for each lane of `warm`, the lane of `old` that it descends from.
    """
    is_sum = plan.solver.method.follows_weights
    lead = _lag(old[ancestors], warm.added, is_sum, extent)
    is_unfair = lead > UNFAIR
    if not is_unfair:
        return _Start.WARM, warm

    cold = plan.run(dataclasses.replace(warm.job, starts=None))
    if not cold.added.ok.all() or _lag(cold.added, old, is_sum, extent) > lead:
        return _Start.AHEAD, warm
    return _Start.COLD, cold


def _in_holes(
    front: Front, most: int, running: Callable[[np.ndarray], np.ndarray]
) -> tuple[Aims, np.ndarray]:
    """Returns the aims of at most `most` new lanes, and the lane that each starts from."""
    from jax_smoo._sweeping import holes  # SciPy's trees are slow to import.

    aims = front._aims.on_one_scale()
    comparable = dataclasses.replace(aims, rows=running(np.asarray(aims.rows)))
    rows, parents = holes.largest(front._with_aims(comparable), most)
    new = dataclasses.replace(aims.take(parents), rows=rows)
    parents_scale = front._aims.take(parents).scale
    return new.on_scale(parents_scale), parents


def _extent(front: Front) -> np.ndarray:
    """Returns each loss's range over the finite lanes, of shape (q,); infinite in place of 0.

    Where it can be told without them, lanes that give an objective no weight are left out.
    """
    losses = front._losses()[front.ok].astype(float)
    has_weight = front.frequencies[front.ok] > 0
    spans = []
    for column, is_kept in zip(losses.T, has_weight.T, strict=True):
        kept = column[is_kept] if is_kept.sum() > 1 else column
        spans.append(np.ptp(kept))
    return np.where(np.array(spans) > 0, spans, np.inf)


def _lag(lanes: Front, others: Front, is_sum: bool, extent: np.ndarray) -> float:
    """Returns by how much the best of `others` beats the median lane, at that lane's trade-off."""
    scale = 1 if lanes.scale is None else lanes.scale
    weights = lanes.frequencies / scale
    values = LaneValues(
        losses=lanes._losses().astype(float),
        weights=weights,
        is_sum=is_sum,
        precision=rounding(lanes.values.dtype),
    )
    with np.errstate(all="ignore"):
        best = values.best_of(others._losses()[others.ok], extent)
        gaps = values.gaps(best, extent)
        return float(np.median(gaps))
