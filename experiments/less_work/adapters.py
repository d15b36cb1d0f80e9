"""LoRA adapters on distilgpt2: one Pareto set beside a sweep of eight lanes."""

import functools
import warnings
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

    adam = functools.cache(lambda size, steps: decaying_adam(jnp.float32(size), steps))

    def swept(size: float, key: jax.Array) -> tuple[smoo.Front, float]:
        steps = LANE_STEPS // shorter
        solver, settings = smoo.weighted_sum(adam(size, steps)), {"key": key, "iterations": steps}
        seconds, front = common.timed(
            lambda: smoo.sweep(problem, solver, weights=WEIGHTS, **settings)
        )
        return front, seconds

    def learned(size: float, key: jax.Array) -> tuple[smoo.Front, float, float]:
        steps = SET_STEPS // shorter
        seconds, found = common.timed(
            lambda: smoo.pareto_set(problem, adam(size, steps), key=key, iterations=steps)
        )
        more, front = common.timed(lambda: found.front(WEIGHTS))
        return front, seconds, seconds + more

    def tuned(way: Callable) -> float:
        def held_out(size: float) -> float:
            return (WEIGHTS * way(size, jax.random.key(0))[0].evaluate(test).values).sum()

        with warnings.catch_warnings(action="ignore", category=smoo.ConvergenceWarning):
            return STEP_SIZES[0] if run.quick else min(STEP_SIZES, key=held_out)

    sizes, found = (tuned(swept), tuned(learned)), []
    for key in map(jax.random.key, range(1, 2 if run.quick else 6)):
        (lanes, slow), (own, *quick) = swept(sizes[0], key), learned(sizes[1], key)
        on_test = [x.evaluate(test).values for x in (own, lanes)]
        found.append([volume_ratio(own.values, lanes.values), volume_ratio(*on_test), slow, *quick])
        print(found[-1], flush=True)
    ratios = [f"{x.mean():.2f} ({x.min():.2f})" for x in np.array(found).T[:2]]
    slow, *quick = np.median(found, axis=0)[2:]
    times = [f"{slow:.1f}", *(f"{x:.1f} ({slow / x:.1f}×)" for x in quick)]
    header = ["Step sizes", "Hypervolume, training rows", "Held-out rows", "`sweep`, s"]
    row = [", ".join(map(str, sizes)), *ratios, *times]
    run.table("set-of-adapters", [*header, "`pareto_set`, s", "With `front`, s"], [row])
