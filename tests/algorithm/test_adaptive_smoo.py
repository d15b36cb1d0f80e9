import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from experiments.beyond import ITERATIONS, true_front
from tests.cases import KEY, assert_close

pytestmark = pytest.mark.usefixtures("lenient")
LINE = smoo.simplex_grid(2, 99)


def swept(problem, grid=LINE, seed=0, solver=None, iterations=ITERATIONS):
    solver = solver or smoo.adaptive_smoo()
    return smoo.sweep(problem, solver, grid, key=jax.random.key(seed), iterations=iterations)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "grid", "target"), [("zdt2", LINE, 0.0049), ("dtlz2", smoo.simplex_grid(3, 20), 0.033)]
)
def test_concave_fronts_are_covered_as_well_as_pymoo_covers_them(name, grid, target):
    problem, truth = getattr(smoo.problems, name)(), true_front(name)
    found = [smoo.metrics.igd(swept(problem, grid, seed), truth) for seed in range(10)]
    assert np.mean(found) <= target


@pytest.mark.slow
def test_fixed_frequencies_reach_only_the_ends():
    front = swept(smoo.problems.zdt2(), solver=smoo.block_smoo(0.02), iterations=50)
    assert smoo.metrics.igd(front, true_front("zdt2")) > 0.2


def test_a_higher_preference_gives_a_lower_value():
    assert (np.diff(swept(smoo.problems.zdt2()).values[::9, 0]) < 0).all()


@pytest.mark.slow
def test_negative_shifted_and_scaled_objectives():
    zdt2, factor, shift = smoo.problems.zdt2(), np.array([1e3, 0.1]), np.array([-5e3, -3])
    problem = smoo.Problem(lambda x, _: zdt2.evaluate(x) * factor + shift, zdt2.init, bounds=(0, 1))
    assert smoo.metrics.igd((swept(problem).values - shift) / factor, true_front("zdt2")) < 0.005


@pytest.mark.slow
def test_minibatch_noise_blocks_and_a_lane_alone():
    def on_circle(params, noise, k):
        angle, radius = params["angle"], 1 + (params["offset"] - 0.5 - noise.mean()) ** 2
        return radius * jnp.sin(jnp.where(k == 0, angle, 1 - angle) * np.pi / 2) + noise.mean()

    noise = np.random.default_rng(0).normal(0, 0.5, 1024)
    problem = smoo.Problem(
        smoo.indexed(on_circle, 2), {"angle": 0.3, "offset": 0.9}, noise - noise.mean(), 16,
        bounds=(0, 1),
    )  # fmt: skip
    grid, angles = smoo.simplex_grid(2, 30), np.linspace(0, np.pi / 2, 200)
    front = swept(problem, grid)
    assert smoo.metrics.igd(front, np.stack([np.sin(angles), np.cos(angles)], axis=1)) < 0.025
    alone = smoo.solve(
        problem, smoo.adaptive_smoo(), grid[9], key=jax.random.key(0), iterations=ITERATIONS
    )
    assert_close(alone.values, front.values[9], 0.01)


@pytest.mark.slow
def test_pilots_that_fall_short_of_the_front_cause_a_warning():
    problem = smoo.Problem(lambda x, _: (x - jnp.array([10.0, 30.0])) ** 2, 0.0)
    with pytest.warns(RuntimeWarning, match="pilot runs were still descending") as caught:
        swept(problem, smoo.simplex_grid(2, 4))
    found = [(warning.category, warning.filename) for warning in caught]
    assert found == [(RuntimeWarning, __file__), (smoo.ConvergenceWarning, __file__)]
    assert np.ptp(swept(problem, smoo.simplex_grid(2, 4), iterations=3000).params) > 10


def test_options_that_do_not_apply():
    problem, solver = smoo.problems.zdt2(), smoo.adaptive_smoo()
    with pytest.raises(ValueError, match="finds its own"):
        smoo.sweep(problem, solver, LINE, key=KEY, iterations=1, scale=[1, 2])
    with pytest.raises(ValueError, match="init needs iterations="):
        smoo.init(problem, solver, (1, 1), key=KEY)
