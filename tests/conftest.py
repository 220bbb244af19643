import gc
import os

import hypothesis
import jax
import pytest

from jaxns import _hardware as hardware
from jaxns.entry.transforms.tiers import Tiered
from jaxns.kinks import form

# Each worker has a core, so threads of BLAS would only be in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the time, so the tests ask XLA for less polish.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = (
        f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
    )
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help='take jit="auto" for True throughout')


def pytest_collection_finish():
    """Tracing makes much garbage. What has been imported by now need not be searched for it."""
    gc.freeze()


@pytest.fixture
def compiled(monkeypatch):
    """Takes "auto" for True."""
    interprets = Tiered.interprets
    monkeypatch.setattr(Tiered, "interprets", lambda self, jit, **_: interprets(self, bool(jit)))


@pytest.fixture(autouse=True)
def _compiled_throughout(request):
    if request.config.getoption("compiled") and not request.node.get_closest_marker("chooses_jit"):
        request.getfixturevalue("compiled")


@pytest.fixture
def optimised():
    """XLA's optimisations are on, as they are for users."""
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """The tests' own calls of `jax.jit` keep hundreds of kernels each."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def accelerator_path():
    """Runs on the CPU what an accelerator would run."""
    with hardware.emulating():
        yield


@pytest.fixture
def fresh_forms():
    """For a test that breaks a rewrite: no model passes into it or out of it."""
    form._mark.cache_clear()
    yield
    form._mark.cache_clear()
