import functools
import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

import jax_smoo as smoo
from jax_smoo._base import progress as bars
from jax_smoo._compiling import placement, placing
from jax_smoo._sweeping import chunk_runner
from tests.cases import KEY, X, Y, assert_close, assert_same_bits, parabolas, regression

GRID = smoo.simplex_grid(3, 4)
RANDOM_STARTS = smoo.problems.reduced_rank(X, Y, 2, 8)


def swept(problem=RANDOM_STARTS, step_size=0.05, grid=GRID, key=KEY, iterations=3, **options):
    solver = smoo.block_smoo(step_size)
    return smoo.sweep(problem, solver, grid, key=key, iterations=iterations, **options)


def test_lanes_end_at_the_minimisers():
    grid = smoo.simplex_grid(2, 20)
    solver = smoo.block_smoo(0.005, objective_order="symmetric")
    front = smoo.sweep(parabolas(), solver, grid, key=KEY, iterations=100)
    x = (grid[:, 1] - grid[:, 0]) / 20
    assert_close(front.params, x, 0.01)
    assert_close(front.values, np.stack([(x + 1) ** 2, (x - 1) ** 2], axis=1), 0.01)
    assert front.frequencies.tolist() == grid.tolist()
    assert front.nondominated.all()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["built-in", "indexed"])
def test_many_lanes_on_all_cores_equal_solve(form):
    grid = smoo.simplex_grid(3, 20)
    front = swept(regression(form), 0.01, grid, iterations=30)
    for lane in (0, 100, 130, 230):
        alone = smoo.solve(regression(), smoo.block_smoo(0.01), grid[lane], key=KEY, iterations=30)
        assert_close((front[lane].params, front[lane].values), (alone.params, alone.values), 1e-4)


def test_each_lane_has_a_start_of_its_own_with_the_papers_variance():
    starts = swept(grid=smoo.simplex_grid(3, 20), iterations=0).params["U"]
    assert len(np.unique(starts[:, 0, 0])) == 231
    assert (np.mean(starts), np.std(starts)) == pytest.approx((0, 0.1), abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"chunk_size": 1}, {"chunk_size": 4}, {"memory_budget": 4000}])
def test_chunks_change_nothing(options):
    whole, chunked = swept(history=2), swept(history=2, **options)
    assert_close(
        (chunked.params, chunked.values, chunked.history),
        (whole.params, whole.values, whole.history),
    )


def test_the_memory_budget_sets_the_chunks(monkeypatch):
    widths = []
    monkeypatch.setattr(
        placing, "for_sweep", lambda n, *_, **__: widths.append(n) or placement.Placement(n)
    )
    for budget in (1, 4000, 10**9):
        swept(memory_budget=budget)
    assert 1 == widths[0] < widths[1] < widths[2] == len(GRID)


def test_a_model_that_cannot_be_mapped_runs_one_lane_at_a_time():
    opaque = Primitive("opaque")
    opaque.def_abstract_eval(lambda x: x)
    ad.primitive_jvps[opaque] = lambda primals, tangents: (opaque.bind(*primals), *tangents)
    mlir.register_lowering(opaque, lambda _, x: [x])
    with pytest.raises(NotImplementedError):
        jax.vmap(opaque.bind)(jnp.ones(2))
    problem = smoo.Problem(lambda x, _: (opaque.bind(x) - jnp.array([-1.0, 1.0])) ** 2, 0.0)
    front = smoo.sweep(problem, smoo.weighted_sum(0.2), [(1, 3), (4, 0)], key=KEY, iterations=50)
    assert_close(front.params, np.array([0.5, -1]))


@pytest.mark.slow
def test_new_numbers_compile_nothing(compilations):
    first, second = (
        smoo.problems.reduced_rank(X[a:b], Y[a:b], 2, 8) for a, b in ((0, 19), (3, 22))
    )
    with compilations() as cold:
        swept(first, grid=smoo.simplex_grid(3, 6))
    other = jax.random.key(1)
    with compilations() as warm:
        swept(second, 0.01, 2 * smoo.simplex_grid(3, 6), other, iterations=40)
    assert cold
    assert not warm


