"""LoRA adapters on distilgpt2: one Pareto set beside a sweep of eight lanes."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

import jax_smoo as smoo
from experiments import common
from experiments.less_work.sets import decaying_adam, volume_ratio
from experiments.pretrained import BATCH, TOKENS, both_losses
from notebooks import gpt2

WEIGHTS = smoo.simplex_grid(2, 7) / 7
LANE_STEPS, SET_STEPS, STEP_SIZES = 24, 48, (0.003, 0.01, 0.03)
ROWS, HELD_OUT = 48, 32


def run(run: common.Run) -> None:
    model, tokenizer = gpt2.load("distilbert/distilgpt2")
    random, shorter = np.random.default_rng(0), 16 if run.quick else 1
    texts = [
        random.permutation(gpt2.sequences(tokenizer, x, TOKENS)) for x in gpt2.code_and_prose()
    ]
    train, test = (
        np.stack([x[first : first + count // shorter] for x in texts], axis=1)
        for first, count in ((0, ROWS), (ROWS, HELD_OUT))
    )
    problem = smoo.Problem(both_losses, model, train, BATCH, train=nnx.LoRAParam)

    def swept(size: float, key: jax.Array) -> smoo.Front:
        steps = LANE_STEPS // shorter
        solver = smoo.weighted_sum(decaying_adam(jnp.float32(size), steps))
        return smoo.sweep(problem, solver, weights=WEIGHTS, key=key, iterations=steps)

    def learned(size: float, key: jax.Array) -> smoo.Front:
        steps = SET_STEPS // shorter
        adam = decaying_adam(jnp.float32(size), steps)
        return smoo.pareto_set(problem, adam, key=key, iterations=steps).front(WEIGHTS)

    def held_out(way: Callable, size: float) -> float:
        return (WEIGHTS * way(size, jax.random.key(0)).evaluate(test).values).sum()

    ways, found = (swept, learned), []
    sizes = [
        STEP_SIZES[0] if run.quick else min(STEP_SIZES, key=functools.partial(held_out, x))
        for x in ways
    ]
    for key in map(jax.random.key, range(1, 2 if run.quick else 6)):
        (slow, lanes), (quick, own) = (
            common.timed(functools.partial(way, size, key))
            for way, size in zip(ways, sizes, strict=True)
        )
        on_test = [x.evaluate(test).values for x in (own, lanes)]
        found.append(
            [
                volume_ratio(own.values, lanes.values),
                volume_ratio(*on_test),
                slow,
                quick,
                slow / quick,
            ]
        )
        print(found[-1], flush=True)
    slow, quick, gain = np.median(found, axis=0)[2:]
    row = [
        ", ".join(map(str, sizes)),
        *(f"{x.mean():.2f} ({x.min():.2f})" for x in np.array(found).T[:2]),
        f"{slow:.1f}", f"{quick:.1f}", f"{gain:.1f}×",
    ]  # fmt: skip
    header = ["Step sizes", "Hypervolume, training rows", "Held-out rows", "`sweep`, s", "Set, s"]
    run.table("set-of-adapters", [*header, "Faster by"], [row])
