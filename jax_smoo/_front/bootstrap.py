"""What a front keeps of a bootstrap over the rows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_smoo._base import checks
from jax_smoo._base.trees import widened

# Values that vary by so few units in the last place have only been rounded differently.
ROUNDING_ULPS = 4
# If a value is undefined on more of the resamples than this share, its error is not to be trusted.
MOST_UNDEFINED = 0.05


class Bootstrap(NamedTuple):
    # How far each resample's values are from their mean over all, or 0 where they are undefined;
    # `(lanes, resamples, q)`. They are kept, as they tell how the lanes vary together.
    deviations: np.ndarray
    # How many rows each value is measured on; `(lanes, q)`.
    rows: np.ndarray


def summarised(
    resampled: np.ndarray, rows: np.ndarray, ok: np.ndarray, names: tuple[str, ...]
) -> tuple[np.ndarray, Bootstrap]:
    """Returns the standard errors `(lanes, q)` of the values `(lanes, resamples, q)`, and the rest.

    A value that is undefined on too many resamples gets NaN, with a warning if its lane is `ok`.
    """
    is_defined = np.isfinite(resampled)
    counts = is_defined.sum(axis=1)
    values = np.where(is_defined, resampled, 0).astype(float)
    means = values.sum(axis=1) / np.maximum(counts, 1)
    deviations = np.where(is_defined, values - means[:, None], 0)
    # The mean is rounded itself, which would give a float64 constant an error.
    deviations -= is_defined * (deviations.sum(axis=1) / np.maximum(counts, 1))[:, None]
    errors = np.sqrt((deviations**2).sum(axis=1) / np.maximum(counts - 1, 1))

    rounding = ROUNDING_ULPS * float(jnp.finfo(widened(resampled.dtype)).eps) * np.abs(means)
    errors[errors <= rounding] = 0
    is_unknown = counts < (1 - MOST_UNDEFINED) * resampled.shape[1]
    errors[is_unknown] = np.nan
    _warn_of_undefined(is_unknown & ok[:, None], names)

    by_lane = np.array(np.broadcast_to(rows, errors.shape))
    return errors, Bootstrap(deviations.astype(resampled.dtype), by_lane)


def _warn_of_undefined(is_unknown: np.ndarray, names: tuple[str, ...]) -> None:
    undefined = [name for name, column in zip(names, is_unknown.T, strict=True) if column.any()]
    if undefined:
        checks.warn(
            f"in {is_unknown.any(axis=1).sum()} lane(s), {checks.listing(undefined)} is not finite "
            f"on over {MOST_UNDEFINED:.0%} of the resamples, so its error is NaN. That happens to "
            f"a mean over a group with only a few rows; evaluate on more rows."
        )
