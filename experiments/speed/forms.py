"""The paper's sweep for each way to write its objectives, against the NumPy loop."""

import functools
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_smoo as smoo
from experiments.common import Run, gaps, in_new_process, race, timed
from experiments.speed import by_hand
from experiments.speed.by_hand import BATCH_SIZE, RANK, STEP_SIZE

GRID = smoo.simplex_grid(3, 20)


def loss(params: Any, batch: Any, k: Any) -> jax.Array:
    x, y = batch
    return jnp.mean((x @ (params["U"] @ params["V"][:, k]) - y[:, k]) ** 2)


def losses(params: Any, batch: Any) -> jax.Array:
    x, y = batch
    return jnp.mean((x @ params["U"] @ params["V"] - y) ** 2, axis=0)


def losses_small_product_first(params: Any, batch: Any) -> jax.Array:
    x, y = batch
    return jnp.mean((x @ (params["U"] @ params["V"]) - y) ** 2, axis=0)


FORMS = {
    "`problems.reduced_rank`": None,
    "indexed": smoo.indexed(loss, 3),
    "a list": [functools.partial(loss, k=k) for k in range(3)],
    "vector-valued, `x @ U @ V`": losses,
    "vector-valued, `x @ (U @ V)`": losses_small_product_first,
}


def sweeper(form: str, x: np.ndarray, y: np.ndarray, check: bool = True) -> Any:
    problem = smoo.problems.reduced_rank(x, y, RANK, BATCH_SIZE)
    if FORMS[form] is not None:
        problem = smoo.Problem(FORMS[form], problem.init, (x, y), BATCH_SIZE)
    solver, key = smoo.block_smoo(STEP_SIZE), jax.random.key(0)
    return lambda: smoo.sweep(problem, solver, GRID, key=key, epochs=20, check=check).values


def first_call(form: str, file: str) -> list[float]:
    with np.load(file) as data:
        return [timed(sweeper(form, data["x"], data["y"]))[0]]


def matmul_peak() -> float:
    """FLOP/s of a large product, in whichever of JAX and NumPy is faster."""
    a = np.ones((2048, 2048), np.float32)
    b = jnp.asarray(a)
    return 2 * 2048**3 / min(timed(lambda m=m: m @ m)[0] for m in [b] * 8 + [a] * 8)


def run(run: Run) -> None:
    (x, y), _ = run.pareto_data()
    forms = list(FORMS)[: 1 if run.quick else None]
    # The loop is timed in every round, on all of the runs unless the run is quick.
    runs = GRID[:: 50 if run.quick else 1]
    entrants: dict[Any, Any] = {form: sweeper(form, x, y) for form in forms}
    unchecked = {(form, False): sweeper(form, x, y, check=False) for form in forms}
    entrants["NumPy, run by run"] = lambda: by_hand.run_by_run(x, y, runs)
    entrants["NumPy, all lanes batched by hand"] = lambda: by_hand.batched(x, y, GRID)
    seconds = race(entrants | unchecked, 1 if run.quick else 7)
    loop = seconds["NumPy, run by run"] = seconds["NumPy, run by run"] * len(GRID) / len(runs)

    def against(warm: float) -> str:
        return f"{warm:.3f} s, {loop / warm:.0f}×"

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := f"{folder}/data.npz", x=x, y=y)
        for name, entrant in entrants.items():
            values = entrant()
            exact = smoo.problems.reduced_rank_front(
                x, y, RANK, GRID if len(values) == len(GRID) else runs
            )
            row = [name, against(seconds[name]), "", "", ""]
            if name in forms:
                first, memory = in_new_process(__name__, "first_call", name, file)
                row[2:] = against(seconds[name, False]), f"{first:.1f} s", f"{memory:.2f}"
            rows.append([*row, f"{np.median(gaps(values, exact)):.0%}"])
    header = ["Objective", "Warm, and against the loop", "The same without the check", "First call"]
    run.table("forms", [*header, "Peak GB", "Median gap"], rows)
