"""Batches from the host, and values that are added up over them."""

import itertools
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_smoo as smoo
from jax_smoo._sweeping.checkpoint import Checkpoint
from tests.cases import KEY, assert_close

ROWS = np.random.default_rng(0).normal([-1, 1], 1, (23, 2))
SGD, GRID = smoo.weighted_sum(0.1), np.array([(0, 2), (1, 1)])


def distances(x, batch):
    return jnp.mean((x - batch["rows"]) ** 2, axis=0)


def batches(rows=ROWS):
    """Four of 5 rows and one of 3, through one buffer."""
    buffer = np.empty((5, 2))
    for first in range(0, len(rows), 5):
        part = buffer[: len(rows[first : first + 5])]
        part[:] = rows[first : first + 5]
        yield {"rows": part}


def by_hand(steps):
    x, rows = np.zeros(2), np.resize(ROWS, (steps, 5, 2))
    for batch in rows:
        x -= 0.2 * (x - GRID @ batch.mean(axis=0) / 2)
    return x


def exact(x, rows=ROWS):
    return ((np.asarray(x)[:, None, None] - rows) ** 2).mean(axis=1)


def swept(stream=batches, objectives=distances, **options):
    problem = smoo.Problem(objectives, 0.0, stream=stream, means=options.pop("means", False))
    return smoo.sweep(problem, SGD, GRID, key=KEY, **{"check": False} | options)


@pytest.fixture
def large(monkeypatch):
    """Makes the stream too large to hold, and a piece two batches."""
    monkeypatch.setattr("jax_smoo._problem.streams.HELD_BYTES", 80)


def test_every_row_is_used_in_turn_and_counts_once_in_the_values():
    front = swept(epochs=15, history=40)
    assert_close(front.params, by_hand(75))
    assert_close(front.values, exact(front.params))
    assert_close(front.history.values[:, 1], exact(by_hand(40)))
    alone = smoo.solve(
        smoo.Problem(distances, 0.0, stream=batches), SGD, GRID[1], key=KEY, epochs=15
    )
    assert_close(alone.params, by_hand(75)[1])


def test_a_small_stream_is_checked_and_may_have_any_loss():
    def roots(x, batch):
        return jnp.sqrt(distances(x, batch))

    with pytest.warns(smoo.ConvergenceWarning):
        front = swept(objectives=roots, iterations=1, check=True)
    assert_close(front.values, np.sqrt(exact(front.params)))


@pytest.mark.usefixtures("large")
def test_a_large_stream_is_added_up_by_its_rows():
    front = swept(iterations=7, check=True, devices=jax.devices()[:2])
    assert_close((front.params, front.values), (by_hand(7), exact(by_hand(7))))
    assert front.converged is None
    assert_close(front.evaluate(lambda: batches(ROWS[:13])).values, exact(by_hand(7), ROWS[:13]))
    with pytest.raises(ValueError, match="pareto needs all rows"):
        smoo.pareto(smoo.Problem(distances, 0.0, stream=batches), key=KEY)


@pytest.mark.usefixtures("large")
def test_a_loss_that_is_no_mean_is_not_added_up_silently():
    def gaps(x, batch):
        return jnp.mean(x - batch["rows"], axis=0) ** 2

    with pytest.warns(RuntimeWarning, match="Objective 0 is not"):
        smoo.Problem(gaps, 0.0, stream=batches).evaluate(0.0)
    smoo.Problem(gaps, 0.0, stream=batches, means=True).evaluate(0.0)


def test_means_in_memory_are_evaluated_batch_by_batch():
    sizes = set()

    def noted(x, batch):
        sizes.add(len(batch["rows"]))
        return distances(x, batch)

    assert_close(
        smoo.Problem(noted, 0.0, {"rows": ROWS}, 5, means=True).evaluate(0.5), exact([0.5])[0]
    )
    assert sizes == {5, 3}


