"""One source for two array libraries.

A user's own analysis runs its small steps in NumPy, which has nothing to compile. A sweep
traces the same functions with JAX. They take their library from their arguments.
"""

import math
from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array = Any  # NumPy's or JAX's
State = TypeVar("State")


def traced(*trees: Any) -> bool:
    """Whether any of these holds a JAX array."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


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


def matmul(first: Array, second: Array) -> Array:
    """At full precision, which a GPU does not give by default."""
    if traced(first, second):
        return jnp.matmul(first, second, precision="highest")
    return first @ second


def linalg(name: str, matrix: Array) -> Any:
    """`eigh` or `inv`. Two batched LAPACK calls at once can deadlock XLA's thread pool."""
    if not traced(matrix):
        return getattr(np.linalg, name)(matrix)
    function = partial(_plain_result, getattr(jnp.linalg, name))
    one_by_one = jax.custom_batching.sequential_vmap(function)
    return jax.lax.platform_dependent(matrix, cpu=one_by_one, default=function)


def _plain_result(function: Callable[[Array], Any], matrix: Array) -> Any:
    result = function(matrix)
    return tuple(result) if isinstance(result, tuple) else result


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


def dense_codes(values: Array) -> Array:
    """Each value's place among the distinct ones."""
    xp, ordered = namespace(values), namespace(values).sort(values)
    places = xp.cumsum(xp.concatenate([xp.zeros(1, bool), ordered[1:] != ordered[:-1]]))
    return places[xp.searchsorted(ordered, values)]


def cummax(values: Array, axis: int = -1) -> Array:
    if traced(values):
        return jax.lax.cummax(values, range(values.ndim)[axis])
    return np.maximum.accumulate(values, axis)


def cummin_from_end(values: Array) -> Array:
    return -cummax(-values[..., ::-1])[..., ::-1]


def count_below(rising: Array, levels: Array) -> Array:
    """How many of each row's sorted values [..., Y] lie below each of its levels [..., K]."""
    xp, size = namespace(rising, levels), rising.shape[-1]
    count = xp.zeros((*rising.shape[:-1], levels.shape[-1]), xp.int32)
    if traced(count) or count.size * size < 1 << 18:
        return (rising[..., None, :] < levels[..., None]).sum(-1)
    for bit in reversed(range(size.bit_length())):
        trial = np.minimum(count + (1 << bit), size)
        count = np.where(np.take_along_axis(rising, trial - 1, -1) < levels, trial, count)
    return count


def loop(going: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """A while loop, which is traced if its state is."""
    if traced(state):
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def each(function: Callable[[Array], Any], items: Array) -> Any:
    """`vmap`, or a loop with its results stacked."""
    return jax.vmap(function)(items) if traced(items) else stack([function(x) for x in items])


def in_chunks(function: Callable[[slice], Any], total: int, most: int, axis: int = 0) -> Any:
    """`function` on runs of at most `most` items, with its results joined on `axis`."""
    most = max(most, 1)
    parts = [function(slice(start, start + most)) for start in range(0, total, most)]
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves, axis), *parts)


def padded(values: np.ndarray, *sizes: int, fill: Any = 0) -> np.ndarray:
    """A copy, grown on its leading axes to these sizes, and aligned so that XLA needs no other."""
    shape = sizes + values.shape[len(sizes) :]
    memory = np.empty(math.prod(shape) * values.itemsize + 64, np.uint8)
    grown = np.ndarray(shape, values.dtype, memory, -memory.ctypes.data % 64)
    if shape != values.shape:
        grown.fill(fill)
    grown[tuple(map(slice, values.shape))] = values
    return grown


def rung(size: int, least: int) -> int:
    """The first of least, 2·least, 4·least, ... that holds `size`."""
    return least << ((max(size, 1) - 1) // least).bit_length()
