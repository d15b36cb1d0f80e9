"""The two ways around what x'x costs `reduced_rank` in precision."""

import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY


def own(params, batch):
    return jnp.mean((batch[0] @ params["U"] @ params["V"] - batch[1]) ** 2, axis=0)


@pytest.mark.slow
def test_pressures_in_pascals_need_centring_or_an_objective_of_ones_own():
    random = np.random.default_rng(0)
    x = np.c_[np.ones(300_000), random.normal(size=(300_000, 3))]
    y = x @ [[101_325], [20], [10], [-10]] + 5 * random.normal(size=(len(x), 1))

    def over_optimum(y, is_built_in):
        best, least = np.linalg.lstsq(x, y)[:2]
        data, size = (x.astype(np.float32), y.astype(np.float32)), np.linalg.norm(best)
        start = {"U": best / size, "V": np.array([[size]])}
        problem = smoo.problems.reduced_rank(*data, 1)
        problem = problem if is_built_in else smoo.Problem(own, problem.init, data)
        solver = smoo.weighted_sum(0.4 / size**2)
        front = smoo.sweep(
            problem, solver, [[1]] * 16, key=KEY, start=start, iterations=10, check=False
        )
        found = np.asarray(front.params["U"][0], float) * float(front.params["V"][0, 0, 0])
        return np.sum((x @ found - y) ** 2) / least[0]

    assert over_optimum(y, is_built_in=False) < 1.001
    assert over_optimum(y - y.mean(), is_built_in=True) < 1.001
