"""The time of a sweep of limits, over that of a sweep of as many weights."""

import functools
import os
import warnings

import jax
import numpy as np

import jax_smoo as smoo
from experiments.common import Run, race
from experiments.limits import problems


def _ratio(task: problems.Task, lanes: int, check: bool, rounds: int) -> tuple[float, float]:
    """Returns the seconds of the sweep of weights, and the ratio."""
    solver = smoo.weighted_sum(task.optimizer)
    options = {"key": jax.random.key(0), "iterations": problems.STEPS, "check": check}
    sweep = functools.partial(smoo.sweep, task.problem(), solver, **options)
    limits = np.linspace(task.limits[0], task.limits[-2], lanes)
    # The weights that these limits end at, so that both sweeps train much the same models.
    weights = sweep(limits={1: limits}).frequencies
    weights = weights / weights.sum(axis=1, keepdims=True)
    entrants = {
        "limits": lambda: sweep(limits={1: limits}).values,
        "weights": lambda: sweep(weights=weights).values,
    }
    seconds = race(entrants, rounds)
    return seconds["weights"], seconds["limits"] / seconds["weights"]


def run(run: Run) -> None:
    makers = [problems.rate, problems.pixels, problems.concave]
    if "JAX_SMOO_ADULT" in os.environ:
        makers.insert(0, problems.parity)
    rounds = 1 if run.quick else 5
    rows = []
    for make in makers[-1:] if run.quick else makers:
        task = make()
        for lanes in (6,) if run.quick else (6, 32):
            with warnings.catch_warnings(action="ignore", category=smoo.ConvergenceWarning):
                seconds, checked = _ratio(task, lanes, True, rounds)
                _, unchecked = _ratio(task, lanes, False, rounds)
            figures = f"{seconds:.3f}", f"{checked:.2f}", f"{unchecked:.2f}"
            rows.append([make.__name__, lanes, *figures])
    header = ["Problem", "Lanes", "Weights, s", "Limits over weights", "Without the check"]
    run.table("limit-cost", header, rows)
