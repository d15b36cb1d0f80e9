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
    """A cycle of made-up gradients, in which one large one stands against the others."""

    # The number of steps.
    cycle: int
    # The factor by which the large gradient misses the balance.
    miss: float
    # The cycles that it takes to tell. A slight miss needs many, as Adam's memory starts short.
    evidence: int


RARE = Trial(cycle=49, miss=1.3, evidence=4)
TRIALS = Trial(cycle=7, miss=2.0, evidence=2), Trial(cycle=7, miss=1.1, evidence=32), RARE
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
# An entry's answer to the gradient counts only above this share of the rest of its steps.
LEAST_ANSWER = 1e-2
# Steps are tilted if one entry's gain is more than this factor above another's.
UNEVEN_GAIN = 1.02
# A drift counts if more than this share of the cycles that moved agree on it.
MAJORITY = 0.7

# The extra arguments of an update, for a gradient.
_Offer: TypeAlias = Callable[[Params], dict[str, object]]


@dataclasses.dataclass(frozen=True)
class Behaviour:
    """What the trials show of an optimiser. The defaults describe plain gradient descent."""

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
    """Returns how the optimiser behaves. Only the parameters' structure and shapes count."""
    if optimizer.transformation is None:
        return Behaviour()
    what = Static((optimizer.transformation.value, whole.group))
    ranks = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((2,) * np.ndim(x), np.float32), whole.params
    )
    found = remembered(_behaviour, what, ranks)
    if found:
        return found
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), np.float32), whole.params)
    return remembered(_in_own_shapes, what, shapes)


@contextlib.contextmanager
def _tolerantly() -> Iterator[None]:
    """Suppresses any error of a trial, and the settings of JAX that are strict or for debugging.

    An optimiser that fails here, say on shapes that it does not expect, may still run on the
    problem.
    """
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
        pattern = _miniature(optimizer, trainable, params)
        return _try_out(optimizer, pattern)
    return None


def _in_own_shapes(what: Static[tuple[Transformation, Group]], params: Params) -> Behaviour:
    """Returns the behaviour on the parameters' own shapes, for when the miniature has failed.

    If this trial fails too, all that is known is what tracing one update shows.
    """
    optimizer, trainable = what.value
    part = trainable.take(params, 0)
    if sum(x.size for x in jax.tree.leaves(part)) <= MAX_NUMBERS:
        with _tolerantly():
            found = _try_out(optimizer, _made_up(part))
            if found:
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
    """Returns a gradient whose entries all differ."""
    leaves, structure = jax.tree.flatten(params)
    made_up = []
    for i, leaf in enumerate(leaves):
        entries = np.geomspace(1, 3, leaf.size, dtype=np.float32).reshape(leaf.shape)
        factor = np.float32(1 + i / len(leaves))
        made_up.append(entries * factor)
    return jax.tree.unflatten(structure, made_up)


def _miniature(optimizer: Transformation, trainable: Group, params: Params) -> Params:
    """Returns a made-up gradient for a few leaves, as each adds to the time to compile."""
    small, structure = jax.tree.flatten(_made_up(params))

    def of(numbers: Sequence[int]) -> Params:
        group = trainable._replace(leaves=tuple(numbers))
        return group.take(jax.tree.unflatten(structure, small), 0)

    by_rank = sorted(trainable.leaves, key=lambda i: -small[i].ndim)
    has_only_scalars = small[by_rank[0]].ndim == 0
    few = of(by_rank[:2] if has_only_scalars else by_rank[:1])
    if len(by_rank) == 1:
        return few
    state = jax.eval_shape(lambda: optimizer.init(few))
    if not has_mask(state):
        return few
    places = np.linspace(0, len(by_rank) - 1, MAX_LEAVES).round().astype(int)
    return of([by_rank[i] for i in set(places)])


def _nothing_more(gradient: Params) -> dict[str, object]:
    return {}


def _try_out(optimizer: Transformation, pattern: Params) -> Behaviour | None:
    """Returns the optimiser's behaviour on gradients that are multiples of `pattern`.

    Returns None if it fails, or cannot be run without acting on the world.
    """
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
        behaviour = _read(steps, jax.tree.leaves(pattern))
        return dataclasses.replace(behaviour, reads_value=reads_value)
    return None


