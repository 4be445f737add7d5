import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsens.runtime import cache, programs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSENS_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_traced(x, power, **more):
    """Run a program as a new process would; say whether it had to be traced."""
    traces = []

    @programs.program()
    def function(x, *, power, **_):
        traces.append(power)
        return {"power": x**power}

    assert_array_equal(function(x, power=power, **more)["power"], x**power)
    return bool(traces)


X = np.arange(3, dtype=np.int32)


def test_a_later_run_traces_only_what_differs_or_was_damaged(folder, monkeypatch):
    before = dict(jax.config.values)
    assert [is_traced(X, 2), is_traced(X + 5, 2), is_traced(X, 3), is_traced(X[:2], 2)] == [
        True,
        False,
        True,
        True,
    ]
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-40])
    assert [is_traced(X, 3), is_traced(X, 3)] == [True, False]
    monkeypatch.setattr(programs, "_stamp", lambda: "another release")
    assert is_traced(X, 3) and before == dict(jax.config.values)


def test_the_users_code_is_never_kept(folder):
    @dataclass(frozen=True)
    class Own:
        private: bool = True

    assert is_traced(X, 2, model=Own()) and not folder.exists()


def test_the_cache_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("JAXSENS_CACHE_DIR", "")
    assert is_traced(X, 2) and is_traced(X, 2) and not folder.exists()


def test_the_cache_drops_what_was_longest_unused(folder, monkeypatch):
    monkeypatch.setenv("JAXSENS_CACHE_MB", "0.0025")
    for age, name in enumerate("ab"):
        cache.write(name, bytes(1000))
        os.utime(cache._path(name), (age, age))
    (folder / "other.txt").write_bytes(bytes(9000))
    assert cache.read("a")
    cache.write("c", bytes(1000))
    assert [cache.read(name) is not None for name in "abc"] == [True, False, True]
    assert (folder / "other.txt").exists()


@pytest.mark.parametrize("fault", ["mode", "owner"])
def test_a_folder_that_others_could_write_is_refused(folder, monkeypatch, fault):
    is_traced(X, 2)
    if fault == "mode":
        folder.chmod(0o770)
    else:
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(RuntimeWarning, match="someone else owns it or can write to it"):
        assert is_traced(X, 2)


def test_a_forked_child_gets_an_error_and_does_not_hang():
    code = """
import os, jax, jaxsens
jax.numpy.ones(3).block_until_ready()
if os.fork() == 0:
    try:
        jaxsens.fit(*jaxsens.datasets.nhefs(), outcome="wt82_71", treatment="qsmk",
                    covariates=["sex"])
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "forked after JAX had started" in done.stdout
