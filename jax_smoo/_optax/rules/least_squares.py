"""Non-negative least squares, the one quadratic programme behind the rules.

Lawson and Hanson's active-set method ends at the exact solution after a few steps per row. Here
its arrays keep their shapes, so it runs under `jit` and `vmap`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jax_smoo._base.meshes import varying_like
from jax_smoo._optax.rules.geometry import dots, length, nonzero, product, weighted

# The method needs under two steps per row. The cap only ends a cycle that rounding might cause.
STEPS_PER_ROW = 10
ROUNDINGS = 8


def noise(amounts: jax.Array) -> jax.Array:
    """The length that rounding alone can give a sum of these amounts of unit vectors."""
    return ROUNDINGS * float(jnp.finfo(amounts.dtype).eps) * length(amounts)


def with_derivatives(rows: jax.Array, derivatives: jax.Array) -> jax.Array:
    """Amounts of the rows whose sum has these products with them. Dependent rows are left out."""
    count, size = rows.shape

    def remove(table: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        line = table[number]
        along, amounts = dots(table[:, :size], line[:size]), line[size:-1]
        square = jnp.where(along[number] > noise(amounts) ** 2, along[number], jnp.inf)
        return table - (along / square)[:, None] * line[None], amounts * (line[-1] / square)

    table = jnp.hstack([rows, jnp.eye(count, dtype=rows.dtype), derivatives[:, None]])
    return lax.scan(remove, table, jnp.arange(count))[1].sum(axis=0)


class _ActiveSet(NamedTuple):
    """`table` has a line for each row and a last one for the offset.

    A line holds what is left of its vector beside the rows removed so far, and then the amounts of
    the rows that this took. So the last line is the residual, and the solution on the support.
    """

    amounts: jax.Array
    support: jax.Array
    table: jax.Array
    to_remove: jax.Array
    steps: jax.Array


@jax.custom_jvp
def nonnegative(rows: jax.Array, offset: jax.Array) -> jax.Array:
    """The `amounts >= 0` that make `offset + amounts @ rows` shortest.

    The rows and the offset have lengths near 1, or 0.
    """
    count, size = rows.shape
    numbers = jnp.arange(count)
    fresh = jnp.hstack([jnp.vstack([rows, offset]), jnp.eye(count + 1, dtype=rows.dtype)])

    def remove_one(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        table, to_remove = carry
        number = jnp.argmax(to_remove)
        along = dots(table[:, :size], table[number, :size])
        table -= (along / nonzero(along[number]))[:, None] * table[number][None]
        return table, to_remove & (numbers != number)

    def entering(table: jax.Array, support: jax.Array) -> jax.Array:
        """The row that shortens the residual fastest, unless that is by rounding only."""
        left, floors = table[:, :size], noise(table[:, size:])
        derivatives, lengths = dots(left[:-1], left[-1]), length(left)
        helps = -derivatives > floors[-1] * lengths[:-1] + floors[:-1] * lengths[-1]
        helps &= ~support
        return helps & (numbers == jnp.argmin(jnp.where(helps, derivatives, jnp.inf)))

    def step(state: _ActiveSet) -> _ActiveSet:
        table, _ = lax.while_loop(lambda c: c[1].any(), remove_one, (state.table, state.to_remove))
        amounts, support, solution = state.amounts, state.support, table[-1, size:-1]
        # Go towards the solution on the support, as far as no amount turns negative.
        blocks = support & (solution <= 0)
        reach = jnp.where(blocks, amounts / nonzero(amounts - solution), jnp.inf)
        blocked = blocks.any()
        added = entering(table, support)
        support = jnp.where(blocked, support & (numbers != jnp.argmin(reach)), support | added)
        amounts = jnp.where(blocked, amounts + reach.min() * (solution - amounts), solution)
        return _ActiveSet(
            amounts=jnp.where(support, jnp.maximum(amounts, 0), 0),
            support=support,
            table=jnp.where(blocked, fresh, table),
            to_remove=jnp.where(blocked, support, added),
            steps=state.steps + 1,
        )

    first = entering(fresh, jnp.zeros(count, bool))
    start = _ActiveSet(jnp.zeros(count, rows.dtype), first, fresh, first, jnp.int32(0))
    return lax.while_loop(
        lambda state: state.to_remove.any() & (state.steps < STEPS_PER_ROW * count),
        step,
        varying_like(start, fresh),
    ).amounts


@nonnegative.defjvp
def _nonnegative_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The rows of the support stay orthogonal to the residual."""
    amounts = nonnegative(*primals)
    support = amounts > 0

    def derivatives(rows: jax.Array, offset: jax.Array) -> jax.Array:
        return jnp.where(support, dots(rows, offset + weighted(amounts, rows)), 0)

    inverse = jnp.linalg.pinv(jnp.where(support[:, None], primals[0], 0))
    return amounts, -product(
        inverse.T, product(inverse, jax.jvp(derivatives, primals, tangents)[1])
    )
