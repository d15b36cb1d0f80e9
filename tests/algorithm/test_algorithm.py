"""Every solver, form and order against Algorithm 1 in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests import reference
from tests.cases import FORMS, KEY, START, X, Y, assert_close, loss, regression
from tests.reference import ONE_BLOCK, TWO_BLOCKS, U_AND_ROWS, algorithm_1, flat

M, T, STEP = (1, 0, 3), 3, 0.05
GRID = smoo.simplex_grid(3, 4)
ROWS_OF_V = {"U": "U", "V": smoo.split(axis=0)}
# Each method's blocks, and whether it alternates over the objectives.
METHODS = {
    smoo.block_smoo: (TWO_BLOCKS, True),
    smoo.function_alternate: (ONE_BLOCK, True),
    smoo.block_alternate: (TWO_BLOCKS, False),
    smoo.weighted_sum: (ONE_BLOCK, False),
}


def constant(_):
    return STEP


@functools.cache
def choices(m, blocks, **options):
    return reference.orders(m, blocks, T, **options)


def expected(method, m=M, alpha=constant, **options):
    blocks, alternates = METHODS[method]
    if alternates:
        return algorithm_1(blocks, *choices(m, len(blocks)), alpha, **options)
    g = reference.weighted_gradient(m)
    return algorithm_1(blocks, *choices((1,), len(blocks)), alpha, g, **options)


def solved(solver, form="indexed", m=M, **options):
    return smoo.solve(regression(form), solver, m, key=KEY, iterations=T, **options)


@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=() if f == "indexed" else pytest.mark.slow) for f in FORMS]
)
@pytest.mark.parametrize("method", METHODS)
def test_solve_and_the_lanes_of_a_sweep_follow_algorithm_1(method, form):
    solution, iterates = solved(method(STEP), form, history=1), expected(method)
    assert_close(flat(solution.params), iterates[-1])
    assert_close(solution.values, reference.values(iterates[-1]))
    assert_close(solution.history.values, np.array([reference.values(x) for x in iterates]))
    assert solution.ok

    front = smoo.sweep(regression(form), method(STEP), GRID, key=KEY, iterations=T)
    for lane in (3, 6, 14):
        last = expected(method, tuple(GRID[lane].tolist()))[-1]
        assert_close(flat(front[lane].params), last)
        assert_close(front.values[lane], reference.values(last))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective_order", "block_order"),
    [
        ("shuffle", "cyclic"),
        ("contiguous", "shuffle"),
        ("interleaved", "cyclic"),
        ("symmetric", "shuffle"),
        ((2, 2, 0, 2), "shuffle"),
    ],
)
def test_orders_on_a_split_array(objective_order, block_order):
    options = {"objective_order": objective_order, "block_order": block_order}
    solver = smoo.block_smoo(STEP, blocks=ROWS_OF_V, **options)
    last = algorithm_1(U_AND_ROWS, *choices(M, 3, **options), constant)[-1]
    assert_close(flat(solved(solver).params), last)
    if isinstance(objective_order, str):
        front = smoo.sweep(regression(), solver, [M, (4, 0, 0)], key=KEY, iterations=T)
        assert_close(flat(front[0].params), last)


@pytest.mark.slow
def test_init_and_step_give_every_outer_iterate():
    problem, solver = regression(), smoo.block_smoo(STEP)
    state = smoo.init(problem, solver, M, key=KEY)
    for t, iterate in enumerate(expected(smoo.block_smoo)):
        assert_close(flat(state.params), iterate)
        assert state.iteration == t
        state = smoo.step(problem, solver, state)


@pytest.mark.slow
def test_a_schedule_counts_outer_iterations_from_zero():
    solver = smoo.block_smoo(optax.linear_schedule(0.1, 0.01, 3))
    with jax.numpy_dtype_promotion("standard"):
        found = solved(solver).params
    assert_close(flat(found), expected(smoo.block_smoo, alpha=lambda t: 0.1 - 0.03 * t)[-1])


@pytest.mark.slow
def test_the_projection_follows_every_step():
    solver = smoo.block_smoo(STEP, projection=optax.projections.projection_l2_ball)
    iterates = expected(smoo.block_smoo, after=lambda x, *_: x / max(1, np.linalg.norm(x)))
    assert_close(flat(solved(solver).params), iterates[-1])


@pytest.mark.slow
def test_bounds_clip_the_start_and_every_step():
    solution = smoo.solve(
        regression(bounds=(-0.3, 0.4)), smoo.block_smoo(STEP), M, key=KEY, iterations=T
    )

    def clip(x, *_):
        return np.clip(x, -0.3, 0.4)

    iterates = expected(smoo.block_smoo, after=clip, start=clip(flat(START)))
    assert_close(flat(solution.params), iterates[-1])


@pytest.mark.slow
def test_the_proximal_step_shrinks_the_active_block_only():
    def shrink(params, size):
        return jax.tree.map(lambda x: jnp.sign(x) * jnp.maximum(jnp.abs(x) - size, 0), params)

    def after(x, block, size):
        x[block] = np.sign(x[block]) * np.maximum(np.abs(x[block]) - size, 0)
        return x

    last = expected(smoo.block_smoo, after=after)[-1]
    assert (last == 0).any()
    assert_close(flat(solved(smoo.block_smoo(STEP, proximal=shrink)).params), last)
    with pytest.raises(ValueError, match="proximal needs the step size"):
        smoo.block_smoo(optax.adam(0.1), proximal=shrink)


@pytest.mark.slow
def test_the_average_is_over_the_outer_iterates_before_the_last():
    found = solved(smoo.block_smoo(STEP, output="average")).params
    assert_close(flat(found), expected(smoo.block_smoo)[:-1].mean(axis=0))


def test_the_random_output_is_each_outer_iterate_equally_often():
    problem, solver = smoo.Problem([lambda x, _: -x], 0.0), smoo.block_smoo(1.0, output="random")
    chosen = jax.vmap(lambda key: smoo.solve(problem, solver, (1,), key=key, iterations=5).params)(
        jax.random.split(KEY, 5000)
    )
    assert_close(np.bincount(np.asarray(chosen, int)) / 5000, np.full(5, 0.2), 0.02)


@pytest.mark.slow
def test_jacobi_starts_every_block_from_the_same_point():
    (sigma, pi), x, batches = choices(M, 2), flat(START), iter(reference.minibatches())
    for t in range(T):
        origin = x.copy()
        for i in range(2):
            block, z = TWO_BLOCKS[sigma[t][i]], origin.copy()
            for k in pi[t][i]:
                z[block] -= STEP * reference.gradient(z, next(batches), k)[block]
            x[block] = z[block]
    assert_close(flat(solved(smoo.block_smoo(STEP, jacobi=True)).params), x)


@pytest.mark.slow
def test_objectives_outside_and_blocks_inside():
    (sigma, pi), x, batches = choices(M, 2), flat(START), iter(reference.minibatches())
    for t in range(T):
        for k in pi[t][0]:
            for block in (TWO_BLOCKS[i] for i in sigma[t]):
                x[block] -= STEP * reference.gradient(x, next(batches), k)[block]
    assert_close(flat(solved(smoo.block_smoo(STEP, outer_loop="objectives")).params), x)


@pytest.mark.slow
def test_an_optax_optimiser_keeps_one_state_per_block():
    (sigma, pi), x, batches = choices(M, 3), flat(START), iter(reference.minibatches())
    first, second, steps = np.zeros_like(x), np.zeros_like(x), np.zeros_like(x)
    for t in range(T):
        for i in range(3):
            b = U_AND_ROWS[sigma[t][i]]
            for k in pi[t][i]:
                g = reference.gradient(x, next(batches), k)[b]
                first[b], second[b] = 0.9 * first[b] + 0.1 * g, 0.999 * second[b] + 0.001 * g**2
                steps[b] += 1
                size = np.sqrt(second[b] / (1 - 0.999 ** steps[b])) + 1e-8
                x[b] -= STEP * (first[b] / (1 - 0.9 ** steps[b]) / size + 0.1 * x[b])
    solver = smoo.block_smoo(optax.adamw(STEP, weight_decay=0.1), blocks=ROWS_OF_V)
    with jax.numpy_dtype_promotion("standard"):
        assert_close(flat(solved(solver).params), x, 1e-4)


@pytest.mark.slow
def test_one_objective_is_block_sgd_and_with_one_block_plain_sgd():
    problem = smoo.Problem([functools.partial(loss, k=0)], START, (X, Y), 8)

    def run(solver):
        return flat(smoo.solve(problem, solver, (1,), key=KEY, iterations=T).params)

    x, batches = flat(START), iter(reference.minibatches())
    for block in (TWO_BLOCKS[i] for i in choices((1,), 2)[0].ravel()):
        x[block] -= STEP * reference.gradient(x, next(batches), 0)[block]
    assert_close(run(smoo.block_smoo(STEP)), x)

    x = flat(START)
    for rows in reference.minibatches()[:T]:
        x -= STEP * reference.gradient(x, rows, 0)
    assert_close(run(smoo.block_smoo(STEP, blocks="all")), x)


def test_one_block_is_function_alternation():
    found = solved(smoo.block_smoo(STEP, blocks="all")).params
    assert_close(flat(found), expected(smoo.function_alternate)[-1])


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_line_search_is_not_spoilt_by_an_objective_without_steps():
    objectives = [lambda x, _: ((x + 1) ** 2).sum(), lambda x, _: jnp.sqrt(x).prod()]
    problem, solver = smoo.Problem(objectives, jnp.full(2, -3.0)), smoo.block_smoo(optax.lbfgs())
    found = smoo.solve(problem, solver, (1, 0), key=KEY, iterations=10)
    np.testing.assert_allclose(found.params, -1, atol=1e-4)
