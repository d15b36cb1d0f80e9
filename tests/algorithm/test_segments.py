"""On an accelerator, steps are scheduled ahead and taken in segments. No result may show it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._compiling import cache
from jax_smoo._compiling.jaxprs import equations_in
from jax_smoo._compiling.pacing import STEP
from tests import reference
from tests.cases import KEY, START, X, Y, assert_close, assert_same_bits, loss, regression
from tests.reference import U_AND_ROWS, algorithm_1, flat

pytestmark = pytest.mark.usefixtures("as_if_on_a_gpu", "lenient")
ROWS_OF_V = {"U": "U", "V": smoo.split(axis=0)}
GRID = [(1, 0, 4), (2, 2, 1)]


def swept(solver, problem=None, grid=GRID, iterations=7, **options):
    settings = {"key": KEY, "iterations": iterations, "check": False, **options}
    return smoo.sweep(problem or regression(), solver, grid, **settings)


def equations_of_steps(jaxpr):
    """Those within a step, and the loops around them."""
    within, loops = [], []
    for equation in jaxpr.eqns:
        if STEP in str(equation.source_info.name_stack):
            within += equations_in([equation])
            continue
        for body in jax.extend.core.jaxprs_in_params(equation.params):
            inner, around = equations_of_steps(body)
            within, loops = within + inner, loops + [equation] * bool(inner) + around
    return within, loops


@pytest.fixture
def programs(monkeypatch):
    """The traces of all that is compiled."""
    found, start = [], cache.compiled.start_compiling

    def spy(self, *args):
        found.append(cache.traced(self.function, *args).jaxpr.jaxpr)
        return start(self, *args)

    monkeypatch.setattr(cache.compiled, "start_compiling", spy)
    return found


def test_segments_that_end_within_a_cycle_follow_algorithm_1():
    """The 105 steps make three whole segments and a part of one."""
    front = swept(smoo.block_smoo(0.02, blocks=ROWS_OF_V))
    for lane, m in enumerate(GRID):
        last = algorithm_1(U_AND_ROWS, *reference.orders(m, 3, 7), lambda _: 0.02)[-1]
        assert_close(flat(front[lane].params), last)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"jacobi": True}, {"output": "average"}], ids=str)
def test_where_a_run_is_cut_changes_no_bit(options):
    solver = smoo.block_smoo(optax.adam(0.02), blocks=ROWS_OF_V, **options)
    assert_same_bits(*(swept(solver, history=every).params for every in (1, 5)))


@pytest.mark.slow
def test_frequencies_of_another_sum_compile_nothing(compilations):
    problem, solver = regression(), smoo.block_smoo(0.02)
    swept(solver, problem)
    with compilations() as compiled:
        swept(solver, problem, [(30, 0, 7), (1, 35, 1)], iterations=2)
    assert not compiled


ADAM = optax.adam(0.01)
RUNS = {
    "weighted_sum": lambda: swept(smoo.weighted_sum(ADAM)),
    "block_smoo": lambda: swept(smoo.block_smoo(ADAM, blocks=ROWS_OF_V, output="random")),
    "jacobi": lambda: swept(smoo.block_smoo(0.01, jacobi=True, outer_loop="objectives")),
    "adaptive_smoo": lambda: swept(smoo.adaptive_smoo()),
    "pilots": lambda: swept(smoo.block_smoo(0.01), scale="auto"),
    "pareto_set": lambda: smoo.pareto_set(regression(), ADAM, key=KEY, iterations=3, check=False),
    "pareto": lambda: smoo.pareto(regression(), key=KEY, callback=lambda _: True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:adaptive_smoo's pilot runs")
def test_a_step_stands_in_a_scan_and_has_no_branch(name, programs):
    RUNS[name]()
    found = [pair for pair in map(equations_of_steps, programs) if pair[0]]
    assert found
    for within, loops in found:
        assert not {"cond", "while"} & {equation.primitive.name for equation in within}
        assert loops[-1].primitive.name == "scan"
        assert loops[-1].params["length"] > 1


def test_alternate_has_no_branch_but_for_a_line_search():
    def primitives(optimizer):
        tx = smoo.alternate(optimizer, (1,), block_order="cyclic", objective_order="contiguous")
        extra = {"value": 1.0, "grad": START, "value_fn": optax.tree.norm}
        traced = jax.make_jaxpr(lambda state: tx.update(START, state, START, **extra))
        return {equation.primitive.name for equation in traced(tx.init(START)).eqns}

    assert "cond" not in primitives(ADAM)
    assert "cond" in primitives(optax.lbfgs())


def test_a_side_effect_happens_once_in_each_step():
    seen = []

    def counting(params):
        jax.debug.callback(lambda: seen.append(1))
        return params

    solver = smoo.block_smoo(0.01, projection=counting)
    smoo.solve(regression(), solver, (1, 1, 1), key=KEY, iterations=3)
    jax.effects_barrier()
    assert len(seen) == 3 * 2 * 3


def test_a_step_that_is_dropped_leaves_no_nan_in_a_derivative():
    """While `a` moves, `b` has a gradient of zero, where this optimiser's root has no slope."""
    root = optax.stateless(lambda g, _: jax.tree.map(lambda x: -jnp.sqrt(jnp.abs(x)) / 4, g))
    solver = smoo.block_alternate(root, block_order="cyclic")

    def end(a):
        problem = smoo.Problem([lambda x, _: x["a"] * x["b"]], {"a": a, "b": 4.0})
        return smoo.solve(problem, solver, (1,), key=KEY, iterations=1).params["b"]

    # a becomes a - 1/2, and then b becomes 4 - sqrt(1/2 - a) / 4.
    assert_close(jax.grad(end)(0.0), 1 / (8 * 0.5**0.5))


def test_mapping_solve_over_frequencies_makes_no_copies_of_the_data():
    data = np.tile(X, (200, 1)), np.tile(Y, (200, 1))
    problem = smoo.Problem(smoo.indexed(loss, 3), START, data)

    def end(m):
        return smoo.solve(problem, smoo.block_smoo(0.01), m, key=KEY, iterations=2).params

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "cpu")
        traced = jax.make_jaxpr(jax.vmap(end))(jnp.ones((7, 3), int))
    shapes = {var.aval.shape for each in equations_in(traced.eqns) for var in each.outvars}
    assert (7, len(data[0])) in shapes
    assert (7, *data[0].shape) not in shapes


@pytest.mark.slow
def test_minibatches_that_do_not_fit_the_budget_are_gathered_in_their_steps(programs):
    def gathers_ahead():
        shapes = (x.aval.shape for p in programs for e in equations_in(p.eqns) for x in e.outvars)
        return (32, 8, X.shape[1]) in set(shapes)

    solver = smoo.block_smoo(0.02)
    tight = swept(solver, memory_budget=20_000)
    assert not gathers_ahead()
    assert_close(swept(solver).params, tight.params)
    assert gathers_ahead()
