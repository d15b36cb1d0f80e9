"""Pareto-set learning: the parameters as a rational Bézier simplex in the weights.

For weights w they are sum_i B_i(w) x_i, where B_i(w) is in proportion to c_i w^i for each
multi-index i of one degree. The control points x_i are the loop's lanes, with i as their
frequencies. Learning the coefficients c_i as well lets the model move fast where an objective is
steep; the minimisers of quadratics in no more variables than the degree are then of this very form.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jax_smoo._algorithm import tiles
from jax_smoo._algorithm.lane import follow, model_changes
from jax_smoo._algorithm.loop import Algorithm1
from jax_smoo._algorithm.parts import Gradient, Setup, Solver, Step
from jax_smoo._algorithm.state import Lane
from jax_smoo._algorithm.weighted_sum import WeightedSum
from jax_smoo._base.shuffling import KeyUse, derive, uniform
from jax_smoo._base.trees import take, times, widen
from jax_smoo._base.types import Count, OptState, Params
from jax_smoo._compiling.placement import AXIS
from jax_smoo._problem.blocks import Partition
from jax_smoo._problem.calls import Changes
from jax_smoo._problem.weights import bezier_basis

# These were tuned on random quadratics, and on the networks of `experiments/less_work`.
# This share of the weights is drawn over many decades, and the rest evenly. Among more objectives
# it takes a higher power for one of them to stand out, so this one is multiplied by their number.
OVER_DECADES = 0.35
POWER = 3
# Early on, a model mostly learns what all weights need, and noisy gradients are best pooled. So
# beside its own share, every control point gets an equal part of this many gradients. That ends at
# this share of the run, as one point's push against a bound moves all others too.
SHARING = 8
SHARING_ENDS = 2 / 3
# The logarithms of the coefficients have their own Adam, as they do not share the model's units.
# Its step size is zero at the start, where the control points coincide, and again at the end.
COEFFICIENT_STEP = 0.03
_ADAM = optax.scale_by_adam(b2=0.99, eps=1e-18)


def _mixed(shares: jax.Array, points: jax.Array) -> jax.Array:
    """Returns the sum of `points` along their leading axis, each times its share."""
    # A CPU is slow to reduce a leading axis, and an accelerator rounds a matrix product.
    terms = (times(share, point) for share, point in zip(shares, widen(points), strict=True))
    return functools.reduce(jnp.add, terms).astype(points.dtype)


def drawn_weights(seed: jax.Array, count: int) -> jax.Array:
    """Returns `count` random weights that sum to 1.

    Exponential numbers over their sum are spread evenly, and their powers over the decades.
    """
    numbers = uniform(seed, count + 1)
    power = jnp.where(numbers[0] < OVER_DECADES, np.float32(POWER * count), 1)
    exponentials = -jnp.log(numbers[1:])
    return jax.nn.softmax(power * jnp.log(exponentials))


class Coefficient(NamedTuple):
    """The logarithm of a control point's coefficient, and the state of its Adam."""

    log: jax.Array
    adam: OptState


@dataclasses.dataclass(frozen=True)
class ControlPoint(WeightedSum):
    """The direction of a lane that is a control point. `BezierLoop` shares out the gradient."""

    degree: int
    # The weight vectors in a step, and the devices that take an equal part of them each.
    draws: int
    devices: int
    # Without noise, pooling the gradients would only slow the control points in moving apart.
    is_noisy: bool

    def settings(self) -> Mapping[str, object]:
        return {"degree": self.degree, "draws": self.draws}

    def degree_of_set(self) -> int:
        return self.degree

    def for_one_model(self, solver: Solver) -> Solver:
        method = dataclasses.replace(solver.method, direction=WeightedSum(), loop=Algorithm1)
        return dataclasses.replace(solver, method=method)

    def init(self, setup: Setup, params: Params, states: tuple[OptState, ...]) -> Coefficient:
        return Coefficient(log=jnp.float32(0), adam=_ADAM.init(jnp.float32(0)))