def _gradient_sizes() -> np.ndarray:
    """Returns the gradients' sizes by step, sign, trial, side of the balance and scale."""
    sizes = np.full((STEPS, len(TRIALS), 2), -1.0)
    sizes[: len(OPENING)] = np.reshape(OPENING, (-1, 1, 1))
    for i, (cycle, miss, _) in enumerate(TRIALS):
        # In the middle, the large one leaves momentum no net impulse to forget.
        first_large = len(OPENING) + cycle // 2
        balance = cycle - 1
        sizes[first_large::cycle, i] = balance * miss, balance / miss
    signed = np.stack([sizes, -sizes], axis=1)
    return (signed[..., None] * SIZES).astype(np.float32)


_GRADIENT_SIZES = _gradient_sizes().reshape(STEPS, -1)


def _runner(
    optimizer: Transformation, pattern: Params, offer: _Offer
) -> Callable[[jax.Array], Params]:
    """Returns a function from the gradients' sizes, (steps, runs), to the optimiser's updates.

    Each leaf of the updates has those two axes before its own.
    """

    def run(sizes: jax.Array) -> Params:
        params = jax.tree.map(lambda x: jnp.full(x.shape, PARAMETER, np.float32), pattern)

        def step(state: OptState, size: jax.Array) -> tuple[OptState, Params]:
            gradient = jax.tree.map(lambda x: size * x, pattern)
            change, new = optimizer.update(gradient, state, params, **offer(gradient))
            return cast_like(new, state), change

        states = jax.vmap(lambda _: optimizer.init(params))(sizes[0])
        _, changes = lax.scan(jax.vmap(step), states, sizes)
        return changes

    return run


def _one_step(what: Static[tuple[Transformation, _Offer]], pattern: Params) -> object:
    """Takes one step, which decides the behaviour and is quicker to trace than a whole trial."""
    optimizer, offer = what.value
    return optimizer.update(pattern, optimizer.init(pattern), pattern, **offer(pattern))


def _concrete(constant: jax.Array) -> jax.Array | np.ndarray:
    """Returns the constant, or a stand-in for it if it is traced."""
    if not isinstance(constant, jax.core.Tracer):
        return constant
    is_float = jnp.issubdtype(constant.dtype, jnp.floating)
    return np.full(constant.shape, STAND_IN if is_float else STEPS).astype(constant.dtype)


@np.errstate(all="ignore")
def _read(steps: list[np.ndarray], patterns: list[np.ndarray]) -> Behaviour:
    """Returns the behaviour that the updates show, from their leaves and those of the pattern."""
    distorts = np.zeros((len(TRIALS), len(SIZES)), bool)
    moves = np.zeros(STEPS, bool)
    gains = []
    for leaf, pattern in zip(steps, patterns, strict=True):
        answer = _answer_to_gradient(leaf, pattern.size)
        moves |= answer.reshape(STEPS, -1).any(axis=1)
        in_cycles = answer[len(OPENING) :]
        first_trial_total = in_cycles[:, 0, 0].sum(axis=0)
        gains.append(np.abs(first_trial_total) / pattern.ravel())
        along = np.einsum("...i,i", in_cycles, pattern.ravel())
        distorts |= [_follows_one_side(along[:, i], trial) for i, trial in enumerate(TRIALS)]

    moving_steps = np.flatnonzero(moves) + 1
    return Behaviour(
        distorts_at=tuple(SIZES[distorts[:-1].any(axis=0)].tolist()),
        distorts_rare_at=tuple(SIZES[distorts.any(axis=0)].tolist()),
        stride=max(1, int(np.gcd.reduce(moving_steps))),
        tilts=_may_tilt(np.hstack(gains)),
    )


def _answer_to_gradient(updates: np.ndarray, entries: int) -> np.ndarray:
    """Returns the part of a leaf's updates that turns with the gradient's sign.

    The rest, such as added noise, is no answer to the gradient. The result has the shape
    (steps, trials, sides of the balance, sizes, entries).
    """
    by_sign = updates.reshape(STEPS, 2, len(TRIALS), 2, len(SIZES), entries)
    answer = by_sign[:, 0] - by_sign[:, 1]
    rest = by_sign[:, 0] + by_sign[:, 1]
    stands_out = np.abs(answer).max(axis=0) > LEAST_ANSWER * np.abs(rest).max(axis=0)
    answer[:, ~stands_out] = 0
    return answer


