"""What identifies a sweep, so that a checkpoint is resumed by the sweep that wrote it only.

Functions are identified by what they return on fixed probes. Their source or their compiled form
would change with a comment or a JAX upgrade, and lock users out of their own checkpoints. For the
same reason, the probes here are part of the checkpoint format.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jax_smoo._algorithm.parts import Setup, Solver
from jax_smoo._base.tracing import Static, plain
from jax_smoo._base.trees import as_real, digest, wave
from jax_smoo._base.types import Count, Data, OptState, PyTree
from jax_smoo._compiling.cache import compiled, default_platform
from jax_smoo._problem.blocks import Block, Group
from jax_smoo._problem.checked import CheckedProblem
from jax_smoo._sweeping.job import Job

# Room for another machine's rounding.
PROBE_TOLERANCE = 1e-5
# Another kind of device adds up in another order, and has its own exponentials and roots.
TOLERANCE_ELSEWHERE = 1e-3
# About two units of the last digit of parameters in half precision.
HALF_TOLERANCE = {"float16": 2e-3, "bfloat16": 2e-2}


def fingerprint(job: Job) -> dict[str, object]:
    """Returns the job's platform, its settings, and what its functions give on the probes."""
    problem = _repeatable(job.problem)
    settings = _settings(job, problem)

    period = plain(job.solver.method.cycle_length(job.total))
    # An accelerator's own rounding of products differs by more than the tolerance between runs.
    with jax.default_matmul_precision("highest"):
        data = _repeatable(job.problem, has_ones=True).data
        found = _probe(problem, data, job.solver, job.key, job.iterations, period)
    return {
        "platform": default_platform(),
        "settings": settings,
        "probes": {name: np.asarray(x, np.float64).ravel().tolist() for name, x in found.items()},
    }


def _settings(job: Job, problem: CheckedProblem) -> dict[str, object]:
    """Returns all that must match exactly, with arrays as digests. `problem` is repeatable."""
    step_size = job.solver.optimizer.size
    shapes = problem.shapes()
    groups = Setup.of(problem, job.solver, shapes).partition.groups
    history_data = _repeatable(job.recorded).data if job.every and job.recorded else None
    settings = {
        # What a checkpoint holds for a method that has no such choice.
        "objective_order": "contiguous",
        "steps": None,
        **job.solver.method.settings(),
        "step size": None if step_size is None else float(step_size),
        "blocks": [[list(group.leaves), group.axis] for group in groups],
        "parameters": [[list(x.shape), str(x.dtype)] for x in jax.tree.leaves(shapes)],
        "init": digest(problem.init),
        "bounds": digest(problem.bounds),
        "data": digest(problem.data),
        "batch_size": list(problem.sizes),
        "frequencies": digest(job.frequencies),
        "key": digest(job.key),
        "iterations": job.iterations,
        "scale": "auto" if isinstance(job.factors, Static) else digest(job.factors),
        "history": job.every,
        "history_data": digest(history_data),
    }
    if job.solver.frequencies is not None:
        settings["frequencies beside weights"] = job.solver.frequencies.tolist()
    if problem.base is not None:
        settings["base"] = dict(problem.base.digests)
    if job.limits is not None:
        settings["limits"] = digest(job.limits)
    if job.starts is not None:
        settings["start"] = digest(job.starts)
    if job.stopping is not None:
        settings["tol"] = job.stopping.tol
        settings["best_on"] = job.validation and digest(_repeatable(job.validation).data)
    settings |= {f"by_lane[{name!r}]": digest(column) for name, column in job.by_lane.items()}
    return settings


def _repeatable(problem: CheckedProblem, has_ones: bool = False) -> CheckedProblem:
    """Returns the problem with a made-up batch in place of its stream, if it has one.

    A loader may shuffle, so a stream is known only by the layout of its batches.
    """
    if problem.stream is None:
        return problem

    def made_up(like: jax.Array) -> np.ndarray:
        numbers = (np.arange(like.size) % 7 + 1) / 8
        # Integers that are all 0, as the stored probes of values have them, can mask out a loss.
        if has_ones and like.dtype.kind in "iu":
            numbers = numbers.round()
        return numbers.reshape(like.shape).astype(like.dtype)

    return dataclasses.replace(problem, data=jax.tree.map(made_up, problem.data), stream=None)