def test_the_loaders_error_arrives_and_the_run_resumes(tmp_path, monkeypatch):
    read, limit = itertools.count(), 53

    def failing():
        for batch in batches():
            if next(read) == limit:
                raise OSError("the disk is gone")
            yield batch

    settings = {"iterations": 50, "checkpoint": tmp_path, "checkpoint_every": 20}
    with pytest.raises(OSError, match="the disk is gone"):
        swept(failing, **settings)
    assert not [thread for thread in threading.enumerate() if thread.name == "jax_smoo stream"]
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda _, lanes, done, *state: saves.append(done))
    assert_close(swept(failing, **settings).params, by_hand(50))
    assert saves == [50]


def test_a_failed_lane_is_traced_on_the_stream():
    def logs(x, batch):
        return distances(x, batch) / (batch["rows"][:, 0].max() > 0).astype(float)

    rows = np.where(np.arange(23)[:, None] // 5 == 2, -1.0, 1.0) + np.zeros(2)
    with pytest.warns(RuntimeWarning, match="on one minibatch after 2 steps"):
        swept(lambda: batches(rows), logs, iterations=4)


def one_generator():
    generator = batches()
    return lambda: generator


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (list(batches()), "lambda: loader"),
        (lambda: None, "must return an iterable"),
        (one_generator(), "fresh iterable"),
        (lambda: [{"rows": ROWS[:5], "name": "a"}], r"batch\['name'\] is 'a'"),
        (lambda: [{"rows": ROWS[:5]}, {"rows": ROWS[:5, :1]}], r"batch 1 .*pad sequences"),
        (lambda: [{"rows": ROWS[:5]}, {"rows": ROWS[:5] * np.nan}], r"batch 1 .*NaN"),
        (lambda: [{"rows": ROWS[:5]}, ROWS[:5]], "and the first was"),
    ],
)
def test_a_bad_stream_is_refused(stream, message):
    with pytest.raises((TypeError, ValueError), match=message):
        swept(stream, iterations=3)


def test_values_and_epochs_follow_a_stream_that_has_changed():
    rows = [ROWS[:5]]
    problem = smoo.Problem(distances, 0.0, stream=lambda: ({"rows": part} for part in rows))
    smoo.sweep(problem, SGD, GRID, key=KEY, epochs=1, check=False)
    rows[:] = np.split(ROWS[:20], 4)
    front = smoo.sweep(problem, SGD, GRID, key=KEY, epochs=1, check=False)
    assert_close(front.params, by_hand(4))
    assert_close(front.values, exact(front.params, ROWS[:20]))


def neighbours(x, batch):
    return jnp.mean((x * batch[0][batch[1]] - batch[0]) ** 2, axis=0)


def pooled(x, batch):
    return jnp.mean((x * jax.ops.segment_sum(batch[0], batch[1], 2) - 1) ** 2, axis=0)


def with_numbers(numbers, rows=ROWS[:20]):
    parts = np.split(rows.astype(np.float32), range(5, len(rows), 5))
    return [(part, np.array(numbers)[: len(part)]) for part in parts]


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(
    ("loss", "ids"),
    [(neighbours, [1, 2, 3, 4, 0]), (pooled, [0, 0, 1, 1, 1]), (pooled, [1, 1, 0, 0, -1])],
)
def test_batches_that_hold_row_numbers_are_never_joined(loss, ids):
    parts = with_numbers(ids)
    with pytest.warns(RuntimeWarning, match="hold row numbers.*means=True"):
        problem = smoo.Problem(loss, 0.0, stream=lambda: parts)
    solver = smoo.weighted_sum(optax.cosine_decay_schedule(0.01, 800))
    with warnings.catch_warnings(action="error"):
        front = smoo.sweep(problem, solver, GRID, key=KEY, epochs=200, scale="auto")
    each = np.array([[loss(x, part) for part in parts] for x in front.params])
    assert_close(front.values, each.mean(axis=1))
    assert_close(front.evaluate(lambda: parts[1:]).values, each[:, 1:].mean(axis=1))
    assert_close(front.evaluate(parts[2]).values, each[:, 2])
    with pytest.raises(ValueError, match="cannot be joined"):
        smoo.pareto(problem, key=KEY)
    with pytest.raises(ValueError, match=r"batch 4 of stream has 3 rows.*drop a short last one"):
        swept(lambda: with_numbers(ids, ROWS), loss, means=True, epochs=1)


