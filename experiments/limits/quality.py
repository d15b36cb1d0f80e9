"""Whether the models end within their limits, and as good as they can be there."""

import functools
import itertools
import os
import warnings

import numpy as np

import jax_smoo as smoo
from experiments.common import Run
from experiments.limits import lagrangians, problems
from experiments.limits.scoring import Judge, Score

SEEDS = range(3)
# Integral and proportional gains, in units of the first loss's range over the square of the
# second's. The ranges come from the reference, which a user would not have.
PLAIN_SETTINGS = np.array([(gain, 0) for gain in np.logspace(-4, 0, 9)])
COOPER_SETTINGS = np.array([*itertools.product([1e-3, 1e-2, 1e-1, 1], [0.3, 3, 30])])
WEIGHTS = smoo.simplex_grid(2, 29)


@functools.cache
def _judges(make) -> list[Judge]:
    task = make()
    return [Judge(task, seed) for seed in SEEDS]


def _makers(run: Run) -> list:
    if run.quick:
        return [problems.ridge, problems.concave]
    makers = [*problems.TUNED_ON, *problems.HELD_OUT]
    if "JAX_SMOO_ADULT" not in os.environ:
        print("JAX_SMOO_ADULT is not set, so the problems on the census are left out.")
        return [make for make in makers if make not in problems.NEED_THE_CENSUS]
    return makers


def _name(make) -> str:
    return make.__name__.replace("_", " ") + " (held out)" * (make in problems.HELD_OUT)


def _passes(scores: list[Score]) -> int:
    return sum(score.miss <= 1 for score in scores)


@functools.cache
def _by_limits(judge: Judge) -> tuple[Score, int]:
    """Returns the score, and the number of lanes that are reported as not feasible."""
    with warnings.catch_warnings(action="ignore", category=smoo.ConvergenceWarning):
        front = judge.sweep(limits={1: judge.limits})
    return judge.score(judge.values(front.params)), int((~front.feasible).sum())


def _from_within(judge: Judge) -> Score:
    """Starts from a model that was trained on the limited loss alone, which doubles the steps."""
    start = judge.sweep(weights=[[0, 1]])[0]
    with warnings.catch_warnings(action="ignore", category=smoo.ConvergenceWarning):
        front = judge.sweep(limits={1: judge.limits}, start=start)
    return judge.score(judge.values(front.params))


def alone(run: Run) -> None:
    rows = []
    for make in _makers(run):
        scores, infeasible = zip(*map(_by_limits, _judges(make)), strict=True)
        figures = [f"{figure:.3f}" for figure in np.max(scores, axis=0).round(3) + 0]
        is_missed = _passes(scores) < len(SEEDS)
        second_try = _passes([*map(_from_within, _judges(make))]) if is_missed else ""
        rows.append([_name(make), *figures, _passes(scores), sum(infeasible), second_try])
        print(rows[-1], flush=True)
    header = ["Over", "Worst", "Mean", "Keys that pass", "Lanes not `feasible`", "From within"]
    run.table("limits", ["Problem", *header], rows)


def _by_weights(judge: Judge) -> Score:
    """For each limit the best lane within it, or else the nearest."""
    with warnings.catch_warnings(action="ignore", category=smoo.ConvergenceWarning):
        values = judge.values(judge.sweep(weights=WEIGHTS, scale="auto").params)
    first, second = values[np.isfinite(values).all(axis=1)].T
    lanes = [np.lexsort((first, np.maximum(second, limit)))[0] for limit in judge.limits]
    return judge.score(np.c_[first, second][lanes])


def _scores(peer, judge: Judge, settings: np.ndarray) -> list[Score]:
    """Returns a score for each setting. All settings and limits run side by side."""
    unit = np.ptp(judge.best) / np.ptp(judge.reached) ** 2
    count = len(judge.limits)
    gains = np.repeat(unit * settings, count, axis=0)
    lanes = peer(judge.task, judge.seed, gains, np.tile(judge.limits, len(settings)))
    return [judge.score(values) for values in judge.values(lanes).reshape(-1, count, 2)]


def _tuned(peer, judges: list[Judge], settings: np.ndarray) -> tuple[list[Score], int]:
    """Returns each seed's score under the first seed's best setting, and how many passed there."""
    tried = _scores(peer, judges[0], settings)
    best = int(np.argmin([score.miss for score in tried]))
    others = [_scores(peer, judge, settings[[best]])[0] for judge in judges[1:]]
    return [tried[best], *others], _passes(tried)


def beside(run: Run) -> None:
    peers = {"Plain Lagrangian": (lagrangians.plain, PLAIN_SETTINGS)}
    if not run.quick:
        peers["Cooper"] = lagrangians.with_cooper, COOPER_SETTINGS

    rows, passes = [], []
    for make in _makers(run):
        judges = _judges(make)
        tuned = [_tuned(peer, judges, settings) for peer, settings in peers.values()]
        entrants = [
            [_by_limits(judge)[0] for judge in judges],
            *(scores for scores, _ in tuned),
            [_by_weights(judge) for judge in judges],
        ]
        passes.append([_passes(scores) for scores in entrants])
        cells = [f"{_passes(one)} ({max(score.miss for score in one):.1f})" for one in entrants]
        rows.append([_name(make), *cells, ", ".join(str(count) for _, count in tuned)])
        print(rows[-1], flush=True)

    tries = [len(settings) for _, settings in peers.values()]
    totals = [f"{total} of {len(SEEDS) * len(rows)}" for total in np.sum(passes, axis=0)]
    rows.append(["**All**", *totals, ""])
    rows.append(["**Runs for 6 limits**", 6, *(6 * count for count in tries), len(WEIGHTS) + 2, ""])
    header = ["Problem", "`limits=`", *peers, "Weights", "Settings that pass"]
    run.table("limit-peers", header, rows)
