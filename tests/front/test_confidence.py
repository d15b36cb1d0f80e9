"""`pick(confidence=)`. `experiments.choosing` measures the same with many more trials."""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_smoo as smoo
from experiments.choosing.truth import (
    LIMITS,
    Family,
    picked,
    true_errors,
    true_values,
    without_order,
)
from tests.cases import KEY, front_of

pytestmark = pytest.mark.usefixtures("lenient")
TRIALS = 50
# More failures would happen by chance once in a hundred, at a true rate of 5%.
MOST_BROKEN = stats.binom.ppf(0.99, TRIALS, 0.05)
BOOTSTRAP = {"resamples": 2000, "key": KEY}


@pytest.mark.slow
@pytest.mark.parametrize("likeness", [1.0, 0.0])
def test_limits_hold_and_little_is_given_up(likeness):
    family = Family(np.linspace(0, 1, 60), likeness)
    fronts = list(family.trials(TRIALS))
    for name, truth in true_values(family.boldness).items():
        naive = truth[[picked(front, name, None) for front in fronts]]
        assert (naive > LIMITS[name]).mean() > 0.25
        lanes = [picked(front, name, 0.95) for front in fronts]
        chosen = truth[[lane for lane in lanes if lane is not None]]
        assert (chosen > LIMITS[name]).sum() <= MOST_BROKEN
        assert len(chosen) > TRIALS / 2
        assert LIMITS[name] - chosen.mean() < 3 * true_errors()[name]


@pytest.mark.slow
def test_many_lanes_just_over_the_limit_do_not_pass_by_luck():
    family = Family(np.linspace(0.5001, 0.501, 60), likeness=0.0)
    fronts = list(family.trials(TRIALS))
    alone = [any(picked(x[[i]], "mean", 0.95) == 0 for i in range(60)) for x in fronts[:5]]
    assert sum(alone) >= 3
    for prepare in (lambda front: front, without_order):
        assert sum(picked(prepare(x), "mean", 0.95) is not None for x in fronts) <= MOST_BROKEN


def shifted(shifts, rows=400):
    """Lanes whose `up` is exactly their shift and whose `down` is its negative, each ± 0.05."""
    x = np.resize([-1.0, 1.0], rows)
    problem = smoo.Problem(
        lambda w, x: [jnp.mean(x + w), jnp.mean(x - w)], 0.0, x, names=["up", "down"]
    )
    shifts = np.asarray(shifts, np.float32)
    weights = np.column_stack([np.exp(shifts), np.ones(len(shifts))])
    front = smoo.Front(shifts, 0 * weights, np.ones(len(shifts), bool), weights)
    return front.evaluate(problem, **BOOTSTRAP)


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.9999])
def test_lanes_that_vary_as_one_need_the_margin_of_a_single_test(confidence):
    front = shifted(np.linspace(-0.5, 0.5, 201))
    expected = -0.05 * stats.norm.ppf(confidence)
    shuffled = front[np.random.default_rng(0).permutation(len(front))]
    for lanes in (front, shuffled, *[without_order(shuffled)] * (confidence < 0.99)):
        lane = lanes.pick("down", limits={"up": 0}, confidence=confidence)
        assert lanes.values[lane, 0] == pytest.approx(expected, rel=0.1, abs=0.005)


def test_several_limits_pairs_and_maximised_objectives():
    front = shifted(np.linspace(-0.5, 0.5, 201))
    flipped = dataclasses.replace(front, maximize=(False, True))
    for lanes, limits in ((front, {"up": 0.3, "down": 0.1}), (front, {"up": (-0.1, 0.3)})):
        low, high = (lanes.pick(name, limits=limits, confidence=0.95) for name in ("up", "down"))
        assert 0.075 < lanes.values[low, 0] + 0.1 < 0.11
        assert 0.075 < 0.3 - lanes.values[high, 0] < 0.11
    lane = flipped.pick({"up": 1}, limits={"down": 0.2}, confidence=0.95)
    assert flipped.values[lane, 1] > 0.28
    with pytest.raises(ValueError, match=r"up <= 0.05 and down <= 0.05 with confidence 0.95"):
        front.pick(limits={"up": 0.05, "down": 0.05}, confidence=0.95)


def rows_needed(front, **options):
    with pytest.raises(ValueError, match="The nearest is lane 0") as error:
        front.pick(confidence=0.95, **options)
    return int(re.search(r"about ([\d,]+) rows", str(error.value))[1].replace(",", ""))


def test_the_error_says_how_many_rows_it_would_take():
    needed = rows_needed(shifted([-0.02, 0.4]), limits={"up": 0})
    assert needed == pytest.approx((1.645 / 0.02) ** 2, rel=0.25)
    assert shifted([-0.02, 0.4], rows=needed + 1000).pick(limits={"up": 0}, confidence=0.95) == 0
    with pytest.raises(ValueError, match=r"lane 0, with up = 0.1 ± 0.05.* no number of rows"):
        shifted([0.1, 0.4]).pick(limits={"up": 0}, confidence=0.95)


