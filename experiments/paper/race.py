"""Figure 1: test loss against time and against steps, for five methods on two data sets."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jax_smoo as smoo
from experiments.common import COLOURS, Run, timed

STEP_SIZES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05)
PARTITIONS = {2: None, 4: {"U": "U", "V": smoo.split(axis=0)}}
REPEATS = (1, 2, 4, 8)
RANK, BATCH_SIZE = 3, 512
TUNING_SEED = 100
# A test loss counts as reached within this factor of the closed-form solution's.
NEAR = {"synthetic": 1.10, "Beijing": 1.01}


@dataclasses.dataclass(frozen=True)
class Setting:
    method: str
    step_size: float
    blocks: int = 1
    repeats: int = 0

    def solver(self) -> Any:
        options = {"blocks": PARTITIONS[self.blocks]} if self.blocks > 1 else {}
        return getattr(smoo, self.method)(self.step_size, **options)

    def __str__(self) -> str:
        blocks = f", {self.blocks} blocks" if self.blocks > 1 else ""
        return f"step {self.step_size}{blocks}" + (
            f", m_k = {self.repeats}" if self.repeats else ""
        )


def settings(method: str, quick: bool) -> Iterator[Setting]:
    blocks = PARTITIONS if method in ("block_alternate", "block_smoo") else [1]
    repeats = REPEATS if method in ("function_alternate", "block_smoo") else [0]
    grid = list(itertools.product(STEP_SIZES, blocks, repeats))
    return (Setting(method, *choice) for choice in (grid[:1] if quick else grid))


@jax.jit
def _advance(problem: smoo.Problem, solver: Any, state: Any, count: int) -> Any:
    return jax.lax.fori_loop(0, count, lambda _, s: smoo.step(problem, solver, s), state)


def curve(
    problem: smoo.Problem, test: Any, setting: Setting, seed: int, budget: float
) -> np.ndarray:
    """Rows of (seconds, steps, test loss). Compiling and evaluating are off the clock."""
    solver, count = setting.solver(), len(problem.names)
    state = smoo.init(problem, solver, [setting.repeats or 1] * count, key=jax.random.key(seed))
    jax.block_until_ready(_advance(problem, solver, state, 0))
    per_iteration = setting.blocks * (setting.repeats * count or 1)
    rows, seconds, done = [], 0.0, 0
    while True:
        loss = float(np.mean(np.asarray(test.evaluate(state.params))))
        rows.append((seconds, done * per_iteration, loss if np.isfinite(loss) else np.inf))
        if seconds >= budget or not np.isfinite(loss):
            return np.array(rows)
        # Records spaced by ratio show the early descent; the last stretch ends at the budget.
        left = (budget - seconds) * done / seconds if done else np.inf
        length = max(int(min(0.15 * done, left)), -(-20 // per_iteration))
        took, state = timed(lambda s=state, n=length: _advance(problem, solver, s, n))
        seconds, done = seconds + took, done + length


def _first_below(points: np.ndarray, level: float, column: int) -> float:
    below = points[:, 2] <= level
    return points[np.argmax(below), column] if below.any() else np.inf


def _median(numbers: list[float], form: str) -> str:
    return "not reached" if np.isinf(middle := np.median(numbers)) else format(middle, form)


def run(run: Run) -> None:
    methods = (
        "weighted_sum",
        "function_alternate",
        "block_alternate",
        "block_smoo",
        "multi_gradient",
    )
    datasets = {"synthetic": (smoo.datasets.synthetic(), 2.0), "Beijing": (run.air_quality(), 4.0)}
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained", sharey="row")
    rows, fastest_rows = [], []
    for row_axes, (name, (data, budget)) in zip(axes, datasets.items(), strict=True):
        budget = 0.02 if run.quick else budget
        problem = smoo.problems.reduced_rank(data.x_train, data.y_train, RANK, BATCH_SIZE)
        test = smoo.problems.reduced_rank(data.x_test, data.y_test, RANK)
        equal = np.ones((1, len(problem.names)))
        exact = smoo.problems.reduced_rank_front(data.x_train, data.y_train, RANK, equal)
        optimum = float(exact.evaluate(test).values.mean())
        level = NEAR[name] * optimum
        tuning = {
            method: {
                s: curve(problem, test, s, TUNING_SEED, budget) for s in settings(method, run.quick)
            }
            for method in methods
        }
        # The paper's rule, and the rule that a race would suggest.
        best = {m: min(c, key=lambda s, c=c: c[s][-1, 2]) for m, c in tuning.items()}
        fastest = {
            m: min(c, key=lambda s, c=c: (_first_below(c[s], level, 0), c[s][-1, 2]))
            for m, c in tuning.items()
        }
        curves: dict[Setting, list[np.ndarray]] = {
            s: [] for s in [*best.values(), *fastest.values()]
        }
        for seed, setting in itertools.product(run.seeds, curves):
            length = budget if setting in best.values() else budget / 4
            curves[setting].append(curve(problem, test, setting, seed, length))
        for method, colour in zip(methods, COLOURS, strict=False):
            for table, setting in ((rows, best[method]), (fastest_rows, fastest[method])):
                found = curves[setting]
                table.append([
                    name, f"`{method}`", setting,
                    f"{np.median([c[-1, 0] / c[-1, 1] for c in found]) * 1e6:.0f}",
                    _median([_first_below(c, level, 1) for c in found], ",.0f"),
                    _median([1e3 * _first_below(c, level, 0) for c in found], ".0f"),
                ])  # fmt: skip
            final = [c[-1, 2] for c in curves[best[method]]]
            rows[-1].append(f"{np.mean(final):.4g} ± {np.std(final):.1g}")
            for column, ax in enumerate(row_axes):
                _draw(ax, curves[best[method]], column, colour, method)
        rows.append([name, "closed form", "", "", "", "", f"{optimum:.4g}"])
        for ax, label in zip(row_axes, ("seconds", "steps"), strict=True):
            ax.axhline(optimum, color="black", ls=":", label="closed-form solution")
            ax.set(
                xscale="log",
                xlabel=label,
                title=name,
                yscale="log" if name == "synthetic" else "linear",
            )
        row_axes[0].set_ylabel("test loss (median and range over seeds)")
    axes[0, 1].legend()
    run.figure(figure, "race")
    header = ["Data", "Method", "Setting", "µs per step", "Steps to target", "ms to target"]
    run.table("race", [*header, "Final test loss"], rows)
    run.table("race-fastest", header, fastest_rows)


def _draw(ax: Any, curves: list[np.ndarray], column: int, colour: str, label: str) -> None:
    grid = np.geomspace(max(c[1, column] for c in curves), max(c[-1, column] for c in curves), 200)
    losses = np.array([np.exp(np.interp(grid, c[:, column], np.log(c[:, 2]))) for c in curves])
    ax.plot(grid, np.median(losses, axis=0), color=colour, label=label)
    ax.fill_between(grid, losses.min(axis=0), losses.max(axis=0), color=colour, alpha=0.2, lw=0)
