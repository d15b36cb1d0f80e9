"""`pareto` with many constraints, through each of its solvers, against closed forms."""

import functools
import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jax_smoo as smoo
from jax_smoo._pareto import plan
from jax_smoo._pareto.constrained import scalarised, solver
from tests.pareto.test_pareto import KEY, WAY, score

pytestmark = [
    pytest.mark.filterwarnings("error::jax_smoo.ConvergenceWarning"),
    pytest.mark.usefixtures("lenient"),
    pytest.mark.slow,
]

ARC = np.stack([np.cos(WAY * np.pi / 2), np.sin(WAY * np.pi / 2)], axis=1)
RADII = np.geomspace(1e-3, 1e4, 20, dtype=np.float32)[:, None]


@pytest.fixture(params=["SLSQP", "IPOPT"])
def installed(request, monkeypatch):
    """The solver that a problem of over 30 variables gets, without the extra and with it."""
    if request.param == "SLSQP":
        monkeypatch.setitem(sys.modules, "ipyopt", None)
    else:
        request.getfixturevalue("ipopt")
    return request.param


def on_spheres(x, _):
    return ((x / RADII) ** 2).sum(axis=1) - 1


def reach(x, _):
    return (x / RADII).mean(axis=0)


def spheres(dimensions, objectives=reach, equalities=on_spheres):
    """Twenty points on spheres of all sizes. Their mean direction is at best a unit vector."""
    init, bounds = RADII * np.full(dimensions, 0.2), (-2 * RADII, 2 * RADII)
    return smoo.Problem(objectives, init, bounds=bounds, maximize=True, equalities=equalities)


def test_many_equalities_are_met_in_any_units(installed):
    problem = spheres(2)
    front = smoo.pareto(problem, key=KEY, points=40)
    assert f"took {installed} steps, and settled" in repr(front)
    assert len(front) == 40
    assert front.params.dtype == front.values.dtype == np.float32
    assert front.evaluate(problem).feasible.all()
    np.testing.assert_allclose(np.linalg.norm(front.params / RADII, axis=2), 1, atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(front.values, axis=1), 1, atol=1e-4)
    np.testing.assert_allclose(front.values[[0, -1]], [[1, 0], [0, 1]], atol=5e-3)
    gaps = np.hypot(*np.diff(front.values, axis=0).T)
    assert gaps.max() < 1.6 * gaps.mean()
    weights = front.frequencies / front.scale
    normals = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    np.testing.assert_allclose(normals, front.values, atol=0.03)


def test_three_objectives(installed):
    front = smoo.pareto(spheres(3), key=KEY, points=40)
    octant = np.abs(np.random.default_rng(0).normal(size=(500, 3)))
    octant /= np.linalg.norm(octant, axis=1, keepdims=True)
    np.testing.assert_allclose(np.linalg.norm(front.values, axis=1), 1, atol=1e-3)
    assert smoo.metrics.igd(front, octant) < 0.12
    is_on_an_edge = (front.values < 0.01) & (front.values.max(axis=1, keepdims=True) < 0.98)
    assert is_on_an_edge.sum(axis=0).min() >= 2


def test_a_concave_front_and_a_redundant_equality(installed):
    def together(x, _):
        # Around the ring, the last of these differences follows from the others.
        heights = (x / RADII)[:, 0] - (x / RADII)[:, 1]
        return jnp.concatenate([on_spheres(x, None), heights - jnp.roll(heights, 1)])

    problem = smoo.Problem(reach, RADII * [0.6, 0.7], bounds=(0, 2 * RADII), equalities=together)
    front = smoo.pareto(problem, key=KEY)
    assert score(front.values, ARC) > 0.995


def test_a_loop_with_a_state_in_single_precision():
    zero = jnp.zeros(2, np.float32)

    def summed(x, _):
        return jax.lax.scan(lambda total, row: (total + row, None), zero, x / RADII)[0] / 20

    assert score(-smoo.pareto(spheres(2, summed), key=KEY).values, -ARC) > 0.995


