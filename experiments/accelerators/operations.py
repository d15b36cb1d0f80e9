"""The operations in a step. On a small model a GPU's time goes into launching them.

Each part fails if its target is missed, so that CI notices.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jax_smoo as smoo
from experiments.accelerators.compilers import DEVICES, caught, chips, compile_for
from experiments.accelerators.counting import Count, of_a_step
from experiments.common import Run
from experiments.speed import workloads
from experiments.speed.versus import ALTERNATING
from jax_smoo._compiling import placement
from jax_smoo._compiling.pacing import STEP
from jax_smoo._pareto.solvers import rounds
from jax_smoo._sweeping.chunk_runner import advance_piece

# The most operations in a step of a sweep, for each of the hand-written loop's.
TARGET = 1.2
KEY = jax.random.key(0)
MODELS = {**workloads.WORKLOADS, "logistic": workloads.logistic, "deep": workloads.deep}


def counted(platform: str, function: Callable, *args: Any) -> Count:
    return of_a_step(compile_for(platform, function, *args).as_text())


def of_a_call(platform: str, call: Callable[[], object]) -> Count:
    loops = advance_piece, rounds._run_round, rounds._advance
    return counted(platform, *caught(platform, call, *loops))


def sweeps(run: Run) -> None:
    rows, misses = [], []
    for name in ("regression", "network") if run.quick else MODELS:
        workload = MODELS[name]()
        form = list(workload.forms)[-1]
        methods = "weighted_sum", ALTERNATING.get(name, "block_smoo")
        row, waits = [name], 0
        for platform in DEVICES:
            by_hand = counted(platform, *workload.peer_program())
            ours = [of_a_call(platform, workload.ours(method, form)) for method in methods]
            row += [by_hand.operations, *(count.operations for count in ours)]
            waits += sum(count.waits for count in ours) if platform == "gpu" else 0
            if max(count.operations for count in ours) > TARGET * by_hand.operations:
                misses.append(f"{name} has too many operations on the {DEVICES[platform]}")
        rows.append([*row, waits])
        misses += [f"{name} waits in a step"] * bool(waits)
    ways = "by hand", "`weighted_sum`", "alternating"
    header = [f"{device}: {way}" for device in DEVICES.values() for way in ways]
    run.table("operations", ["Workload", *header, "Waits"], rows)
    assert not misses, misses


def _own_loop(workload: workloads.Workload, transformation: Any, gradient: Callable) -> Callable:
    """`gradient` returns the gradient, and any other arguments of the update by name."""

    def train(params: Any, batches: Any) -> Any:
        @jax.named_scope(STEP)
        def step(carry: Any, batch: Any) -> Any:
            params, state = carry
            grads, extra = gradient(params, batch, state)
            updates, state = transformation.update(grads, state, params, **extra)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (params, transformation.init(params)), batches)[0][0]

    batches = jax.tree.map(lambda x: x.reshape(16, -1, x.shape[1]), workload.data)
    return lambda platform: counted(platform, train, workload.init, batches)


def _loops() -> Iterator[tuple[str, bool, Callable[[str], Count]]]:
    """Each loop's name, whether it may wait, and its count on a platform."""
    network = workloads.network()
    problem = smoo.Problem(network.losses, network.init, network.data, network.batch_size)
    adam, grid, settings = network.optimizer, network.grid, {"key": KEY, "iterations": 64}

    def call(function: Callable, *args: Any, **options: Any) -> Callable[[str], Count]:
        return functools.partial(of_a_call, call=lambda: function(*args, **options))

    def of_active(params: Any, batch: Any, state: Any) -> Any:
        return jax.grad(network.loss)(params, batch, smoo.active_objective(state)), {}

    def of_all(params: Any, batch: Any, _: Any) -> Any:
        gradients = [jax.grad(network.loss)(params, batch, k) for k in range(3)]
        return jax.tree.map(lambda *rows: jnp.stack(rows), *gradients), {}

    def of_lagrangian(params: Any, batch: Any, state: Any) -> Any:
        values, pull = jax.vjp(lambda params: network.losses(params, batch), params)
        return pull(smoo.active_weights(state))[0], {"values": values}

    yield "`pareto_set`", False, call(smoo.pareto_set, problem, adam, **settings)
    yield "A round of `pareto`", False, call(smoo.pareto, problem, key=KEY)
    alternate = smoo.alternate(adam, (1, 2, 3))
    yield "`alternate` in a loop of your own", False, _own_loop(network, alternate, of_active)
    weighted, limits = smoo.weighted_sum(adam), {1: np.linspace(0.1, 1, len(grid))}
    yield "A sweep of limits", False, call(smoo.sweep, problem, weighted, limits=limits, **settings)
    constrain = smoo.constrain(adam, [None, 0.5, 0.5])
    yield "`constrain` in a loop of your own", False, _own_loop(network, constrain, of_lagrangian)
    solvers = {
        "`block_alternate`": smoo.block_alternate(adam),
        "`block_smoo(jacobi=True)`": smoo.block_smoo(adam, jacobi=True),
        '`block_smoo(output="average")`': smoo.block_smoo(adam, output="average"),
        "`adaptive_smoo`": smoo.adaptive_smoo(),
    }
    for name, solver in solvers.items():
        yield name, False, call(smoo.sweep, problem, solver, grid, key=KEY, iterations=3)
    for rule in ("balance", "pcgrad", "mgda", "upgrad", "cagrad"):
        solver, may_wait = smoo.multi_gradient(adam, rule), rule not in ("balance", "pcgrad")
        name = f'`multi_gradient`, "{rule}"'
        yield name, may_wait, call(smoo.sweep, problem, solver, grid, **settings)
    layers = workloads.dense_layers(np.random.default_rng(0), 35, 128, 128, 128, 3)
    wide = dataclasses.replace(network, init=layers)
    combined = optax.chain(smoo.combine("pcgrad"), adam)
    yield '`combine("pcgrad")` on 38,000 parameters', False, _own_loop(wide, combined, of_all)


