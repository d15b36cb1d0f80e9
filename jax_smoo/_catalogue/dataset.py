"""Regression data split into training and test rows, and the paper's synthetic set."""

import dataclasses

import numpy as np

from jax_smoo._base import checks


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Features `x` and targets `y` as float32 NumPy arrays, with the names of their columns."""

    x_train: np.ndarray
    y_train: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
    feature_names: tuple[str, ...]
    target_names: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"Dataset({len(self.x_train):,} training and {len(self.x_test):,} test rows, "
            f"{len(self.feature_names)} features, targets {self.target_names})"
        )


def split_rows(
    x: np.ndarray, y: np.ndarray, train: int, features: list[str], targets: list[str]
) -> Dataset:
    x, y = (np.ascontiguousarray(a, np.float32) for a in (x, y))
    return Dataset(x[:train], y[:train], x[train:], y[train:], tuple(features), tuple(targets))


def synthetic(
    *,
    train_rows: int = 2**14,
    test_rows: int = 2**10,
    features: int = 400,
    targets: int = 5,
    rank: int = 3,
    noise: float = 0.05,
    seed: int = 0,
) -> Dataset:
    """y = x U V + noise, with x, U and V standard normal. The defaults are the paper's.

    Nothing is standardised, so a target's variance is about `features * rank`. The targets
    conflict when they are fitted at a lower rank than `rank`.

    Returns:
      `x_train`, `y_train`, `x_test`, `y_test`, `feature_names` and `target_names`.

    >>> smoo.datasets.synthetic(features=8, targets=2).y_test.shape
    (1024, 2)
    """
    sizes = {"train_rows": train_rows, "features": features, "targets": targets, "rank": rank}
    for name, size in sizes.items():
        checks.whole_number(name, size)
    rows = train_rows + checks.whole_number("test_rows", test_rows, minimum=0)
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise is a standard deviation, so finite and not negative; got {noise}.")
    random = np.random.default_rng(checks.whole_number("seed", seed, minimum=0))
    weights = random.normal(size=(features, rank)) @ random.normal(size=(rank, targets))
    x = random.normal(size=(rows, features))
    y = x @ weights + noise * random.normal(size=(rows, targets))
    return split_rows(
        x, y, train_rows, [f"x{j}" for j in range(features)], [f"y{k}" for k in range(targets)]
    )
