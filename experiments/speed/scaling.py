"""Time and memory at ten times the lanes, the rows and the steps. Each case has its own process."""

import tempfile

import jax
import numpy as np

import jax_smoo as smoo
from experiments.common import Run, in_new_process, race, timed
from experiments.speed.by_hand import BATCH_SIZE, ITERATIONS, RANK, STEP_SIZE
from experiments.speed.forms import loss

BASE = {"rows": 2**14, "targets": 3, "copies": 1, "iterations": ITERATIONS}
CASES = {
    "the paper's sweep": {},
    "10× the lanes": {"copies": 10},
    "10× the rows": {"rows": 10 * 2**14},
    "10× the steps": {"iterations": 10 * ITERATIONS},
}
LARGE = {"rows": None, "targets": 5, "copies": 1, "iterations": ITERATIONS}


def _sweeper(folder: str, indexed: bool, case: dict) -> object:
    x, y = (np.load(f"{folder}/{name}.npy", mmap_mode="r")[: case["rows"]] for name in "xy")
    data = np.array(x), np.array(y[:, : case["targets"]])
    problem = smoo.problems.reduced_rank(*data, RANK, BATCH_SIZE)
    if indexed:
        problem = smoo.Problem(smoo.indexed(loss, case["targets"]), problem.init, data, BATCH_SIZE)
    grid = np.tile(smoo.simplex_grid(case["targets"], 20), (case["copies"], 1))
    solver, key = smoo.block_smoo(STEP_SIZE), jax.random.key(0)
    settings = {"key": key, "iterations": case["iterations"], "check": False}
    return lambda: smoo.sweep(problem, solver, grid, **settings).values


def once(folder: str, indexed: bool, case: dict) -> list[float]:
    return [timed(_sweeper(folder, indexed, case))[0]]


def run(run: Run) -> None:
    data, rows = run.air_quality(), []
    cases = {
        name: BASE | change for name, change in list(CASES.items())[: 1 if run.quick else None]
    }
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/x.npy", data.x_train)
        np.save(f"{folder}/y.npy", data.y_train)
        for indexed in (False,) if run.quick else (False, True):
            form = "indexed" if indexed else "`reduced_rank`"
            entrants = {name: _sweeper(folder, indexed, case) for name, case in cases.items()}
            seconds = race(entrants, 1 if run.quick else 5)
            for name, case in cases.items():
                memory = in_new_process(__name__, "once", folder, indexed, case)[1]
                growth = seconds[name] / seconds["the paper's sweep"]
                rows.append([form, name, f"{growth:.1f}×", f"{memory:.2f}"])
            if not run.quick:
                first, memory = in_new_process(__name__, "once", folder, indexed, LARGE)
                name = f"10,626 lanes, {len(data.x_train):,} rows, compiling included"
                rows.append([form, name, f"{first:.0f} s", f"{memory:.2f}"])
    run.table("scaling", ["Objective", "Case", "Time", "Peak GB"], rows)
