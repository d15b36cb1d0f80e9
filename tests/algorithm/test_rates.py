"""The three theorems, on the problems of `experiments.paper.rates`."""

import pytest

from experiments.paper import rates

pytestmark = pytest.mark.slow

# The error of a slope that is fitted to seven noisy means.
TOLERANCE = 0.05


@pytest.mark.parametrize("theorem", rates.THEOREMS, ids=lambda theorem: theorem.output)
@pytest.mark.usefixtures("lenient")
def test_the_error_falls_as_fast_as_the_theorem_says(theorem):
    errors = theorem.errors(rates.LENGTHS, runs=128)
    assert rates.slope(rates.LENGTHS, errors) <= theorem.rate + TOLERANCE
    assert (errors > 0).all()
    assert (errors <= theorem.bound(rates.LENGTHS)).all()
