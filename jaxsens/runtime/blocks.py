"""Work in parts. NumPy skips the rows that do not matter, and pads the rest into blocks for
programs. A trace has fixed shapes, so it keeps every row and loops only to bound its memory.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels.blocks import map_chunks

from .arrays import Array, argsort, namespace, traced
from .control import each, loop
from .progress import track
from .threads import parallel

Size = TypeVar("Size")

_TABLE_ROWS = 1024  # At a time, so that the arithmetic stays in cache.
THREADED_ROWS, _LONG_RUN = 4096, 1024


def block_size(like: Any, host: Size, trace: Size) -> Size:
    """How much to take at once: `host` from NumPy arrays, and `trace` in a trace."""
    return trace if traced(like) else host


def rung(size: int, least: int) -> int:
    """The first of least, 2·least, 4·least, ... that holds `size`."""
    return least << ((max(size, 1) - 1) // least).bit_length()


def fine_rung(size: int, least: int) -> int:
    """Likewise with four steps to each doubling, for work whose padding is costly."""
    step = max(rung(size, least) // 8, least)
    return -(-max(size, 1) // step) * step


def padded(values: Array, *sizes: int, fill: Any = 0) -> Array:
    """A copy, grown on its leading axes to these sizes, and aligned so that XLA needs no other."""
    shape = sizes + values.shape[len(sizes) :]
    if traced(values):
        room = [(0, new - old) for new, old in zip(shape, values.shape, strict=True)]
        return values if shape == values.shape else jnp.pad(values, room, constant_values=fill)
    memory = np.empty(math.prod(shape) * values.itemsize + 64, np.uint8)
    grown = np.ndarray(shape, values.dtype, memory, -memory.ctypes.data % 64)
    if shape != values.shape:
        grown.fill(fill)
    grown[tuple(map(slice, values.shape))] = values
    return grown


def selected(mask: Array, most: int | None = None) -> Array:
    """Places that include all where `mask` holds, of which there are at most `most`.

    A trace includes others too, so callers still apply the mask.
    """
    if not traced(mask):
        return np.flatnonzero(mask)
    return np.arange(mask.size) if most is None else argsort(~mask, stable=True)[:most]


def with_weight(weight: Array, most: float = np.inf) -> Any:
    """The rows that a weighted sum need look at, thinned evenly to `most`; in a trace, all."""
    if traced(weight):
        return slice(None)
    rows = np.flatnonzero(weight)
    return rows[:: int(rows.size // most) + 1]


def scattered(weight: Array, most: int) -> Array:
    """`with_weight`, among about `most` rows that follow no period of the data."""
    size, rows = weight.size, np.arange(weight.size)
    if size > most:
        rows = np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * size).astype(int))
    return rows[with_weight(weight[rows])]


def rows_like(weight: Array, count: int, used: Array = None) -> Array:
    """`count` rows, or the first `used` of them, spread so that they need no weights."""
    xp = namespace(weight)
    total = xp.cumsum(weight, dtype=float)
    places = (xp.arange(count) + 0.5) / (count if used is None else used) * total[-1]
    return xp.minimum(xp.searchsorted(total, places, "right"), total.size - 1)


def in_chunks(
    function: Callable[[Any], Any],
    total: int,
    most: int,
    axis: int = 0,
    like: Any = (),
    threads: bool = False,
) -> Any:
    """`function` on runs of at most `most` items, with its results joined on `axis`.

    A run is a slice, or if `like` is traced an array of places.
    """
    most = max(most, 1)
    if total <= most:
        return function(slice(0, most))
    if traced(like):
        found = map_chunks(lambda run: _moved(function(run), axis, 0), total, most)
        return _moved(found, 0, axis)
    runs = (slice(start, start + most) for start in range(0, total, most))
    parts = list(parallel(function, runs, threads))
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves, axis), *parts)


def _moved(tree: Any, source: int, destination: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)


def _put(places: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """`old[places] = new`. Long runs go as slices, which are quick in any order of memory."""
    cuts = np.r_[0, np.flatnonzero(np.diff(places) > 1) + 1, places.size]
    if cuts.size * _LONG_RUN > new.size:
        old[places] = new
        return
    for start, stop in pairwise(cuts):
        old[places[start] : places[stop - 1] + 1] = new[start:stop]


def where_needed(mask: Array, function: Callable[[Array], Any], fill: Any, most: int) -> Any:
    """`fill`, with `function(places)` at the places of its leading axis where `mask` holds.

    It may change `fill` in place. A trace takes `most` places at a time, until none is left.
    """
    if not traced(mask, fill):
        places = np.flatnonzero(mask)
        if places.size:
            jax.tree.map(partial(_put, places), fill, function(places))
        return fill
    size, most = mask.size, min(max(most, 1), mask.size)
    (todo,), count = jnp.nonzero(mask, size=size + most, fill_value=size), mask.sum()

    def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
        run = jax.lax.dynamic_slice_in_dim(todo, state[0], most)

        def put(old: Array, new: Array) -> Array:
            return old.at[run].set(new.astype(old.dtype), mode="drop")

        return state[0] + most, jax.tree.map(put, state[1], function(run.clip(max=size - 1)))

    return loop(lambda state: state[0] < count, step, (jnp.int32(0), fill))[1]


def in_batches(
    function: Callable[[Array], Array], total: int, most: int, like: Any, name: str, threads: bool
) -> Array:
    """`function` on equal batches of the numbers below `total`, joined.

    Outside a trace it shows its progress, and can be interrupted between batches.
    """
    size = min(max(most, 1), fine_rung(total, 16))  # So other totals meet the same program.
    count = -(-total // size)
    if traced(like):
        return map_chunks(function, total, most)
    numbers = np.minimum(np.arange(count * size), total - 1).reshape(count, size)
    found = parallel(function, numbers, threads)
    try:
        return np.concatenate([next(found) for _ in track(range(count), name)])[:total]
    finally:
        found.close()


def by_fold(
    fit: Callable[[Any], tuple[Any, Any]],
    fold: Array,
    folds: int,
    like: Any,
    batched: bool,
    threads: bool,
) -> tuple[Any, Any]:
    """From each fold's values by row, those of its own rows; and its other values, stacked."""
    if traced(like):
        by_row, others = each(fit, jnp.arange(folds, dtype=jnp.int32), batched)
        return jax.tree.map(lambda v: v[fold, jnp.arange(fold.size)], by_row), others

    def own(number: int) -> tuple[Any, Any]:
        (by_row, others), rows = fit(number), fold == number
        return jax.tree.map(lambda v: v[rows] if len(v) == fold.size else v, by_row), others

    whole, rest = None, []
    for number, (by_row, others) in enumerate(parallel(own, range(folds), threads)):
        if whole is None:
            whole = jax.tree.map(lambda v: np.empty((fold.size, *v.shape[1:]), v.dtype), by_row)
        for old, new in zip(*map(jax.tree.leaves, (whole, by_row)), strict=True):
            old[fold == number] = new
        rest.append(others)
    return whole, jax.tree.map(lambda *parts: np.stack(parts), *rest)


def tabulate(predict: Callable[[slice], Array], shape: tuple[int, ...], like: Any) -> Array:
    """A float32 table from `predict(rows)` on its last axis, with no temporary of that size."""
    if traced(like):
        return predict(slice(None)).astype(np.float32)
    table = np.empty(shape, np.float32)

    def fill(start: int) -> None:
        rows = slice(start, start + _TABLE_ROWS)
        table[..., rows] = predict(rows)

    list(parallel(fill, range(0, shape[-1], _TABLE_ROWS), shape[-1] > THREADED_ROWS))
    return table