class BezierLoop(Algorithm1):
    """A step takes the gradient at the parameters for drawn weights, and moves all lanes."""

    def __init__(self, setup: Setup, lanes: Lane) -> None:
        super().__init__(setup, lanes)
        # The minibatch is drawn as for one model.
        self.tiling = tiles.Tiling(1)
        direction = setup.solver.method.direction
        assert isinstance(direction, ControlPoint)
        self.direction = direction
        self.setup = dataclasses.replace(setup, width=1)

    def take_steps(self, step: Step, block: Count, bundle: Partition, lanes: Lane) -> Lane:
        changes, gradients, log_gradients = self._over_draws(step, lanes)

        with jax.numpy_dtype_promotion("standard"):
            log_gradients = jnp.nan_to_num(log_gradients)
            change, adam = jax.vmap(_ADAM.update)(log_gradients, lanes.direction.adam)
        step_size = COEFFICIENT_STEP * jnp.sin(np.pi * step.shared.done) ** 2
        coefficients = Coefficient(log=lanes.direction.log - step_size * change, adam=adam)

        def move(gradient: Params, state: Coefficient, lane: Lane) -> Lane:
            own = Gradient(gradient, state=state)
            return follow(self.setup, step, bundle, block, changes, own, lane)

        return jax.vmap(move)(gradients, coefficients, lanes)

    def _over_draws(self, step: Step, lanes: Lane) -> tuple[Changes, Params, jax.Array]:
        """Returns what `_at_drawn_weights` does, for all of a step's draws together.

        The model's state follows the first draw, and the gradients are the mean of all.
        """
        direction = self.direction
        at_draw = functools.partial(self._at_drawn_weights, step, lanes)
        if direction.draws == 1:
            return at_draw(0)

        per_device = direction.draws // direction.devices
        is_split = direction.devices > 1
        first = per_device * lax.axis_index(AXIS) if is_split else 0
        numbers = first + jnp.arange(per_device, dtype=np.int32)
        changes, *gradients = jax.vmap(at_draw)(numbers)

        changes = take(changes, 0)
        gradients = jax.tree.map(lambda x: x.mean(axis=0), gradients)
        if is_split:
            changes = take(lax.all_gather(changes, AXIS), 0)
            gradients = lax.pmean(gradients, AXIS)
        point_gradients, log_gradients = gradients
        return changes, point_gradients, log_gradients

    def _at_drawn_weights(
        self, step: Step, lanes: Lane, number: Count
    ) -> tuple[Changes, Params, jax.Array]:
        """Mixes the control points for draw `number`, and shares out that one model's gradient.

        Returns the changes to the model's state, the control points' gradients along a leading
        axis, and the gradient (control points,) of the logarithms of their coefficients.
        """
        setup = self.setup
        shared = step.shared
        seed = derive(shared.seed, KeyUse.WEIGHTS, shared.iteration, number)
        weights = drawn_weights(seed, setup.problem.objectives.count)
        shares = bezier_basis(self.direction.degree, lanes.direction.log, weights[None])[0]

        first = take(lanes, 0)
        points = setup.whole(lanes.params).take(lanes.params)
        mixture = jax.tree.map(functools.partial(_mixed, shares), points)
        params = setup.whole(first.params).put(mixture)
        # Rounding may take a mean of points on a bound past it.
        params = setup.clipped(params, frozen=first.params)

        lane = first._replace(params=params, frequencies=weights, shares=None)
        gradient = self.direction.gradient(setup, step, setup.whole(params), lane).grad
        gradient = jax.tree.map(widen, gradient)

        pooled = SHARING * self.direction.is_noisy * jnp.maximum(1 - shared.done / SHARING_ENDS, 0)
        parts = shares + pooled / len(shares)
        # With this divisor, a plain step moves the parameters as far as it would a lane of a sweep.
        parts = parts / (parts * shares).sum()
        point_gradients = jax.vmap(times, in_axes=(0, None))(parts, gradient)

        changes = model_changes(setup, step, lane)
        slopes = jax.vmap(functools.partial(_slope_towards, gradient, mixture))(points)
        return changes, point_gradients, shares * slopes


def _slope_towards(gradient: Params, origin: Params, point: Params) -> jax.Array:
    """Returns the inner product of `gradient` and `point - origin`, in float32."""

    def of_leaf(gradient: jax.Array, origin: jax.Array, point: jax.Array) -> jax.Array:
        offset = widen(point) - widen(origin)
        return (gradient * offset).sum().real.astype(np.float32)

    return optax.tree.sum(jax.tree.map(of_leaf, gradient, origin, point))
