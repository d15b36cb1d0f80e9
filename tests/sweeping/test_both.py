"""Frequencies and weights together: how often each objective is due, and what is minimised."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests.cases import FORMS, KEY, assert_close, decay, left, parabolas, regression

WEIGHTS = np.array([[1, 1], [1, 3], [9, 1], [1, 0], [0, 1]])
SYMMETRIC = smoo.function_alternate(0.02, objective_order="symmetric")


def steep(x, _):
    return 4 * (x - 1) ** 2


@pytest.mark.parametrize(
    "optimizer",
    [
        decay(0.005, 400),
        optax.adam(decay(0.005, 400 * 17)),
    ],
)
@pytest.mark.usefixtures("lenient")
def test_lanes_land_on_the_minimisers_of_their_weights(optimizer):
    solver = smoo.block_smoo(optimizer, objective_order="symmetric")
    problem = smoo.Problem([left, steep], 0.0)
    front = smoo.sweep(problem, solver, (16, 1), weights=WEIGHTS, key=KEY, iterations=400)
    assert_close(front.params, WEIGHTS @ [-1, 4] / (WEIGHTS @ [1, 4]), 0.005)
    np.testing.assert_array_equal(front.frequencies, WEIGHTS)


def test_solve_step_a_lane_and_alternate_take_the_steps_of_a_plain_loop():
    order, x = (0, 0, 1, 0), 0.0
    for k in order * 3:
        x -= 0.02 * 2 * (x - (-1, 1)[k]) * (4 * 0.25 / 3, 4 * 0.75)[k]
    problem, solver = parabolas(), smoo.function_alternate(0.02, objective_order=order)
    settings = {"frequencies": {"right": 1, "left": 3}, "key": KEY}
    front = smoo.sweep(problem, solver, weights=WEIGHTS, iterations=3, check=False, **settings)
    alone = smoo.solve(problem, solver, weights=(1, 3), iterations=3, **settings)
    state = smoo.init(problem, solver, weights=(1, 3), **settings)
    for _ in range(3):
        state = smoo.step(problem, solver, state)
    tx = smoo.alternate(0.02, (3, 1), weights=(1, 3), objective_order=order)
    own, own_state = jnp.zeros(()), tx.init(jnp.zeros(()))
    for _ in range(12):
        gradient = 2 * (own - (-1, 1)[int(smoo.active_objective(own_state))])
        change, own_state = tx.update(gradient, own_state)
        own += change
    assert_close([front.params[1], alone.params, state.params, own], [x] * 4)


def test_all_lanes_skip_the_rare_objective_together():
    calls = []

    @jax.custom_vjp
    def noted(x):
        return x

    def backward(_, gradient):
        def note(gradient):
            calls.append(gradient.shape)
            return gradient

        return (jax.pure_callback(note, gradient, gradient, vmap_method="broadcast_all"),)

    noted.defvjp(lambda x: (x, None), backward)
    problem = smoo.Problem([left, lambda x, _: steep(noted(x), _)], 0.0)
    smoo.sweep(problem, SYMMETRIC, (16, 1), weights=WEIGHTS, key=KEY, iterations=3, check=False)
    assert sum(np.prod(shape) for shape in calls) == 3 * len(WEIGHTS)


@pytest.mark.parametrize("form", FORMS)
def test_a_lane_equals_solve_in_every_form(form):
    rows, solver = [[1, 2, 3], [0, 1, 1]], smoo.block_smoo(0.02)
    settings = {"frequencies": (4, 2, 1), "key": KEY, "iterations": 3}
    front = smoo.sweep(regression(form), solver, weights=rows, check=False, **settings)
    assert_close(
        front[1].params, smoo.solve(regression(), solver, weights=rows[1], **settings).params
    )


def test_an_objective_without_weight_cannot_spoil_a_lane():
    problem = smoo.Problem([left, lambda x, _: jnp.sqrt(jnp.abs(x))], 0.0)
    solver = smoo.function_alternate(0.1, objective_order=(1, 0))
    assert_close(
        smoo.solve(problem, solver, (1, 1), weights=(1, 0), key=KEY, iterations=40).params, -1
    )


def test_new_frequencies_compile_nothing_and_may_be_traced(compilations):
    def run(frequencies):
        return smoo.solve(
            parabolas(), SYMMETRIC, frequencies, weights=(1, 3), key=KEY, iterations=3
        ).params

    run((4, 1))
    with compilations() as events:
        expected = run((8, 2))
    assert not events
    served, unserved = jax.vmap(run)(jnp.array([[8, 2], [8, 0]]))
    assert_close(served, expected)
    assert np.isnan(unserved)


@pytest.mark.slow
def test_a_checkpoint_is_tied_to_the_frequencies(tmp_path):
    settings = {
        "weights": WEIGHTS,
        "key": KEY,
        "iterations": 2,
        "checkpoint": tmp_path,
        "check": False,
    }
    smoo.sweep(parabolas(), SYMMETRIC, (7, 1), **settings)
    with pytest.raises(ValueError, match="frequencies beside weights"):
        smoo.sweep(parabolas(), SYMMETRIC, (6, 2), **settings)


@pytest.mark.parametrize(
    ("solver", "frequencies", "message"),
    [
        (SYMMETRIC, (4, 0), "objective 1 no step"),
        (SYMMETRIC, [[4, 1]] * 5, "one vector of frequencies"),
        (SYMMETRIC, (4, 1, 1), "one integer per objective"),
        (smoo.weighted_sum(0.1), (4, 1), "weighted_sum does not alternate"),
        (smoo.adaptive_smoo(), (4, 1), "adaptive_smoo does not alternate"),
    ],
)
def test_bad_arguments_are_refused(solver, frequencies, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smoo.sweep(parabolas(), solver, frequencies, weights=WEIGHTS, key=KEY, iterations=1)


def test_alternate_refuses_a_weight_without_steps():
    with pytest.raises(ValueError, match="no step"):
        smoo.alternate(0.1, (4, 0), weights=(1, 1))
