"""One source for two array libraries.

A `Fit` runs its small steps in NumPy, which has nothing to compile. The engine traces the same
functions with JAX. They take their library from their arguments, and where a step cannot be
written once, both versions stand behind one function in this folder.
"""

import math
from collections.abc import Callable
from dataclasses import field
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import blocks, hardware
from jaxsens_kernels.scopes import varying_like

Array = Any  # NumPy's or JAX's
_NUMPYS = np.ndarray, np.generic, float, int
_MANY_PLACES = 1024


def traced(*trees: Any) -> bool:
    """Whether any of these holds a JAX array."""
    for leaf in jax.tree.leaves(trees):  # Every small step asks this, so it is kept quick.
        if not isinstance(leaf, _NUMPYS) and isinstance(leaf, jax.Array):
            return True
    return False


def namespace(*trees: Any) -> Any:
    """`jax.numpy` or `numpy`."""
    return jnp if traced(*trees) else np


def normal_quantile(share: Array) -> Array:
    """For a few values; importing SciPy's would take longer than computing them."""
    if traced(share):
        return jax.scipy.special.ndtri(share)
    inverse = NormalDist().inv_cdf
    found = [
        inverse(p) if 0 < p < 1 else math.copysign(math.inf, p - 0.5)
        for p in share.ravel().tolist()
    ]
    return np.reshape(found, share.shape)


def sigmoid(x: Array) -> Array:
    return jax.nn.sigmoid(x) if traced(x) else 1 / (1 + np.exp(-x))


def known(value: Any, otherwise: Any) -> Any:
    """`value`, if it can be looked at now."""
    return otherwise if traced(value) else value


def concrete(values: Any) -> np.ndarray | None:
    """An array's values, unless it only stands for some."""
    real = isinstance(values, np.ndarray | jax.Array) and not isinstance(values, jax.core.Tracer)
    return np.asarray(jax.device_get(values)) if real else None


def matmul(first: Array, second: Array) -> Array:
    return blocks.matmul(first, second) if traced(first, second) else first @ second


def dot(first: Array, second: Array) -> Array:
    """Sums of products over the last axis, with no temporary array."""
    if traced(first, second):
        return (first * second).sum(-1).astype(float)
    return np.einsum("...g,...g->...", first, second).astype(float)


def linalg(name: str, *matrices: Array) -> Any:
    """`eigh`, `inv` or `solve`. Two batched LAPACK calls at once can deadlock XLA's thread pool."""
    if not traced(matrices):
        return getattr(np.linalg, name)(*matrices)
    function = partial(_plain_result, getattr(jnp.linalg, name))
    one_by_one = jax.custom_batching.sequential_vmap(function)
    return jax.lax.platform_dependent(*matrices, cpu=one_by_one, default=function)


def _plain_result(function: Callable[..., Any], *matrices: Array) -> Any:
    result = function(*matrices)
    return tuple(result) if isinstance(result, tuple) else result


def set_at(values: Array, index: Any, new: Array) -> Array:
    """`values` with `new` at `index`. It may change `values` in place, so use the result alone."""
    if traced(values, index, new):
        return jnp.asarray(values).at[index].set(jnp.asarray(new).astype(values.dtype))
    values[index] = new
    return values


def add_at(values: Array, index: Any, more: Array) -> Array:
    """Likewise with `more` added, at places that all differ."""
    if traced(values, index, more):
        return jnp.asarray(values).at[index].add(more.astype(values.dtype))
    values[index] += more
    return values


def as_index(whole: Array) -> Array:
    """Whole numbers as integers. NumPy would convert any but its own kind at each use."""
    return whole.astype(np.int32 if traced(whole) else np.intp)


def unique(values: Array) -> Array:
    """The distinct values in order. A trace keeps the size, by repeating the greatest."""
    if not traced(values):
        return np.unique(values)
    ordered = jnp.sort(values)
    return jnp.full_like(ordered, ordered[-1]).at[_ranks(ordered)].set(ordered)


def distinct(rows: Array) -> tuple[Array, Any]:
    """Rows to work on, with no repeats if that saves work, and how to put results back."""
    return (rows, slice(None)) if traced(rows) else np.unique(rows, return_inverse=True)


def isotonic(curves: Array) -> Array:
    """The nearest rising curves, along the last axis."""
    if not traced(curves):
        from scipy.optimize import isotonic_regression  # Slow to import, and seldom needed.

        return np.apply_along_axis(lambda curve: isotonic_regression(curve).x, -1, curves)
    place, total = np.arange(curves.shape[-1]), jnp.cumsum(curves, -1)

    def from_start(best: Array, start: Array) -> tuple[Array, None]:
        # Each value is the greatest, over starts before it, of the least mean that reaches it.
        means = (total - (total - curves)[..., start, None]) / jnp.maximum(place - start + 1, 1)
        return jnp.where(place >= start, jnp.maximum(best, cummin_from_end(means)), best), None

    return jax.lax.scan(from_start, 0 * curves - jnp.inf, place)[0]


def chance_of_any(chances: Array) -> Array:
    """1 − Π(1 − chance), accumulated over the second last axis. It may work in place."""
    if traced(chances):
        return 1 - jnp.cumprod(1 - chances, -2)
    np.subtract(1, chances, out=chances)
    np.cumprod(chances, axis=-2, out=chances)
    return np.subtract(1, chances, out=chances)


def group_sums(group: Array, values: Array, count: int) -> tuple[Any, Array]:
    """Some of `count` groups, among them all that occur, and their sums over the last axis."""
    if traced(group, values):
        return slice(count), jax.ops.segment_sum(values.T, group, count).T
    from scipy.sparse import csc_array

    present, which = np.unique(group, return_inverse=True)
    marks = csc_array((np.ones(group.size, np.float32), which, np.arange(group.size + 1)))
    return present, (marks @ values.T).T


