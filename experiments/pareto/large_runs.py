"""`pareto` on the large designs, with the extra `sparse` and without it."""

import re
import sys
import time
import warnings
from collections.abc import Callable, Mapping

import jax
import numpy as np

import jax_smoo as smoo
from experiments import common
from experiments.pareto import rivals
from experiments.pareto.large import DEVELOPED, HELD_OUT, Large

KEYS = 3
TIMED = "collocation", "transport", "collocation_601"


def reference(name: str) -> np.ndarray:
    """They are kept between runs."""
    from experiments.pareto import references

    file = common.ROOT / "build" / "references" / f"{name}.npy"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, references.reference((DEVELOPED | HELD_OUT)[name]()))
    return np.load(file)


def _table(run: common.Run, table: str, problems: Mapping[str, Callable[[], Large]]) -> None:
    from experiments.pareto.references import feasible_values

    rows = []
    for name in list(problems)[: 1 if run.quick else None]:
        design, exact, results = problems[name](), reference(name), []
        for key in range(1 if run.quick else KEYS):
            began = time.process_time()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", smoo.ConvergenceWarning)
                front = smoo.pareto(design.problem(), key=jax.random.key(key))
            seconds = time.process_time() - began
            score = rivals.score(feasible_values(design, front.params), [exact])
            results.append([score, len(caught), seconds])
        scores, warned, seconds = np.transpose(results)
        sizes = [len(design.init), *map(len, design.parts(np, design.init)[1:])]
        chosen = ", ".join(re.findall(r"Adam|L?-?BFGS|SLSQP|IPOPT|HiGHS", repr(front)))
        figures = f"{scores.min():.3f}", f"{warned.sum():.0f}", f"{seconds[0]:.0f}"
        rows.append([name, *sizes, chosen, *figures])
        print(*rows[-1], flush=True)
    sizes = "Variables", "Inequalities", "Equalities"
    run.table(
        table, ["Problem", *sizes, "It chose", "Worst score", "Warnings", "CPU seconds"], rows
    )


def developed(run: common.Run) -> None:
    _table(run, "pareto-large", DEVELOPED)


def held_out(run: common.Run) -> None:
    _table(run, "pareto-held-out", HELD_OUT)


def first_call(name: str, way: str) -> list[float]:
    """The CPU seconds from the formula to the front, and the score; NaN if it is refused."""
    from experiments.pareto import references

    design, exact, began = DEVELOPED[name](), reference(name), time.process_time()
    if way == "casadi":
        values = references.reference(design)
        return [time.process_time() - began, rivals.score(values, [exact])]
    if way == "plain":
        sys.modules["ipyopt"] = None
    try:
        front = smoo.pareto(design.problem(), key=jax.random.key(0))
    except ImportError:
        return [np.nan, np.nan]
    seconds = time.process_time() - began
    return [seconds, rivals.score(references.feasible_values(design, front.params), [exact])]


def beside_casadi(run: common.Run) -> None:
    rows = []
    for name in TIMED[: 1 if run.quick else None]:
        row = [name]
        for way in ("sparse", "plain", "casadi"):
            seconds, score, memory = common.in_new_process(__name__, "first_call", name, way)
            cell = f"{seconds:.1f} s, {memory:.2f} GB, {score:.3f}"
            row.append("asks for the extra" if np.isnan(seconds) else cell)
        rows.append(row)
    header = ["Problem", "`pareto` with `sparse`", "`pareto` without", "CasADi with IPOPT"]
    run.table("pareto-casadi", header, rows)
