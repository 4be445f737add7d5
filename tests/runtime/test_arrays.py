"""The quick ways to order and to read arrays, against NumPy's own."""

import jax
import numpy as np
import pytest

from jaxsens.runtime.arrays import argsort, count_below, sort, take_in_rows


@pytest.mark.parametrize("kind", [np.float32, np.int32, np.uint32])
def test_a_trace_orders_as_numpy_does(kind, x64):
    rng = np.random.default_rng(0)
    values = rng.integers(2**32, size=(3, 200), dtype=np.uint32).view(kind)
    values = np.where(abs(values) < 1e-30, 0, values)[:, rng.integers(200, size=300)]
    if kind is np.float32:
        values[:, :6] = 0.0, -0.0, np.inf, -np.inf, -np.nan, 0.0
    assert (jax.jit(argsort)(values) == np.argsort(values, stable=True)).all()
    np.testing.assert_array_equal(jax.jit(sort)(values), np.sort(values))


@pytest.mark.parametrize("size", [1, 2, 7, 64])
def test_reading_many_rows_follows_any_order_of_memory(size):
    rng = np.random.default_rng(size)
    rising = np.sort(rng.integers(9, size=(300, 2, 3, size))).transpose(1, 2, 0, 3)[::-1, 1:]
    levels, places = rng.integers(-1, 11, (2, 1, 300, 2)), rng.integers(size, size=(2, 2, 300, 3))
    assert (count_below(rising, levels) == (rising[..., None, :] < levels[..., None]).sum(-1)).all()
    assert (take_in_rows(rising, places) == np.take_along_axis(rising, places, -1)).all()
