"""What a bootstrap and a callback cost."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_smoo as smoo
from experiments.common import Run, race, timed

FEATURES, HIDDEN = 20, 32
KEY = jax.random.key(0)


def table_of(rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, FEATURES)).astype(np.float32)
    in_group = rng.random(rows) < 0.3
    y = x[:, 0] + x[:, 1] * x[:, 2] + 0.5 * in_group + rng.normal(size=rows) > 0
    return x, y.astype(np.float32), in_group


def init(key):
    first, second = jax.random.split(key)
    return {
        "hidden": jax.random.normal(first, (FEATURES, HIDDEN)) / FEATURES**0.5,
        "bias": jnp.zeros(HIDDEN),
        "head": jax.random.normal(second, (HIDDEN,)) / HIDDEN**0.5,
    }


def logits_of(params, x):
    return jax.nn.relu(x @ params["hidden"] + params["bias"]) @ params["head"]


def gap_of(values, in_group):
    return values.mean(where=in_group) - values.mean(where=~in_group)


def losses(params, batch):
    x, y, in_group = batch
    logits = logits_of(params, x)
    return [
        optax.sigmoid_binary_cross_entropy(logits, y).mean(),
        gap_of(jax.nn.sigmoid(logits), in_group) ** 2,
        (params["hidden"] ** 2).mean(),
    ]


def metrics(params, batch):
    x, y, in_group = batch
    is_selected = logits_of(params, x) > 0
    return [
        jnp.mean(is_selected == (y > 0)),
        jnp.mean(is_selected, where=y > 0),
        jnp.abs(gap_of(is_selected, in_group)),
    ]


@jax.jit
def by_hand(params, data, drawn):
    """The usual bootstrap: draw the rows, and evaluate every lane on them."""

    def on_resample(rows):
        batch = jax.tree.map(lambda x: x[rows], data)
        return jax.lax.map(lambda lane: jnp.stack(metrics(lane, batch)), params, batch_size=8)

    return jax.lax.map(on_resample, drawn).std(axis=0, ddof=1)


def bootstrap(run: Run) -> None:
    rows, parts, resamples = (500, 2, 4) if run.quick else (10_000, 20, 200)
    data = table_of(rows)
    problem = smoo.Problem(losses, init, data, 128)
    solver = smoo.weighted_sum(optax.adam(0.01))
    grid = smoo.simplex_grid(3, parts)
    front = smoo.sweep(problem, solver, grid, key=KEY, iterations=100, check=False)
    scored = smoo.Problem(metrics, init, data)
    drawn = np.random.default_rng(0).integers(rows, size=(resamples, rows))

    ways = {
        "`evaluate`": lambda: front.evaluate(scored).values,
        f"`evaluate(resamples={resamples})`": lambda: (
            front.evaluate(scored, resamples=resamples, key=KEY).errors
        ),
        "By hand, the network on each resample": lambda: by_hand(front.params, data, drawn),
    }
    first = {name: timed(way)[0] for name, way in ways.items()}
    warm = race(ways, 1 if run.quick else 3)
    plain = warm["`evaluate`"]
    lines = [[x, f"{first[x]:.2f}", f"{warm[x]:.2f}", f"{warm[x] / plain:.0f}"] for x in ways]
    run.table("choosing-bootstrap", ["", "First call, s", "Warm, s", "Over `evaluate`"], lines)


def callback(run: Run) -> None:
    problem = smoo.Problem(losses, init, table_of(500 if run.quick else 10_000), 128)
    adam = optax.adam(0.003)
    solver = smoo.weighted_sum(adam)
    calls = {
        "`solve`": (functools.partial(smoo.solve, problem, solver, (1, 1, 1)), 400_000),
        "`sweep`, 15 lanes": (
            functools.partial(smoo.sweep, problem, solver, smoo.simplex_grid(3, 4), check=False),
            55_000,
        ),
        "`sweep`, 231 lanes": (
            functools.partial(smoo.sweep, problem, solver, smoo.simplex_grid(3, 20), check=False),
            4000,
        ),
        "`pareto_set`": (functools.partial(smoo.pareto_set, problem, adam, check=False), 200_000),
    }
    lines = []
    for name, (call, iterations) in list(calls.items())[: 2 if run.quick else None]:
        plain = functools.partial(call, key=KEY, iterations=20 if run.quick else iterations)
        ways = {"without": plain, "with": functools.partial(plain, callback=lambda _: None)}
        seconds = race(ways, 1 if run.quick else 5)
        epochs = iterations * 128 / 10_000
        ratio = seconds["with"] / seconds["without"]
        lines.append([name, f"{epochs:.0f}", f"{seconds['without']:.1f}", f"{ratio:.2f}"])
    run.table(
        "choosing-callback", ["", "Epochs", "Seconds", "With a callback, over without"], lines
    )
