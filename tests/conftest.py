import gc
import os
from importlib.metadata import version

# The workers fill the cores already. NumPy reads this when it is first imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The tests' time goes to compiling, which these shorten by a quarter. An XLA that does not know a flag aborts.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a profiler reads them, and lowering is quicker without.


def pytest_collection_finish():
    """Tracing makes many objects, and each full collection would walk through all that is imported."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    """Runs a test with 64-bit mode on and off."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()


# These spend their time running, or test what the compiler makes. In the others the time goes to compiling.
OPTIMISED = {
    "test_bound",
    "test_command",
    "test_devices",
    "test_docs",
    "test_log",
    "test_maps",
    "test_quad",
    "test_tune",
}


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    quick = request.module.__name__ not in OPTIMISED or request.node.get_closest_marker("compiles_much")
    jax.config.update("jax_disable_most_optimizations", bool(quick))
