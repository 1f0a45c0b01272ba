import gc
import importlib.metadata
import os

# The tests are small, so compiling is most of their time; unoptimised code compiles twice as fast.
if not os.environ.get("JAXNC_TEST_OPTIMISED"):
    flags = " --xla_backend_optimization_level=0"
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags
os.environ["MPLBACKEND"] = "agg"

import jax  # noqa: E402
import pytest  # noqa: E402

from jaxnc.runtime import devices, executables  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing makes many short-lived objects, and the collector would keep walking all the others.
gc.freeze()
gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """What was compiled for one kind of device must not serve the other."""

    def forget():
        jax.clear_caches()
        executables._kept.clear()

    forget()
    monkeypatch.setenv(devices.PRETEND_ACCELERATOR, "1")
    yield
    forget()


@pytest.fixture
def watched(monkeypatch):
    """Progress bars appear at once, as if in a terminal."""
    monkeypatch.setattr("jaxnc.runtime.control._PROGRESS_DELAY_SECONDS", 0)
    monkeypatch.setattr("jaxnc.runtime.control.is_watched", lambda: True)
