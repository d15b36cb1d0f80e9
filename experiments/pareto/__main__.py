"""`smoo.pareto` with default arguments. Most parts need the extra `benchmark`."""

import dataclasses
import itertools
import os
import time
import warnings
from collections.abc import Callable
from types import ModuleType

import jax
import numpy as np

import jax_smoo as smoo
from experiments import common
from experiments.pareto import classics, engineering, large_runs, learning, rivals  # noqa: F401
from experiments.pareto.designs import DESIGNS, Array, Design, Outcome

SEEDS, RIVALS = 5, 2
POINTS = 1000, 10_000
TIMED = "re21 re24 re33 re37 zdt1 zdt3 kursawe schaffer bnh tnk welded_beam carside re42".split()  # noqa: SIM905
RESCALED = ("re24", "tnk", "welded_beam", "can")


def values_of(design: Design, problem: smoo.Problem, seed: int) -> np.ndarray:
    front = smoo.pareto(problem, key=jax.random.key(seed), points=design.points)
    return rivals.feasible_values(design, front.params)


def evolved(name: str, seed: int) -> np.ndarray:
    """NSGA-II takes most of the time, so its points are kept between runs."""
    file = common.ROOT / "build" / "nsga2" / f"{name}-{seed}.npy"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, rivals.nsga2(DESIGNS[name], seed))
    return rivals.feasible_values(DESIGNS[name], np.load(file))


def designs(run: common.Run) -> None:
    rows = []
    for name in ["tnk"] if run.quick else sorted(DESIGNS):
        design, theirs = DESIGNS[name], [evolved(name, seed) for seed in range(RIVALS)]
        problem, (q, *limits) = design.problem(), design.counts
        scores = [rivals.score(values_of(design, problem, seed), theirs) for seed in range(SEEDS)]
        figures = (f"{x:.3f}" for x in (np.mean(scores), min(scores)))
        rows.append([name, len(design.low), q, sum(limits), *figures])
        print(*rows[-1], flush=True)
    header = ["Problem", "Variables", "Objectives", "Constraints", "Mean", "Worst seed"]
    run.table("pareto-designs", header, rows)


def _clocked(function: Callable[[], object]) -> np.ndarray:
    began = np.array([time.perf_counter(), time.process_time()])
    function()
    return np.array([time.perf_counter(), time.process_time()]) - began


def calls(name: str) -> np.ndarray:
    """Seconds and CPU seconds of NSGA-II, of a first call with its `Problem`, and of a warm one."""
    jax.config.update("jax_enable_compilation_cache", False)
    design, problems = DESIGNS[name], []
    rivals.nsga2(design, 0, generations=2)

    def first() -> None:
        problems.append(design.problem())
        values_of(design, problems[0], 0)

    runs = (lambda: rivals.nsga2(design, 0), first, lambda: values_of(design, problems[0], 1))
    return np.concatenate([_clocked(each) for each in runs])


def timing(run: common.Run) -> None:
    rows = []
    for name in TIMED[:1] if run.quick else TIMED:
        found = common.in_new_process("experiments.pareto.__main__", "calls", name)
        theirs, first, warm = np.reshape(found[:6], (3, 2))
        ratios = np.stack([first, warm], axis=1) / theirs[:, None]
        rows.append([name, f"{theirs[0]:.1f}", *(f"{x:.2f}" for x in ratios.ravel())])
    header = [
        "Problem",
        "NSGA-II, s",
        "First call",
        "Warm call",
        "First, CPU time",
        "Warm, CPU time",
    ]
    run.table("pareto-timing", header, rows)


def rescaled(design: Design, part: str, factor: float) -> tuple[Design, np.ndarray]:
    """With its last objective, first constraint or first variable in other units."""
    units = np.ones(len(design.low))
    units[0] = factor if part == "variable" else 1

    def formula(xp: ModuleType, x: Array) -> Outcome:
        found = design.formula(
            xp, xp.stack([v / u for v, u in zip(x, units.tolist(), strict=True)])
        )
        objectives, constraints, equalities = map(list, found)
        if part == "objective":
            objectives[-1] *= factor
        if part == "constraint" and constraints + equalities:
            (constraints or equalities)[0] *= factor
        return Outcome(objectives, constraints, equalities)

    changed = dataclasses.replace(
        design, formula=formula, low=design.low * units, high=design.high * units
    )
    return changed, units


