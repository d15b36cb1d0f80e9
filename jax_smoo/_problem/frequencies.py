"""Frequency vectors: checking them, and listing them all."""

import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jax_smoo._base import checks
from jax_smoo._base.tracing import is_traced

# The interleaved order multiplies two numbers below the sum in 32 bits.
MAX_SUM = 46_000
MAX_GRID_ROWS = 1_000_000
MAX_GRID_ENTRIES = 50_000_000


def simplex_grid(q: int, p: int) -> np.ndarray:
    """Every vector of `q` non-negative integers that sum to `p`, one per row.

    There are C(p + q - 1, q - 1) rows, in lexicographic order. More than a million rows, or
    fifty million entries, are refused.

    >>> smoo.simplex_grid(2, 3).tolist()
    [[0, 3], [1, 2], [2, 1], [3, 0]]
    >>> smoo.simplex_grid(3, 20).shape
    (231, 3)
    """
    q, p = checks.whole_number("q", q), checks.whole_number("p", p)
    # Past 30 the count is far over the limit, and can take minutes to work out.
    rows = math.comb(p + q - 1, q - 1) if min(p, q - 1) <= 30 else None
    if rows is None or rows > MAX_GRID_ROWS or rows * q > MAX_GRID_ENTRIES:
        found = "more than 10^17" if rows is None or rows > 10**17 else f"{rows:,}"
        raise ValueError(
            f"simplex_grid(q={q}, p={p}) has {found} rows, past the limit of {MAX_GRID_ROWS:,} "
            f"rows and {MAX_GRID_ENTRIES:,} entries; lower p, or pass sweep the rows you need."
        )
    if p > MAX_SUM:
        raise ValueError(f"p is {p:,}, past the limit of {MAX_SUM:,} steps in a cycle; lower it.")
    bars = itertools.chain.from_iterable(itertools.combinations(range(p + q - 1), q - 1))
    places = np.fromiter(bars, np.int32, rows * (q - 1)).reshape(rows, q - 1)
    return (np.diff(places, axis=1, prepend=-1, append=p + q - 1) - 1).astype(np.int32)


def check_vector(frequencies: npt.ArrayLike, count: int | None) -> np.ndarray | jax.Array:
    """One frequency vector as int32. Of a traced one only the shape and dtype can be checked."""
    vector = jnp.asarray(frequencies) if is_traced(frequencies) else _numbers(frequencies)
    if vector.ndim != 1 or len(vector) == 0 or count not in (None, len(vector)):
        hint = " For one run per row, call sweep." if vector.ndim == 2 else ""
        raise ValueError(
            f"frequencies must hold one integer per objective{f' ({count})' if count else ''}, "
            f"got shape {vector.shape}.{hint}"
        )
    if isinstance(vector, np.ndarray):
        return _check_counts(vector[None])[0]
    if not jnp.issubdtype(vector.dtype, jnp.integer):
        raise TypeError(f"frequencies count steps, so they are integers; got {vector.dtype}.")
    return vector.astype(np.int32)


def check_rows(frequencies: npt.ArrayLike, count: int) -> np.ndarray:
    """Frequency vectors of one sum, one per row, as int32."""
    rows = _numbers(frequencies)
    if rows.ndim != 2 or rows.shape[1] != count or len(rows) == 0:
        hint = " For a single vector, call solve." if rows.shape == (count,) else ""
        raise ValueError(
            f"frequencies must have a row per lane and a column per objective ({count}), "
            f"as simplex_grid({count}, p) does; got shape {rows.shape}.{hint}"
        )
    rows = _check_counts(rows)
    sums = rows.sum(axis=1)
    if (sums != sums[0]).any():
        other = int(np.argmax(sums != sums[0]))
        raise ValueError(
            f"rows of frequencies must have one sum, since lanes step together: row 0 sums to "
            f"{sums[0]} and row {other} to {sums[other]}. Multiply the rows up to a common sum, "
            f"or pass them as weights=."
        )
    return rows


def _numbers(frequencies: npt.ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(frequencies)
    except ValueError:
        raise ValueError(
            "frequencies has rows of different lengths; give each one integer per objective."
        ) from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"frequencies must be integers such as (1, 3), got {frequencies!r:.80}.")
    return array


def _check_counts(rows: np.ndarray) -> np.ndarray:
    def first(bad: npt.ArrayLike) -> tuple[float, ...]:
        return tuple(rows[np.argmax(bad)].tolist())

    if (bad := ~np.isfinite(rows).all(axis=1)).any():
        raise ValueError(f"frequencies must be finite integers, got {first(bad)}.")
    if (bad := (rows < 0).any(axis=1)).any():
        raise ValueError(
            f"frequencies count steps, so none is negative; got {first(bad)}. "
            f"To maximise an objective, negate the objective."
        )
    if (bad := (rows != np.round(rows)).any(axis=1)).any():
        ratios = [Fraction(weight).limit_denominator(100) for weight in first(bad)]
        scale = math.lcm(*(ratio.denominator for ratio in ratios))
        raise ValueError(
            f"frequencies count steps, so they are integers; for weights {first(bad)} "
            f"pass {tuple(int(ratio * scale) for ratio in ratios)}, or pass them as weights=."
        )
    sums = rows.sum(axis=1, dtype=np.float64)
    if (bad := sums == 0).any():
        raise ValueError(
            f"frequencies {first(bad)} are all zero; give at least one objective a step."
        )
    if (bad := sums > MAX_SUM).any():
        raise ValueError(
            f"frequencies {first(bad)} sum to more than the limit of {MAX_SUM:,} steps in a "
            f"cycle; only their ratios set the trade-off, so scale them down, or "
            f"pass them as weights=."
        )
    return rows.astype(np.int32)
