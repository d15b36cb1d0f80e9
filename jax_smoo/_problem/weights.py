"""Trade-offs as whole frequencies or as real weights: grids of them, and their checks."""

import itertools
import math
from fractions import Fraction
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jax_smoo._base import checks
from jax_smoo._base.trees import namespace
from jax_smoo._base.types import Array

# The least share of a row that single precision still tells from none.
SMALLEST_SHARE = 1e-37
MAX_POINTS = 1_000_000
# A lattice is thinned only up to this many rows, as that takes a time of their square.
MAX_THINNED = 4096

# The interleaved order multiplies two numbers below the sum in 32 bits.
MAX_SUM = 46_000
MAX_GRID_ROWS = 1_000_000
MAX_GRID_ENTRIES = 50_000_000
Rows = TypeVar("Rows", bound=Array)
EXAMPLE = "integers such as (1, 3)"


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


def check_frequencies(frequencies: npt.ArrayLike, count: int | None) -> np.ndarray | jax.Array:
    """One frequency vector as int32. Of a traced one only the shape and dtype can be checked."""
    vector = checks.number_array("frequencies", frequencies, EXAMPLE)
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


def check_frequency_grid(frequencies: npt.ArrayLike, count: int) -> np.ndarray:
    """Frequency vectors of one sum, one per row, as int32."""
    rows = np.asarray(checks.number_array("frequencies", frequencies, EXAMPLE))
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


def log_grid(q: int, points: int, span: float = 1e6) -> np.ndarray:
    """At most `points` rows of `q` weights, whose ratios run from `1 / span` to `span`.

    The ratios are spread evenly over the decades. Each row sums to 1; pass them as `weights=`.

    >>> rows = smoo.log_grid(2, 5, span=100)
    >>> np.round(rows[:, 0] / rows[:, 1], 2).tolist()
    [0.01, 0.1, 1.0, 10.0, 100.0]
    """
    q, points = checks.whole_number("q", q), checks.whole_number("points", points)
    span = checks.real_number("span", span, "1e3 for weights up to 1,000 times apart")
    if not 1 <= span <= 1e30:
        raise ValueError(
            f"span is the largest ratio of two weights, from 1 to 1e30; got {span!r}. For ratios "
            f"from 1e-3 to 1e3, pass span=1e3."
        )
    if points > MAX_POINTS:
        raise ValueError(f"points is {points:,}, past the limit of {MAX_POINTS:,}; lower it.")
    if 1 in (q, points, span):
        return np.full((1, q), 1 / q)
    if q == 2:
        exponents = np.stack([np.linspace(-1, 1, points), np.zeros(points)], axis=1)
    else:
        exponents = _exponents(q, points)
    rows = span**exponents
    return rows / rows.sum(axis=1, keepdims=True)


def _exponents(q: int, points: int) -> np.ndarray:
    """Rows between 0 and 1 that hold a 0: a lattice, thinned where a coarser one is too small."""

    def size(steps: int) -> int:
        return (steps + 1) ** q - steps**q

    steps = next(n for n in itertools.count() if size(n + 1) > points)
    if steps and (size(steps) >= 0.75 * points or points > MAX_THINNED):
        return _lattice(q, steps)
    if size(steps + 1) <= 8 * MAX_THINNED:
        candidates = _lattice(q, steps + 1)
    else:
        drawn = np.random.default_rng(0).integers(steps + 2, size=(4 * MAX_THINNED, q))
        candidates = (drawn - drawn.min(axis=1, keepdims=True)) / (steps + 1)
    first = np.vstack([np.zeros(q), np.eye(q), 1 - np.eye(q)])[:points]
    return np.unique(farthest(first, candidates, min(points, MAX_THINNED)), axis=0)


def _lattice(q: int, steps: int) -> np.ndarray:
    # By the place of the first 0, so that no row comes twice.
    faces = (
        itertools.product(*[range(1, steps + 1)] * k, [0], *[range(steps + 1)] * (q - k - 1))
        for k in range(q)
    )
    return np.array(sorted(itertools.chain(*faces))) / steps


