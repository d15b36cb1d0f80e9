"""The paper's sweep for each way to write its objectives, against the NumPy loop."""

import collections
import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jax_smoo as smoo
from experiments.common import Run, gaps, in_new_process, race, timed
from experiments.speed import by_hand
from experiments.speed.by_hand import BATCH_SIZE, ITERATIONS, RANK, STEP_SIZE

GRID = smoo.simplex_grid(3, 20)
STEPS = ITERATIONS * 2 * 20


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


def sweeper(form: str, x: np.ndarray, y: np.ndarray) -> Any:
    problem = smoo.problems.reduced_rank(x, y, RANK, BATCH_SIZE)
    if FORMS[form] is not None:
        problem = smoo.Problem(FORMS[form], problem.init, (x, y), BATCH_SIZE)
    solver, key = smoo.block_smoo(STEP_SIZE), jax.random.key(0)
    return lambda: smoo.sweep(problem, solver, GRID, key=key, epochs=20).values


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
    entrants = {form: sweeper(form, x, y) for form in forms}
    entrants["NumPy, run by run"] = lambda: by_hand.run_by_run(x, y, runs)
    entrants["NumPy, all lanes batched by hand"] = lambda: by_hand.batched(x, y, GRID)
    seconds = race(entrants, 1 if run.quick else 9)
    loop = seconds["NumPy, run by run"] = seconds["NumPy, run by run"] * len(GRID) / len(runs)

    peak, d, lanes = matmul_peak(), x.shape[1], len(GRID)
    # The products that the method needs, with the values at the end; wasted work is not counted.
    direct = 4 * STEPS * lanes * BATCH_SIZE * d + 6 * lanes * x.size
    gram = 2 * STEPS * d * (BATCH_SIZE * (d + 3) + lanes * d) + 6 * lanes * x.size
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := f"{folder}/data.npz", x=x, y=y)
        for name, warm in seconds.items():
            values = entrants[name]()
            exact = smoo.problems.reduced_rank_front(
                x, y, RANK, GRID if len(values) == lanes else runs
            )
            row = [name, f"{warm:.3f}", f"{loop / warm:.0f}×", "", "", "", ""]
            if name in forms:
                repeats = 1 if run.quick else 3
                first, memory = np.median(
                    [in_new_process(__name__, "first_call", name, file) for _ in range(repeats)], 0
                )
                share = (gram if FORMS[name] is None else direct) / warm / peak
                row[3:] = f"{first:.2f}", f"{loop / first:.1f}×", f"{memory:.2f}", f"{share:.0%}"
            rows.append([*row, f"{np.median(gaps(values, exact)):.0%}"])
    header = ["Objective", "Warm, s", "Against the loop", "First call, s", "Against the loop"]
    peak_label = f"Share of the matmul peak ({peak / 1e9:.0f} GFLOP/s)"
    run.table("forms", [*header, "Peak GB", peak_label, "Median gap"], rows)


def profile(run: Run) -> None:
    """Where a call's time goes: compiling from JAX's own events, running from XLA's trace."""
    (x, y), _ = run.pareto_data()
    compiling: collections.Counter[str] = collections.Counter()

    def note(event: str, duration: float, **_: Any) -> None:
        compiling[event.rpartition("/")[2]] += duration

    kinds = {"dot": "matrix products", "gather": "gathering rows", "compare_select": "shuffling"}
    rows = []
    for form in list(FORMS)[: 1 if run.quick else 3]:
        jax.clear_caches()
        sweep = sweeper(form, x, y)
        compiling.clear()
        jax.monitoring.register_event_duration_secs_listener(note)
        first = timed(sweep)[0]
        jax.monitoring.unregister_event_duration_listener(note)
        with tempfile.TemporaryDirectory() as folder:
            with jax.profiler.trace(folder):
                sweep()
            trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        spent: collections.Counter[str] = collections.Counter()
        for event in (e for plane in trace.planes for line in plane.lines for e in line.events):
            is_kernel = (
                event.name.startswith("dot") or "fusion" in event.name or "wrapped" in event.name
            )
            if is_kernel and not event.name.startswith("end"):
                spent[next((k for k in kinds if event.name.startswith(k)), "other")] += (
                    event.duration_ns
                )
        shares = [f"{spent[kind] / spent.total():.0%}" for kind in [*kinds, "other"]]
        rows.append([form, f"{compiling['backend_compile_duration'] / first:.0%}", *shares])
    header = [f"Warm: {kind}" for kind in [*kinds.values(), "element-wise work"]]
    run.table("profile", ["Objective", "First call: in XLA's compiler", *header], rows)
