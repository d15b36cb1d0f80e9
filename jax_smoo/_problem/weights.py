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
    q = checks.whole_number("q", q)
    p = checks.whole_number("p", p)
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

    # Stars and bars: q - 1 bars among p stars cut them into q counts.
    slots = p + q - 1
    bars = itertools.chain.from_iterable(itertools.combinations(range(slots), q - 1))
    places = np.fromiter(bars, np.int32, count=rows * (q - 1)).reshape(rows, q - 1)
    counts = np.diff(places, axis=1, prepend=-1, append=slots) - 1
    return counts.astype(np.int32)


def check_frequencies(frequencies: npt.ArrayLike, count: int | None) -> np.ndarray | jax.Array:
    """Returns one frequency vector as int32, with shape (q,). `count` is q, if that is known.

    Of a traced vector only the shape and dtype can be checked.
    """
    vector = checks.number_array("frequencies", frequencies, EXAMPLE)
    if vector.ndim != 1 or len(vector) == 0 or count not in (None, len(vector)):
        hint = " For one run per row, call sweep." if vector.ndim == 2 else ""
        expected = f" ({count})" if count else ""
        raise ValueError(
            f"frequencies must hold one integer per objective{expected}, "
            f"got shape {vector.shape}.{hint}"
        )
    if isinstance(vector, np.ndarray):
        return _check_counts(vector[None])[0]
    if not jnp.issubdtype(vector.dtype, jnp.integer):
        raise TypeError(f"frequencies count steps, so they are integers; got {vector.dtype}.")
    return vector.astype(np.int32)


def check_frequency_grid(frequencies: npt.ArrayLike, count: int) -> np.ndarray:
    """Returns frequency vectors of one sum as int32, with shape (lanes, count)."""
    rows = np.asarray(checks.number_array("frequencies", frequencies, EXAMPLE))
    if rows.ndim != 2 or rows.shape[1] != count or len(rows) == 0:
        hint = " For a single vector, call solve." if rows.shape == (count,) else ""
        raise ValueError(
            f"frequencies must have a row per lane and a column per objective ({count}), "
            f"as simplex_grid({count}, p) does; got shape {rows.shape}.{hint}"
        )
    rows = _check_counts(rows)
    sums = rows.sum(axis=1)
    differs = sums != sums[0]
    if differs.any():
        other = int(np.argmax(differs))
        raise ValueError(
            f"rows of frequencies must have one sum, since lanes step together: row 0 sums to "
            f"{sums[0]} and row {other} to {sums[other]}. Multiply the rows up to a common sum, "
            f"or pass them as weights=."
        )
    return rows


def _check_counts(rows: np.ndarray) -> np.ndarray:
    """Returns `rows`, of shape (lanes, q), as int32, once each can count the steps of a cycle."""

    def first(is_bad: npt.ArrayLike) -> tuple[float, ...]:
        return tuple(rows[np.argmax(is_bad)].tolist())

    not_finite = ~np.isfinite(rows).all(axis=1)
    if not_finite.any():
        raise ValueError(f"frequencies must be finite integers, got {first(not_finite)}.")

    negative = (rows < 0).any(axis=1)
    if negative.any():
        raise ValueError(
            f"frequencies count steps, so none is negative; got {first(negative)}. "
            f"To maximise an objective, negate the objective."
        )

    fractional = (rows != np.round(rows)).any(axis=1)
    if fractional.any():
        weights = first(fractional)
        raise ValueError(
            f"frequencies count steps, so they are integers; for weights {weights} "
            f"pass {_whole_multiples(weights)}, or pass them as weights=."
        )

    sums = rows.sum(axis=1, dtype=np.float64)
    all_zero = sums == 0
    if all_zero.any():
        raise ValueError(
            f"frequencies {first(all_zero)} are all zero; give at least one objective a step."
        )

    too_long = sums > MAX_SUM
    if too_long.any():
        raise ValueError(
            f"frequencies {first(too_long)} sum to more than the limit of {MAX_SUM:,} steps in a "
            f"cycle; only their ratios set the trade-off, so scale them down, or "
            f"pass them as weights=."
        )
    return rows.astype(np.int32)


def _whole_multiples(weights: tuple[float, ...]) -> tuple[int, ...]:
    """Returns whole numbers in about the same ratios as `weights`."""
    ratios = [Fraction(weight).limit_denominator(100) for weight in weights]
    scale = math.lcm(*(ratio.denominator for ratio in ratios))
    return tuple(int(ratio * scale) for ratio in ratios)


def log_grid(q: int, points: int, span: float = 1e6) -> np.ndarray:
    """At most `points` rows of `q` weights, whose ratios run from `1 / span` to `span`.

    The ratios are spread evenly over the decades. Each row sums to 1; pass them as `weights=`.

    >>> rows = smoo.log_grid(2, 5, span=100)
    >>> np.round(rows[:, 0] / rows[:, 1], 2).tolist()
    [0.01, 0.1, 1.0, 10.0, 100.0]
    """
    q = checks.whole_number("q", q)
    points = checks.whole_number("points", points)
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
    """Returns at most `points` rows of `q` exponents between 0 and 1, each of which holds a 0.

    They are a lattice, which is thinned where a coarser one is too small.
    """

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
    thinned = farthest(first, candidates, count=min(points, MAX_THINNED))
    return np.unique(thinned, axis=0)


def _lattice(q: int, steps: int) -> np.ndarray:
    """Returns every row of `q` multiples of 1 / `steps`, from 0 to 1, that holds a 0."""
    rows: list[tuple[int, ...]] = []
    # They are listed by the place of the first 0, so that no row comes twice.
    for place in range(q):
        before = [range(1, steps + 1)] * place
        after = [range(steps + 1)] * (q - place - 1)
        rows += itertools.product(*before, [0], *after)
    return np.array(sorted(rows)) / steps


