"""`pareto_set` beside a lane for each trade-off: the fronts' hypervolumes, and the time."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_smoo as smoo
from experiments import common
from experiments.less_work.networks import NETWORKS, Network, fairness, one_output

STEP_SIZES, LANE_STEPS, SET_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02), 1000, 2500


def volume_ratio(values: np.ndarray, peer: np.ndarray) -> float:
    """The reference point lies a tenth beyond the peer's front, in each objective's own range."""
    best = peer[smoo.metrics.nondominated(peer)]
    reference = best.max(axis=0) + 0.1 * np.ptp(best, axis=0)
    return smoo.metrics.hypervolume(values, reference) / smoo.metrics.hypervolume(peer, reference)


def decaying_adam(step_size: Any, steps: int) -> optax.GradientTransformation:
    return optax.adam(lambda step: step_size * jnp.cos(np.pi / 2 * step / steps) ** 2)


def by_hand(network: Network, steps: int, is_mapped: bool) -> Callable:
    """One compiled call that trains a lane for each row of weights, on shared minibatches."""

    def train(
        init: dict, weights: jax.Array, step_size: jax.Array, key: jax.Array, data: Any
    ) -> dict:
        adam, count = decaying_adam(step_size, steps), len(data[0])
        keys = jax.random.split(key, -(-steps * network.batch_size // count))
        order = jax.vmap(lambda key: jax.random.permutation(key, count))(keys).ravel()

        def lane(weight: jax.Array) -> dict:
            def step(carry: tuple, rows: jax.Array) -> tuple:
                (variables, state), batch = carry, jax.tree.map(lambda x: x[rows], data)

                def loss(params: Any) -> tuple:
                    losses, new = network.losses(variables | {"params": params}, batch, True)
                    return weight @ losses, new

                gradient, new = jax.grad(loss, has_aux=True)(variables["params"])
                change, state = adam.update(gradient, state)
                return (
                    new | {"params": optax.apply_updates(variables["params"], change)},
                    state,
                ), None

            batches = order[: steps * network.batch_size].reshape(steps, -1)
            return jax.lax.scan(step, (init, adam.init(init["params"])), batches)[0][0]

        return jax.vmap(lane)(weights) if is_mapped else jax.lax.map(lane, weights)

    return jax.jit(train)


class Contest:
    def __init__(self, network: Network, shorter: int) -> None:
        self.network, self.steps = network, (LANE_STEPS // shorter, SET_STEPS // shorter)
        self.values = jax.jit(
            lambda lanes, rows: jax.lax.map(lambda x: network.losses(x, rows, False)[0], lanes)
        )
        # Under `vmap` a CPU is slow at convolutions, so the peer may run its lanes in turn.
        trials = {
            x: self._call(by_hand(network, 20, x), self.grid(0), 0.01, 0) for x in (True, False)
        }
        seconds = common.race(trials, 2)
        self.is_mapped = seconds[True] <= seconds[False]
        self.peer = by_hand(network, self.steps[0], self.is_mapped)

    def grid(self, finer: int) -> np.ndarray:
        parts = {2: 32, 3: 10 * (1 + finer)}[self.network.objectives]
        return smoo.simplex_grid(self.network.objectives, parts).astype(np.float32) / parts

    def _call(self, peer: Callable, weights: np.ndarray, step_size: float, seed: int) -> Callable:
        key, network = jax.random.key(seed), self.network
        return functools.partial(peer, network.init(key), weights, step_size, key, network.train)

    def lanes(self, weights: np.ndarray, step_size: float, seed: int) -> tuple[float, list]:
        """The seconds of training, and the values on training rows and on held-out rows."""
        seconds, lanes = common.timed(self._call(self.peer, weights, step_size, seed))
        return seconds, self._scores(lanes)

    def learned(
        self,
        weights: np.ndarray,
        step_size: float,
        seed: int,
        is_timed: bool = False,
        **options: Any,
    ) -> tuple[float, list]:
        key, steps = jax.random.key(seed), self.steps[1] // options.get("draws", 1)
        problem, adam = self.network.problem(key), decaying_adam(jnp.float32(step_size), steps)
        options = {"key": key, "iterations": steps, "check": False, **options}
        train = functools.partial(smoo.pareto_set, problem, adam, **options)
        if is_timed:
            # The first call traces the new problem.
            train()
        seconds, found = common.timed(train)
        return seconds, self._scores(found.front(weights).params)

    def _scores(self, lanes: dict) -> list:
        return [np.asarray(self.values(lanes, x)) for x in (self.network.train, self.network.test)]

    def tuned(self, way: Callable, sizes: tuple[float, ...]) -> float:
        """The step size with the least weighted loss on held-out rows, on a seed of its own."""
        weights = self.grid(0)[::4]
        return min(sizes, key=lambda size: (weights * way(weights, size, 0)[1][1]).sum())


def _rows(name: str, contest: Contest, is_quick: bool) -> list[list[str]]:
    rows, sizes = [], STEP_SIZES[-2:-1] if is_quick else STEP_SIZES
    peer_size, own_size = (contest.tuned(way, sizes) for way in (contest.lanes, contest.learned))
    for finer in range(1 if is_quick else contest.network.objectives - 1):
        weights, found = contest.grid(finer), []
        contest.lanes(weights, peer_size, 0)  # compiles it for this many lanes
        for seed in range(1, 2 if is_quick else 6):
            seconds, peer = contest.lanes(weights, peer_size, seed)
            (alone, own), (checked, _) = (
                contest.learned(weights, own_size, seed, True, check=check)
                for check in (False, True)
            )
            found.append(
                [*map(volume_ratio, own, peer), seconds, seconds / alone, seconds / checked]
            )
        ratios, (seconds, *gains) = np.array(found)[:, :2].T, np.median(found, axis=0)[2:]
        rows.append([
            name, len(weights), f"{peer_size}, {own_size}",
            *(f"{x.mean():.3f} ({x.min():.3f})" for x in ratios),
            f"{seconds:.1f}" + ("" if contest.is_mapped else ", in turn"),
            *(f"{gain:.1f}×" for gain in gains),
        ])  # fmt: skip
        print(rows[-1], flush=True)
    return rows


def networks(run: common.Run) -> None:
    rows = []
    for name, make in list(NETWORKS.items())[-1:] if run.quick else NETWORKS.items():
        if make is fairness and "JAX_SMOO_ADULT" not in os.environ:
            print(f"{name} is left out: set JAX_SMOO_ADULT to a CSV file of the Adult table.")
            continue
        with warnings.catch_warnings(record=True, action="always") as said:
            rows += _rows(name, Contest(make(run), 50 if run.quick else 1), run.quick)
        print(f"{len(said)} warnings", *(x.message for x in said[:1]))
    header = ["Network", "Lanes", "Step sizes", "Hypervolume, training rows", "Held-out rows"]
    run.table("pareto-set", [*header, "Peer, s", "Faster by", "With the check"], rows)


def draws(run: common.Run) -> None:
    """As many gradients in all, in fewer steps."""
    contest, rows = Contest(one_output(run), 50 if run.quick else 1), []
    weights = contest.grid(0)
    for count in (4,) if run.quick else (1, 2, 4):
        way = functools.partial(contest.learned, draws=count)
        size = contest.tuned(way, STEP_SIZES[-3:])
        found = [way(weights, size, seed, True) for seed in range(1, 6)]
        losses = [(weights * values[0]).sum(axis=1).mean() for _, values in found]
        rows.append([count, size, common.spread(losses), f"{np.median([x for x, _ in found]):.2f}"])
    run.table("draws", ["`draws`", "Step size", "Mean weighted loss", "Seconds"], rows)
