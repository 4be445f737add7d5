import jax
import numpy as np
from numpy.testing import assert_array_equal

from helpers import compilations
from jaxsens.kernels import Bounds
from jaxsens.runtime import cache
from jaxsens.runtime.compiling import compiled, pipelined


def test_a_later_run_traces_only_what_differs_or_was_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    traces = []

    def new_run(x, power):
        @compiled("power")
        def function(key, x, power):
            traces.append(power)
            return Bounds(x**power, jax.random.bits(key))

        result = function(jax.random.key(0), x, power)
        assert_array_equal(result.lower, x**power)
        assert result.upper == jax.random.bits(jax.random.key(0))

    new_run(np.arange(3), 2), new_run(np.arange(3) + 5, 2)
    assert traces == [2]
    new_run(np.arange(3), 3), new_run(np.arange(4), 2)
    assert traces == [2, 3, 2]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:40])
    new_run(np.arange(3), 3), new_run(np.arange(3), 3)
    assert traces == [2, 3, 2, 3]
    monkeypatch.setattr(cache, "_code_stamp", lambda: "another release")
    new_run(np.arange(3), 3)
    assert traces == [2, 3, 2, 3, 3]


def test_a_function_is_never_taken_for_another_at_its_address(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    apply = compiled("step")(lambda x, step: step(x))
    assert apply(1, lambda x: x + 1) == 2
    assert list(tmp_path.iterdir()) == []


def test_pipelining_compiles_each_program_once(x64):
    @compiled("power")
    def first(x, power):
        return x**power

    @compiled()
    def second(x, shift):
        return first(x, 3) + shift

    with compilations() as seen:
        result = pipelined(lambda: second(first(np.arange(3.0), 2), 0.5))
    assert_array_equal(result, [0.5, 1.5, 64.5])
    assert result.dtype == np.float64
    assert (seen.count("jit(first)"), seen.count("jit(second)")) == (1, 1)
