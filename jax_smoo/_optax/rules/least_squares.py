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
    """Returns the length that rounding alone can give a sum of these amounts of unit vectors."""
    return ROUNDINGS * float(jnp.finfo(amounts.dtype).eps) * length(amounts)


def with_derivatives(rows: jax.Array, derivatives: jax.Array) -> jax.Array:
    """Returns the amounts (q,) of `rows` (q, n) whose sum has these products (q,) with them.

    Dependent rows are left out.
    """
    count, size = rows.shape

    def remove(table: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        line = table[number]
        along = dots(table[:, :size], line[:size])
        amounts = line[size:-1]
        is_independent = along[number] > noise(amounts) ** 2
        square = jnp.where(is_independent, along[number], jnp.inf)
        table = table - (along / square)[:, None] * line[None]
        term = amounts * (line[-1] / square)
        return table, term

    identity = jnp.eye(count, dtype=rows.dtype)
    table = jnp.hstack([rows, identity, derivatives[:, None]])
    _, terms = lax.scan(remove, table, jnp.arange(count))
    return terms.sum(axis=0)


class _ActiveSet(NamedTuple):
    """The method's state for q rows of n entries. `amounts`, `support` and `to_remove` are (q,).

    `table`, of shape (q + 1, n + q + 1), has a line for each row and a last one for the offset.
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
    """Returns the `amounts >= 0`, of shape (q,), that make `offset + amounts @ rows` shortest.

    The rows (q, n) and the offset (n,) have lengths near 1, or 0.
    """
    count, size = rows.shape
    numbers = jnp.arange(count)
    vectors = jnp.vstack([rows, offset])
    fresh = jnp.hstack([vectors, jnp.eye(count + 1, dtype=rows.dtype)])

    def is_unfinished(state: _ActiveSet) -> jax.Array:
        return state.to_remove.any() & (state.steps < STEPS_PER_ROW * count)

    def step(state: _ActiveSet) -> _ActiveSet:
        table = _without_rows(state.table, state.to_remove, numbers, size)
        solution = table[-1, size:-1]

        # Go towards the solution on the support, as far as no amount turns negative.
        is_blocking = state.support & (solution <= 0)
        reach = jnp.where(is_blocking, state.amounts / nonzero(state.amounts - solution), jnp.inf)
        is_blocked = is_blocking.any()
        added = _entering(table, state.support, numbers, size)
        narrowed = state.support & (numbers != jnp.argmin(reach))
        support = jnp.where(is_blocked, narrowed, state.support | added)
        part_way = state.amounts + reach.min() * (solution - state.amounts)
        amounts = jnp.where(is_blocked, part_way, solution)

        return _ActiveSet(
            amounts=jnp.where(support, jnp.maximum(amounts, 0), 0),
            support=support,
            table=jnp.where(is_blocked, fresh, table),
            to_remove=jnp.where(is_blocked, support, added),
            steps=state.steps + 1,
        )

    first = _entering(fresh, jnp.zeros(count, bool), numbers, size)
    start = _ActiveSet(
        amounts=jnp.zeros(count, rows.dtype),
        support=first,
        table=fresh,
        to_remove=first,
        steps=jnp.int32(0),
    )
    end = lax.while_loop(is_unfinished, step, varying_like(start, fresh))
    return end.amounts


def _without_rows(
    table: jax.Array, to_remove: jax.Array, numbers: jax.Array, size: int
) -> jax.Array:
    """Returns the table once the rows that `to_remove` marks are removed from all of its lines.

    `numbers` is `arange(q)`, and `size` is the number of entries in a row.
    """

    def any_left(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        _, to_remove = carry
        return to_remove.any()

    def remove_one(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        table, to_remove = carry
        number = jnp.argmax(to_remove)
        along = dots(table[:, :size], table[number, :size])
        multiples = along / nonzero(along[number])
        table -= multiples[:, None] * table[number][None]
        return table, to_remove & (numbers != number)

    table, _ = lax.while_loop(any_left, remove_one, (table, to_remove))
    return table


def _entering(table: jax.Array, support: jax.Array, numbers: jax.Array, size: int) -> jax.Array:
    """Returns a mask (q,) of the row outside the support that shortens the residual fastest.

    It marks none if that is by rounding only. `numbers` and `size` are as for `_without_rows`.
    """
    remainders = table[:, :size]
    floors = noise(table[:, size:])
    derivatives = dots(remainders[:-1], remainders[-1])
    lengths = length(remainders)
    helps = -derivatives > floors[-1] * lengths[:-1] + floors[:-1] * lengths[-1]
    helps &= ~support
    steepest = jnp.argmin(jnp.where(helps, derivatives, jnp.inf))
    return helps & (numbers == steepest)


@nonnegative.defjvp
def _nonnegative_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The rows of the support stay orthogonal to the residual."""
    rows, offset = primals
    amounts = nonnegative(rows, offset)
    support = amounts > 0

    def derivatives(rows: jax.Array, offset: jax.Array) -> jax.Array:
        residual = offset + weighted(amounts, rows)
        return jnp.where(support, dots(rows, residual), 0)

    support_rows = jnp.where(support[:, None], rows, 0)
    inverse = jnp.linalg.pinv(support_rows)
    transposed = inverse.T
    _, derivative_tangents = jax.jvp(derivatives, primals, tangents)
    amount_tangents = -product(transposed, product(inverse, derivative_tangents))
    return amounts, amount_tangents