def test_a_function_that_calls_numpy_runs_in_its_own_precision():
    @jax.custom_jvp
    def halved(x):
        return jax.pure_callback(lambda x: x / 2, x, x, vmap_method="expand_dims")

    halved.defjvp(lambda primals, tangents: (halved(*primals), tangents[0] / 2))
    front = smoo.pareto(spheres(2, lambda x, _: 2 * halved(reach(x, None))), key=KEY, points=30)
    assert score(-front.values, -ARC) > 0.98


def test_noise_from_a_fixed_key_is_not_drawn_anew_in_double_precision():
    def turned(x, _):
        angles = 3 * jax.random.normal(jax.random.key(1), (20,))
        cos, sin, (a, b) = jnp.cos(angles), jnp.sin(angles), (x / RADII).T
        return jnp.stack([cos * a - sin * b, sin * a + cos * b]).mean(axis=1)

    assert score(-smoo.pareto(spheres(2, turned), key=KEY).values, -ARC) > 0.99


def test_a_start_of_zeros_far_below_the_scale_and_a_variable_held_at_zero(installed):
    def objectives(p, _):
        return jnp.stack([(p["a"] ** 2).mean() + p["idle"], (p["b"] ** 2).mean()])

    def balances(p, _):
        return jnp.append(p["a"] + p["b"] - 5e4, p["idle"])

    init = {"a": jnp.zeros(20), "b": jnp.zeros(20), "idle": 1.0}
    front = smoo.pareto(smoo.Problem(objectives, init, equalities=balances), key=KEY)
    assert score(front.values, 2.5e9 * np.stack([WAY**2, (1 - WAY) ** 2], axis=1)) > 0.995
    assert not front.params["idle"].any()


PRICES = np.random.default_rng(0).uniform(1, 9, (2, 400)).astype(np.float32)


def sourcing(most=np.inf):
    """Each of 400 tonnes is bought in one of two ways, which cost money or emit."""
    return smoo.Problem(
        lambda x, _: (PRICES * x).sum(axis=1), jnp.zeros((2, 400)), bounds=(0, most),
        equalities={"demand": lambda x, _: x.sum(axis=0) - 1},
    )  # fmt: skip


