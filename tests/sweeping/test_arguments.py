"""The same argument means the same in every entry point, and each gap is meant."""

import inspect

import jax
import numpy as np
import pytest

import jax_smoo as smoo
from tests.cases import KEY, assert_close, left, parabolas, right

ENTRIES = {
    entry.__name__: inspect.signature(entry).parameters
    for entry in (smoo.solve, smoo.sweep, smoo.refine, smoo.pareto_set, smoo.pareto)
}
# For each entry point, why it lacks arguments that two or more of the others have.
GAPS = {
    "solve": {
        "it runs one lane, as a pure function": "devices memory_budget checkpoint checkpoint_every",
        "there are no lanes to cut into chunks": "chunk_size",
        "the check compares lanes, and could not be traced": "check",
    },
    "sweep": {},
    "refine": {
        "new lanes take these from the front": "frequencies weights limits scale start",
        "new lanes are held against the old, so they run to their end": "tol best_on",
        "it is many short sweeps, each of which depends on the last": (
            "history history_data callback progress checkpoint checkpoint_every"
        ),
        "a round has few lanes, and memory_budget makes chunks of them": "chunk_size",
    },
    "pareto_set": {
        "it covers all weights, with its own steps": "solver frequencies weights limits",
        "its control points are no models, so nothing else can be their start": "start",
        "every step has other weights, so its values never come to rest": "tol",
        "a step needs all control points": "chunk_size",
    },
    "pareto": {
        "it chooses these itself": "solver frequencies weights scale iterations epochs tol",
        "the problem's constraints serve as limits": "limits",
        "its points change from round to round; callback sees them": "history history_data",
        "callback can save a front, and start goes on from one": "checkpoint checkpoint_every",
        "it always gives its verdict, which costs nothing": "check",
    },
}
ALL = [name for parameters in ENTRIES.values() for name in parameters]
SHARED = {name for name in ALL if ALL.count(name) > 1}


@pytest.mark.parametrize("entry", ENTRIES)
def test_every_gap_is_listed(entry):
    assert SHARED - ENTRIES[entry].keys() == set(" ".join(GAPS[entry].values()).split())


@pytest.mark.parametrize("name", sorted(SHARED))
def test_an_argument_has_one_default_and_one_way_to_be_passed(name):
    found = [parameters[name] for parameters in ENTRIES.values() if name in parameters]
    assert len({(parameter.default, parameter.kind) for parameter in found}) == 1


UNEVEN = smoo.Problem([left, lambda x, _: 100 * right(x, _)], 0.0, names=["left", "right"])
RUN = {"key": KEY, "iterations": 300}


@pytest.mark.parametrize("scale", [[1, 100], {"right": 100, "left": 1}, "auto"])
def test_solve_takes_a_scale_as_sweep_does(scale):
    solver = smoo.weighted_sum(0.1)

    def solved():
        return smoo.solve(UNEVEN, solver, (1, 3), scale=scale, **RUN)

    lane = smoo.sweep(UNEVEN, solver, [(1, 3)], scale=scale, check=False, **RUN)[0]
    for solution in (solved(), jax.jit(solved)()):
        assert solution.params == pytest.approx(0.5, abs=0.01)
        assert_close(solution.params, lane.params, 1e-4)
        assert_close(solution.scale, lane.scale, 1e-4)
    assert_close(smoo.solve(UNEVEN, solver, start=solved(), **RUN).params, lane.params, 1e-4)


def test_a_given_scale_replaces_that_of_the_start():
    solver = smoo.weighted_sum(0.1)
    start = smoo.solve(parabolas(), solver, (1, 1), scale=[1, 3], **RUN)
    assert start.params == pytest.approx(-0.5, abs=1e-4)
    later = smoo.solve(parabolas(), solver, start=start, scale=[3, 1], tol=1e-7, **RUN)
    assert later.params == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(TypeError, match="scale cannot be traced"):
        jax.jit(lambda x: smoo.solve(parabolas(), solver, (1, 1), scale=x, **RUN))(np.ones(2))


def test_refine_shards_its_lanes():
    solver = smoo.weighted_sum(0.1)
    ends = smoo.sweep(parabolas(), solver, [[1, 0], [0, 1]], check=False, **RUN)
    front = smoo.refine(parabolas(), solver, ends, 3, devices=jax.devices()[:2], **RUN)
    assert_close(front.params, front.frequencies[:, 1] - front.frequencies[:, 0], 1e-4)
    with pytest.raises(TypeError, match="devices must be a list"):
        smoo.refine(parabolas(), solver, ends, 3, devices=2, **RUN)