def other_loops(run: Run) -> None:
    rows, misses = [], []
    for name, may_wait, count in list(_loops())[: 4 if run.quick else None]:
        on_gpu = count("gpu")
        on_tpu = count("tpu").operations if "tpu" in DEVICES and not run.quick else ""
        rows.append([name, on_gpu.operations, on_tpu, on_gpu.waits])
        misses += [f"{name} waits in a step"] * (on_gpu.waits > 0 and not may_wait)
    run.table("other-loops", ["Loop", "H100", "TPU v5e", "Waits"], rows)
    assert not misses, misses


def sharding(run: Run) -> None:
    """Lanes over the four chips of the TPU, as `devices=` shards them."""
    if "tpu" not in DEVICES:
        print("Sharding is compiled for the TPU alone, and was left out.")
        return
    workload, rows = workloads.network(), []
    mesh = Mesh(np.array(chips("tpu")), (placement.AXIS,))
    shardings = [NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), (placement.AXIS,))]
    program = placement._sharded(advance_piece, mesh)
    for method in ("weighted_sum", "block_smoo"):
        call = workload.ours(method, "vector", devices=jax.devices())
        _, common, lanes = caught("tpu", call, placement._sharded(advance_piece, *_cpu_mesh()))
        text = compile_for("tpu", program, common, lanes, shardings=shardings).as_text()
        count = of_a_step(text)
        rows.append([f"`{method}`", mesh.size, count.operations, count.communications])
    run.table("sharding", ["Solver", "Chips", "Operations", "Of those, communication"], rows)
    assert not any(row[-1] for row in rows), "the chips communicate within a step"


def _cpu_mesh() -> tuple[Mesh, tuple[str, ...]]:
    return Mesh(np.array(jax.devices()), (placement.AXIS,)), (placement.AXIS,)
