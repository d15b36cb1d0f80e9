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
    """`units[i] @ units[j]` is the cosine of gradients i and j; a zero gradient has a zero row."""

    units: jax.Array
    lengths: jax.Array


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision="highest")


def nonzero(x: jax.Array) -> jax.Array:
    """A divisor for something that is zero wherever `x` is."""
    return jnp.where(x == 0, 1, x)


def length(vectors: jax.Array) -> jax.Array:
    """Along the last axis, with a derivative of zero at zero."""
    squares = jnp.sum(vectors**2, axis=-1)
    return jnp.where(squares == 0, 0, jnp.sqrt(nonzero(squares)))


def weighted(amounts: jax.Array, rows: jax.Array) -> jax.Array:
    """`amounts @ rows`, in a form that the compiler fuses with its neighbours."""
    return jnp.sum(amounts[:, None] * rows, axis=0)


def dots(rows: jax.Array, vector: jax.Array) -> jax.Array:
    """`rows @ vector`, likewise."""
    return jnp.sum(rows * vector[None], axis=1)


@jax.custom_jvp
def geometry(blocks: list[jax.Array]) -> Geometry:
    """Of the Jacobian whose columns are those of all `blocks`, real matrices of q rows."""
    count, size = len(blocks[0]), sum(block.shape[1] for block in blocks)
    if count * count * size <= SMALL:
        (rows,), peaks = _levelled([jnp.concatenate(blocks, axis=1)])
        return _normalised(rows if size <= count else _gram_schmidt(rows), peaks)
    if not Pace().is_worth_a_branch(Cost(multiplications=count * count * size), 1):
        return _in_two_passes(blocks)
    gram = _gram(blocks)
    root, eigenvalues, _ = _root(gram)
    squares, (low, high) = jnp.diag(gram), SAFE_SQUARES
    return lax.cond(
        ((squares > low) & (squares < high)).all() & (eigenvalues[0] > LEAST_EIGENVALUE),
        lambda: _normalised(root, jnp.ones_like(squares)),
        lambda: _in_two_passes(blocks),
    )


@geometry.defjvp
def _geometry_jvp(
    primals: tuple[list[jax.Array]], tangents: tuple[list[jax.Array]]
) -> tuple[Geometry, Geometry]:
    """A root is defined up to a rotation, so any change that gives the right Gram matrix does."""
    found = geometry(*primals)
    divisors = nonzero(found.lengths)[:, None]
    pairs = zip(primals[0], tangents[0], strict=True)
    changes = jnp.asarray(sum(product(change, (block / divisors).T) for block, change in pairs))
    stretch = jnp.diag(changes)
    moved = product(changes, jnp.linalg.pinv(found.units).T)
    return found, Geometry((moved - stretch[:, None] * found.units) / divisors, stretch)


def _levelled(blocks: list[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
    """Each row over its largest entry, since the squares of 1e20 and 1e-20 are no float32."""
    peaks = jnp.stack([jnp.abs(block).max(axis=1, initial=0) for block in blocks]).max(axis=0)
    return [block / nonzero(peaks)[:, None] for block in blocks], peaks


def _normalised(root: jax.Array, peaks: jax.Array) -> Geometry:
    lengths = length(root)
    return Geometry(root / nonzero(lengths)[:, None], lengths * peaks)


def _gram(blocks: list[jax.Array]) -> jax.Array:
    return jnp.asarray(sum(product(block, block.T) for block in blocks))


def _root(gram: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A root, and the eigenvalues and eigenvectors of the cosines."""
    lengths = jnp.sqrt(jnp.diag(gram))
    values, vectors = jnp.linalg.eigh(gram / nonzero(lengths)[:, None] / nonzero(lengths)[None])
    return lengths[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None], values, vectors


def _in_two_passes(blocks: list[jax.Array]) -> Geometry:
    """Turned to the eigenvectors, what nearly cancels is a short row with digits of its own."""
    blocks, peaks = _levelled(blocks)
    gram = _gram(blocks)
    lengths, vectors = jnp.sqrt(jnp.diag(gram)), _root(gram)[2]
    turn = vectors.T / nonzero(lengths)[None]
    root = product(vectors, _root(_gram([product(turn, block) for block in blocks]))[0])
    return _normalised(lengths[:, None] * root, peaks)


def _gram_schmidt(rows: jax.Array) -> jax.Array:
    def remove(rows: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        along = dots(rows, rows[number])
        square = jnp.where(along[number] < jnp.finfo(rows.dtype).eps ** 3, jnp.inf, along[number])
        return rows - (along / square)[:, None] * rows[number][None], along / jnp.sqrt(square)

    return lax.scan(remove, rows, jnp.arange(len(rows)))[1].T
