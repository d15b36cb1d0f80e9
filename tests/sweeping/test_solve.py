import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from tests.cases import KEY, START, X, Y, assert_close, left, parabolas, regression

M = (1, 0, 3)


def run(key=KEY, step_size=0.05, data=(X, Y), m=M, **length):
    problem, solver = regression(data=data), smoo.block_smoo(step_size)
    return smoo.solve(problem, solver, m, key=key, **(length or {"iterations": 3}))


@pytest.mark.slow
def test_jit_gives_the_same_run_and_history():
    settings = {"iterations": 5, "history": 2, "history_data": (X[:9], Y[:9])}
    plain, compiled = run(**settings), jax.jit(lambda: run(**settings))()
    assert_close(compiled, plain)
    assert plain.history.iterations.tolist() == [0, 2, 4, 5]
    assert_close(plain.history.values[-1], regression().evaluate(plain.params, (X[:9], Y[:9])))


def test_vmap_over_keys_step_sizes_data_and_frequencies():
    arguments = (
        jax.random.split(KEY, 2),
        np.array([0.02, 0.05], np.float32),
        (np.stack([X, X[::-1]]), np.stack([Y, -Y])),
        np.array([M, (2, 3, 1)]),
    )
    mapped = jax.vmap(lambda *a: run(*a, epochs=6).params)(*arguments)
    for i in range(2):
        row, found = jax.tree.map(lambda x, i=i: x[i], (arguments, mapped))
        assert_close(found, run(row[0], float(row[1]), *row[2:], epochs=6).params)


def test_grad_matches_the_closed_form():
    def end(step_size, start):
        solver = smoo.block_smoo(step_size)
        return smoo.solve(parabolas(start), solver, (0, 2), key=KEY, iterations=3).params

    # Six steps on (x - 1)^2 give 1 + (start - 1) (1 - 2 step)^6.
    assert_close(jax.grad(end, (0, 1))(0.1, 3.0), (2 * 6 * 0.8**5 * -2, 0.8**6))


@pytest.mark.slow
def test_grad_through_the_data_matches_finite_differences():
    def value(shift):
        return run(data=(X, Y + shift)).values[2]

    assert_close(jax.grad(value)(0.0), (value(0.01) - value(-0.01)) / 0.02, 1e-3)


def test_bad_traced_frequencies_give_a_run_that_is_not_ok():
    solve = jax.vmap(
        lambda m: smoo.solve(parabolas(), smoo.block_smoo(0.1), m, key=KEY, iterations=2).ok
    )
    assert solve(np.array([(1, 1), (0, 0), (-1, 3)])).tolist() == [True, False, False]


def test_new_numbers_compile_nothing(compilations):
    with compilations() as first:
        run(data=(X[:17], Y[:17]))
    other = jax.random.key(1)
    with compilations() as second:
        run(other, 0.01, (X[5:], Y[5:]), (4, 4, 1), iterations=9)
    assert first
    assert not second


def test_a_diverging_run_says_so():
    with pytest.warns(RuntimeWarning, match="non-finite.*smaller step size") as caught:
        assert not run(step_size=50.0).ok
    assert len(caught) == 1


def poisoned(x, _, k):
    return jnp.where(k == 0, (x + 1) ** 2, 0) + x * jnp.array([0, np.nan])[k]


@pytest.mark.slow
@pytest.mark.parametrize(
    "objectives", [[left, lambda x, _: jnp.sqrt(-1 - x**2)], smoo.indexed(poisoned, 2)]
)
@pytest.mark.parametrize("method", [smoo.block_smoo, smoo.weighted_sum, smoo.multi_gradient])
def test_an_objective_without_steps_never_touches_the_parameters(objectives, method):
    problem, settings = smoo.Problem(objectives, 0.0), {"key": KEY, "iterations": 60}
    with pytest.warns(RuntimeWarning):
        lone = smoo.solve(problem, method(0.2), (2, 0), **settings)
    with pytest.warns(RuntimeWarning):
        front = smoo.sweep(problem, method(0.2), [(2, 0), (1, 1)], **settings)
    assert_close([lone.params, front.params[0]], [-1, -1])


def test_a_parameter_that_an_objective_does_not_use_stays():
    problem = smoo.Problem([lambda p, _: p[0] ** 2, lambda p, _: p[1] ** 2], [1.0, 1.0])
    solution = smoo.solve(problem, smoo.block_smoo(0.25), (1, 0), key=KEY, iterations=2)
    assert_close(solution.params, [0.25, 1.0])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float32, np.float64])
@pytest.mark.parametrize("optimizer", [0.05, optax.adam(0.05)], ids=["sgd", "adam"])
@pytest.mark.usefixtures("lenient")
def test_dtypes_are_kept(dtype, optimizer):
    with jax.enable_x64(dtype != jnp.bfloat16):
        init, data = jax.tree.map(lambda x: x.astype(dtype), (START, (X, Y)))
        problem, solver = (
            regression(init=init, data=data),
            smoo.block_smoo(optimizer, output="average"),
        )
        front = smoo.sweep(problem, solver, smoo.simplex_grid(3, 5), key=KEY, iterations=20)
        assert {x.dtype for x in jax.tree.leaves([front.params, front.values])} == {np.dtype(dtype)}
        assert front.values[-1, 0] < 0.5 * problem.evaluate(init)[0]


def test_float64_reaches_float64_accuracy():
    with jax.enable_x64():
        found = smoo.solve(parabolas(), smoo.weighted_sum(0.3), (1, 2), key=KEY, iterations=60)
        assert float(found.params) == pytest.approx(1 / 3, abs=1e-14)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_an_optimiser_with_a_line_search():
    problem = smoo.Problem([left, lambda x, _: 100 * (x - 1) ** 2], 0.0)
    solution = smoo.solve(problem, smoo.weighted_sum(optax.lbfgs()), (1, 1), key=KEY, iterations=8)
    assert_close(solution.params, 99 / 101, 1e-4)
    with pytest.warns(RuntimeWarning, match="line search.*undoes the trade-off"):
        smoo.init(problem, smoo.block_smoo(optax.lbfgs()), (1, 1), key=KEY)
    with pytest.warns(RuntimeWarning, match="line search"):
        smoo.alternate(optax.lbfgs(), (1, 1)).init(jnp.zeros(()))


def test_a_projection_of_the_wrong_shape():
    solver = smoo.block_smoo(0.1, projection=lambda x: jnp.stack([x, x]))
    with pytest.raises(ValueError, match="projection must return parameters of the shapes"):
        smoo.solve(parabolas(), solver, (1, 1), key=KEY, iterations=1)


def test_an_optimiser_in_place_of_a_solver():
    with pytest.raises(TypeError, match=r"solver must come from a method such as smoo\.block_smoo"):
        smoo.solve(parabolas(), optax.adam(0.1), (1, 1), key=KEY, iterations=1)
