"""The peers: descent on a Lagrangian, and ascent on its multiplier at a given step size.

Each takes settings (runs, 2), the integral and the proportional gain, and limits (runs,). It
returns the parameters of all runs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from experiments.limits.problems import STEPS, Task


def _draws(task: Task, seed: int):
    """Returns each step's key and row numbers, from epochs that are shuffled anew."""
    keys = jax.random.split(jax.random.key(seed), STEPS)
    if task.rows is None:
        return keys, None
    generator = np.random.default_rng(seed)
    count, needed = len(task.rows[0]), STEPS * task.batch_size
    epochs = [generator.permutation(count) for _ in range(needed // count + 1)]
    return keys, np.concatenate(epochs)[:needed].reshape(STEPS, -1)


def _losses(losses, params, rows, draw):
    key, numbers = draw
    batch = jax.tree.map(lambda column: column[numbers], rows)
    return jnp.stack(losses(params, batch, key))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _ascended(losses, optimizer, params, rows, draws, dual_steps, limits):
    def run(dual_step, limit):
        def step(carry, draw):
            params, state, multiplier = carry
            values, pull = jax.vjp(lambda params: _losses(losses, params, rows, draw), params)
            multiplier = jnp.maximum(multiplier + dual_step * (values[1] - limit), 0)
            (grads,) = pull(jnp.array([1, multiplier]))
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state, multiplier), None

        return jax.lax.scan(step, (params, optimizer.init(params), 0.0), draws)[0][0]

    return jax.vmap(run)(dual_steps, limits)


def plain(task: Task, seed: int, settings: np.ndarray, limits: np.ndarray):
    draws = _draws(task, seed)
    return _ascended(
        task.losses, task.optimizer, task.params, task.rows, draws, settings[:, 0], limits
    )


def with_cooper(task: Task, seed: int, settings: np.ndarray, limits: np.ndarray):
    """Cooper's PI controller, and PyTorch's Adam. JAX computes the losses and their gradients."""
    import cooper
    import torch

    start, unravel = ravel_pytree(task.params)
    bridge = _bridge(task, unravel)

    class Runs(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(num_constraints=len(limits))
            kind = cooper.ConstraintType.INEQUALITY
            self.limit = cooper.Constraint(constraint_type=kind, multiplier=multiplier)

        def compute_cmp_state(self, draw):
            values = bridge(params, draw)
            excess = cooper.ConstraintState(violation=values[:, 1] - bounds)
            return cooper.CMPState(values[:, 0].sum(), observed_constraints={self.limit: excess})

    params = torch.tensor(np.tile(start, (len(limits), 1)), requires_grad=True)
    bounds = torch.tensor(limits, dtype=torch.float32)
    integral, proportional = torch.tensor(settings.T, dtype=torch.float32)
    runs = Runs()
    primal = torch.optim.Adam([params], lr=task.step_size)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(primal, STEPS)
    dual = cooper.optim.nuPI(
        runs.dual_parameters(), lr=1.0, Ki=integral, Kp=proportional, maximize=True
    )
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(runs, primal, dual)

    keys, numbers = _draws(task, seed)
    for step, key in enumerate(keys):
        draw = key, None if numbers is None else numbers[step]
        optimizer.roll(compute_cmp_state_kwargs={"draw": draw})
        schedule.step()
    return jax.vmap(unravel)(params.detach().numpy())


def _bridge(task: Task, unravel):
    """Returns the losses (runs, 2) of flat parameters (runs, n), as a function for PyTorch."""
    import torch

    rows = jax.device_put(task.rows)

    def of_all(flat, rows, draw):
        return jax.vmap(lambda x: _losses(task.losses, unravel(x), rows, draw))(flat)

    values_of = jax.jit(of_all)
    gradient_of = jax.jit(jax.grad(lambda flat, weights, *at: (weights * of_all(flat, *at)).sum()))

    class Losses(torch.autograd.Function):
        @staticmethod
        def forward(context, params, draw):
            context.point = params.detach().numpy(), draw
            return torch.tensor(np.asarray(values_of(context.point[0], rows, draw)))

        @staticmethod
        def backward(context, weights):
            flat, draw = context.point
            return torch.tensor(np.asarray(gradient_of(flat, weights.numpy(), rows, draw))), None

    return Losses.apply