def differences(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Returns the settings in which two fingerprints differ or, if there are none, the probes."""
    return _changed_settings(saved, now) or _changed_probes(saved, now)


def _changed_settings(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changed = []
    for name in now["settings"] | saved["settings"]:
        old = saved["settings"].get(name)
        new = now["settings"].get(name)
        if old != new:
            is_short = len(f"{old}{new}") < 60
            changed.append(f"{name} (was {old!r}, is {new!r})" if is_short else name)
    return changed


def _changed_probes(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Returns the names of the probes that differ. The gradients are named only if no other is."""
    # Up to d219ccc a checkpoint did not say where it was written.
    is_moved = saved.get("platform", "cpu") != now["platform"]
    least = TOLERANCE_ELSEWHERE if is_moved else PROBE_TOLERANCE
    dtypes = [dtype for _, dtype in now["settings"]["parameters"]]
    tolerance = max(HALF_TOLERANCE.get(dtype, least) for dtype in dtypes)

    def is_same(name: str, old: list[float], new: list[float]) -> bool:
        if len(old) != len(new):
            return False
        if name == "gradients":
            # A gradient's entries cancel, and some are nothing but rounding.
            return np.allclose(old, new, rtol=tolerance**0.5, atol=tolerance, equal_nan=True)
        return np.allclose(old, new, rtol=tolerance, atol=0, equal_nan=True)

    # A checkpoint is held only to the probes that it has.
    changed = [
        name for name, old in saved["probes"].items() if not is_same(name, old, now["probes"][name])
    ]
    beside_gradients = [name for name in changed if name != "gradients"]
    return beside_gradients or changed


@compiled
def _probe(
    problem: CheckedProblem,
    for_gradients: Data,
    solver: Solver,
    key: jax.Array,
    iterations: Count,
    period: Count,
) -> dict[str, jax.Array]:
    """Returns a few numbers for each of the user's functions, at and around lane 0's start."""
    start = problem.start(key, 0)
    setup = Setup.of(problem, solver, start)
    whole = setup.whole(start)

    def moved(distance: float) -> PyTree:
        part = jax.tree.map(lambda x: x + (distance * wave(x)).astype(x.dtype), whole.take(start))
        return whole.put(part)

    def summary(params: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(whole.take(params))
        return jnp.stack([jnp.abs(x).astype(np.float32).mean() for x in leaves])

    projection = solver.method.projection
    proximal = solver.method.proximal
    size = jnp.asarray(0.1)
    far = [moved(distance) for distance in (0.1, 10.0, 1e4)]
    projected = []
    if projection:
        projected = [setup.problem.apply(projection.value, x, "projection") for x in far]
    shrunk = []
    if proximal:
        shrunk = [setup.problem.apply(proximal.value, x, "proximal", size) for x in far]
    inside = problem.clip(projected[0] if projected else far[0])

    return {
        "init": summary(start),
        "objectives": jnp.stack([problem.training_losses(start), problem.training_losses(inside)]),
        "gradients": _probe_gradients(problem, for_gradients, setup.whole(inside)),
        "projection": jnp.array([summary(x) for x in projected]),
        "proximal": jnp.array([summary(x) for x in shrunk]),
        "optimizer": _probe_optimizer(solver, whole.take(start), iterations, period),
    }


def _probe_gradients(problem: CheckedProblem, data: Data, block: Block) -> jax.Array:
    """Returns a row for each objective, which sums up its gradient by leaf and by sign.

    Equal values can come with other gradients, through `stop_gradient` or a custom rule.
    """
    sample = dataclasses.replace(problem, data=data).first_sample()

    def summary(k: jax.Array) -> jax.Array:
        gradient = as_real(problem.objectives.gradient(block, sample, k, 1))
        by_leaf_and_sign = []
        for leaf in jax.tree.leaves(gradient):
            for sign in (1, -1):
                one_sided = jnp.maximum(sign * leaf.astype(np.float32), 0)
                weighted = one_sided * (2 + wave(leaf))
                by_leaf_and_sign.append(weighted.sum())
        sums = jnp.stack(by_leaf_and_sign)
        return jnp.append(sums / sums.max(), jnp.log(sums.max()))

    return lax.map(summary, jnp.arange(problem.objectives.count, dtype=np.int32))


def _probe_optimizer(solver: Solver, part: PyTree, iterations: Count, period: Count) -> jax.Array:
    """Returns `_distances` on a miniature of `part`, or on its shapes if the optimiser insists."""
    small = jax.tree.map(lambda x: jnp.ones([min(n, 2) for n in x.shape], np.float32), part)
    try:
        return _distances(solver, small, iterations, period)
    except (TypeError, ValueError):
        whole = jax.tree.map(lambda x: jnp.ones(x.shape, np.float32), part)
        return _distances(solver, whole, iterations, period)


def _distances(solver: Solver, small: PyTree, iterations: Count, period: Count) -> jax.Array:
    """Returns how far these parameters move in a whole run, on made-up gradients.

    The gradients come in seven sizes, in turn, and the result has the shape (7, leaves).
    """
    leaves = tuple(range(len(jax.tree.leaves(small))))
    group = Group(first=0, size=1, leaves=leaves, axis=None)

    def step(i: jax.Array, carry: tuple[OptState, jax.Array]) -> tuple[OptState, jax.Array]:
        state, moved = carry
        factor = 4.0 ** ((i % 7).astype(np.float32) - 3)

        def value(params: PyTree) -> jax.Array:
            return factor * optax.tree.sum(jax.tree.map(jnp.square, params))

        gradient = jax.grad(value)(small)
        iteration = (i // period).astype(np.int32)
        change, state = solver.optimizer.update(
            Block(group, 0, small),
            gradient,
            state,
            iteration,
            value=value(small),
            grad=gradient,
            value_fn=value,
        )
        sizes = jnp.stack([jnp.abs(x).sum() for x in jax.tree.leaves(change)])
        return state, moved.at[i % 7].add(sizes)

    state = solver.optimizer.init(group, small)
    moved = jnp.zeros((7, len(leaves)), np.float32)
    _, moved = lax.fori_loop(0, iterations * period, step, (state, moved))
    return moved
