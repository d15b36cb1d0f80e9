"""Checking a rule's name, settings and weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced
from jax_smoo._optax.rules.balance import Balance
from jax_smoo._optax.rules.min_norm import MGDA, CAGrad
from jax_smoo._optax.rules.projecting import PCGrad, UPGrad
from jax_smoo._optax.rules.rule import Rule

RULES: dict[str, type[Rule]] = {rule.name: rule for rule in (MGDA, UPGrad, PCGrad, CAGrad, Balance)}


def checked_rule(rule: object, c: ArrayLike | None = None, decay: ArrayLike | None = None) -> Rule:
    """Returns the rule of that name, with those of its settings that are not None."""
    chosen = RULES[checks.one_of("rule", rule, RULES)]

    def check_belongs(name: str, owner: type[Rule]) -> None:
        if chosen is not owner:
            raise ValueError(
                f"{name} is a setting of rule {owner.name!r}, not of {rule!r}; leave it out."
            )

    settings = {}
    if c is not None:
        check_belongs("c", CAGrad)
        settings["c"] = _setting("c", c, default=CAGrad.c, limit=np.inf)
    if decay is not None:
        check_belongs("decay", Balance)
        settings["decay"] = _setting("decay", decay, default=Balance.decay, limit=1)
    return chosen(**settings)


def _setting(name: str, value: ArrayLike, default: ArrayLike, limit: float) -> ArrayLike:
    """Returns `value` as a float of at least 0 and below `limit`, or as it is if it is traced."""
    if is_traced(value) and np.ndim(value) == 0:
        return value
    number = checks.real_number(name, value, str(default))
    if not 0 <= number < limit:
        below = "finite" if limit == np.inf else f"below {limit}"
        raise ValueError(f"{name} must be at least 0 and {below}, such as {default}; got {number}.")
    return number


def checked_weights(weights: object, rule: Rule) -> jax.Array | np.ndarray | None:
    """Returns the weights as an array (q,), or None. The values of traced ones are not checked."""
    if weights is None:
        return None
    if hasattr(weights, "keys"):
        raise TypeError(
            f"weights has labels (it is a {type(weights).__name__}), but the gradients have none; "
            f"pass a list in the order of the objectives."
        )
    try:
        found = jnp.asarray(weights) if is_traced(weights) else np.asarray(weights)
    except (TypeError, ValueError):
        found = None
    if found is None or found.ndim != 1 or not np.can_cast(found.dtype, np.float64, "same_kind"):
        raise TypeError(f"weights must be one number per objective, like (1, 3); got {weights!r}.")
    if isinstance(found, jax.Array):
        return found

    found = found.astype(np.float64)
    if not (np.isfinite(found).all() and (found >= 0).all() and found.any()):
        raise ValueError(f"weights must be finite, at least 0 and not all 0; got {found.tolist()}.")
    distinct_weights = set(found[found > 0])
    if not rule.has_preference and len(distinct_weights) > 1:
        raise ValueError(
            f"rule {rule.name!r} has no preference, so weights={found.tolist()} would be ignored. "
            f"Pass 1 for an objective that takes part and 0 for one that does not, or use 'upgrad'."
        )
    return found


def filled_weights(
    weights: jax.Array | np.ndarray | None, rule: Rule, count: int, dtype: np.dtype
) -> tuple[jax.Array, jax.Array]:
    """Returns a weight for each of `count` objectives, and a mask of those that take part."""
    if weights is None:
        equal_shares = jnp.full(count, 1 / count, dtype)
        return rule.usual_weights(equal_shares), jnp.ones(count, bool)
    if len(weights) != count:
        raise ValueError(
            f"weights has {len(weights)} entries, but there are {count} objectives; "
            f"pass one for each."
        )
    found = jnp.asarray(weights, dtype)
    used = jnp.ones(count, bool) if rule.has_preference else found > 0
    return found, used