def _may_tilt(gains: np.ndarray) -> bool:
    """Returns whether steps may leave the gradient's direction.

    `gains`, (sizes, entries), is how far each entry has moved for a unit of its gradient.
    """
    gains = np.where(gains > 0, gains, np.nan)
    largest = np.fmax.reduce(gains, axis=1)
    smallest = np.fmin.reduce(gains, axis=1)
    is_uneven = (largest > UNEVEN_GAIN * smallest).any()
    # An optimiser that has not moved, as before a late start, has shown nothing.
    return bool(is_uneven or np.isnan(gains).all())


def _follows_one_side(steps: np.ndarray, trial: Trial) -> np.ndarray:
    """Returns for each size whether cycles on both sides of the balance drift the same way.

    `steps` holds the updates along the gradient, (steps, 2 sides, sizes).

    The cycles vote, since a schedule's sudden drop spoils the total; and the total must agree,
    since accumulating over several steps spoils single cycles.
    """
    drift = steps.reshape(-1, trial.cycle, 2, len(SIZES)).sum(axis=1)
    way = np.sign(drift.sum(axis=0))
    moved = (drift != 0).any(axis=1).sum(axis=0)
    votes = (np.sign(drift) == way).all(axis=1).sum(axis=0)
    is_same_way = way[0] * way[1] > 0
    return is_same_way & (moved >= trial.evidence) & (votes > MAJORITY * moved)


def alternation_warning(
    optimizer: Optimizer, whole: Block, frequencies: Array, is_steered: bool = False
) -> str | None:
    """Returns a warning if the optimiser does not suit steps on one objective at a time.

    Steering makes up for weights that are changed.
    """
    vectors = None if is_traced(frequencies) else np.asarray(frequencies)
    if vectors is not None and not is_steered:
        active_objectives = (vectors > 0).sum(axis=-1)
        if (active_objectives < 2).all():
            return None
    if frequencies.shape[-1] < 2:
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

    sums_cycles = vectors is not None and _sums_whole_cycles(found.stride, vectors)
    has_rare = vectors is not None and _longest_wait(vectors) > RARE.cycle / 2
    sizes = found.distorts_rare_at if has_rare else found.distorts_at
    if not sizes or is_steered or sums_cycles:
        return None
    return _distortion_warning(sizes)


def _distortion_warning(sizes: tuple[float, ...]) -> str:
    """Returns the warning for an optimiser that changes the weights at these gradient sizes."""
    least, most = min(sizes), max(sizes)
    if most < SIZES[-1]:
        where = f" of about {least:g} to {most:g}"
    elif least == SIZES[0]:
        where = ""
    else:
        where = f" of about {least:g} and more"
    return (
        f"optimizer does not keep the weights that the frequencies set: its steps are not in "
        f"proportion to gradients{where}, as with clipping, signs, normalising or a short memory, "
        f"so the objective with the larger gradients counts for the wrong amount. Clip with "
        f"smoo.clip_by_recent_norm, step with optax.sgd or optax.adam, or {_ELSEWHERE}."
    )


def _sums_whole_cycles(stride: int, vectors: np.ndarray) -> bool:
    """Returns whether `stride` steps are a whole number of cycles, for all frequency vectors."""
    cycles = np.round(vectors.sum(axis=-1))
    return bool((stride % cycles == 0).all())


def _longest_wait(vectors: np.ndarray) -> float:
    """Returns the mean number of steps from one turn of the rarest objective to its next."""
    cycles = vectors.sum(axis=-1)
    rarest = np.where(vectors > 0, vectors, np.inf).min(axis=-1)
    return float((cycles / rarest).max())


def projection_warning(optimizer: Optimizer, whole: Block) -> str | None:
    """Returns a warning if the optimiser does not suit steps that are projected."""
    if not behaviour_of(optimizer, whole).searches:
        return None
    return (
        "optimizer has a line search, which does not see the projection, so a run can stop short "
        "of an optimum on the boundary. Pass an optimiser with a step size, such as optax.adam."
    )
