"""What `pareto` does differently when its device is an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_smoo as smoo
from jax_smoo._compiling import replaying
from jax_smoo._pareto import plan
from jax_smoo._pareto.constrained import functions
from tests.cases import KEY, assert_close, parabolas, regression

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient")]


@pytest.mark.usefixtures("as_if_on_a_gpu")
def test_rounds_in_segments_find_the_exact_front():
    front = smoo.pareto(parabolas(), key=KEY, points=9)
    assert_close(np.sqrt(front.values).sum(axis=1), np.full(9, 2.0), 1e-3)
    assert front.values.min(axis=0).max() < 1e-4


def test_a_faster_device_gets_more_work(monkeypatch, request):
    def note():
        return repr(smoo.pareto(regression(), key=KEY, callback=lambda _: True))

    monkeypatch.setattr(plan, "BUDGET", 1e6)
    assert "Adam steps on batches" in note()
    request.getfixturevalue("as_if_on_a_gpu")
    assert "BFGS steps on all rows" in note()


@pytest.mark.usefixtures("as_if_on_a_gpu")
def test_solvers_for_constraints_get_their_values_from_the_cpu(monkeypatch):
    """The third device stands for the CPU, and the first for the GPU."""
    cpu, used, compile_ = jax.devices()[2], set(), replaying.executable
    monkeypatch.setattr(functions, "host_device", lambda: cpu)

    def spy(*args):
        code = compile_(*args)
        used.update(code.result().output_shardings[0].device_set)
        return code

    monkeypatch.setattr(replaying, "executable", spy)
    goals = jnp.array([[0.0], [1.0]])
    problem = smoo.Problem(
        lambda x, _: ((x - goals) ** 2).mean(axis=1),
        jnp.zeros(21),
        equalities=lambda x, _: jnp.diff(x),
    )
    front = smoo.pareto(problem, key=KEY, points=5)
    assert used == {cpu}
    assert_close(np.sqrt(front.values).sum(axis=1), np.ones(5), 1e-4)
