import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised(monkeypatch):
    """For programs that take far longer to compile than to run, in subprocesses too."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def pytest_collection_modifyitems(items):
    slow_to_compile = "tests/kernels/", "[engine.md]", "[README.md]", "[engine]", "[policy]"
    for item in items:
        if any(mark in item.nodeid for mark in slow_to_compile):
            item.fixturenames.append("unoptimised")
