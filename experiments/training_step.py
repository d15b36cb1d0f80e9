"""The cost of a step of `smoo.alternate` in a training loop, on an MLP of a million parameters."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_smoo as smoo
from experiments import common
from experiments.common import Run, in_new_process, race, timed

BATCH_SIZE, INPUTS, WIDTH, DEPTH = 256, 512, 512, 4
# Test losses; predicting zero gives about 1.
TARGETS = (0.5, 0.2)
WAYS = ("Optax, weighted sum", "`alternate`", "`alternate` with the helper", "full Jacobian")


def init(tasks: int, width: int = WIDTH, depth: int = DEPTH, seed: int = 0) -> list[dict]:
    random, sizes = np.random.default_rng(seed), [INPUTS, *[width] * depth, tasks]
    return [
        {
            "w": jnp.asarray(random.normal(size=(a, b)) * (2 / a) ** 0.5, jnp.float32),
            "b": jnp.zeros(b),
        }
        for a, b in itertools.pairwise(sizes)
    ]


def losses(layers: list[dict], batch: Any) -> jax.Array:
    x, y = batch
    for layer in layers[:-1]:
        x = jax.nn.relu(x @ layer["w"] + layer["b"])
    return jnp.mean((x @ layers[-1]["w"] + layers[-1]["b"] - y) ** 2, axis=0)


def make_step(way: str, tasks: int) -> tuple[Any, Any]:
    """The step size is injected, so that trying another compiles nothing."""

    @optax.inject_hyperparams
    def optimizer(rate: float) -> Any:
        adam = optax.adam(rate)
        return smoo.alternate(adam, [1] * tasks) if "alternate" in way else adam

    tx = optimizer(1e-3)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params: Any, state: Any, batch: Any) -> Any:
        if "alternate" in way:
            k = smoo.active_objective(state)
            differentiate = jax.value_and_grad
            if "helper" in way:
                differentiate = functools.partial(smoo.block_value_and_grad, state=state)
            _, grads = differentiate(lambda p: losses(p, batch)[k])(params)
        elif "Jacobian" in way:
            # The cheapest rule that reads every row: the mean of the unit gradients.
            rows = jax.jacrev(losses)(params, batch)
            weights = 1 / jax.vmap(optax.tree.norm)(rows) / tasks
            grads = jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), rows)
        else:
            grads = jax.grad(lambda p: losses(p, batch).mean())(params)
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return tx, step


def make_data(tasks: int, batches: int, seed: int = 1) -> list[Any]:
    """Related tasks: each reads the same eight non-linear features of the inputs."""
    teacher = np.random.default_rng(0)
    first, second = teacher.normal(size=(INPUTS, 8)) / INPUTS**0.5, teacher.normal(size=(8, tasks))
    x = np.random.default_rng(seed).normal(size=(batches, BATCH_SIZE, INPUTS))
    y = np.tanh(2 * x @ first) @ (second / np.linalg.norm(second, axis=0)) / 0.8
    return [
        (jnp.asarray(a, jnp.float32), jnp.asarray(b, jnp.float32))
        for a, b in zip(x, y, strict=True)
    ]


def stepper(way: str, tasks: int, steps: int, **model: int) -> Any:
    (tx, step), params, (batch,) = make_step(way, tasks), init(tasks, **model), make_data(tasks, 1)
    carry = [params, tx.init(params)]

    def advance() -> Any:
        for _ in range(steps):
            carry[:] = step(*carry, batch)
        return carry

    return advance


def few_steps(way: str, tasks: int) -> list[float]:
    return [timed(stepper(way, tasks, 5))[0]]


def per_step(run: Run) -> None:
    counts, model = ((2,), {"width": 8}) if run.quick else ((2, 8, 16), {})
    # Whole outer iterations, so that the mean covers every block equally.
    steps = {
        (way, tasks): 3 if "Jacobian" in way else (DEPTH + 1) * 16 if "alternate" in way else 40
        for tasks in counts
        for way in WAYS
    }
    seconds = race(
        {case: stepper(*case, n, **model) for case, n in steps.items()}, 1 if run.quick else 5
    )
    each = {case: seconds[case] / n for case, n in steps.items()}
    rows = []
    for (way, tasks), cost in each.items():
        case = ("experiments.training_step", "few_steps", way, tasks)
        memory = "" if run.quick else f"{in_new_process(*case)[1]:.2f}"
        rows.append([tasks, way, f"{1e3 * cost:.1f}", f"{cost / each[WAYS[0], tasks]:.2f}", memory])
    run.table("step-cost", ["Tasks", "Way", "ms per step", "Against Optax", "Peak GB"], rows)


_losses = jax.jit(losses)


def _curve(step: Any, carry: list, data: Any, test: Any, limit: float) -> Any:
    """Rows of (seconds, steps, test loss). Compiling and evaluating are off the clock."""
    batches, rows = itertools.cycle(data), [(0.0, 0, np.inf)]
    jax.block_until_ready(step(*jax.tree.map(jnp.copy, carry), data[0]))

    def advance() -> list:
        for batch in itertools.islice(batches, 20):
            carry[:] = step(*carry, batch)
        return carry

    while rows[-1][0] < limit and rows[-1][2] > TARGETS[-1]:
        seconds = rows[-1][0] + timed(advance)[0]
        rows.append((seconds, rows[-1][1] + 20, float(_losses(carry[0], test).mean())))
    return rows


def to_target(run: Run) -> None:
    """For each way and target, the best of four step sizes."""
    limit, model, rows = (0.01, {"width": 8}, []) if run.quick else (20, {}, [])
    for tasks in (2,) if run.quick else (2, 8, 16):
        data = make_data(tasks, 4 if run.quick else 256)
        test = jax.tree.map(lambda *parts: jnp.concatenate(parts), *make_data(tasks, 4, seed=2))
        for way in (WAYS[0], WAYS[2]):
            (tx, step), points, left = make_step(way, tasks), [], limit
            for rate in (3e-3, 1e-3, 1e-2, 3e-4):
                params = init(tasks, **model)
                state = tx.init(params)
                state.hyperparams["rate"] = jnp.float32(rate)
                points += _curve(step, [params, state], data, test, left)
                left = min([left, *(seconds for seconds, _, loss in points if loss <= TARGETS[-1])])
            rows.append([tasks, way])
            for target in TARGETS:
                best = min((point for point in points if point[2] <= target), default=None)
                rows[-1].append(
                    f"{best[0]:.1f} s, {best[1]:,} steps" if best else f"over {limit} s"
                )
    run.table("time-to-target", ["Tasks", "Way", *(f"To a loss of {t}" for t in TARGETS)], rows)


def many_blocks(run: Run) -> None:
    depth, rows = 2 if run.quick else 49, []
    for way in WAYS[:3]:
        rows.append([way, f"{timed(stepper(way, 2, 1, width=32, depth=depth))[0]:.1f}"])
    problem = smoo.Problem(losses, init(2, 32, depth), make_data(2, 1)[0], 64)
    solver, key = smoo.block_smoo(optax.adam(1e-3)), jax.random.key(0)
    seconds, _ = timed(lambda: smoo.solve(problem, solver, (1, 1), key=key, iterations=1))
    run.table("many-blocks", ["Way", "First call, s"], [*rows, ["`solve`", f"{seconds:.1f}"]])


if __name__ == "__main__":
    common.main(__doc__, {"step": per_step, "target": to_target, "blocks": many_blocks})