def segment_sum(values: Array, index: Array, count: int) -> Array:
    """Sums of the rows of `values` that share an index."""
    if traced(values, index):
        return jax.ops.segment_sum(values, index, count)
    columns = values.reshape(len(index), math.prod(values.shape[1:])).T
    sums = np.array([np.bincount(index, column, count) for column in columns], values.dtype)
    return sums.T.reshape(count, *values.shape[1:])


def segment_max(values: Array, index: Array, count: int) -> Array:
    """Likewise the greatest of some floats; -∞ where there are none."""
    if traced(values, index):
        return jax.ops.segment_max(values, index, count)
    greatest = np.full(count, -np.inf, values.dtype)
    np.maximum.at(greatest, index, values)
    return greatest


def _packed(values: Array) -> Array:
    """Values of 32 bits as integers in the same order, each with its place in the low half."""
    if values.dtype == np.float32:
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), np.int32)
        size = bits & 2**31 - 1
        values = jnp.where(jnp.isnan(values), 2**31 - 1, jnp.where(bits < 0, -size, size))
    first = values.astype(np.int64) - 2**31 * (values.dtype == np.uint32)
    return first << 32 | jnp.arange(values.shape[-1])


def argsort(values: Array, stable: bool = False) -> Array:
    if not traced(values):
        return np.argsort(values, stable=stable)
    wide = jax.dtypes.canonicalize_dtype(int).itemsize == 8
    if wide and values.dtype.itemsize == 4 and not hardware.accelerated():
        # A CPU sorts one array of integers five times as fast as anything else.
        return jax.lax.sort(_packed(values), is_stable=False) & 2**32 - 1
    # Inside `shard_map`, JAX 0.10.2 forgets that the order varies as the values do.
    return varying_like(jnp.argsort(values), values)


def sort(values: Array) -> Array:
    """Along the last axis."""
    if traced(values) and not hardware.accelerated():
        return jnp.take_along_axis(values, argsort(values), -1)
    return namespace(values).sort(values)


def places_among(rising: Array, values: Array) -> Array:
    """`searchsorted`, with no loop on an accelerator, which would wait at each halving."""
    if traced(rising, values) and hardware.accelerated():
        return jnp.searchsorted(rising, values, method="scan_unrolled")
    return namespace(rising, values).searchsorted(rising, values)


def greatest(values: Array, count: int) -> Array:
    """The places of the `count` greatest values, or of all; the greatest first."""
    count = min(count, values.size)
    if traced(values):
        return varying_like(jax.lax.top_k(values, count)[1], values)
    some = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return some[np.argsort(-values[some], stable=True)[:count]]


def constant(values: Any) -> np.ndarray:
    """For a module's constants, in 32 bits.

    JAX 0.10.2 remembers what it turned an array into, even once x64 has been switched.
    """
    array = np.asarray(values)
    return array.astype(np.float32 if array.dtype.kind == "f" else np.int32)


def afresh(tree: Any) -> Any:
    """Likewise for a caller's NumPy arrays: new objects, over the same memory."""
    return jax.tree.map(lambda v: v.view() if isinstance(v, np.ndarray) else v, tree)


def _ranks(ordered: Array) -> Array:
    xp = namespace(ordered)
    return xp.cumsum(xp.concatenate([xp.zeros(1, bool), ordered[1:] != ordered[:-1]]))


def dense_codes(values: Array) -> Array:
    """Each value's place among the distinct ones."""
    xp, ordered = namespace(values), namespace(values).sort(values)
    return _ranks(ordered)[xp.searchsorted(ordered, values)]


def cummax(values: Array, axis: int = -1) -> Array:
    if traced(values):
        return jax.lax.cummax(values, range(values.ndim)[axis])
    return np.maximum.accumulate(values, axis)


def cummin_from_end(values: Array) -> Array:
    return -cummax(-values[..., ::-1])[..., ::-1]


def _reader(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The memory of `values` as one run, and [..., 1] where each of its rows starts there."""
    if values.strides[-1] != values.itemsize or not values.size:
        values = np.ascontiguousarray(values)
    steps = np.array(values.strides) // values.itemsize
    starts = sum(map(np.multiply, np.indices(values.shape[:-1], sparse=True), steps), np.intp(0))
    lowest = values[tuple(slice(None, None, -1 if step < 0 else 1) for step in steps)]
    length = 1 + abs(steps) @ (np.array(values.shape) - 1)
    run = np.lib.stride_tricks.as_strided(lowest, (length,), (values.itemsize,), writeable=False)
    return run, np.expand_dims(starts - np.min(starts), -1)


def take_in_rows(values: Array, places: Array) -> Array:
    """`take_along_axis` on the last axis. NumPy's own is slow on many rows."""
    if traced(values, places) or places.size < _MANY_PLACES:
        return namespace(values, places).take_along_axis(values, places, -1)
    run, starts = _reader(values)
    return run.take(starts + places)


def count_below(rising: Array, levels: Array) -> Array:
    """How many of each row's sorted values [..., Y] lie below each of its levels [..., K]."""
    size, shape = rising.shape[-1], (*rising.shape[:-1], levels.shape[-1])
    if traced(rising, levels) or math.prod(shape) < _MANY_PLACES:
        return (rising[..., None, :] < levels[..., None]).sum(-1)
    run, starts = _reader(rising)
    place = starts + np.zeros(shape, np.intp)
    while size > 1:
        half, size = size // 2, size - size // 2
        place += half * (run[half - 1 :].take(place) < levels)
    return place - starts + (run.take(place) < levels)


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def static(**default: Any) -> Any:
    """A field of a registered dataclass that is no array, and that shapes a program."""
    return field(metadata={"static": True}, **default)
