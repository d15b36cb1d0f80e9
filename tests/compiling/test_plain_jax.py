"""A sweep of generated objectives against the same steps, written in plain JAX.

Set JAX_SMOO_EXAMPLES to the number of examples of each kind, which is two by default,
and JAX_SMOO_FIRST_SEED to 1 to leave out the plainest.
"""

import copy
import functools
import os

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import strategies as st

import jax_smoo as smoo
from tests import reference
from tests.cases import KEY
from tests.compiling.objectives import KINDS, Settings

ITERATIONS, CYCLE = 3, 2
LEAVES = ("b", "heads", "trunk")
ORDERS = {"objective_order": "contiguous", "block_order": "cyclic"}
# Each solver with its blocks.
SUMS = {
    smoo.weighted_sum: [LEAVES],
    functools.partial(smoo.block_alternate, block_order="cyclic"): [(x,) for x in LEAVES],
}
ALTERNATING = {
    functools.partial(smoo.function_alternate, objective_order="contiguous"): [LEAVES],
    functools.partial(smoo.block_smoo, **ORDERS): [(x,) for x in LEAVES],
}


def in_form(form, loss, count):
    listed = [functools.partial(loss, k=k) for k in range(count)]
    if form == "vector":
        return lambda params, batch: jnp.stack([f(params, batch) for f in listed])
    return listed if form == "list" else smoo.indexed(loss, count)


def plain_runner(loss, frequencies, alternates, blocks, optimizer, batches):
    """The run as a function of the start and the data. An objective without weight is left out."""
    used = {k: m / CYCLE for k, m in enumerate(frequencies.tolist()) if m}
    cycle = [{k: 1.0} for k in used for _ in range(frequencies[k])] if alternates else [used]

    def gradient_of(weights):
        return jax.jit(jax.grad(lambda p, b: sum(w * loss(p, b, k) for k, w in weights.items())))

    gradients = [gradient_of(weights) for weights in cycle]

    def run(params, data):
        states = [optimizer.init({name: params[name] for name in block}) for block in blocks]
        rows = iter(batches)
        for _ in range(ITERATIONS):
            for i, block in enumerate(blocks):
                for gradient in gradients:
                    chosen = next(rows)
                    found = gradient(params, [np.asarray(x)[chosen] for x in data])
                    change, states[i] = optimizer.update({x: found[x] for x in block}, states[i])
                    params = params | {name: params[name] + change[name] for name in block}
        return params

    return run


def rounded_otherwise(tree, seed):
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda x: x * np.float32(1 + 2e-7 * random.normal(size=x.shape)), tree)


def assert_plain(found, run, start, data):
    """Up to rounding: a multiple of what the last bits of the input do to the plain run."""
    expected = run(start, data)
    others = [run(*rounded_otherwise((start, data), seed)) for seed in range(3)]
    is_finite = all(np.isfinite(x).all() for x in expected.values())
    assert all(np.isfinite(x).all() for x in found.values()) == is_finite
    for name in LEAVES * is_finite:
        noise = max(np.abs(other[name] - expected[name]).max() for other in others)
        tolerance = 10 * noise + 3e-6 * np.abs(expected[name]).max()
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("solvers", [SUMS, ALTERNATING], ids=["sum", "alternating"])
@pytest.mark.parametrize("name", KINDS)
@hypothesis.settings(
    max_examples=int(os.environ.get("JAX_SMOO_EXAMPLES", 2)), phases=[hypothesis.Phase.generate]
)
@hypothesis.given(seed=st.integers(int(os.environ.get("JAX_SMOO_FIRST_SEED", 0)), 9999))
@jax.numpy_rank_promotion("allow")
@pytest.mark.filterwarnings("ignore:.* lanes turned non-finite")
def test_a_lane_takes_the_steps_of_plain_jax(name, solvers, seed):
    # Hypothesis would draw the same choices for every kind. Its first seed, 0, takes each first
    # option, which is where the most is rewritten.
    random = np.random.default_rng([seed, *name.encode(), solvers is SUMS])

    def vary(label, *options):
        chosen = options[random.integers(len(options)) if seed else 0]
        hypothesis.note(f"{label}: {chosen}")
        return chosen

    kind, settings = KINDS[name], Settings()
    form, count = vary("form", *kind.forms), vary("objectives", 2, 3, 9)
    make, chunk = vary("solver", *solvers), vary("chunk", None, 1, 5)
    optimizer = optax.sgd(kind.step_size, momentum=vary("momentum", None, 0.5))
    size = vary("batch size", None, 8) if kind.rows < 100 else None
    grid = smoo.simplex_grid(count, CYCLE)
    grid = grid[np.argsort(-grid[:, 0], kind="stable")]
    grid = np.resize(grid, (vary("lanes", 16, 1, 3, 40), count))
    start, rows = kind.problem(count, seed)
    batches = reference.minibatches(kind.rows, size) if size else [slice(None)] * 100

    objectives = in_form(form, lambda p, b, k: kind.loss(p, b, k, settings), count)
    problem, solver = smoo.Problem(objectives, start, rows, size), make(optimizer)

    def compare(*lanes):
        # With arrays of their own, as a living `jit` hides edits to those that it has seen.
        loss = functools.partial(kind.loss, settings=copy.deepcopy(settings))
        front = smoo.sweep(
            problem, solver, grid, key=KEY, iterations=ITERATIONS, chunk_size=chunk, check=False
        )
        for lane in {lane % len(grid) for lane in lanes}:
            found, alternates = front[lane], solvers is ALTERNATING
            run = plain_runner(loss, grid[lane], alternates, solvers[make], optimizer, batches)
            assert_plain(found.params, run, start, rows)
            if found.ok:
                values = jax.jit(lambda *args: in_form("vector", loss, count)(*args))
                np.testing.assert_allclose(found.values, values(found.params, rows), rtol=1e-3)

    compare(0, 1, -2)
    settings.change(vary("change", "attribute", "array"))
    compare(0)
