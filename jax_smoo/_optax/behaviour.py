"""Trying an Optax optimiser out, to warn if it will not end where the method means to.

Alternation minimises the weighted sum only if the steps of a cycle cancel where its gradients do.
So the optimiser is fed cycles in which one large gradient stands against many small ones, and is a
little more or a little less than their sum. It must drift the way that the sum points.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jax_smoo._base.tracing import Static, is_traced
from jax_smoo._base.trees import cast_like
from jax_smoo._base.types import Array, OptState, Params, Transformation
from jax_smoo._compiling.replaying import run_silently
from jax_smoo._compiling.retracing import Trace, remembered, trace_user
from jax_smoo._optax.needs import needs_of
from jax_smoo._optax.optimizer import Optimizer
from jax_smoo._optax.slices import has_mask
from jax_smoo._problem.blocks import Block, Group

_ELSEWHERE = "use it on the weighted sum (weighted_sum, block_alternate or plain Optax)"


class Trial(NamedTuple):
    cycle: int
    # The factor by which the large gradient misses the balance.
    miss: float
    # The cycles that it takes to tell. A slight miss needs many, as Adam's memory starts short.
    evidence: int


RARE = Trial(49, 1.3, 4)
TRIALS = Trial(7, 2.0, 2), Trial(7, 1.1, 32), RARE
SIZES = 10.0 ** np.arange(-6, 7)
# Real runs open with large gradients, and some optimisers take their scale from the first one.
OPENING = (6, -6, -6, 6)
STEPS = len(OPENING) + 9 * RARE.cycle
# Parameters stay put and are next to nothing, so that weight decay drowns no gradient.
PARAMETER = 1e-12
# For a hyperparameter that is traced: valid as a step size, a decay and a threshold.
STAND_IN = 0.999
MAX_LEAVES = 8
# An optimiser that insists on the parameters' own shapes is tried on them, up to so many numbers.
MAX_NUMBERS = 128

# The extra arguments of an update, for a gradient.
_Offer: TypeAlias = Callable[[Params], dict[str, object]]


@dataclasses.dataclass(frozen=True)
class Behaviour:
    """The defaults describe plain gradient descent."""

    # The gradient sizes at which it changes the weights.
    distorts_at: tuple[float, ...] = ()
    # The same where an objective has only one step in `RARE.cycle`.
    distorts_rare_at: tuple[float, ...] = ()
    # It moves once in this many steps, as when it accumulates gradients.
    stride: int = 1
    reads_value: bool = False
    searches: bool = False
    # Whether a step may have another direction than the gradient. What is done about that is
    # right for any optimiser, so it is False only if a trial has shown so.
    tilts: bool = False


def behaviour_of(optimizer: Optimizer, whole: Block) -> Behaviour:
    """Only the structure and the shapes of the parameters count."""
    if optimizer.transformation is None:
        return Behaviour()
    what = Static((optimizer.transformation.value, whole.group))
    ranks = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((2,) * np.ndim(x), np.float32), whole.params
    )
    if found := remembered(_behaviour, what, ranks):
        return found
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), np.float32), whole.params)
    return remembered(_in_own_shapes, what, shapes)


@contextlib.contextmanager
def _tolerantly() -> Iterator[None]:
    """One that fails here, say on shapes that it does not expect, may still run on the problem."""
    with (
        contextlib.suppress(Exception),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.disable_jit(False),
    ):
        yield


def _behaviour(what: Static[tuple[Transformation, Group]], params: Params) -> Behaviour | None:
    optimizer, trainable = what.value
    with _tolerantly():
        return _try_out(optimizer, _miniature(optimizer, trainable, params))
    return None


def _in_own_shapes(what: Static[tuple[Transformation, Group]], params: Params) -> Behaviour:
    """If this trial fails too, all that is known is what tracing one update shows."""
    optimizer, trainable = what.value
    part = trainable.take(params, 0)
    if sum(x.size for x in jax.tree.leaves(part)) <= MAX_NUMBERS:
        with _tolerantly():
            if found := _try_out(optimizer, _made_up(part)):
                return found
    with _tolerantly():
        trace_user(_one_step, Static((optimizer, _nothing_more)), part)
    needs = needs_of(Optimizer.of(optimizer), Block(trainable, 0, params))
    return Behaviour(
        reads_value=needs.are_known and needs.value,
        searches=needs.are_known and needs.search,
        tilts=True,
    )


def _made_up(params: Params) -> Params:
    """A gradient whose entries all differ."""
    leaves, structure = jax.tree.flatten(params)
    made_up = [
        np.geomspace(1, 3, x.size, dtype=np.float32).reshape(x.shape)
        * np.float32(1 + i / len(leaves))
        for i, x in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, made_up)


def _miniature(optimizer: Transformation, trainable: Group, params: Params) -> Params:
    """A made-up gradient for a few leaves, as each adds to the time to compile."""
    small, structure = jax.tree.flatten(_made_up(params))

    def of(numbers: Sequence[int]) -> Params:
        group = trainable._replace(leaves=tuple(numbers))
        return group.take(jax.tree.unflatten(structure, small), 0)

    by_rank = sorted(trainable.leaves, key=lambda i: -small[i].ndim)
    few = of(by_rank[: 1 if small[by_rank[0]].ndim else 2])
    if len(by_rank) == 1 or not has_mask(jax.eval_shape(lambda: optimizer.init(few))):
        return few
    places = np.linspace(0, len(by_rank) - 1, MAX_LEAVES).round().astype(int)
    return of([by_rank[i] for i in set(places)])


def _nothing_more(gradient: Params) -> dict[str, object]:
    return {}


def _try_out(optimizer: Transformation, pattern: Params) -> Behaviour | None:
    """None if it fails, or cannot be run without acting on the world."""
    searched: list[bool] = []

    def square(params: Params) -> jax.Array:
        return optax.tree.norm(params, squared=True)

    def value_fn(params: Params) -> jax.Array:
        searched.append(True)
        return square(params)

    offers: list[_Offer] = [
        _nothing_more,
        lambda gradient: {"value": jnp.float32(1), "grad": gradient, "value_fn": value_fn},
        lambda _: {"obj_fn": square},
    ]
    for offer in offers:
        try:
            trace = Trace.of(_runner(optimizer, pattern, offer), _GRADIENT_SIZES)
        except (TypeError, ValueError):
            continue
        trace_user(_one_step, Static((optimizer, offer)), pattern)
        reads_value = offer is offers[1]
        if searched:
            return Behaviour(reads_value=reads_value, searches=True)
        # Made-up gradients must not turn up in the user's logs.
        steps = run_silently(trace, _GRADIENT_SIZES, _concrete)
        if steps is None:
            return None
        return dataclasses.replace(_read(steps, jax.tree.leaves(pattern)), reads_value=reads_value)
    return None


def _gradient_sizes() -> np.ndarray:
    """The gradients' sizes by step, sign, trial, side of the balance and scale."""
    sizes = np.full((STEPS, len(TRIALS), 2), -1.0)
    sizes[: len(OPENING)] = np.reshape(OPENING, (-1, 1, 1))
    for i, (cycle, miss, _) in enumerate(TRIALS):
        # In the middle, the large one leaves momentum no net impulse to forget.
        sizes[len(OPENING) + cycle // 2 :: cycle, i] = (cycle - 1) * miss, (cycle - 1) / miss
    return (np.stack([sizes, -sizes], axis=1)[..., None] * SIZES).astype(np.float32)


_GRADIENT_SIZES = _gradient_sizes().reshape(STEPS, -1)


def _runner(
    optimizer: Transformation, pattern: Params, offer: _Offer
) -> Callable[[jax.Array], Params]:
    def run(sizes: jax.Array) -> Params:
        params = jax.tree.map(lambda x: jnp.full(x.shape, PARAMETER, np.float32), pattern)

        def step(state: OptState, size: jax.Array) -> tuple[OptState, Params]:
            gradient = jax.tree.map(lambda x: size * x, pattern)
            change, new = optimizer.update(gradient, state, params, **offer(gradient))
            return cast_like(new, state), change

        states = jax.vmap(lambda _: optimizer.init(params))(sizes[0])
        return lax.scan(jax.vmap(step), states, sizes)[1]

    return run


def _one_step(what: Static[tuple[Transformation, _Offer]], pattern: Params) -> object:
    """What the behaviour depends on, and is quicker to trace than a whole trial."""
    optimizer, offer = what.value
    return optimizer.update(pattern, optimizer.init(pattern), pattern, **offer(pattern))


def _concrete(constant: jax.Array) -> jax.Array | np.ndarray:
    if not isinstance(constant, jax.core.Tracer):
        return constant
    is_float = jnp.issubdtype(constant.dtype, jnp.floating)
    return np.full(constant.shape, STAND_IN if is_float else STEPS).astype(constant.dtype)


@np.errstate(all="ignore")
def _read(steps: list[np.ndarray], patterns: list[np.ndarray]) -> Behaviour:
    distorts = np.zeros((len(TRIALS), len(SIZES)), bool)
    moves, gains = np.zeros(STEPS, bool), []
    for leaf, pattern in zip(steps, patterns, strict=True):
        both = leaf.reshape(STEPS, 2, len(TRIALS), 2, len(SIZES), pattern.size)
        # What does not turn with the gradient's sign, such as added noise, is no answer to it.
        answer, rest = both[:, 0] - both[:, 1], both[:, 0] + both[:, 1]
        answer[:, ~(np.abs(answer).max(axis=0) > 1e-2 * np.abs(rest).max(axis=0))] = 0
        moves |= answer.reshape(STEPS, -1).any(axis=1)
        answer = answer[len(OPENING) :]
        gains.append(np.abs(answer[:, 0, 0].sum(axis=0)) / pattern.ravel())
        along = np.einsum("...i,i", answer, pattern.ravel())
        distorts |= [_follows_one_side(along[:, i], trial) for i, trial in enumerate(TRIALS)]
    gain = np.where(np.hstack(gains) > 0, np.hstack(gains), np.nan)
    is_uneven = (np.fmax.reduce(gain, axis=1) > 1.02 * np.fmin.reduce(gain, axis=1)).any()
    return Behaviour(
        distorts_at=tuple(SIZES[distorts[:-1].any(axis=0)].tolist()),
        distorts_rare_at=tuple(SIZES[distorts.any(axis=0)].tolist()),
        stride=max(1, int(np.gcd.reduce(np.flatnonzero(moves) + 1))),
        # One that has not moved, as before a late start, has shown nothing.
        tilts=bool(is_uneven or np.isnan(gain).all()),
    )


def _follows_one_side(steps: np.ndarray, trial: Trial) -> np.ndarray:
    """For each size, whether cycles on both sides of the balance drift the same way.

    The cycles vote, since a schedule's sudden drop spoils the total; and the total must agree,
    since accumulating over several steps spoils single cycles.
    """
    drift = steps.reshape(-1, trial.cycle, 2, len(SIZES)).sum(axis=1)
    way = np.sign(drift.sum(axis=0))
    moved = (drift != 0).any(axis=1).sum(axis=0)
    votes = (np.sign(drift) == way).all(axis=1).sum(axis=0)
    return (way[0] * way[1] > 0) & (moved >= trial.evidence) & (votes > 0.7 * moved)


def alternation_warning(
    optimizer: Optimizer, whole: Block, frequencies: Array, is_steered: bool = False
) -> str | None:
    """For steps on one objective at a time. Steering makes up for weights that are changed."""
    vectors = None if is_traced(frequencies) else np.asarray(frequencies)
    is_single = vectors is not None and not is_steered and ((vectors > 0).sum(axis=-1) < 2).all()
    if is_single or frequencies.shape[-1] < 2:
        return None
    found = behaviour_of(optimizer, whole)
    if found.searches:
        return (
            f"optimizer has a line search, which sizes each step by one objective alone and so "
            f"undoes the trade-off that the frequencies set. Pass an optimiser with a step size, "
            f"or {_ELSEWHERE}."
        )
    if found.reads_value:
        return (
            f"optimizer sizes its steps by the loss's value, which under alternation is another "
            f"objective's from step to step, so it stops early or does not keep the weights that "
            f"the frequencies set. Pass an optimiser with a schedule, or {_ELSEWHERE}."
        )
    sums_cycles = vectors is not None and (found.stride % np.round(vectors.sum(axis=-1)) == 0).all()
    has_rare = vectors is not None and _longest_wait(vectors) > RARE.cycle / 2
    sizes = found.distorts_rare_at if has_rare else found.distorts_at
    if not sizes or is_steered or sums_cycles:
        return None
    least, most = min(sizes), max(sizes)
    where = "" if least == SIZES[0] else f" of about {least:g} and more"
    if most < SIZES[-1]:
        where = f" of about {least:g} to {most:g}"
    return (
        f"optimizer does not keep the weights that the frequencies set: its steps are not in "
        f"proportion to gradients{where}, as with clipping, signs, normalising or a short memory, "
        f"so the objective with the larger gradients counts for the wrong amount. Clip with "
        f"smoo.clip_by_recent_norm, step with optax.sgd or optax.adam, or {_ELSEWHERE}."
    )


def _longest_wait(vectors: np.ndarray) -> float:
    """The mean number of steps from one turn of the rarest objective to its next."""
    return float((vectors.sum(axis=-1) / np.where(vectors > 0, vectors, np.inf).min(axis=-1)).max())


def projection_warning(optimizer: Optimizer, whole: Block) -> str | None:
    if not behaviour_of(optimizer, whole).searches:
        return None
    return (
        "optimizer has a line search, which does not see the projection, so a run can stop short "
        "of an optimum on the boundary. Pass an optimiser with a step size, such as optax.adam."
    )
