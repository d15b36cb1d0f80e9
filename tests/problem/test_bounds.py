import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jax_smoo as smoo
from jax_smoo._problem.problem import checked_of

INF = np.inf
NOTHING = [lambda x, _: jnp.zeros(())]


def read(bounds, init):
    return checked_of(smoo.Problem(NOTHING, init, bounds=bounds)).bounds


@pytest.mark.parametrize(
    ("bounds", "low", "high"),
    [
        ((None, [0.5, 2.0]), [-INF, -INF], [0.5, 2]),
        ((0, None), [0, 0], [INF, INF]),
        (([0, 1], [2, 3]), [0, 1], [2, 3]),
        (([0, None, 1], 4), [0, -INF, 1], [4, 4, 4]),
        ([(0, 1), (0, 5)], [0, 0], [1, 5]),
        ([[0, 0], [1, 5]], [0, 0], [1, 5]),
        ([(0, 1), (None, 5), (2, None)], [0, -INF, 2], [1, 5, INF]),
        (np.array([[0, 1], [2, 3]]), [0, 1], [2, 3]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4], [1, 3, 5]),
        (scipy.optimize.Bounds(0, [1, 2]), [0, 0], [1, 2]),
        ((pd.Series({"a": 0, "b": 5}), pd.Series({"b": 6, "a": 1})), [0, 5], [1, 6]),
    ],
)
def test_bounds_on_a_vector(bounds, low, high):
    np.testing.assert_array_equal(read(bounds, np.zeros(len(low))), [low, high])


@pytest.mark.parametrize(
    "bounds",
    [
        ({"a": 0, "b": None}, {"a": [1, 2], "b": None}),
        {"a": (0, [1, 2])},
    ],
)
def test_bounds_on_a_tree(bounds):
    low, high = read(bounds, {"a": np.zeros(2), "b": 0.0})
    assert (low["a"].tolist(), high["a"].tolist(), low["b"], high["b"]) == (
        [0, 0],
        [1, 2],
        -INF,
        INF,
    )


def test_a_pair_may_fix_one_of_two_variables():
    low, high = read([(2, 2), (0, 5)], np.zeros(2))
    assert (list(low), list(high)) == ([2, 0], [2, 5])


def test_a_series_bounds_a_dictionary_by_name():
    assert read((pd.Series({"b": 1, "a": 2}), 9), {"a": 0.0, "b": 0.0})[0] == {"a": 2, "b": 1}


@pytest.mark.parametrize(
    ("bounds", "init", "message"),
    [
        ([(0, 1), (2, 3)], np.zeros(2), "could be"),
        (([0, 0, 0], 1), np.zeros(2), "must be"),
        ({"c": (0, 1)}, {"a": 0.0, "b": 0.0}, "must be"),
        ((0, 1), np.zeros(2, complex), "complex"),
    ],
)
def test_unclear_bounds_are_refused(bounds, init, message):
    with pytest.raises(ValueError, match=f"bounds.*{message}"):
        read(bounds, init)
