"""The rules where a shared trunk ends and a head per task begins."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jax_smoo._base import checks
from jax_smoo._base.shuffling import seed_of
from jax_smoo._base.trees import working_dtype
from jax_smoo._base.types import PyTree
from jax_smoo._optax.rules.arguments import checked_rule, checked_weights, filled_weights
from jax_smoo._optax.rules.rule import Request, Rule

_Settings = tuple[Rule, Request]


def fork(
    features: PyTree,
    tasks: int,
    rule: str,
    weights: object = None,
    *,
    c: ArrayLike | None = None,
    key: jax.Array | None = None,
) -> tuple[PyTree, ...]:
    """A copy of `features` for each task, whose gradients are combined by a rule, not added.

    Give each head its own copy, and differentiate the sum of the losses as usual. Each head gets
    its own gradient, and the trunk gets one backward pass, of the combined one.

    The rule sees the gradients with respect to the features, not to the trunk's parameters. Their
    angles differ, so the result is not that of `combine`, and its promises hold for the features
    only. Nothing is remembered: "balance" evens out the present lengths, and "pcgrad" needs a new
    `key` for a new order. Forward-mode differentiation cannot pass a fork.

    Every backward pass through a fork is combined. So a derivative with respect to the inputs, as
    in a physics-informed loss, must not pass through it: take that on the unforked features.

    Args:
      features: the trunk's output for a whole batch: an array, or a tree of them.
      tasks: the number of copies.
      rule, weights, c, key: as for `combine`.

    >>> def loss(x):
    ...     a, b = smoo.fork(x, 2, "upgrad")
    ...     return a[0] + (b[1] - b[0])
    >>> [round(float(entry), 4) for entry in jax.grad(loss)(jnp.zeros(2))]
    [0.25, 0.75]
    """
    count = checks.whole_number("tasks", tasks)
    chosen = checked_rule(rule, c)
    leaves = jax.tree.leaves(features)
    if not any(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in leaves):
        raise TypeError(
            f"features holds no floating-point array, so it has no gradient; got {features!r}. "
            f"Pass the output of the trunk."
        )
    preference = checked_weights(weights, chosen)
    shares, used = filled_weights(preference, chosen, count, working_dtype(leaves))
    seed = seed_of(jax.random.key(0) if key is None else checks.random_key(key))
    request = Request(weights=shares, used=used, seed=seed)
    return _copies(count, features, (chosen, request))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _copies(count: int, features: PyTree, settings: _Settings) -> tuple[PyTree, ...]:
    return (features,) * count


def _forward(
    count: int, features: PyTree, settings: _Settings
) -> tuple[tuple[PyTree, ...], _Settings]:
    return (features,) * count, settings


def _backward(
    count: int, settings: _Settings, cotangents: tuple[PyTree, ...]
) -> tuple[PyTree, None]:
    rule, request = settings
    jacobian = jax.tree.map(_stacked, *cotangents)
    combined = rule.apply(jacobian, request)
    return combined.gradient, None


def _stacked(*rows: jax.Array) -> jax.Array | None:
    """Returns the tasks' gradients of a leaf along a new first axis; None for an integer leaf."""
    if rows[0].dtype == jax.dtypes.float0:
        return None
    return jnp.stack(rows)


_copies.defvjp(_forward, _backward)
