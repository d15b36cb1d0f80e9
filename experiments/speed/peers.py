"""PyTorch, TorchJD and pymoo on the paper's data. Skipped without the `benchmark` extra."""

import importlib.util
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax

import jax_smoo as smoo
from experiments.common import Run, race, timed
from experiments.speed import by_hand
from experiments.speed.forms import FORMS, GRID, sweeper

# Every 23rd lane, for the peers that take minutes for all 231.
SOME = GRID[5::23]
TARGET_GAP = 0.01


def run(run: Run) -> None:
    if run.quick or not all(map(importlib.util.find_spec, ("torch", "torchjd", "pymoo"))):
        print("The peers need a full run and the benchmark extra: pip install '.[benchmark]'")
        return
    (x, y), _ = run.pareto_data()
    _same_method(run, x, y)
    _other_methods(run, x, y)


def _same_method(run: Run, x: np.ndarray, y: np.ndarray) -> None:
    import torch

    from experiments.speed import in_torch

    def with_threads(count: int, function: Callable[..., Any], grid: np.ndarray) -> Any:
        torch.set_num_threads(count)
        return function(x, y, grid)

    entrants: dict[Any, Any] = {
        ("`sweep` on `reduced_rank`", 1): sweeper(next(iter(FORMS)), x, y, False)
    }
    for threads in (1, torch.get_num_threads()):
        entrants["PyTorch, batched by hand", threads] = lambda n=threads: with_threads(
            n, in_torch.batched, GRID
        )
        entrants["PyTorch, run by run (scaled up)", threads] = lambda n=threads: with_threads(
            n, in_torch.run_by_run, SOME
        )
    best: dict[str, float] = {}
    for (name, _), seconds in race(entrants, 5).items():
        seconds *= len(GRID) / len(SOME) if "scaled" in name else 1
        best[name] = min(seconds, best.get(name, np.inf))
    ours = best.pop("`sweep` on `reduced_rank`")
    rows = [[name, f"{seconds / ours:.3g}×"] for name, seconds in best.items()]
    run.table("peers-same", ["The paper's sweep", "Warm time over ours"], rows)
    torch.set_num_threads(1)


def _other_methods(run: Run, x: np.ndarray, y: np.ndarray) -> None:
    """Rank 1. Each method's budget grows until its front is within the target of the exact one."""
    from experiments.speed import in_torch

    exact = smoo.problems.reduced_rank_front(x, y, 1, GRID)
    least = (exact.values * GRID).sum(axis=1)
    problem = smoo.problems.reduced_rank(x, y, 1, by_hand.BATCH_SIZE)

    def gap(values: np.ndarray, lanes: Any = slice(None)) -> float:
        """For each m the best point found, wherever it came from, against the least F_m."""
        return float(np.median(np.nanmin(GRID[lanes] @ values.T, axis=1) / least[lanes] - 1))

    def ours(method: Any, steps_per_iteration: int) -> Iterator[tuple[str, float, float]]:
        for steps in 40 * 2 ** np.arange(8):
            iterations = int(steps) // steps_per_iteration
            for rate in (0.05, 0.1, 0.2, 0.4):
                solver = method(optax.cosine_decay_schedule(rate, iterations))

                def sweep(solver: Any = solver, iterations: int = iterations) -> Any:
                    return smoo.sweep(
                        problem,
                        solver,
                        GRID,
                        key=jax.random.key(0),
                        iterations=iterations,
                        check=False,
                    )

                with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                    front = sweep()
                reached = gap(front.values) if front.ok.all() else np.inf
                seconds = race({0: sweep}, 5)[0] if reached <= TARGET_GAP else np.nan
                yield f"{steps} steps from {rate}", seconds, reached

    def upgrad() -> Iterator[tuple[str, float, float]]:
        for steps in 40 * 2 ** np.arange(6):
            for rate in (0.05, 0.1, 0.2, 0.4):
                seconds, values = timed(
                    lambda s=steps, r=rate: in_torch.upgrad(x, y, SOME, 1, s, r)
                )
                yield (
                    f"{steps} steps from {rate}",
                    seconds * len(GRID) / len(SOME),
                    gap(values, slice(5, None, 23)),
                )

    methods = {
        "`block_smoo`": ours(lambda rate: smoo.block_smoo(rate, objective_order="symmetric"), 40),
        "`weighted_sum`": ours(smoo.weighted_sum, 1),
        "TorchJD's UPGrad (scaled up)": upgrad(),
        "pymoo's NSGA-III": _nsga3(x, y, gap),
    }
    rows = []
    for name, attempts in methods.items():
        for attempt in attempts:
            if attempt[2] <= TARGET_GAP:
                break
        budget, seconds, reached = attempt
        rows.append([name, budget, f"{seconds:.3g}", f"{reached:.2%}"])
    run.table("peers-other", ["Method", "Budget", "Warm, s", "Median gap"], rows)


def _nsga3(
    x: np.ndarray, y: np.ndarray, gap: Callable[..., float]
) -> Iterator[tuple[str, float, float]]:
    """It gets exact values for a whole population from one small product with [x y]'[x y]."""
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.core.problem import Problem

    z, d = np.hstack([x, y]).astype(np.float64), x.shape[1]
    gram = z.T @ z / len(z)

    class Regression(Problem):
        def _evaluate(self, points: np.ndarray, out: dict, **_: Any) -> None:
            u, v = points[:, :d], points[:, d:]
            square, cross = ((u @ gram[:d, :d]) * u).sum(axis=1, keepdims=True), u @ gram[:d, d:]
            out["F"] = square * v**2 - 2 * cross * v + np.diag(gram)[d:]

    algorithm = NSGA3(GRID / 20).setup(
        Regression(d + 3, 3, xl=-1, xu=1), seed=0, termination=("n_gen", 4000)
    )
    seconds = 0.0
    for generation in range(1, 4001):
        seconds += timed(algorithm.next)[0]
        if generation % 10 == 0:
            yield f"{generation} generations", seconds, gap(algorithm.pop.get("F"))
