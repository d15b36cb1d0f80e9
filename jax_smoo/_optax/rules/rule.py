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
    """All that a rule is told beside the gradients. `weights`, `used` and `factors` are (q,)."""

    weights: jax.Array
    # An objective that takes no part comes as a zero gradient; this tells it from one at rest.
    used: jax.Array
    seed: jax.Array
    memory: Memory | None = None
    # What each objective is multiplied by.
    factors: jax.Array | None = None


class Combined(NamedTuple):
    """A rule's result. Unless the input was finite and in range, `is_sound` is False."""

    gradient: Params
    memory: Memory | None
    is_sound: jax.Array


class Rule:
    """A way to turn the gradients of q objectives into one.

    Subclasses are frozen dataclasses and pytrees, with their settings as leaves.
    """

    name: ClassVar[str]
    # Whether its paper adds the gradients up. The others average them.
    adds: ClassVar[bool] = False
    has_preference: ClassVar[bool] = True
    has_memory: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Not `register_dataclass`: JAX holds the structures of any two with as many fields equal,
        # so `jit` would now and then run the code of another rule.
        jax.tree_util.register_pytree_node(
            cls,
            flatten_func=lambda rule: (tuple(vars(rule).values()), None),
            unflatten_func=lambda _, leaves: cls(*leaves),
        )

    def amounts(self, gradients: Geometry, request: Request) -> jax.Array:
        """Returns how much of each unit gradient goes into the result, of shape (q,)."""
        raise NotImplementedError

    def correction(
        self, gradients: Geometry, amounts: jax.Array, derivatives: jax.Array
    ) -> jax.Array | None:
        """Returns further amounts (q,) that undo the sum's rounding, or None to leave it.

        `derivatives` (q,) holds the product of the sum with each unit gradient.
        """
        return None

    def remember(self, memory: Memory, lengths: jax.Array) -> Memory:
        """Returns the memory after a step whose gradients have these lengths (q,)."""
        return memory

    def is_sound(self) -> ArrayLike:
        """Returns whether the settings are in range. Traced ones cannot be refused."""
        return True

    def usual_weights(self, shares: jax.Array) -> jax.Array:
        """Returns weights for shares that sum to 1, so that equal ones give the paper's rule."""
        if not self.adds:
            return shares
        count = jnp.sum(shares > 0).astype(shares.dtype)
        return shares * count

    @jax.jit
    def apply(self, jacobian: PyTree, request: Request) -> Combined:
        """Returns the combined gradient of a Jacobian whose leaves have a leading axis of q.

        Each leaf of the result is sharded as a row of the Jacobian's leaf is.
        """
        specs = Combined(
            gradient=jax.tree.map(_row_spec, jacobian),
            memory=jax.tree.map(spec_of, request.memory),
            is_sound=PartitionSpec(),  # type: ignore[arg-type]
        )
        return with_automatic_axes(Rule._combined, specs, self, jacobian, request)

    def _combined(self, jacobian: PyTree, request: Request) -> Combined:
        leaves, structure = jax.tree.flatten(jacobian)
        dtype = working_dtype(leaves)
        blocks_by_leaf = [_real_blocks(leaf, dtype) for leaf in leaves]
        units, lengths = geometry(jax.tree.leaves(blocks_by_leaf))

        weights = request.weights.astype(dtype)
        scaled = lengths if request.factors is None else lengths * request.factors.astype(dtype)
        gradients = Geometry(
            units=jnp.where(request.used[:, None], units, 0),
            lengths=jnp.where(request.used, scaled, 0),
        )
        memory = request.memory
        if memory is not None:
            memory = self.remember(memory, gradients.lengths)
        amounts = self.amounts(gradients, request._replace(weights=weights, memory=memory))

        is_in_range = (weights >= 0).all() & (weights > 0).any() & self.is_sound()
        is_finite = jnp.isfinite(scaled).all() & jnp.isfinite(weights).all()
        is_sound = is_in_range & is_finite
        amounts = jnp.where(is_sound, amounts, np.nan)

        sums = self._summed(blocks_by_leaf, lengths, gradients, amounts)
        rows = map(_row_like, leaves, sums)
        return Combined(jax.tree.unflatten(structure, rows), memory, is_sound)

    def _summed(
        self, blocks: Tree, lengths: jax.Array, gradients: Geometry, amounts: jax.Array
    ) -> Tree:
        """Returns the sum of these amounts of the unit gradients: (n,) for each block (q, n).

        `lengths` are those of the blocks' own rows, before any factors. Every factor on the way
        stays in range, however large, small or unequal the rows.
        """
        peak = lax.stop_gradient(nonzero(amounts.max()))
        divisors = nonzero(lengths)
        shortest = jnp.where(lengths > 0, lengths, lengths.max()).min()
        geometric_mean = jnp.sqrt(shortest) * jnp.sqrt(lengths.max())
        middle = lax.stop_gradient(nonzero(geometric_mean))

        def summed(shares: jax.Array) -> Tree:
            factors = shares * (middle / divisors)
            return jax.tree.map(lambda block: product(factors, block) / middle, blocks)

        shares = amounts / peak
        sums = summed(shares)

        products = jax.tree.map(product, blocks, sums)
        derivatives = sum(jax.tree.leaves(products)) / divisors
        gradients, shares, derivatives = lax.stop_gradient((gradients, shares, derivatives))
        correction = self.correction(gradients, shares, derivatives)
        if correction is not None:
            sums = optax.tree.add(sums, summed(correction))
        return jax.tree.map(lambda total: total * peak, sums)


def _row_spec(leaf: jax.Array) -> PartitionSpec:
    return PartitionSpec(*spec_of(leaf)[1:])


def _real_blocks(leaf: jax.Array, dtype: np.dtype) -> list[jax.Array]:
    """Returns a leaf of the Jacobian as real matrices (q, n).

    A complex leaf gives two, and that of an integer parameter gives none.
    """
    if leaf.dtype == jax.dtypes.float0:
        return []
    rows = leaf.reshape(len(leaf), -1)
    parts = [rows.real, rows.imag] if jnp.iscomplexobj(rows) else [rows]
    return [part.astype(dtype) for part in parts]


def _row_like(leaf: jax.Array, parts: list[jax.Array]) -> jax.Array:
    """Returns an array like one row of `leaf`, from a row (n,) for each of its real blocks."""
    if not parts:
        # The gradient of an integer parameter has a dtype that cannot be added to it.
        return jnp.zeros(leaf.shape[1:], np.int32)
    flat = lax.complex(*parts) if len(parts) == 2 else parts[0]
    row = flat.reshape(leaf.shape[1:])
    return row.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.inexact) else row


def unless_cancelled(amounts: jax.Array, units: jax.Array) -> jax.Array:
    """Returns `amounts` (q,), or zeros if only rounding is left in that sum of `units`.

    An optimiser like Adam would blow such a remainder up.
    """
    relative = amounts / nonzero(amounts.max())
    total = weighted(relative, units)
    is_cancelled = length(total) <= noise(relative)
    return jnp.where(is_cancelled, 0, amounts)
