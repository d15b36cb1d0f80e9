"""LoRA adapters on distilgpt2: `sweep` beside a plain loop over the weights, and beside `vmap`."""

import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
from flax import nnx

import jax_smoo as smoo
from experiments import common
from notebooks import gpt2

# Steps, and the sequences and tokens of each text in one.
STEPS, BATCH, TOKENS = 24, 2, 16
ROWS, STEP_SIZE, TURNS = 16, 0.003, 3
WAYS = {
    "A plain loop over the weights": ("loop", 8),
    "By hand under `vmap`": ("vmap", 8),
    "`sweep`, without the check": ("unchecked", 8),
    "`sweep`": ("sweep", 8),
    "`sweep`, with a function and a data set for each text": ("list", 8),
    "`sweep`, 64 lanes": ("sweep", 64),
}


def both_losses(model: gpt2.GPT2, batch: jax.Array) -> jax.Array:
    """A row holds a sequence of each text, and all go through the model together."""
    return jax.vmap(gpt2.next_token_loss, (None, 1))(model, batch)


def by_hand(
    model: gpt2.GPT2, texts: list[np.ndarray], weights: np.ndarray, steps: int, is_mapped: bool
) -> np.ndarray:
    """The base is an argument."""
    graph, first, base = nnx.split(model, nnx.LoRAParam, ...)
    optimizer, tokens = _optimizer(steps), np.stack(texts, axis=1)

    def losses(adapters: nnx.State, base: nnx.State, batch: jax.Array) -> jax.Array:
        return both_losses(nnx.merge(graph, adapters, base), batch)

    def step(lane: tuple, weight: jax.Array, base: nnx.State, batch: jax.Array) -> tuple:
        gradient = jax.grad(lambda x: weight @ losses(x, base, batch))(lane[0])
        change, state = optimizer.update(gradient, lane[1])
        return optax.apply_updates(lane[0], change), state

    random, start = np.random.default_rng(0), (first, optimizer.init(first))
    order = np.concatenate([random.permutation(len(tokens)) for _ in range(steps)])
    stepping = jax.jit(jax.vmap(step, (0, 0, None, None)) if is_mapped else step)
    if is_mapped:
        start = jax.tree.map(lambda x: np.stack([x] * len(weights)), start)
    trained = []
    for weight in [weights] if is_mapped else weights:
        lane = start
        for rows in order[: steps * BATCH].reshape(steps, BATCH):
            lane = stepping(lane, weight, base, tokens[rows])
        trained.append(lane[0])
    if is_mapped:
        trained = [jax.tree.map(lambda x, i=i: x[i], lane[0]) for i in range(len(weights))]
    evaluate = jax.jit(losses)
    return np.array([evaluate(adapters, base, tokens) for adapters in trained])


def _optimizer(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(STEP_SIZE, steps))


def first_call(way: str, lanes: int, steps: int) -> list[float]:
    """The seconds after loading, the mean weighted loss, and the megabytes of the file."""
    model, tokenizer = gpt2.load("distilbert/distilgpt2")
    texts = [gpt2.sequences(tokenizer, x, TOKENS)[-ROWS:] for x in gpt2.code_and_prose()]
    weights, began = smoo.simplex_grid(2, lanes - 1) / np.float32(lanes - 1), time.perf_counter()
    if way in ("loop", "vmap"):
        values = by_hand(model, texts, weights.astype(np.float32), steps, way == "vmap")
        return [time.perf_counter() - began, (weights * values).sum(axis=1).mean(), np.nan]
    losses, data = both_losses, np.stack(texts, axis=1)
    if way == "list":
        losses, data = [gpt2.next_token_loss] * 2, smoo.per_objective(texts)
    problem = smoo.Problem(losses, model, data, BATCH, train=nnx.LoRAParam)
    with warnings.catch_warnings(action="ignore", category=smoo.ConvergenceWarning):
        front = smoo.sweep(
            problem, smoo.weighted_sum(_optimizer(steps)), weights=weights, key=jax.random.key(0),
            iterations=steps, check=way != "unchecked",
        )  # fmt: skip
    seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        front.save(file := Path(folder) / "front.npz")
        return [seconds, (weights * front.values).sum(axis=1).mean(), file.stat().st_size / 1e6]


def language_model(run: common.Run) -> None:
    ways = dict(list(WAYS.items())[3:4]) if run.quick else WAYS
    found: dict[str, list[list[float]]] = {name: [] for name in ways}
    for turn in range(1 if run.quick else TURNS):
        for name, (way, lanes) in ways.items():
            if lanes == 8 or not turn:
                arguments = way, lanes, 1 if run.quick else STEPS
                found[name].append(
                    common.in_new_process("experiments.pretrained", "first_call", *arguments)
                )
                print(name, *found[name][-1], flush=True)
    rows = []
    for name, turns in found.items():
        seconds, loss, file, memory = np.median(turns, axis=0)
        times = [turn[0] for turn in turns]
        size = "" if np.isnan(file) else f"{file:.1f}"
        spread = f"{min(times):.0f} to {max(times):.0f}" if len(times) > 1 else ""
        rows.append([name, f"{seconds:.1f}", spread, f"{memory:.2f}", f"{loss:.3f}", size])
    header = ["Way", "Seconds", "Their range", "Peak GB", "Mean weighted loss", "File, MB"]
    run.table("pretrained", header, rows)


if __name__ == "__main__":
    common.main(__doc__, {"language-model": language_model})
