"""`integer=`, against fronts that are found by trying every choice."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jax_smoo as smoo
from tests.pareto.test_pareto import KEY, score, wells

pytestmark = [
    pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning"),
    pytest.mark.usefixtures("lenient"),
]

KG, *WORTH = np.random.default_rng(0).integers(5, 50, (3, 12)).astype(np.float32)


def worth(taken, _):
    return np.array(WORTH) @ taken


def overweight(taken, _):
    return KG @ taken - 150


@pytest.mark.slow
def test_a_knapsack_is_solved_exactly():
    choices = np.array(list(itertools.product([0, 1], repeat=12))).T
    exact = worth(choices[:, overweight(choices, None) <= 0], None).T
    problem = smoo.Problem(
        worth, np.zeros(12, int), maximize=True, bounds=(0, 1), constraints=overweight, integer=True
    )
    front = smoo.pareto(problem, key=KEY, points=30, effort=0.5)
    assert set(np.unique(front.params)) == {0, 1}
    assert set(map(tuple, front.values)) == set(
        map(tuple, moocore.filter_dominated(exact, maximise=True))
    )


def shaft(p, _):
    return jnp.stack([p["n"] * p["d"] ** 2, 100 / (p["n"] * p["d"]) + 0.3 * p["n"]])


@pytest.mark.slow
@pytest.mark.parametrize("is_constrained", [False, True])
def test_whole_numbers_beside_real_ones(is_constrained):
    limit = {"constraints": lambda p, _: p["n"] * p["d"] - 14} if is_constrained else {}
    bounds = {"n": (0.5, 12.5), "d": (0.5, 3)}
    problem = smoo.Problem(shaft, {"n": 30, "d": 1.0}, bounds=bounds, integer={"n": True}, **limit)
    front = smoo.pareto(problem, key=KEY, points=40)
    n, d = (x.ravel() for x in np.meshgrid(np.arange(1, 13), np.linspace(0.5, 3, 2000)))
    values = np.array(shaft({"n": n, "d": d}, None)).T[(n * d <= 14) | (not is_constrained)]
    assert set(np.unique(front.params["n"])) <= set(range(1, 13))
    assert (front.params["d"] % 1 > 0).any()
    np.testing.assert_allclose(front.values, front.evaluate(problem).values, rtol=1e-5)
    assert score(front.values, moocore.filter_dominated(values)) > 0.995


@pytest.mark.slow
def test_choices_that_one_subproblem_cannot_settle_are_settled_by_the_next():
    """Machines share a load. Those that run take parts of it in proportion to their sizes."""
    fixed, sizes = np.random.default_rng(3).uniform(1, 3, (2, 8))

    def costs(p, _):
        return jnp.stack([fixed @ p["on"], (p["load"] ** 2 / sizes).sum()])

    problem = smoo.Problem(
        costs, {"on": jnp.zeros(8), "load": jnp.zeros(8)}, bounds=(0, 1), integer={"on": True},
        constraints=lambda p, _: p["load"] - p["on"], equalities=lambda p, _: p["load"].sum() - 1,
    )  # fmt: skip
    choices = np.array(list(itertools.product([0, 1], repeat=8)))[1:]
    exact = moocore.filter_dominated(np.stack([choices @ fixed, 1 / (choices @ sizes)], axis=1))
    # At this effort, keys and rounding give scores from 0.992 to 1, and settle half of the time.
    warnings.filterwarnings("ignore", "pareto had not settled")
    assert score(smoo.pareto(problem, key=KEY, points=20, effort=0.1).values, exact) > 0.99


@pytest.mark.slow
def test_whole_numbers_without_bounds():
    def objectives(x, _):
        return wells(x / 3, None)

    front = smoo.pareto(smoo.Problem(objectives, 17.4, integer=True), key=KEY)
    assert front.params.tolist() == [-3, -2, -1, 0, 1, 2, 3]


@pytest.mark.slow
def test_rounding_by_hand_is_warned_of():
    problem = smoo.Problem(lambda x, _: wells(jnp.round(x), None), jnp.zeros(3), bounds=(-2, 2))
    with pytest.warns(smoo.ConvergenceWarning, match=r"f1. has no gradient.*integer="):
        smoo.pareto(problem, key=KEY, effort=0.2)


@pytest.mark.slow
def test_a_bounded_start_that_is_typed_as_a_whole_number_is_warned_of():
    problem = smoo.Problem(shaft, {"n": 30, "d": 1.0}, bounds={"n": (1, 12), "d": (0.5, 3)})
    with pytest.warns(RuntimeWarning, match=r"init\['n'\] has bounds.*30\.0.*integer="):
        smoo.pareto(problem, key=KEY, callback=lambda _: True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"integer": [0, 1]}, r"integer must be True.*np\.isin"),
        ({"integer": np.ones(3, bool)}, "integer must be True"),
        ({"integer": {"x": True}}, "integer must be True"),
        ({"integer": True, "bounds": (0.2, 0.8)}, "no whole number lies between.*0.2 and 0.8"),
    ],
)
def test_bad_marks_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        smoo.Problem(wells, jnp.zeros(2), **arguments)


def test_only_pareto_without_a_projection_takes_them():
    problem = smoo.Problem(wells, jnp.zeros(2), integer=[True, False])
    with pytest.raises(ValueError, match=r"whole-number.*smoo\.pareto"):
        smoo.sweep(problem, smoo.weighted_sum(0.1), [[1, 1]], key=KEY, iterations=1)
    with pytest.raises(ValueError, match="projection would move"):
        smoo.pareto(problem, key=KEY, projection=jnp.abs)
    none = smoo.Problem(wells, jnp.zeros(2), integer=False)
    assert smoo.solve(none, smoo.weighted_sum(0.1), (1, 1), key=KEY, iterations=1).ok


def test_the_problem_passes_through_jit():
    problem = smoo.Problem(wells, np.array([0, 2]), integer=True)
    np.testing.assert_allclose(jax.jit(lambda p: p.evaluate(p.init))(problem), [5, 1])


@pytest.mark.slow
def test_an_end_that_gains_little_is_kept_if_it_has_other_whole_numbers():
    """Only the last size has no excess, and the one before it next to none."""
    excess = np.float32([3e6, 2e6, 9e5, 3e5, 2e5, 9e4, 4e4, 0.5, 0, 0])

    def objectives(x, _):
        return jnp.stack([x[0] + (x[1] - 0.3) ** 2, jnp.interp(x[0], np.arange(10.0), excess)])

    problem = smoo.Problem(objectives, jnp.ones(2), bounds=(0, 9), integer=np.array([True, False]))
    front = smoo.pareto(problem, key=KEY)
    np.testing.assert_allclose(front.values, np.c_[np.arange(9), excess[:9]], atol=0.02)


@pytest.mark.slow
def test_noisy_steps_leave_a_start_that_is_one_objectives_minimum():
    def objectives(x, batch):
        return jnp.stack([x @ x, ((x - batch.mean()) ** 2).sum()])

    rows = np.full(4, 2, np.float32)
    problem = smoo.Problem(objectives, jnp.zeros(3), rows, bounds=(0, 9), integer=True)
    front = smoo.pareto(problem, key=KEY, best_on=rows)
    assert front.params.sum(axis=1).tolist() == list(range(7))