def counted(counts, rows):
    """Lanes that show an event in so many of the first rows."""
    problem = smoo.Problem(
        [lambda w, x: jnp.mean(x < w), lambda w, _: -w], 0.0, np.arange(float(rows))
    )
    front = smoo.Front(
        np.array(counts, np.float32),
        np.zeros((len(counts), 2)),
        np.ones(len(counts), bool),
        np.ones((len(counts), 2)),
    )
    return front.evaluate(problem, **BOOTSTRAP)


def test_an_event_that_was_never_seen_follows_the_rule_of_three():
    assert counted([0], 1000).pick(limits={"f0": 0.0031}, confidence=0.95) == 0
    assert rows_needed(counted([0], 300), limits={"f0": 0.005}) == pytest.approx(600, rel=0.15)
    assert rows_needed(counted([0, 0], 300), limits={"f0": 0.005}) == pytest.approx(600, rel=0.15)
    with pytest.raises(ValueError, match="no number of rows"):
        counted([0], 300).pick(limits={"f0": 0}, confidence=0.95)


def test_the_size_of_an_unseen_event_is_learned_from_other_lanes():
    def recall_in_percent(w, x):
        return 100 - 100 * jnp.mean(x < w, where=x < 50)

    problem = smoo.Problem([recall_in_percent], 0.0, np.arange(1000.0), maximize=True)
    front = counted([0, 8, 9], 1000).evaluate(problem, **BOOTSTRAP)
    assert front.pick(limits={"f0": 93}, confidence=0.95) == 0
    assert rows_needed(front, limits={"f0": 98}) > 2000


@pytest.mark.parametrize(
    ("count", "limit"), [(1, 0.004), (2, 0.005), (2, 0.008), (10, 0.015), (10, 0.02)]
)
def test_a_rare_rate_agrees_with_the_exact_binomial_test(count, limit):
    front = counted([count], 1000)
    if stats.binom.cdf(count, 1000, limit) < 0.05:
        assert front.pick(limits={"f0": limit}, confidence=0.95) == 0
    else:
        assert rows_needed(front, limits={"f0": limit}) > 1000


def test_what_does_not_depend_on_the_rows_needs_no_margin():
    assert counted([3, 4, 5], 100).pick("f0", limits={"f1": -4}, confidence=0.95) == 1


def test_limits_on_annotations_have_no_confidence():
    front = shifted([-0.3, -0.2, 0.0]).annotate(lambda w: {"size": w})
    with pytest.warns(RuntimeWarning, match="'size' has no errors"):
        assert front.pick("down", limits={"up": 0, "size": -0.25}, confidence=0.95) == 0
    with pytest.raises(ValueError, match="'size' has no errors"):
        front.pick(limits={"size": 0}, confidence=0.95)
    assert front.pick("size", limits={"down": 0.29}, confidence=0.95) == 1


def test_wrong_arguments():
    with pytest.raises(ValueError, match=r"resamples=200"):
        front_of([[0, 1]]).pick(limits={0: 1}, confidence=0.95)
    front = shifted([0.0])
    with pytest.raises(ValueError, match=r"such as 0.95; got 95"):
        front.pick(limits={0: 1}, confidence=95)
    with pytest.raises(ValueError, match="there is none"):
        front.pick(confidence=0.95)


def precisions(trials, best, slope):
    """A lane flags the rows under its threshold t. Its true precision is best - slope * t / 2."""

    def metrics(t, batch):
        x, y = batch
        return [jnp.mean(y, where=x < t), t]

    thresholds = np.linspace(0.02, 0.9, 23, dtype=np.float32)
    weights = np.column_stack([thresholds, 1 - thresholds])
    front = smoo.Front(thresholds, 0 * weights, np.ones(23, bool), weights)
    for trial in range(trials):
        x, luck = np.random.default_rng(trial).random((2, 500))
        problem = smoo.Problem(metrics, 0.0, (x, luck < best - slope * x), maximize=True)
        try:
            found = front.evaluate(problem, resamples=200, key=KEY)
            lane = found.pick("f1", limits={"f0": 0.9}, confidence=0.95)
            yield best - slope * thresholds[lane] / 2
        except ValueError as error:
            assert "no lane meets" in str(error)  # noqa: PT017


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is not finite on over")
@pytest.mark.parametrize(("best", "slope"), [(0.85, 0.8), (0.899, 0), (1, 0.3)])
def test_a_precision_of_few_rows_does_not_pass_by_luck(best, slope):
    chosen = np.array(list(precisions(TRIALS, best, slope)))
    assert (chosen < 0.9).sum() <= MOST_BROKEN
    assert best < 0.9 or len(chosen) > TRIALS / 2
