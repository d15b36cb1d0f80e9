"""How often a chosen lane breaks its limit, and how near `errors` is to the closed form."""

import collections
import itertools

import numpy as np
from scipy.special import ndtri

import jax_smoo as smoo
from experiments.choosing.truth import (
    LIMITS,
    ROWS,
    Family,
    picked,
    true_errors,
    true_values,
    without_order,
)
from experiments.common import Run

CONFIDENCE = 0.95
LIKENESS = {"one model": 1.0, "models apart": 0.5}


def by_own_bound(front: smoo.Front, name: str) -> int | None:
    """The boldest lane whose own one-sided bound is within the limit."""
    column = front.names.index(name)
    bounds = front.values[:, column] + ndtri(CONFIDENCE) * front.errors[:, column]
    within = np.flatnonzero(bounds <= LIMITS[name])
    return within[-1] if len(within) else None


WAYS = {
    "No margin": lambda front, name: picked(front, name, None),
    "A bound for each lane": by_own_bound,
    "`confidence=`": lambda front, name: picked(front, name, CONFIDENCE),
    "`confidence=`, weights of no help": lambda front, name: picked(
        without_order(front), name, CONFIDENCE
    ),
}


def coverage(run: Run) -> None:
    trials = 3 if run.quick else 1000
    broken, given_up = [], []
    for (kind, likeness), lanes in itertools.product(LIKENESS.items(), (60, 231)):
        family = Family(np.linspace(0, 1, lanes), likeness)
        choices = collections.defaultdict(list)
        for front in family.trials(trials):
            for name, (way, choose) in itertools.product(LIMITS, WAYS.items()):
                choices[name, way].append(choose(front, name))

        for name, truth in true_values(family.boldness).items():
            chosen = [truth[[x for x in choices[name, way] if x is not None]] for way in WAYS]
            shares = [f"{(values > LIMITS[name]).sum() / trials:.1%}" for values in chosen]
            broken.append([name, kind, lanes, *shares])
            losses = [_given_up(name, truth, values, trials) for values in chosen[2:]]
            given_up.append([name, kind, lanes, *itertools.chain(*losses)])

    case = ["Limit on", "Lanes are", "Lanes"]
    order = list(LIMITS).index
    run.table("choosing-broken", [*case, *WAYS], sorted(broken, key=lambda row: order(row[0])))
    columns = [*case, "Given up", "No answer", "Weights of no help: given up", "No answer"]
    run.table("choosing-given-up", columns, sorted(given_up, key=lambda row: order(row[0])))


def _given_up(name: str, truth: np.ndarray, chosen: np.ndarray, trials: int) -> list[str]:
    """How far the chosen lanes lie behind the best within the limit, and how often none is."""
    best = truth[truth <= LIMITS[name]].max()
    behind = f"{np.mean(best - chosen) / true_errors()[name]:.1f}" if len(chosen) else "–"
    return [behind, f"{1 - len(chosen) / trials:.0%}"]


def errors(run: Run) -> None:
    """Against the textbook's standard error on the same rows, and against the true one."""
    family = Family(np.array([0.5, 1.0]), likeness=1.0)
    truth = true_values(family.boldness[1])
    true = {
        "mean": truth["mean"] * np.sqrt(np.expm1(0.25) / ROWS),
        "rate": np.sqrt(truth["rate"] * (1 - truth["rate"]) / ROWS),
    }
    ratios = collections.defaultdict(list)
    for trial, front in enumerate(family.trials(3 if run.quick else 1000)):
        scores, _ = family.rows(np.random.default_rng([1, trial]))
        rate = front.values[1, 2]
        on_these_rows = {
            "mean": truth["mean"] * np.exp(0.5 * scores[:, 1] - 0.125).std() / np.sqrt(ROWS),
            "rate": np.sqrt(rate * (1 - rate) / ROWS),
        }
        for name in true:
            error = front.errors[1, front.names.index(name)]
            ratios[name].append([error / on_these_rows[name], error / true[name]])

    rows = []
    for name, found in ratios.items():
        cells = [
            (f"{column.mean():.3f}", f"{(np.abs(column - 1) <= 0.2).mean():.1%}")
            for column in np.transpose(found)
        ]
        rows.append([name, *itertools.chain(*cells)])
    header = [
        "",
        "Over the formula on the same rows",
        "Within 20%",
        "Over the true error",
        "Within 20%",
    ]
    run.table("choosing-errors", header, rows)
