"""A non-finite lane is traced to its true cause."""

import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, left, right

NAMES = ["fit", "odd"]
IS_RARE = (np.arange(64) == 0).astype(np.float32)


def both(odd):
    return lambda x, batch: jnp.stack([right(x, batch), odd(x, batch)])


@pytest.mark.parametrize(
    ("problem", "step", "cause"),
    [
        (([right, left], np.nan), 0.1, "The start is not finite"),
        (([right, lambda x, _: jnp.log(x)], 0.0), 0.1, "value of objective 'odd' .* at the start"),
        ((both(lambda x, _: jnp.sqrt(x**2)), 0.0), 0.1, "gradient of objective 'odd' is .* start"),
        (
            ([right, lambda x, _: jnp.sqrt(-x)], -0.5),
            0.1,
            "value of objective 'odd' .* with bounds",
        ),
        (([right, left], 3.0), 9.0, "ran away .* smaller step size"),
        (([right, lambda x, _: -(x**4)], 3.0), 0.1, "improved without limit"),
        (([right, lambda x, _: x**4], np.float16(30)), 0.1, "float16 holds only"),
        (([right, lambda x, b: (x**2 * b).sum() / b.sum()], 3.0, IS_RARE, 8), 0.1, "one minibatch"),
    ],
)
def test_the_cause_is_named(problem, step, cause):
    problem = smoo.Problem(*problem, names=NAMES)
    with pytest.warns(RuntimeWarning, match=cause):
        solution = smoo.solve(problem, smoo.weighted_sum(step), (1, 1), key=KEY, iterations=100)
    assert not solution.ok


def test_a_sweep_traces_a_failed_lane_and_not_a_sound_one():
    problem = smoo.Problem([right, lambda x, _: 100 * x**2], 3.0)
    with pytest.warns(RuntimeWarning, match="1 of 2 lanes .* ran away .* cycle of 2 steps"):
        smoo.sweep(problem, smoo.block_smoo(0.1), [[2, 0], [0, 2]], key=KEY, iterations=100)