def test_a_diverging_lane_spoils_no_other():
    problem = smoo.Problem(
        lambda x, _: jnp.array([1, 1e4]) * (x - jnp.array([-1.0, 1.0])) ** 2, 0.0
    )
    with pytest.warns(RuntimeWarning, match="2 of 3 lanes.*smaller step size") as caught:
        front = swept(problem, 0.1, [(2, 0), (1, 1), (0, 2)], iterations=50)
    assert len(caught) == 1
    assert front.ok.tolist() == front.nondominated.tolist() == [True, False, False]
    assert_close(front.params[0], -1)


def test_history_is_opt_in_and_changes_nothing():
    front = swept(iterations=5, history=2)
    assert swept().history is None
    assert front.history.iterations.tolist() == [0, 2, 4, 5]
    assert_close(front.history.values[:, 2], swept(iterations=4).values)
    assert_same_bits(front.params, swept(iterations=5).params)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shows"),
    [
        (Terminal, None, True),
        (Terminal, False, False),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
    ],
)
def test_the_progress_bar(stream, progress, shows, monkeypatch):
    solve = functools.partial(smoo.solve, regression(), smoo.block_smoo(0.05), (1, 1, 2), key=KEY)
    quiet = swept().params, solve(iterations=3).params
    monkeypatch.setattr(bars, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", written := stream())
    found = swept(progress=progress).params, solve(iterations=3, progress=progress).params
    assert_same_bits(found, quiet)
    text = written.getvalue()
    assert ("15 lanes" in text and "solve" in text) if shows else text == ""


@pytest.mark.slow
def test_it_runs_when_xla_drops_its_experimental_options(monkeypatch):
    expected = swept(grid=smoo.simplex_grid(3, 20)).values
    monkeypatch.setitem(placement.ONE_CORE_OPTIONS, "xla_an_option_that_is_gone", True)
    assert_close(swept(grid=smoo.simplex_grid(3, 20)).values, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [smoo.block_smoo(optax.adam(0.1)), smoo.adaptive_smoo()], ids=repr
)
@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("ignore:adaptive_smoo's pilot runs")
def test_the_sweep_lowers_for_cuda_and_tpu(solver, monkeypatch):
    calls = {}
    call = placement.Placement.call

    def spy(self, part, common, pieces):
        calls[part] = common, pieces[0]
        return call(self, part, common, pieces)

    monkeypatch.setattr(placement.Placement, "call", spy)
    smoo.sweep(RANDOM_STARTS, solver, GRID, key=KEY, iterations=1)
    assert set(calls) == {chunk_runner.start, chunk_runner.advance_piece, chunk_runner.finish}
    for part, arguments in calls.items():
        exported = jax.export.export(jax.jit(part), platforms=["cuda", "tpu"])(*arguments)
        assert exported.platforms == ("cuda", "tpu")
        assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunk_size": 0}, "chunk_size must be at least 1"),
        ({"memory_budget": "1GB"}, "memory_budget must be an integer"),
        ({"devices": 2}, r"such as jax\.devices\(\)"),
        ({"devices": jax.devices()[:1] * 2}, "names a device twice"),
        ({"checkpoint_every": 2}, "without checkpoint"),
        ({"scale": [1, 0, 1]}, "3 positive numbers"),
        ({"scale": True}, "scale must be 'auto'"),
        ({"progress": "yes"}, "progress must be True, False or None"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swept(**options)


def test_under_jit_it_points_to_solve():
    with pytest.raises(TypeError, match=r"transform smoo\.solve"):
        jax.jit(lambda key: swept(key=key).values)(KEY)


def test_a_bar_that_ends_early_is_no_failure(monkeypatch):
    monkeypatch.setattr(bars, "_in_notebook", lambda: True)
    with bars.progress_bar(True, 100, "settles") as report:
        report(30)
    assert report.__self__.container.children[1].bar_style != "danger"
