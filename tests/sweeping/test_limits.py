"""`sweep` and `solve` with `limits=`, against closed forms. tests/pairs adds the other options."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import KEY, assert_close, left, parabolas, right

pytestmark = pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning")
# Under a limit of r ** 2 on "right", the best x is 1 - r, and the multiplier 2 / r - 1.
PROBLEM = parabolas()
LIMITS = np.array([0.04, 0.25, 1, 2.25, 9])
BEST = np.array([0.8, 0.5, 0, -0.5, -1])
SOLVER = smoo.weighted_sum(0.05)
RUN = {"key": KEY, "iterations": 1500}


def swept(limits=LIMITS, problem=PROBLEM, solver=SOLVER, **options):
    return smoo.sweep(problem, solver, limits={1: limits}, **RUN | options)


@pytest.fixture(scope="module")
def front():
    return swept()


def test_lanes_end_at_their_limits_with_the_multipliers(front):
    assert_close(front.params, BEST, 2e-3)
    assert_close(front.frequencies, np.c_[np.ones(5), [9, 3, 1, 1 / 3, 0]], 0.02)
    assert front.feasible.all()
    assert front.converged.all()
    assert front.limits["right"].tolist() == LIMITS.tolist()
    assert front.to_frame()["limit_right"].tolist() == LIMITS.tolist()


def test_new_limits_compile_nothing(front, compilations):
    with compilations() as events:
        swept(LIMITS / 2)
    assert not events


def test_a_lane_takes_the_steps_of_constrain():
    tx = smoo.constrain(optax.sgd(0.05), [None, 0.25], steps=60)

    def step(carry, _):
        x, state = carry
        values, pull = jax.vjp(lambda x: jnp.stack([left(x, None), right(x, None)]), x)
        updates, state = tx.update(pull(smoo.active_weights(state))[0], state, values=values)
        return (x + updates, state), None

    (x, state), _ = jax.lax.scan(step, (0.0, tx.init(0.0)), length=60)
    solved = jax.jit(lambda: smoo.solve(PROBLEM, SOLVER, limits={1: 0.25}, key=KEY, iterations=60))
    assert_close((solved().params, solved().frequencies), (x, smoo.active_weights(state)), 1e-3)


@pytest.mark.usefixtures("lenient")
def test_a_concave_front_in_far_apart_units_and_signs():
    """Fonseca and Fleming's problem, of which weights reach only the ends."""

    def objectives(x, _):
        distances = jnp.stack([((x - 0.5) ** 2).sum(), ((x + 0.5) ** 2).sum()])
        return jnp.array([1e4, -1e-3]) * (1 - jnp.exp(-distances))

    problem = smoo.Problem(objectives, jnp.linspace(-0.2, 0.2, 4), maximize=[False, True])
    solver = smoo.weighted_sum(optax.adam(optax.cosine_decay_schedule(0.01, 1500)))
    shares = np.array([0.2, 0.5, 0.8])
    front = swept(-1e-3 * shares, problem, solver)
    best = 1 - np.exp(-((2 - np.sqrt(-np.log(1 - shares))) ** 2))
    assert_close(front.values / [1e4, -1e-3], np.c_[best, shares], 5e-3)
    assert front.limits["f1"].tolist() == (-1e-3 * shares).tolist()


def test_several_limits_with_blocks():
    def objectives(p, _):
        return [(p["a"] - 2) ** 2 + (p["b"] - 2) ** 2, p["a"], p["b"]]

    problem = smoo.Problem(objectives, {"a": 0.5, "b": 0.5}, names=["far", "a", "b"])
    limits = {"b": 0, "a": [-1, 1, np.inf]}
    front = smoo.sweep(problem, smoo.block_alternate(0.05), limits=limits, **RUN)
    assert_close(front.params, {"a": np.array([-1, 1, 2]), "b": np.zeros(3)}, 5e-3)


def test_solve_is_mapped_and_differentiated_over_its_limit():
    def solved(limit):
        return smoo.solve(PROBLEM, SOLVER, limits={"right": limit}, **RUN)

    lanes = jax.vmap(solved)(jnp.array([0.25, 1, np.nan]))
    assert_close(lanes.params[:2], BEST[1:3], 2e-3)
    assert lanes.feasible.tolist() == [True, True, False]
    # The multiplier is what loosening the limit gains.
    assert_close(jax.grad(lambda limit: solved(limit).values[0])(0.25), -3, 0.02)


@pytest.mark.parametrize("check", [True, False])
def test_a_limit_out_of_reach_gives_one_warning(check):
    words = r"2 of 5 lanes.*'right' should be at most -1 to -0.1, and the nearest value reached is"
    with pytest.warns(smoo.ConvergenceWarning, match=words) as caught:
        front = swept([-1, -0.1, 0.25, 1, 2], check=check)
    assert len(caught) == 1
    assert front.feasible.tolist() == front.nondominated.tolist() == [0, 0, 1, 1, 1]
    assert_close(front.violation, np.array([1, 0.1, 0, 0, 0]), 2e-3)
    assert not front.evaluate(PROBLEM).feasible[0]