def farthest(first: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """Returns the rows of `first`, and then rows of `candidates` until there are `count`.

    Each time it takes the candidate whose ratios are least like those taken.
    """
    rows = list(first)
    away = np.full(len(candidates), np.inf)
    centred = candidates - candidates.mean(axis=1, keepdims=True)
    squares = (centred**2).sum(axis=1)
    for i in range(count):
        if i == len(rows):
            rows.append(candidates[away.argmax()])
        row = rows[i] - rows[i].mean()
        squared_distances = squares - 2 * centred @ row + row @ row
        away = np.minimum(away, squared_distances)
    return np.array(rows)


def check_weights(
    weights: npt.ArrayLike, count: int, ndim: int, calls: tuple[str, str] = ("sweep", "solve")
) -> Array:
    """Returns weights as floats, with shape (count,) if `ndim` is 1, and else (lanes, count).

    Of traced ones only the shape can be checked. `calls` are the functions that take rows and one
    vector.
    """
    array = checks.number_array("weights", weights, "real numbers such as (1, 1e-3)")
    if array.ndim != ndim or array.shape[-1] != count or not array.size:
        form = "one number per objective" if ndim == 1 else "a row per lane and as many columns"
        hints = {
            (1, 2): f" For rows, call {calls[0]}.",
            (2, 1): f" For one vector, call {calls[1]}.",
        }
        hint = hints.get((ndim, array.ndim), "")
        raise ValueError(
            f"the problem has {count} objectives, and weights must have {form}; got shape "
            f"{array.shape}.{hint}"
        )
    if isinstance(array, jax.Array):
        return array.astype(float)
    rows = np.atleast_2d(array).astype(np.float64)
    _check_weight_rows(rows)
    return rows.reshape(array.shape)


def _check_weight_rows(rows: np.ndarray) -> None:
    largest = rows.max(axis=1, keepdims=True)
    faults = (
        (~np.isfinite(rows), "must be finite"),
        (rows < 0, "cannot be negative (to maximise an objective, pass Problem maximize=)"),
        (largest == 0, "cannot all be zero"),
        (
            (rows > 0) & (rows < SMALLEST_SHARE * largest),
            f"must be 0 or at least {SMALLEST_SHARE:g} of the largest (pass scale= for the rest)",
        ),
    )
    for is_bad, fault in faults:
        if is_bad.any():
            bad_rows = rows[is_bad.any(axis=1)]
            raise ValueError(f"weights {fault}; got {tuple(bad_rows[0].tolist())}.")


def shares(weights: Rows) -> Rows:
    """Returns `weights`, of shape (..., q), scaled so that each row sums to 1.

    A traced negative weight stays negative, and spoils its run.
    """
    xp = namespace(weights)
    relative = weights / xp.abs(weights).max(axis=-1, keepdims=True)
    return relative / xp.abs(relative).sum(axis=-1, keepdims=True)


def cycle_for(count: int) -> int:
    """Returns the steps in a cycle under real weights: on average, two pairs per objective."""
    return 4 * count


def gains_for(weights: jax.Array, steps: jax.Array) -> jax.Array:
    """Returns the gradients' factors that make a cycle of these steps minimise the weighted sum.

    Both arguments and the result have shape (q,). Traced numbers cannot be refused, so a weight
    that no step serves spoils the run.
    """
    due = steps.sum().astype(weights.dtype) * weights / weights.sum()
    gains = due / jnp.maximum(steps, 1).astype(due.dtype)
    is_invalid = (steps < 0) | ((steps == 0) & (weights > 0))
    return jnp.where(is_invalid.any(), np.nan, gains)


def check_both(frequencies: npt.ArrayLike, weights: Array) -> Array:
    """Returns the one vector of frequencies that goes with checked weights, or rows of them."""
    given = checks.number_array("frequencies", frequencies, EXAMPLE)
    if given.ndim == 2:
        raise ValueError(
            f"got both frequencies and weights, and then one vector of frequencies serves all "
            f"lanes; got shape {given.shape}. Pass one such as (16, 1), or only one of the two."
        )
    steps = check_frequencies(given, weights.shape[-1])
    if isinstance(steps, np.ndarray) and isinstance(weights, np.ndarray):
        has_weight = np.atleast_2d(weights).any(axis=0)
        unserved = np.flatnonzero((steps == 0) & has_weight)
        if unserved.size:
            k = unserved[0]
            raise ValueError(
                f"frequencies {tuple(steps.tolist())} give objective {k} no step, but weights "
                f"give it a share; give it at least one step, or no weight."
            )
    return steps


def bezier_basis(degree: int, log_coefficients: Array, weights: Array) -> Array:
    """Returns the share of each control point of a rational Bézier simplex, by row of weights.

    `weights` has shape (rows, q), `log_coefficients` (control points,), and the result (rows,
    control points). Coefficients of 1 give the Bernstein polynomials. Saved sets depend on this
    function.
    """
    xp = namespace(weights)
    count = weights.shape[1]
    indices = simplex_grid(count, degree)
    factors = [np.repeat(np.arange(count), index) for index in indices]
    # The multinomial coefficients, but for a common factor.
    fixed = np.array([-sum(map(math.lgamma, index + 1)) for index in indices], weights.dtype)
    with np.errstate(divide="ignore"):
        log_powers = xp.log(weights)[:, np.array(factors)].sum(axis=2)
    logits = (log_coefficients + fixed)[None] + log_powers
    shares = xp.exp(logits - logits.max(axis=1, keepdims=True))
    return shares / shares.sum(axis=1, keepdims=True)
