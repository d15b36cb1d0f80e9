"""Going on from a result, or from given parameters."""

import jax
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import (
    KEY,
    START,
    assert_close,
    assert_same_bits,
    left,
    parabolas,
    regression,
    right,
)

SGD = smoo.weighted_sum(0.1)
GRID = smoo.simplex_grid(2, 2)


def swept(iterations, *rows, problem=None, solver=SGD, **options):
    problem = problem or parabolas()
    return smoo.sweep(
        problem, solver, *rows, key=KEY, iterations=iterations, check=False, **options
    )


def test_fifty_and_fifty_from_a_file_are_a_hundred(tmp_path):
    settings = {"problem": regression("vector", None), "solver": smoo.weighted_sum(0.02)}
    rows = {"weights": smoo.log_grid(3, 7, 10), "scale": [1, 2, 3]}
    swept(50, **rows, **settings).save(tmp_path / "half.npz")
    continued = swept(50, start=smoo.Front.load(tmp_path / "half.npz"), **settings)
    whole = swept(100, **rows, **settings)
    assert_close((continued.params, continued.scale), (whole.params, whole.scale), 1e-6)
    np.testing.assert_array_equal(continued.frequencies, rows["weights"])


def test_each_lane_has_its_own_start_or_all_have_one():
    least, starts = np.array([1, 0, -1]), np.array([3, 4, 5])
    assert_close(swept(2, GRID, start=starts).params, least + 0.8**2 * (starts - least))
    assert_close(swept(2, GRID, start=3.0).params, least + 0.8**2 * (3 - least))


def test_a_front_is_matched_to_the_problem_by_name():
    swapped = smoo.Problem([right, left], 0.0, names=["right", "left"])
    assert_close(swept(3, problem=swapped, start=swept(2, GRID)).params, swept(5, GRID).params)


def test_other_rows_do_not_inherit_the_scale():
    scaled = swept(2, GRID, scale=[1, 4])
    assert swept(2, GRID, start=scaled).scale.tolist() == [1, 4]
    assert swept(2, GRID[::-1], start=scaled).scale is None


def test_solve_goes_on_from_a_lane_that_was_saved_alone(tmp_path):
    lane = swept(2, GRID, history=1)[0]
    lane.save(tmp_path / "lane.npz")
    loaded = smoo.Solution.load(tmp_path / "lane.npz")
    assert_same_bits(loaded, lane)
    assert len(smoo.Front.load(tmp_path / "lane.npz")) == 1

    def continued(start):
        return smoo.solve(parabolas(), SGD, start=start, key=KEY, iterations=3).params

    assert_close([continued(loaded), jax.jit(continued)(loaded)], [1 - 0.8**5] * 2)


def test_a_file_of_many_lanes_is_no_solution(tmp_path):
    swept(2, GRID).save(tmp_path / "front.npz")
    with pytest.raises(ValueError, match="holds 3 lanes"):
        smoo.Solution.load(tmp_path / "front.npz")


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"U": START["U"]}, r"only one of them has.*V"),
        ({"U": START["U"][None], "V": START["V"]}, r"start\['V'\] has shape"),
        (jax.tree.map(lambda x: np.stack([x] * 2), START), "2 lanes, and the run has 3"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(start, message):
    with pytest.raises(ValueError, match=message):
        swept(1, np.eye(3, dtype=int), problem=regression(), start=start)
