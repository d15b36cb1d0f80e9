"""What choosing a model stores. Never rewrite a sample: add one for each new version."""

import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import ROOT, assert_close

FOLDER = ROOT / "tests" / "formats"


def test_front_5_with_errors():
    """Lanes of two objectives, scored by three. `up` is -0.3, -0.05 and 0.2, on 400 rows of ±1."""
    front = smoo.Front.load(FOLDER / "front-5-errors.npz")
    assert front.errors == pytest.approx(np.tile([0.05, 0.05, 0], (3, 1)), rel=0.15)
    assert front.to_frame()["m_a"].tolist() == [1, 2, 3]
    assert front.pick("score", limits={"up": 0}) == 1
    assert front.pick("score", limits={"up": 0}, confidence=0.95) == 0


def test_pareto_set_2():
    """Two parabolas with their minima at -1 and 1, from a start at 0."""
    learned = smoo.ParetoSet.load(FOLDER / "pareto-set-2.npz")
    assert learned.history.iterations.tolist() == [0, 500, 1000]
    assert_close(learned.history.values[:, 0], np.ones((66, 2)))
    assert learned.at([1, 3]).params == pytest.approx(0.5, abs=0.02)
