"""The lengths of q gradients and the angles between them, which is all that a rule needs.

The angles are kept as a square root of the q × q Gram matrix of the unit gradients. The matrix
itself holds squares: in float32 it cannot tell an angle of 1/3000 from none, and near a Pareto
point the gradients are that close to cancelling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jax_smoo._compiling.cost import Cost
from jax_smoo._compiling.pacing import Pace

# Up to this many multiplications, Gram-Schmidt on the rows beats two eigendecompositions.
SMALL = 2**18
# A root taken from the Gram matrix loses as many digits as its least eigenvalue has zeros.
LEAST_EIGENVALUE = 0.02
# Squared lengths in this range have lost nothing to underflow, and cannot overflow.
SAFE_SQUARES = 1e-20, 1e30


class Geometry(NamedTuple):
    """`units[i] @ units[j]` is the cosine of gradients i and j; a zero gradient has a zero row.

    `units` has q rows and at most q columns, and `lengths` has shape (q,).
    """

    units: jax.Array
    lengths: jax.Array


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision="highest")


def nonzero(x: jax.Array) -> jax.Array:
    """Returns a divisor for something that is zero wherever `x` is."""
    return jnp.where(x == 0, 1, x)


def length(vectors: jax.Array) -> jax.Array:
    """Returns the Euclidean norm along the last axis, with a derivative of zero at zero."""
    squares = jnp.sum(vectors**2, axis=-1)
    return jnp.where(squares == 0, 0, jnp.sqrt(nonzero(squares)))


def weighted(amounts: jax.Array, rows: jax.Array) -> jax.Array:
    """Returns `amounts @ rows`, in a form that the compiler fuses with its neighbours."""
    return jnp.sum(amounts[:, None] * rows, axis=0)


def dots(rows: jax.Array, vector: jax.Array) -> jax.Array:
    """Returns `rows @ vector`, in a form that the compiler fuses with its neighbours."""
    return jnp.sum(rows * vector[None], axis=1)


@jax.custom_jvp
def geometry(blocks: list[jax.Array]) -> Geometry:
    """Returns the geometry of the Jacobian whose columns are those of all `blocks`.

    Each block is a real matrix of q rows.
    """
    count = len(blocks[0])
    size = sum(block.shape[1] for block in blocks)
    multiplications = count * count * size
    if multiplications <= SMALL:
        (rows,), peaks = _levelled([jnp.concatenate(blocks, axis=1)])
        root = rows if size <= count else _gram_schmidt(rows)
        return _normalised(root, peaks)
    if not Pace().is_worth_a_branch(Cost(multiplications=multiplications), 1):
        return _in_two_passes(blocks)

    gram = _gram(blocks)
    root, eigenvalues, _ = _root(gram)
    squares = jnp.diag(gram)
    low, high = SAFE_SQUARES
    is_in_range = ((squares > low) & (squares < high)).all()
    is_accurate = eigenvalues[0] > LEAST_EIGENVALUE
    return lax.cond(
        is_in_range & is_accurate,
        lambda: _normalised(root, jnp.ones_like(squares)),
        lambda: _in_two_passes(blocks),
    )


@geometry.defjvp
def _geometry_jvp(
    primals: tuple[list[jax.Array]], tangents: tuple[list[jax.Array]]
) -> tuple[Geometry, Geometry]:
    """A root is defined up to a rotation, so any change that gives the right Gram matrix does."""
    (blocks,) = primals
    (block_tangents,) = tangents
    found = geometry(blocks)
    divisors = nonzero(found.lengths)[:, None]

    # Entry (i, j) is the change of gradient i along unit gradient j.
    pairs = zip(blocks, block_tangents, strict=True)
    terms = (product(tangent, (block / divisors).T) for block, tangent in pairs)
    changes = jnp.asarray(sum(terms))

    length_tangents = jnp.diag(changes)
    root_tangents = product(changes, jnp.linalg.pinv(found.units).T)
    unit_tangents = (root_tangents - length_tangents[:, None] * found.units) / divisors
    return found, Geometry(units=unit_tangents, lengths=length_tangents)


def _levelled(blocks: list[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
    """Returns the blocks with each row over its largest entry in any, and those peaks (q,).

    The squares of 1e20 and 1e-20 are no float32.
    """
    block_peaks = [jnp.abs(block).max(axis=1, initial=0) for block in blocks]
    peaks = jnp.stack(block_peaks).max(axis=0)
    levelled = [block / nonzero(peaks)[:, None] for block in blocks]
    return levelled, peaks


def _normalised(root: jax.Array, peaks: jax.Array) -> Geometry:
    """Returns the geometry, from a root for rows that were divided by `peaks` (q,)."""
    lengths = length(root)
    return Geometry(units=root / nonzero(lengths)[:, None], lengths=lengths * peaks)


def _gram(blocks: list[jax.Array]) -> jax.Array:
    return jnp.asarray(sum(product(block, block.T) for block in blocks))


def _root(gram: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns a root (q, q) of `gram`, and the eigenvalues and eigenvectors of the cosines."""
    lengths = jnp.sqrt(jnp.diag(gram))
    cosines = gram / nonzero(lengths)[:, None] / nonzero(lengths)[None]
    eigenvalues, eigenvectors = jnp.linalg.eigh(cosines)
    scaled_vectors = lengths[:, None] * eigenvectors
    singular_values = jnp.sqrt(jnp.maximum(eigenvalues, 0))
    return scaled_vectors * singular_values[None], eigenvalues, eigenvectors


def _in_two_passes(blocks: list[jax.Array]) -> Geometry:
    """Returns the geometry from two Gram matrices, which is accurate where gradients cancel.

    Turned to the eigenvectors of the first, what nearly cancels is a short row with digits of its
    own.
    """
    blocks, peaks = _levelled(blocks)
    gram = _gram(blocks)
    lengths = jnp.sqrt(jnp.diag(gram))
    _, _, eigenvectors = _root(gram)

    turn = eigenvectors.T / nonzero(lengths)[None]
    turned_gram = _gram([product(turn, block) for block in blocks])
    turned_root, _, _ = _root(turned_gram)

    root = product(eigenvectors, turned_root)
    return _normalised(lengths[:, None] * root, peaks)


def _gram_schmidt(rows: jax.Array) -> jax.Array:
    """Returns a root (q, q) of the Gram matrix of `rows` (q, n), by modified Gram-Schmidt."""

    def remove(rows: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        along = dots(rows, rows[number])
        is_negligible = along[number] < jnp.finfo(rows.dtype).eps ** 3
        square = jnp.where(is_negligible, jnp.inf, along[number])
        remainders = rows - (along / square)[:, None] * rows[number][None]
        column = along / jnp.sqrt(square)
        return remainders, column

    _, columns = lax.scan(remove, rows, jnp.arange(len(rows)))
    return columns.T
