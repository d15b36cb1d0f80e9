"""What the check adds to a sweep, warm and on a first call."""

import functools
import warnings

import jax
import numpy as np

import jax_smoo as smoo
from experiments import common
from experiments.convergence import cases


def _sweep(name: str):
    if not (case := {"quadratics": cases.quadratics, "Adult": cases.fairness}[name]()):
        return None
    problem, solver, grid = case.problem, smoo.weighted_sum(case.step), smoo.simplex_grid(2, 31)
    warnings.simplefilter("ignore", smoo.ConvergenceWarning)
    return functools.partial(
        smoo.sweep, problem, solver, grid, key=jax.random.key(0), iterations=1000
    )


def first_calls(name: str) -> list[float]:
    """Without the check, and then what is left to compile and run with it, less the sweep."""
    sweep = _sweep(name)
    first, warm, checked = (
        common.timed(functools.partial(sweep, check=on))[0] for on in (False, False, True)
    )
    return [first, checked - warm]


def run(run: common.Run) -> None:
    rows = []
    for name in ["quadratics"] if run.quick else ["quadratics", "Adult"]:
        if (sweep := _sweep(name)) is None:
            continue
        rounds = 1 if run.quick else 7
        warm = common.race({on: functools.partial(sweep, check=on) for on in (False, True)}, rounds)
        calls = [
            common.in_new_process(__name__, "first_calls", name)
            for _ in range(1 if run.quick else 3)
        ]
        first, added, _ = np.median(calls, axis=0)
        rows.append(
            [
                name,
                f"{warm[False]:.3f}",
                f"{warm[True] - warm[False]:.3f}",
                f"{first:.2f}",
                f"{added:.2f}",
            ]
        )
    header = ["Sweep", "Warm, s", "The check adds", "First call, s", "The check adds"]
    run.table("check-cost", header, rows)
