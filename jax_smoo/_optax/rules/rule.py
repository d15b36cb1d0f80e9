"""What a rule is, and the way from a Jacobian of any tree and dtype to one gradient."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from jax_smoo._base.meshes import spec_of, with_automatic_axes
from jax_smoo._base.trees import working_dtype
from jax_smoo._base.types import Params, PyTree, Tree
from jax_smoo._optax.rules.geometry import Geometry, geometry, length, nonzero, product, weighted
from jax_smoo._optax.rules.least_squares import noise


class Memory(NamedTuple):
    """A number for each objective, and the number of steps that went into them."""

    lengths: jax.Array
    steps: jax.Array


class Request(NamedTuple):
    """All that a rule is told beside the gradients."""

    weights: jax.Array
    # An objective that takes no part comes as a zero gradient; this tells it from one at rest.
    used: jax.Array
    seed: jax.Array
    memory: Memory | None = None
    # What each objective is multiplied by.
    factors: jax.Array | None = None


class Combined(NamedTuple):
    gradient: Params
    memory: Memory | None
    is_sound: jax.Array


class Rule:
    """Subclasses are frozen dataclasses and pytrees, with their settings as leaves."""

    name: ClassVar[str]
    # Whether its paper adds the gradients up. The others average them.
    adds: ClassVar[bool] = False
    has_preference: ClassVar[bool] = True
    has_memory: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Not `register_dataclass`: JAX holds the structures of any two with as many fields equal,
        # so `jit` would now and then run the code of another rule.
        jax.tree_util.register_pytree_node(
            cls, lambda rule: (tuple(vars(rule).values()), None), lambda _, leaves: cls(*leaves)
        )

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        """How much of each unit gradient goes into the result."""
        raise NotImplementedError

    def correction(
        self, gradients: Geometry, amounts: jax.Array, derivatives: jax.Array
    ) -> jax.Array | None:
        """Amounts that undo the sum's rounding, given its product with each unit gradient."""
        return None

    def remember(self, memory: Memory, lengths: jax.Array) -> Memory:
        return memory

    def is_sound(self) -> ArrayLike:
        """Whether the settings are in range. Traced ones cannot be refused."""
        return True

    def usual_weights(self, shares: jax.Array) -> jax.Array:
        """From shares that sum to 1, so that equal ones give the rule of the paper."""
        return shares * jnp.sum(shares > 0).astype(shares.dtype) if self.adds else shares

    @jax.jit
    def apply(self, jacobian: PyTree, request: Request) -> Combined:
        """Each leaf of the result is sharded as a row of the Jacobian's leaf is."""
        rows = jax.tree.map(lambda leaf: PartitionSpec(*spec_of(leaf)[1:]), jacobian)
        memory = jax.tree.map(spec_of, request.memory)
        specs = Combined(rows, memory, PartitionSpec())  # type: ignore[arg-type]
        return with_automatic_axes(Rule._combined, specs, self, jacobian, request)

    def _combined(self, jacobian: PyTree, request: Request) -> Combined:
        leaves, structure = jax.tree.flatten(jacobian)
        dtype = working_dtype(leaves)
        parts = [_real_blocks(leaf, dtype) for leaf in leaves]
        units, lengths = geometry([block for blocks in parts for block in blocks])
        weights, used, memory = request.weights.astype(dtype), request.used, request.memory
        scaled = lengths if request.factors is None else lengths * request.factors.astype(dtype)
        gradients = Geometry(jnp.where(used[:, None], units, 0), jnp.where(used, scaled, 0))
        if memory is not None:
            memory = self.remember(memory, gradients.lengths)
        amounts = self.amounts(gradients, request._replace(weights=weights, memory=memory))
        sound = (weights >= 0).all() & (weights > 0).any() & self.is_sound()
        sound &= jnp.isfinite(scaled).all() & jnp.isfinite(weights).all()
        sums = self._summed(parts, lengths, gradients, jnp.where(sound, amounts, np.nan))
        return Combined(jax.tree.unflatten(structure, map(_like, leaves, sums)), memory, sound)

    def _summed(
        self, blocks: Tree, lengths: jax.Array, gradients: Geometry, amounts: jax.Array
    ) -> Tree:
        """Every factor on the way stays in range, however large, small or unequal the rows."""
        peak, divisors = lax.stop_gradient(nonzero(amounts.max())), nonzero(lengths)
        shortest = jnp.where(lengths > 0, lengths, lengths.max()).min()
        middle = lax.stop_gradient(nonzero(jnp.sqrt(shortest) * jnp.sqrt(lengths.max())))

        def summed(shares: jax.Array) -> Tree:
            factors = shares * (middle / divisors)
            return jax.tree.map(lambda block: product(factors, block) / middle, blocks)

        shares = amounts / peak
        sums = summed(shares)
        derivatives = sum(jax.tree.leaves(jax.tree.map(product, blocks, sums))) / divisors
        more = self.correction(*lax.stop_gradient((gradients, shares, derivatives)))
        if more is not None:
            sums = optax.tree.add(sums, summed(more))
        return jax.tree.map(lambda total: total * peak, sums)


def _real_blocks(leaf: jax.Array, dtype: np.dtype) -> list[jax.Array]:
    if leaf.dtype == jax.dtypes.float0:
        return []
    rows = leaf.reshape(len(leaf), -1)
    parts = [rows.real, rows.imag] if jnp.iscomplexobj(rows) else [rows]
    return [part.astype(dtype) for part in parts]


def _like(leaf: jax.Array, parts: list[jax.Array]) -> jax.Array:
    """One row of `leaf`, from a row for each of its real blocks."""
    if not parts:
        # The gradient of an integer parameter has a dtype that cannot be added to it.
        return jnp.zeros(leaf.shape[1:], np.int32)
    row = (lax.complex(*parts) if len(parts) == 2 else parts[0]).reshape(leaf.shape[1:])
    return row.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.inexact) else row


def unless_cancelled(amounts: jax.Array, units: jax.Array) -> jax.Array:
    """Zeros if only rounding would be left, which an optimiser like Adam would blow up."""
    relative = amounts / nonzero(amounts.max())
    return jnp.where(length(weighted(relative, units)) <= noise(relative), 0, amounts)
