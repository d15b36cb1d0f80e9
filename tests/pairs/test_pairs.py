"""Any two options together give the closed form's answer, or a clear refusal.

By default each pair meets under one entry point. With JAX_SMOO_PAIRS=n it meets under every
entry point, in n different choices of runs.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests.cases import KEY
from tests.pairs import problem as closed
from tests.pairs.options import OPTIONS, PLAIN, REFUSALS, covering, pairs_in

pytestmark = pytest.mark.usefixtures("lenient")
ENTRIES, EXAMPLES = OPTIONS["entry"], int(os.environ.get("JAX_SMOO_PAIRS", 0))
RUNS = [run for seed in range(EXAMPLES) for entry in ENTRIES for run in covering([entry], seed)]
RUNS = RUNS or covering(ENTRIES, 0)
GRID = np.array([[3, 1], [2, 2], [1, 3]])
STEP, LENGTH = 0.004, {"key": KEY, "iterations": 1200}
# To leave out the scale would move a lane by 0.3 or more.
CLOSE = 0.08


def length_of(run):
    """Under limits a step is scaled by the range of "left", which from some starts hardly moves."""
    return LENGTH | {"iterations": 4000} if run["trade-off"] == "limits" else LENGTH


def projection(params):
    return params | {"u": jnp.minimum(params["u"], 1)}


def solver_of(run):
    """With step sizes by lane, the solver's own is too small to get anywhere."""
    size = 1e-7 if run["by_lane"] == "step sizes" else STEP
    domain = {"projection": projection} if run["domain"] == "projection" else {}
    if run["solver"] == "adam":
        return smoo.weighted_sum(optax.inject_hyperparams(optax.adam)(size), **domain)
    if run["solver"] == "block_smoo":
        return smoo.block_smoo(size / 2, objective_order="symmetric", **domain)
    return smoo.weighted_sum(size, **domain)


def start_of(run):
    params = closed.params_of(run, t=-0.4)
    if run["start"] == "lane":
        return {"start": smoo.Solution(params, np.zeros(2), True, GRID[0], names=closed.NAMES)}
    return {"start": params} if run["start"] == "parameters" else {}


def options_of(run, rows, folder):
    size = "learning_rate" if run["solver"] == "adam" else "step_size"
    choices = {
        "frequencies": {"frequencies": rows},
        "weights": {"weights": rows / 7},
        "weights by name": {"weights": {"right": rows[..., 1] / 7, "left": rows[..., 0] / 7}},
        "weights and frequencies": {"weights": rows / 7, "frequencies": (2, 2)},
        "limits": {"limits": {"right": closed.limit_at(run, closed.best_t(rows))}},
        "scale": {"scale": closed.CURVATURES},
        "auto scale": {"scale": "auto"},
        "step sizes": {"by_lane": {size: [STEP, 0.9 * STEP, STEP]}},
        "seeds": {"by_lane": {"seed": [4, 5, 4]}},
        "tol": {"tol": 1e-4},
        "best_on": {"best_on": closed.data_of(run)},
        "history": {"history": 500},
        "callback": {"callback": lambda _: None},
        "chunks": {"chunk_size": 2},
        "devices": {"devices": jax.devices()[:2]},
        "checkpoint": {"checkpoint": folder / "checkpoint", "checkpoint_every": 700},
    }
    return closed.arguments(choices, run) | start_of(run)


def found_by(run, problem, folder):
    """The entry point's result, as a front."""
    entry, solver = run["entry"], solver_of(run)
    options = options_of(run, GRID[0] if "solve" in entry else GRID, folder)
    if "solve" in entry:

        def solved(problem):
            return smoo.solve(problem, solver, **options, **length_of(run))

        (jax.jit(solved) if entry == "jit solve" else solved)(problem).save(folder / "one")
        return smoo.Front.load(folder / "one", like=closed.params_of(run))
    if entry in ("sweep", "refine"):
        front = smoo.sweep(problem, solver, **options, **length_of(run), check=entry == "sweep")
        return front if entry == "sweep" else smoo.refine(problem, solver, front, 2, **LENGTH)
    del options["frequencies"]
    if entry == "pareto":
        domain = {"projection": projection} if run["domain"] == "projection" else {}
        return smoo.pareto(problem, key=KEY, points=9, **options, **domain)
    adam = optax.adam(optax.cosine_decay_schedule(0.03, LENGTH["iterations"]))
    return smoo.pareto_set(problem, adam, **options, **LENGTH).front(GRID)


def afterwards(run, problem, front, folder):
    if run["afterwards"] == "nothing":
        return front
    if run["afterwards"] == "saved":
        front.save(folder / "front")
        return smoo.Front.load(folder / "front", like=closed.params_of(run)).evaluate(problem)
    if run["afterwards"] == "joined":
        front = smoo.Front.concatenate([front[1:], front[:1]])
    return smoo.sweep(problem, solver_of(run), start=front, check=False, **length_of(run))


def has_rough_weights(run):
    """As docs/pareto.md says, these lanes' weights cannot be checked against their gradients."""
    is_noisy = {"sampler", "mutable", "best_on"} & set(run.values())
    return run["domain"] == "projection" and bool(is_noisy)


def assert_right(run, front):
    t, u = (np.asarray(front.params[name]) for name in "tu")
    assert front.ok.all()
    assert front.feasible.all()
    np.testing.assert_allclose(u, closed.best_u(run), atol=CLOSE)
    np.testing.assert_allclose(front.values, closed.values_at(run, t, u), rtol=0.02, atol=0.02)
    if run["entry"] == "pareto":
        np.testing.assert_allclose([t.min(), t.max()], [-1, 1], atol=2 * CLOSE)
        if has_rough_weights(run):
            return
        assert np.diff(np.sort(t)).max() < 0.5
        np.testing.assert_allclose(t, closed.best_t(front.frequencies / front.scale), atol=0.2)
        return
    if run["trade-off"] == "limits":
        np.testing.assert_allclose(t, closed.t_at(run, front.limits["right"]), atol=CLOSE)
        return
    # The objectives' ranges are in the ratio of their curvatures.
    scale = 1 if run["scale"] == "no scale" else closed.CURVATURES
    if (run["scale"], run["by_lane"]) == ("auto scale", "step sizes"):
        # Pilot runs take the solver's own step size, with which they find only a rough scale.
        scale = front.scale
    np.testing.assert_allclose(t, closed.best_t(front.frequencies / scale), atol=CLOSE)


def named(run):
    return ", ".join(x for name, x in run.items() if name == "entry" or x != PLAIN[name])


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS, ids=named)
def test_the_answer_is_the_closed_form(run, tmp_path):
    problem = closed.problem_of(run)
    front = found_by(run, problem, tmp_path)
    assert_right(run, front)
    assert_right(run, afterwards(run, problem, front, tmp_path))


@pytest.mark.parametrize("pair", REFUSALS, ids=", ".join)
def test_what_cannot_go_together_is_refused(pair, tmp_path):
    run = PLAIN | {name: x for name, choices in OPTIONS.items() for x in pair if x in choices}
    with pytest.raises((TypeError, ValueError), match=REFUSALS[pair]):
        found_by(run, closed.problem_of(run), tmp_path)


def test_the_runs_hold_every_pair_that_any_entry_point_takes():
    def pairs(runs):
        return set().union(*map(pairs_in, runs))

    assert pairs(RUNS) >= pairs(run for entry in ENTRIES for run in covering([entry], 99))
