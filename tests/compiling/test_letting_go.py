"""Large arrays that the user's functions close over go when their problem goes."""

import copy
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY

SHAPE = 1031, 8
RUN = {"key": KEY, "iterations": 2}


class Study:
    """It holds its problem, whose objective holds it."""

    def __init__(self, table):
        self.table = table
        self.problem = smoo.Problem([self.fit, lambda x, _: x @ x], jnp.ones(8))

    def fit(self, x, _):
        return jnp.mean((self.table @ x) ** 2)


CALLS = {
    "sweep": lambda problem: smoo.sweep(problem, smoo.weighted_sum(0.01), [[1, 1], [2, 0]], **RUN),
    "solve": lambda problem: smoo.solve(problem, smoo.block_smoo(0.01), (1, 1), **RUN),
    "pareto": lambda problem: smoo.pareto(problem, key=KEY, callback=lambda _: True),
    "evaluate": lambda problem: problem.evaluate(jnp.ones(8)),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("array", [jnp.asarray, np.asarray], ids=["jax", "numpy"])
def test_the_array_and_its_copies_are_freed(array, call):
    study = Study(array(np.full(SHAPE, 0.5, np.float32)))
    table = weakref.ref(study.table)
    CALLS[call](study.problem)
    del study
    gc.collect()
    assert table() is None
    assert not [x for x in jax.live_arrays() if x.shape == SHAPE]


def test_while_the_problem_lives_nothing_is_compiled_again_and_it_can_be_copied(compilations):
    problem = Study(jnp.ones(SHAPE)).problem
    CALLS["sweep"](problem)
    with compilations() as events:
        CALLS["sweep"](problem)
    assert not events
    assert copy.copy(problem).evaluate(jnp.ones(8)).tolist() == [64, 8]
    assert not copy.deepcopy(problem._shelf).is_in_use