@pytest.mark.usefixtures("lenient")
def test_a_lane_that_swings_about_its_limit_is_feasible():
    """From the best point, Adam's constant steps overshoot it to either side."""
    short = {"start": BEST[1:4], "iterations": 300, "check": False}
    front = swept(LIMITS[1:4], solver=smoo.weighted_sum(optax.adam(0.004)), **short)
    assert 1e-3 < front.violation.max() < 0.05
    assert front.feasible.all()


def test_solve_names_a_floor_that_is_out_of_reach():
    problem = smoo.Problem([left, lambda x, _: 3 - right(x, _)], 0.0, maximize=[False, True])
    words = "'f1' should be at least 3.5, and the nearest value reached is 3\\."
    with pytest.warns(smoo.ConvergenceWarning, match=words):
        solution = smoo.solve(problem, SOLVER, limits={1: 3.5}, **RUN)
    assert not solution.feasible


def test_the_check_finds_lanes_that_stop_short_inside_their_limits():
    with pytest.warns(smoo.ConvergenceWarning, match="have not converged"):
        front = swept([1.5, 2, 2.5, 3, 9], solver=smoo.weighted_sum(1e-5))
    assert front.feasible.all()
    assert not front.converged.any()


def test_best_on_keeps_the_best_point_within_the_limit_there():
    """On the validation rows, a limit of 1 asks for x >= 0.5, which the run passes on its way."""
    problem = smoo.Problem([left, lambda x, rows: (x - rows.mean()) ** 2], 1.0, np.ones(4))
    front = swept([1.0], problem, smoo.weighted_sum(2e-4), best_on=np.full(4, 1.5))
    assert 0.5 <= front.params[0] < 0.55
    assert front.feasible.all()


def test_limits_follow_a_lane(front, tmp_path):
    weighted = smoo.sweep(PROBLEM, SOLVER, weights=[[1, 1]], **RUN)
    smoo.Front.concatenate([weighted, front[::-1]]).save(tmp_path / "front")
    joined = smoo.Front.load(tmp_path / "front")
    np.testing.assert_array_equal(joined.limits["right"], [np.nan, *LIMITS[::-1]])
    assert (joined[0].limits, joined[1].limits) == (None, {"right": 9})

    continued = smoo.sweep(PROBLEM, SOLVER, start=joined[1:], **RUN)
    assert_close(continued.params, BEST[::-1], 2e-3)
    assert smoo.solve(PROBLEM, SOLVER, start=joined[4], **RUN).limits == {"right": 0.25}
    assert smoo.sweep(PROBLEM, SOLVER, weights=[[1, 1]], start=joined[4], **RUN).limits is None
    with pytest.raises(ValueError, match="lanes with limits and lanes with weights"):
        smoo.sweep(PROBLEM, SOLVER, start=joined, **RUN)


@pytest.mark.slow
def test_a_checkpoint_resumes_only_with_its_limits(front, tmp_path, monkeypatch):
    save = Checkpoint.save

    def interrupted(*args):
        save(*args)
        raise KeyboardInterrupt

    options = {"checkpoint": tmp_path, "checkpoint_every": 1000}
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", interrupted)
        with pytest.raises(KeyboardInterrupt):
            swept(**options)
    with pytest.raises(ValueError, match="limits"):
        swept(LIMITS + 1, **options)
    resumed = swept(**options)
    assert_close((resumed.params, resumed.frequencies), (front.params, front.frequencies), 1e-4)


def test_the_plot_marks_the_limits_near_the_front(front):
    ax = front.plot()
    assert [line.get_ydata()[0] for line in ax.lines] == LIMITS[:4].tolist()
    assert "limit" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"limits": {"rigth": 1}}, "no objective 'rigth'.*Did you mean 'right'"),
        ({"limits": {"right": [1, np.nan]}}, r"limits\['right'\] is \[1.0, nan\]"),
        ({"limits": {"right": -np.inf}}, "cannot be nan or -inf; pass inf"),
        ({"limits": {"left": 1, "right": 1}}, "leaves none to minimise"),
        ({"limits": {}}, "limits nothing"),
        ({"limits": [None, 1]}, "must be a dictionary"),
        ({"limits": {"right": [[1, 2]]}}, r"got shape \(1, 2\)"),
        ({"limits": {"right": []}}, r"got shape \(0,\)"),
        ({"limits": {"right": "1"}}, "must be a number for each lane"),
        ({"limits": {"right": 1}, "weights": [[1, 1]]}, "both limits and weights"),
        ({"limits": {"right": 1}, "frequencies": [[1, 1]]}, "both limits and frequencies"),
    ],
)
def test_bad_limits_are_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        smoo.sweep(PROBLEM, SOLVER, **options, **RUN)


def test_what_does_not_fit_is_refused():
    three = smoo.Problem([left, right, left], 0.0)
    with pytest.raises(ValueError, match=r"different lengths, {'f1': 2, 'f2': 3}"):
        smoo.sweep(three, SOLVER, limits={1: [1, 2], 2: [1, 2, 3]}, **RUN)
    with pytest.raises(ValueError, match=r"smoo\.sweep runs several"):
        smoo.solve(PROBLEM, SOLVER, limits={1: [1, 2]}, **RUN)
    with pytest.raises(TypeError, match="multi_gradient, which chooses its weights"):
        swept(solver=smoo.multi_gradient(0.1))