def farthest(first: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """`first`, and then each time the candidate whose ratios are least like those taken."""
    rows, away = list(first), np.full(len(candidates), np.inf)
    centred = candidates - candidates.mean(axis=1, keepdims=True)
    squares = (centred**2).sum(axis=1)
    for i in range(count):
        if i == len(rows):
            rows.append(candidates[away.argmax()])
        row = rows[i] - rows[i].mean()
        away = np.minimum(away, squares - 2 * centred @ row + row @ row)
    return np.array(rows)


def check_weights(
    weights: npt.ArrayLike, count: int, ndim: int, calls: tuple[str, str] = ("sweep", "solve")
) -> Array:
    """One vector or rows of them, as floats. Of traced ones only the shape can be checked.

    `calls` are the functions that take rows and one vector.
    """
    array = checks.number_array("weights", weights, "real numbers such as (1, 1e-3)")
    if array.ndim != ndim or array.shape[-1] != count or not array.size:
        form = "one number per objective" if ndim == 1 else "a row per lane and as many columns"
        hint = {
            (1, 2): f" For rows, call {calls[0]}.",
            (2, 1): f" For one vector, call {calls[1]}.",
        }
        raise ValueError(
            f"the problem has {count} objectives, and weights must have {form}; got shape "
            f"{array.shape}.{hint.get((ndim, array.ndim), '')}"
        )
    if isinstance(array, jax.Array):
        return array.astype(float)
    rows = np.atleast_2d(array).astype(np.float64)
    largest = rows.max(axis=1, keepdims=True)
    for is_bad, fault in (
        (~np.isfinite(rows), "must be finite"),
        (rows < 0, "cannot be negative (to maximise an objective, pass Problem maximize=)"),
        (largest == 0, "cannot all be zero"),
        (
            (rows > 0) & (rows < SMALLEST_SHARE * largest),
            f"must be 0 or at least {SMALLEST_SHARE:g} of the largest (pass scale= for the rest)",
        ),
    ):
        if is_bad.any():
            raise ValueError(f"weights {fault}; got {tuple(rows[is_bad.any(axis=1)][0].tolist())}.")
    return rows.reshape(array.shape)


def shares(weights: Rows) -> Rows:
    """Rows that sum to 1. A traced negative weight stays negative, and spoils its run."""
    xp = namespace(weights)
    relative = weights / xp.abs(weights).max(axis=-1, keepdims=True)
    return relative / xp.abs(relative).sum(axis=-1, keepdims=True)


def cycle_for(count: int) -> int:
    """The steps in a cycle under real weights: two pairs for each objective, on average."""
    return 4 * count


def gains_for(weights: jax.Array, steps: jax.Array) -> jax.Array:
    """The factors on the gradients that make a cycle of these steps minimise the weighted sum.

    Traced numbers cannot be refused, so a weight that no step serves spoils the run.
    """
    due = steps.sum().astype(weights.dtype) * weights / weights.sum()
    gains = due / jnp.maximum(steps, 1).astype(due.dtype)
    return jnp.where(((steps < 0) | ((steps == 0) & (weights > 0))).any(), np.nan, gains)


def check_both(frequencies: npt.ArrayLike, weights: Array) -> Array:
    """The one vector of frequencies that goes with checked weights, or with rows of them."""
    given = checks.number_array("frequencies", frequencies, EXAMPLE)
    if given.ndim == 2:
        raise ValueError(
            f"got both frequencies and weights, and then one vector of frequencies serves all "
            f"lanes; got shape {given.shape}. Pass one such as (16, 1), or only one of the two."
        )
    steps = check_frequencies(given, weights.shape[-1])
    if isinstance(steps, np.ndarray) and isinstance(weights, np.ndarray):
        for k in np.flatnonzero((steps == 0) & np.atleast_2d(weights).any(axis=0)):
            raise ValueError(
                f"frequencies {tuple(steps.tolist())} give objective {k} no step, but weights "
                f"give it a share; give it at least one step, or no weight."
            )
    return steps


def bezier_basis(degree: int, log_coefficients: Array, weights: Array) -> Array:
    """The share of each control point of a rational Bézier simplex, for each row of weights.

    Coefficients of 1 give the Bernstein polynomials. Saved sets depend on this function.
    """
    xp, count = namespace(weights), weights.shape[1]
    indices = simplex_grid(count, degree)
    factors = [np.repeat(np.arange(count), index) for index in indices]
    # The multinomial coefficients, but for a common factor.
    fixed = np.array([-sum(map(math.lgamma, index + 1)) for index in indices], weights.dtype)
    with np.errstate(divide="ignore"):
        log_powers = xp.log(weights)[:, np.array(factors)].sum(axis=2)
    logits = (log_coefficients + fixed)[None] + log_powers
    shares = xp.exp(logits - logits.max(axis=1, keepdims=True))
    return shares / shares.sum(axis=1, keepdims=True)
