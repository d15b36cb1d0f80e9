import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, assert_close, parabolas

GRID = smoo.simplex_grid(2, 20)
MINIMISERS = (GRID[:, 1] - GRID[:, 0]) / 20
SOLVER = smoo.block_smoo(0.005, objective_order="symmetric")


def _parabolas(x, units, k):
    return units[k] * (x - jnp.array([-1.0, 1.0])[k]) ** 2


def swept(units, scale):
    problem = smoo.Problem(smoo.indexed(_parabolas, 2), 3.0, np.array(units, float))
    return smoo.sweep(problem, SOLVER, GRID, key=KEY, iterations=150, scale=scale)


def test_given_scales_divide_the_objectives_and_values_keep_their_units():
    front = swept([1, 1000], scale=[1, 1000])
    x = np.asarray(front.params)
    assert_close(x, MINIMISERS, 0.01)
    assert_close(front.values, np.stack([(x + 1) ** 2, 1000 * (x - 1) ** 2], axis=1))
    assert_close(front.scale, np.array([1, 1000]))


@pytest.mark.parametrize("units", [(1, 1), (1, 1000), (1e-9, 1e6)])
def test_found_scales_give_the_same_spread_front_in_any_units(units):
    front = swept(units, "auto")
    assert_close(front.params, MINIMISERS, 0.02)
    assert front.scale[1] / front.scale[0] == pytest.approx(units[1] / units[0], rel=0.02)


def test_an_objective_with_a_zero_gradient_gives_no_nan():
    front = swept([1, 0], "auto")
    assert front.ok.all()
    assert_close(front.params[-1], -1, 0.01)


@pytest.mark.usefixtures("lenient")
def test_a_solver_that_scales_by_itself_reports_no_scale():
    solver = smoo.adaptive_smoo()
    assert (
        smoo.sweep(parabolas(), solver, [[1, 1]], key=KEY, iterations=50, check=False).scale is None
    )