def units(run: common.Run) -> None:
    rows, parts = [], ("objective", "constraint", "variable")
    for name in RESCALED[1:2] if run.quick else RESCALED:
        design = DESIGNS[name]
        plain, row = values_of(design, design.problem(), 0), [name]
        for part in parts:
            moves = []
            for factor in (1e6,) if run.quick else (1e6, 1e-6):
                changed, scale = rescaled(design, part, factor)
                front = smoo.pareto(changed.problem(), key=jax.random.key(0), points=design.points)
                values = rivals.feasible_values(design, np.asarray(front.params) / scale)
                moves.append(abs(rivals.score(values, [plain]) - 1))
            row.append(f"{max(moves):.4f}")
        rows.append(row)
    run.table("pareto-units", ["Problem", *(f"One {part}" for part in parts)], rows)


def thousand(run: common.Run) -> None:
    way, problem = np.linspace(0, 1, 1000), smoo.problems.zdt2(1000)
    fronts = (smoo.pareto(problem, key=jax.random.key(s)) for s in range(1 if run.quick else SEEDS))
    worst = max(smoo.metrics.igd(front, np.stack([way, 1 - way**2], axis=1)) for front in fronts)
    run.table(
        "pareto-thousand",
        ["Problem", "Variables", "IGD, worst seed"],
        [["zdt2", 1000, f"{worst:.4f}"]],
    )


def with_points(objectives: int, points: int) -> tuple[int, float]:
    """How many it returns, and its seconds."""
    centres = np.random.default_rng(0).normal(size=(objectives, 8)).astype(np.float32)
    began = time.perf_counter()
    problem = smoo.Problem(lambda x, _: ((x - centres) ** 2).sum(axis=1), np.zeros(8, np.float32))
    front = smoo.pareto(problem, key=jax.random.key(0), points=points)
    return len(front), time.perf_counter() - began


def many_points(run: common.Run) -> None:
    rows = []
    for objectives, points in [(2, 300)] if run.quick else itertools.product((2, 3), POINTS):
        found, seconds, memory = common.in_new_process(
            "experiments.pareto.__main__", "with_points", objectives, points
        )
        rows.append([objectives, f"{found:,.0f}", f"{seconds:.0f}", f"{memory:.2f}"])
    run.table("pareto-points", ["Objectives", "Points", "Seconds", "Peak memory, GB"], rows)


def learning_problems(run: common.Run) -> None:
    rows = []
    for name in ["ridge_diabetes"] if run.quick else learning.TASKS:
        if name.startswith("adult") and "JAX_SMOO_ADULT" not in os.environ:
            print(f"{name} is left out: set JAX_SMOO_ADULT to a CSV file of the Adult table.")
            continue
        task, began = learning.TASKS[name](), time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", smoo.ConvergenceWarning)
            front = smoo.pareto(
                task.problem, key=jax.random.key(0), points=task.points, projection=task.projection
            )
        seconds, costs = time.process_time() - began, front.values * np.where(front.maximize, -1, 1)
        size = sum(leaf[0].size for leaf in jax.tree.leaves(front.params))
        steps = repr(front).replace("\n", " ").split("pareto took ")[1].split(", and ")[0]
        score = f"{rivals.score(costs, [task.exact()]):.3f}{', with a warning' * bool(caught)}"
        rows.append([name, size, steps, len(front), score, f"{seconds:.0f}"])
        print(*rows[-1], flush=True)
    header = ["Problem", "Parameters", "It chose", "Points", "Score", "CPU seconds"]
    run.table("pareto-learning", header, rows)


if __name__ == "__main__":
    parts = {"designs": designs, "timing": timing, "units": units, "thousand": thousand}
    parts["points"] = many_points
    large = {"large": large_runs.developed, "held-out": large_runs.held_out}
    large["casadi"] = large_runs.beside_casadi
    common.main(__doc__, parts | large | {"learning": learning_problems})
