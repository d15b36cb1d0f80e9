"""The memory that a sweep expects its lanes to need, beside what the compilers allocate."""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import optax
from flax import nnx

import jax_smoo as smoo
from experiments.accelerators.compilers import DEVICES, as_if_on, caught, compile_for
from experiments.common import Run
from experiments.pretrained import BATCH, ROWS, TOKENS, both_losses
from experiments.speed.workloads import WORKLOADS
from jax_smoo._compiling.memory import Resources, bytes_per_lane
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._problem.draws import bytes_ahead
from jax_smoo._sweeping.chunk_runner import advance_piece
from jax_smoo._sweeping.chunks import bytes_of_a_lane
from notebooks import gpt2

# So large that all lanes make one chunk.
BUDGET = 2**40


class Zeros(dict):
    """Stands for distilgpt2's file, as only the shapes count here."""

    def __init__(self, width: int = 768, layers: int = 6) -> None:
        shapes = {"ln_f": (width,)}
        matrices = {"attn.c_attn": (1, 3), "attn.c_proj": (1, 1), "mlp.c_fc": (1, 4)}
        for layer, (name, (a, b)) in itertools.product(
            range(layers), (matrices | {"mlp.c_proj": (4, 1)}).items()
        ):
            shapes[f"h.{layer}.{name}"] = a * width, b * width
            shapes[f"h.{layer}.ln_1"] = shapes[f"h.{layer}.ln_2"] = (width,)
        self.update({f"{name}.weight": shape for name, shape in shapes.items()})
        self.update({f"{name}.bias": shape[-1:] for name, shape in shapes.items()})
        self.update({"wte.weight": (50257, width), "wpe.weight": (1024, width)})

    def get_tensor(self, name: str) -> np.ndarray:
        return np.zeros(self[name], np.float32)


def _adapters() -> smoo.Front:
    model = gpt2.GPT2(Zeros(), {"n_layer": 6, "n_head": 12}, 4, nnx.Rngs(0))
    tokens = np.zeros((ROWS, 2, TOKENS + 1), np.int32)
    problem = smoo.Problem(both_losses, model, tokens, BATCH, train=nnx.LoRAParam)
    solver, grid = smoo.weighted_sum(optax.adam(1e-3)), smoo.simplex_grid(2, 7)
    settings = {"key": jax.random.key(0), "iterations": 1, "check": False}
    return smoo.sweep(problem, solver, grid, memory_budget=BUDGET, **settings)


def _sweeps() -> Iterator[tuple[str, Callable[[], object]]]:
    for name, make in WORKLOADS.items():
        workload = make().sized(lanes=10)
        yield name, workload.ours("weighted_sum", list(workload.forms)[-1], memory_budget=BUDGET)
    yield "distilgpt2", _adapters


def _allocated(platform: str, function: Callable, common: object, lanes: object) -> int:
    """All but the arguments that the lanes share, which are the data and the base."""
    found = compile_for(platform, function, common, lanes).memory_analysis()
    own = sum(x.nbytes for x in jax.tree.leaves(lanes))
    return found.temp_size_in_bytes + found.output_size_in_bytes + own


def _values(problem: CheckedProblem, params: object) -> jax.Array:
    return jax.vmap(problem.values)(params)


def run(run: Run) -> None:
    rows, ratios = [], []
    for name, call in itertools.islice(_sweeps(), 1 if run.quick else None):
        _, common, lanes = caught("gpu", call, advance_piece)
        (problem, solver, *_), count = common, len(lanes.counts)
        with as_if_on("gpu"):
            in_steps = count * bytes_of_a_lane(problem, solver) + bytes_ahead(problem, Resources())
            in_values = count * bytes_per_lane(CheckedProblem.values, (problem,), problem.shapes())
        for part, estimate, program in (
            ("steps", in_steps, (advance_piece, common, lanes)),
            ("values", in_values, (_values, problem, lanes.params)),
        ):
            allocated = [_allocated(platform, *program) for platform in DEVICES]
            ratios.append(max(allocated) / estimate)
            rows.append([name, count, part, *(f"{x / 1e6:,.1f}" for x in (estimate, *allocated))])
    header = ["Workload", "Lanes", "Program", "Estimate, MB", *DEVICES.values()]
    run.table("device-memory", header, rows)
    assert max(ratios) <= 1, "a compiler allocates more than the estimate"