def test_a_linear_problem_needs_no_extra_at_any_size(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipyopt", None)
    front = smoo.pareto(sourcing(), key=KEY, points=30)
    cost, saved = np.cumsum(
        np.pad(PRICES[:, np.argsort(PRICES[0] / PRICES[1])], [(0, 0), (1, 0)]), 1
    )
    exact = np.interp(front.values[:, 0], cost, saved[-1] - saved)
    np.testing.assert_allclose(front.values[:, 1], exact, atol=0.05)
    np.testing.assert_allclose(front.values[[0, -1], 0], cost[[0, -1]], atol=0.05)
    assert "HiGHS" in repr(front)


def test_a_kink_that_the_start_does_not_show_is_not_taken_for_a_line():
    def objectives(x, _):
        return jnp.stack([x[0], 100 * (jnp.maximum(x[0] - 0.9, 0) ** 2) - x[0]])

    problem = smoo.Problem(
        objectives, jnp.zeros(21), bounds=(0, 2), equalities=lambda x, _: jnp.diff(x)
    )
    front = smoo.pareto(problem, key=KEY, points=10)
    np.testing.assert_allclose(front.values[-1], [0.905, -0.9025], atol=1e-3)


def test_beyond_its_size_the_plain_install_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipyopt", None)
    monkeypatch.setattr(solver, "SLSQP_AT_MOST", 30)
    with pytest.raises(ImportError, match=r"40 variables.*pip install 'jax-smoo\[sparse\]'"):
        smoo.pareto(spheres(2), key=KEY, callback=pytest.fail)


def test_with_nothing_feasible_the_nearest_point_is_at_hand():
    with pytest.warns(smoo.ConvergenceWarning, match=r"least_infeasible, demand.* by 0\.2"):
        front = smoo.pareto(sourcing(most=0.4), key=KEY)
    assert len(front) == 0
    assert not front.least_infeasible.feasible
    np.testing.assert_allclose(front.least_infeasible.params, 0.4, atol=1e-3)


def test_a_linear_objective_without_a_minimum_is_named():
    problem = smoo.Problem(
        lambda x, _: jnp.stack([x[0], -x[1]]), jnp.zeros(22), bounds=(0, None),
        equalities=lambda x, _: x[2:] - 1,
    )  # fmt: skip
    with pytest.warns(smoo.ConvergenceWarning, match="f1 improves without limit"):
        smoo.pareto(problem, key=KEY)


def test_inequalities_hold_exactly_after_rounding_to_the_problems_dtype(monkeypatch):
    monkeypatch.setattr(plan, "MANY_EQUALITIES", 0)
    problem = smoo.Problem(
        reach,
        0 * RADII * [1, 1],
        bounds=(-2 * RADII, 2 * RADII),
        maximize=True,
        constraints=on_spheres,
    )
    front = smoo.pareto(problem, key=KEY)
    assert not front.violation.any()
    assert score(-front.values, -ARC) > 0.995


def test_solves_that_fail_are_not_called_settled():
    def rough(x, _):
        return reach(x, None) - jnp.abs(x / RADII - 0.5).mean()

    with pytest.warns(smoo.ConvergenceWarning, match="did not converge.*effort=0.04"):
        front = smoo.pareto(spheres(2, rough), key=KEY, points=10, effort=0.01)
    assert not front.converged.any()


@functools.cache
def blend():
    """Four equalities, on which a penalty finds only the end that lies near the start."""
    rng = np.random.default_rng(4)
    content, price, habit = rng.uniform(0, 400, (4, 14)), rng.uniform(0.1, 2, 14), rng.random(14)
    problem = smoo.Problem(
        lambda x, _: jnp.stack([price @ x, ((x - habit) ** 2).sum()]), jnp.ones(14), bounds=(0, 5),
        equalities=lambda x, _: content @ (x - 0.4),
    )  # fmt: skip
    cheapest = optimize.linprog(price, A_eq=content, b_eq=0.4 * content.sum(axis=1), bounds=(0, 5))
    return problem, cheapest.fun


def test_an_end_that_was_not_reached_hands_over_to_the_solver(monkeypatch):
    monkeypatch.setattr(plan, "SEVERAL_EQUALITIES", 99)
    problem, cheapest = blend()
    front = smoo.pareto(problem, key=KEY)
    assert "BFGS steps, then SLSQP steps" in repr(front)
    np.testing.assert_allclose(front.values[0, 0], cheapest, rtol=1e-3)


def test_a_stall_without_a_solver_to_hand_over_to_says_what_is_missing(monkeypatch):
    problem, cheapest = blend()
    # Rounding decides whether the penalty is stuck when its budget ends, or still creeps on.
    cause = "(f0 can still be improved|had not settled)"
    with pytest.warns(smoo.ConvergenceWarning, match=f"{cause}.*State the projection as"):
        front = smoo.pareto(problem, key=KEY, projection=optax.projections.projection_non_negative)
    assert front.values[0, 0] > 1.1 * cheapest
    monkeypatch.setitem(sys.modules, "ipyopt", None)
    monkeypatch.setattr(solver, "SLSQP_PREFERRED", 10)
    monkeypatch.setattr(solver, "SLSQP_AT_MOST", 10)
    with pytest.warns(smoo.ConvergenceWarning, match=rf"{cause}.*\[sparse\]"):
        smoo.pareto(problem, key=KEY)


def test_lanes_that_miss_the_equalities_are_the_cause_that_is_named():
    problem = smoo.Problem(reach, RADII * [0.2, 0.2], maximize=True, equalities=on_spheres)
    cause = "(did not reach the constraints|no feasible point).*State the projection as"
    with pytest.warns(smoo.ConvergenceWarning, match=cause):
        smoo.pareto(problem, key=KEY, projection=lambda x: jnp.clip(x, -2 * RADII, 2 * RADII))


def test_a_second_key_compiles_nothing(installed, compilations):
    problem, other = spheres(2), jax.random.key(1)
    smoo.pareto(problem, key=KEY, points=5)
    with compilations() as events:
        smoo.pareto(problem, key=other, points=5)
    assert not events


@pytest.mark.parametrize("form", ["vector", "list", "indexed"])
def test_a_simulator_that_objectives_and_constraints_call_runs_once(form):
    def simulate(u):
        return jax.lax.scan(lambda y, u: (jnp.sin(y) + u,) * 2, 0.0, u)[1]

    def one(u, _, k):
        return ((simulate(u) - k) ** 2).sum()

    objectives = {
        "vector": lambda u, _: jnp.stack([one(u, None, 0), one(u, None, 1)]),
        "list": [functools.partial(one, k=k) for k in range(2)],
        "indexed": smoo.indexed(one, 2),
    }[form]
    problem = smoo.Problem(
        objectives, jnp.ones(5), constraints=lambda u, _: simulate(u) - 2,
        equalities=lambda u, _: simulate(u)[-1],
    )._checked  # fmt: skip

    def outputs(u):
        return jnp.concatenate(problem.losses_and_constraints(u, problem.first_sample()))

    assert str(jax.make_jaxpr(outputs)(problem.init)).count("scan[") == 1
    path = simulate(problem.init)
    expected = [one(problem.init, None, 0), one(problem.init, None, 1), *path - 2, path[-1]]
    np.testing.assert_allclose(outputs(problem.init), np.array(expected), rtol=1e-6)


@pytest.mark.parametrize("package", ["asdex", "ipyopt"])
@pytest.mark.usefixtures("ipopt")
def test_an_extra_that_fails_to_import_is_named_once_and_done_without(
    package, tmp_path, monkeypatch
):
    (tmp_path / f"{package}.py").write_text("raise AttributeError('made for another JAX')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, package, raising=False)
    with pytest.warns(RuntimeWarning, match=f"{package} cannot be .*made for another JAX") as said:
        front = smoo.pareto(spheres(2), key=KEY, points=5)
    assert len(said) == 1
    assert "SLSQP" in repr(front)
    np.testing.assert_allclose(np.linalg.norm(front.values, axis=1), 1, atol=1e-4)
    monkeypatch.setattr(solver, "SLSQP_AT_MOST", 30)
    if package == "ipyopt":
        with pytest.raises(ImportError, match=r"needs IPOPT, and .*made for another JAX"):
            smoo.pareto(spheres(2), key=KEY)
    else:
        with pytest.warns(RuntimeWarning, match="dense derivatives"):
            front = smoo.pareto(spheres(2), key=KEY, points=3)
        assert "IPOPT" in repr(front)
        np.testing.assert_allclose(np.linalg.norm(front.values, axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("inside", ["cost", "gradient", "hessian"])
@pytest.mark.usefixtures("ipopt")
def test_ctrl_c_and_errors_get_past_ipopt(inside, monkeypatch):
    function, handler = getattr(scalarised.Scalarised, inside), signal.getsignal(signal.SIGINT)

    def searched(event):
        calls = []

        def on_the_third_call(*args):
            calls.append(len(calls) == 2 and event())
            return function(*args)

        monkeypatch.setattr(scalarised.Scalarised, inside, on_the_third_call)
        return smoo.pareto(spheres(2), key=KEY, points=5)

    with pytest.raises(ZeroDivisionError):
        searched(lambda: 1 / 0)
    assert signal.getsignal(signal.SIGINT) is handler
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(smoo.ConvergenceWarning, match="was interrupted"):
            searched(lambda: os.kill(os.getpid(), signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, handler)


def test_with_validation_data_the_solver_reaches_that_fronts_ends():
    """The front is x from -2 to 2 on the training rows, and from -0.6 to 0.6 on the others."""

    def objectives(x, batch):
        return jnp.stack([((x - batch.mean()) ** 2).sum(), ((x + batch.mean()) ** 2).sum()])

    rows, all_equal = np.full(4, 2.0), lambda x, _: jnp.diff(x)
    problem = smoo.Problem(objectives, np.full(22, 0.1), rows, equalities=all_equal)
    x = smoo.pareto(problem, key=KEY, points=20, best_on=0.3 * rows).params[:, 0]
    np.testing.assert_allclose([x.min(), x.max()], [-0.6, 0.6], atol=0.1)
