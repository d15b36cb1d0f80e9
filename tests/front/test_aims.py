"""A lane minimises the same thing, whatever is done with it."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._front.aims import Aims
from tests.cases import KEY, assert_close, assert_same_bits, left, parabolas, right

pytestmark = pytest.mark.usefixtures("lenient")
PROBLEM, ROWS = parabolas(), np.array([[3, 1], [2, 2], [1, 3]])
SWAPPED = smoo.Problem([right, left], 0.0, names=["right", "left"])
RUN = {"key": KEY, "iterations": 600}
# The solver's own weight decay is none.
DECAYING = smoo.weighted_sum(
    optax.chain(optax.inject_hyperparams(optax.add_decayed_weights)(0.0), optax.sgd(0.1))
)
# Of the lanes of `joined`.
SCALES = np.repeat([[1, 4], [1, 1], [2, 1]], 3, axis=0)
DECAYS = np.array([0.5, 1, 2, 0, 0, 0, 1, 1, 1])


def swept(**options):
    return smoo.sweep(PROBLEM, DECAYING, check=False, **RUN | options)


@pytest.fixture(scope="module")
def joined():
    with jax.numpy_dtype_promotion("standard"):
        first = swept(frequencies=ROWS, scale=[1, 4], by_lane={"weight_decay": DECAYS[:3]})
        last = swept(weights=ROWS / 8, scale=[2, 1], by_lane={"weight_decay": 1, "seed": [5, 6, 5]})
        return smoo.Front.concatenate([first, swept(frequencies=ROWS), last])


def minimum(rows, scales, decays):
    pulls = 2 * rows / np.sum(rows, axis=-1, keepdims=True) / scales
    return pulls @ [-1, 1] / (pulls.sum(axis=-1) + decays)


MINIMA = minimum(np.tile(ROWS, (3, 1)), SCALES, DECAYS)


def reloaded(result, path):
    result.save(path)
    return type(result).load(path)


def from_afar(result):
    """A lane that only stayed where it is would prove nothing."""
    return dataclasses.replace(result, params=result.params + 3)


WAYS = {
    "as it is": lambda front, _: (front, np.arange(9)),
    "sliced": lambda front, _: (front[[7, 0, 4]], [7, 0, 4]),
    "sliced to one scale": lambda front, _: (front[:3], [0, 1, 2]),
    "joined again": lambda front, _: (front.concatenate([front[5:], front[:1]]), [5, 6, 7, 8, 0]),
    "saved": lambda front, path: (reloaded(front, path), np.arange(9)),
    "reordered": lambda front, _: (front.evaluate(SWAPPED), np.arange(9)),
    "one lane": lambda front, _: (front[6], [6]),
    "one saved lane": lambda front, path: (reloaded(front[1], path), [1]),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_sweep_goes_on_to_each_lanes_own_minimum(way, joined, tmp_path):
    start, lanes = WAYS[way](joined, tmp_path / "f")
    continued = swept(start=from_afar(start))
    assert_close(continued.params, MINIMA[lanes], 1e-4)
    assert_close(np.stack([lane._aims.scales[0] for lane in continued]), SCALES[lanes])


@pytest.mark.parametrize("options", [{}, {"tol": 1e-7}], ids=["to the end", "with tol"])
@pytest.mark.parametrize("transformed", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_solve_does_too_and_hands_the_aim_on(transformed, options, joined):
    solved = transformed(lambda start: smoo.solve(PROBLEM, DECAYING, start=start, **RUN, **options))
    for lane in 0, 4, 7:
        twice = solved(from_afar(solved(from_afar(joined[lane]))))
        assert_close(twice.params, MINIMA[lane], 1e-4)


def test_other_weights_are_another_aim_even_if_they_are_traced(joined):
    def solved(weights):
        return smoo.solve(PROBLEM, DECAYING, weights=weights, start=joined[0], **RUN).params

    expected = np.array([MINIMA[0], 0.5])
    assert_close(jax.vmap(solved)(np.float32([[6, 2], [1, 3]])), expected, 1e-4)
    assert_close(np.array([solved([6, 2]), solved([1, 3])]), expected, 1e-4)


def test_by_lane_replaces_the_settings_that_it_names_and_an_empty_one_drops_all(joined):
    start = joined[:3]
    assert_close(swept(start=start, by_lane={"seed": 1}).params, MINIMA[:3], 1e-4)
    for by_lane, decay in ({"weight_decay": 3}, 3), ({}, 0):
        assert_close(swept(start=start, by_lane=by_lane).params, minimum(ROWS, [1, 4], decay), 1e-4)


def test_settings_that_the_new_solver_lacks_are_not_lost_in_silence(joined):
    plain, start = smoo.weighted_sum(0.1), joined[0]
    with pytest.warns(RuntimeWarning, match=r"'weight_decay'.*replace\(start, by_lane=None\)"):
        smoo.solve(PROBLEM, plain, start=start, **RUN)
    meant = smoo.solve(PROBLEM, plain, start=dataclasses.replace(start, by_lane=None), **RUN)
    assert_close(meant.params, minimum(ROWS[0], [1, 4], 0), 1e-4)


@pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning")
def test_refine_fills_the_holes_between_lanes_of_two_scales_with_their_settings():
    crawling, sizes = smoo.weighted_sum(1e-7), {"step_size": [0.1, 0.2]}
    parts = [
        smoo.sweep(PROBLEM, crawling, rows, scale=scale, by_lane=sizes, **RUN)
        for rows, scale in (([[4, 0], [3, 1]], [1, 4]), ([[1, 3], [0, 4]], [2, 1]))
    ]
    denser = smoo.refine(PROBLEM, crawling, smoo.Front.concatenate(parts), 5, **RUN)
    assert_close(denser.params, minimum(denser.frequencies, denser.scale, 0), 1e-3)
    assert denser.converged.all()
    assert np.diff(np.sort(denser.params)).max() < 0.5


def test_lanes_of_several_scales_resume_from_a_checkpoint(joined, tmp_path):
    start = from_afar(joined[[0, 4]])
    fronts = [swept(start=start, checkpoint=tmp_path, checkpoint_every=600) for _ in range(2)]
    assert_same_bits(fronts[0].params, fronts[1].params)
    assert_close(fronts[1].params, MINIMA[[0, 4]], 1e-4)


def test_a_lane_of_pareto_stays_where_it_is_in_any_units():
    problem = smoo.Problem([left, lambda x, _: 50 * right(x, _)], 0.3, bounds=(-2, 2))
    for lane in smoo.pareto(problem, key=KEY, points=7):
        continued = smoo.solve(problem, smoo.weighted_sum(0.3), start=lane, **RUN)
        np.testing.assert_allclose(continued.params, lane.params, atol=0.06)


def test_every_field_of_an_aim_goes_through_every_operation(joined):
    """A field that is added to `Aims` fails here until each operation carries it."""
    aims = dataclasses.replace(joined._aims, names=("first", "second"))
    header, arrays = aims.stored()
    for found in (
        Aims.of(aims.as_fields()),
        Aims.restored(header, arrays),
        Aims.joined([aims.take(np.arange(4)), aims.take(np.arange(4, 9))]),
        aims.reordered([1, 0]).reordered([1, 0]),
    ):
        np.testing.assert_equal(vars(found), vars(aims))
    assert all(field.default is dataclasses.MISSING for field in dataclasses.fields(Aims))


def test_lanes_without_values_count_once_evaluated_and_failed_ones_never_do(tmp_path):
    learned = smoo.pareto_set(PROBLEM, 0.1, check=False, **RUN)
    loaded = reloaded(learned, tmp_path / "set")
    lanes = loaded.front(ROWS)
    lanes[0].save(tmp_path / "one")
    failed = dataclasses.replace(learned.front(ROWS[:1]), values=np.full((1, 2), np.nan))
    parts = [failed, lanes[1:], smoo.Front.load(tmp_path / "one")]
    front = reloaded(smoo.Front.concatenate(parts), tmp_path / "front")
    assert "1 failed, 3 without values" in repr(front)
    assert front.evaluate(PROBLEM).ok.tolist() == [False, True, True, True]


def test_evaluate_judges_whole_numbers():
    params = {"n": np.float32([1, 1.25, 2, 9]), "x": np.float32([0.5] * 4)}
    front = smoo.Front(params, np.zeros((4, 1)), np.ones(4, bool), np.ones((4, 1)))
    problem = smoo.Problem(
        [lambda p, _: p["n"] + p["x"]], {"n": 1, "x": 0.0}, integer={"n": True}, bounds=(0, 5)
    )
    judged = front.evaluate(problem)
    assert judged.violation.tolist() == [0, 0.25, 0, 4]
    assert judged.feasible.tolist() == [True, False, True, False]
