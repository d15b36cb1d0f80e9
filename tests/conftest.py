import contextlib
import gc
import importlib.util
import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jax_smoo as smoo

# Nearly all of a test's time is XLA optimising a program that then runs for milliseconds. To test
# optimised code, set XLA_FLAGS, even to nothing. XLA aborts on a flag that it no longer knows.
QUICK_COMPILING = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__[:2] == (0, 10):
    QUICK_COMPILING += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def lenient():
    """JAX's default promotion rules, which other libraries and the examples count on."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    """The library makes its choices for a GPU, and the CPU runs them."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def compilations():
    """A context that lists everything that JAX compiles inside it."""

    @contextlib.contextmanager
    def watch():
        events = []

        def note(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                events.append(details.get("fun_name", event))

        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            yield events
        finally:
            jax.monitoring.unregister_event_duration_listener(note)

    return watch


@pytest.fixture
def ipopt():
    if importlib.util.find_spec("ipyopt") is None:
        pytest.skip("install the extra sparse")


def pytest_collection_finish():
    """Tracing makes so many objects that collecting garbage would take 6% of the run."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def pytest_sessionfinish(session):
    """CI has all that the tests need, so there a skipped test is a fault."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("JAX_SMOO_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("JAX_SMOO_NO_SKIPS is set, and tests were skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def beijing_folder():
    folder = os.environ.get("JAX_SMOO_BEIJING")
    if not folder:
        pytest.skip("set JAX_SMOO_BEIJING to a folder of the Beijing station files")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def beijing(beijing_folder):
    return smoo.datasets.beijing(beijing_folder)


@pytest.fixture(scope="session")
def pollutants(beijing):
    """The training rows of the paper's Pareto experiment."""
    return beijing.x_train[: 2**14], beijing.y_train[: 2**14, :3]
