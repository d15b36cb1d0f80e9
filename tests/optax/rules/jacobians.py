"""Seeded Jacobians of the kinds that break a careless solver."""

import numpy as np


def _apart(rows, random):
    return rows * 10 ** random.permutation(np.linspace(0, 3, len(rows)))[:, None]


def _with_last(rows, last):
    return np.vstack([rows[:-1], last])


KINDS = {
    "random": lambda rows, _: rows,
    "agreeing": lambda rows, _: rows + 0.5,
    "conflicting": lambda rows, _: rows - 0.9 * rows.mean(axis=0),
    "a thousand times apart": _apart,
    "apart and conflicting": lambda rows, r: _apart(rows - 0.9 * rows.mean(axis=0), r),
    "nearly parallel": lambda rows, _: rows[0] + 0.01 * rows,
    "a zero row": lambda rows, _: _with_last(rows, 0 * rows[0]),
    "all zero": lambda rows, _: 0 * rows,
    "two equal": lambda rows, _: _with_last(rows, rows[0]),
    "all equal": lambda rows, _: 0 * rows + rows[0],
    "opposite": lambda rows, _: _with_last(rows, -rows[0]),
    "opposite and longer": lambda rows, _: _with_last(rows, -4 * rows[0]),
    "tiny": lambda rows, _: 1e-20 * rows,
    "huge": lambda rows, _: 1e20 * rows,
}


def jacobians(count, size, each):
    """The kinds' names, and `each` float32 Jacobians of every kind."""
    random = np.random.default_rng([count, size])
    names = [name for name in KINDS for _ in range(each)]
    found = [KINDS[name](random.normal(size=(count, size)), random) for name in names]
    return names, np.array(found, np.float32)