@pytest.mark.parametrize("needs_key", [False, True])
def test_labels_are_not_taken_for_row_numbers(needs_key):
    def losses(x, batch, key=None):
        rows, labels = batch
        chosen = x * rows[jnp.arange(len(rows)), labels]
        if key is not None:
            return jnp.mean((chosen + jax.random.normal(key, chosen.shape)) ** 2)[None]
        return jnp.abs(chosen.mean(where=labels == 0) - chosen.mean(where=labels == 1))[None]

    parts = with_numbers([1, 0, 1, 1, 0])
    joined = tuple(map(np.concatenate, zip(*parts, strict=True)))
    streamed = smoo.Problem(losses, 0.0, stream=lambda: parts, needs_key=needs_key)
    whole = smoo.Problem(losses, 0.0, joined, needs_key=needs_key)
    assert_close(streamed.evaluate(1.0), whole.evaluate(1.0))


def test_a_loss_that_ranks_by_integers_is_taken_on_all_rows():
    def cox(x, batch):
        risks = x * batch[0][jnp.argsort(batch[1])]
        return jnp.mean(jax.lax.cumlogsumexp(risks) - risks, axis=0)

    parts = with_numbers([0, 0, 1, 1, 2], ROWS)
    joined = tuple(map(np.concatenate, zip(*parts, strict=True)))
    assert_close(smoo.Problem(cox, 0.0, stream=lambda: parts).evaluate(1.0), cox(1.0, joined))


@pytest.mark.parametrize("loss", [neighbours, lambda x, batch: x * batch[0].mean(axis=0)])
def test_a_loss_for_one_batch_size_is_averaged(loss):
    def fixed(x, batch):
        return loss(x, (batch[0].reshape(5, 2), batch[1]))

    parts = with_numbers([1, 2, 3, 4, 0])
    problem = smoo.Problem(fixed, 0.0, stream=lambda: parts, means=True)
    assert_close(problem.evaluate(2.0), np.mean([loss(2.0, part) for part in parts], axis=0))


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("length", [{"epochs": 1}, {"iterations": 3}])
def test_a_stream_that_does_not_end_says_what_is_awaited(length, monkeypatch):
    monkeypatch.setattr("jax_smoo._problem.streams.LONG_BATCHES", 20)
    part = {"rows": ROWS[:5]}
    with pytest.raises(RuntimeWarning, match=r"21 batches.*waiting for its end.*islice"):
        swept(lambda: itertools.repeat(part), means=True, **length)
    assert swept(lambda: [part] * 30, means=True, **length).ok.all()


def test_the_loader_runs_under_the_callers_settings():
    seen = set()

    def stream():
        seen.add((jnp.ones(1).dtype.name, jnp.ones(1).device))
        return batches()

    with jax.enable_x64(True), jax.default_device(jax.devices()[1]):
        swept(stream, epochs=1)
    assert seen == {("float64", jax.devices()[1])}


def test_what_cannot_read_a_stream_refuses_it():
    problem = smoo.Problem(distances, 0.0, stream=batches)
    with pytest.raises(TypeError, match="cannot be transformed"):
        jax.jit(lambda p: smoo.solve(p, SGD, (1, 1), key=KEY, iterations=1))(problem)
    with pytest.raises(ValueError, match="init and step"):
        smoo.init(problem, SGD, (1, 1), key=KEY)
