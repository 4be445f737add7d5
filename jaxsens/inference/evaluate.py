"""The score on the device: its sums, its errors by group, and its sums over dense grids.

Rows and points go in blocks of fixed sizes, so the same few programs serve every data set.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware
from jaxsens_kernels.blocks import row_sums
from jaxsens_kernels.grid import make_summer
from jaxsens_kernels.score import Terms, side_parts

from ..runtime.arrays import Array, matmul, namespace, padded, rung
from ..runtime.programs import program
from ..runtime.threads import parallel
from .process import Process, Table

RUN = 8  # Points that add up to one statistic come in whole runs of this many.
_THREADED_VALUES = 1 << 19
_GAMMAS, _LEAST_LAMS = 18, 64


class Spots(NamedTuple):
    """Places on the outcome's axis: thresholds, or stretches to average over.

    Attributes:
        place: the threshold's number; for a stretch, that of the one at or above it.
        low: where a stretch starts; `high` is where it ends, or is the threshold.
        blend: for stretches, how far their CDF lies from the threshold below to `place`'s.
    """

    place: Array
    low: Array
    high: Array
    blend: Array = None

    def take(self, index: Array) -> "Spots":
        return Spots(*(None if part is None else part[index] for part in self))


def at_thresholds(process: Process, place: Array = None) -> Spots:
    """Those with these numbers, or all."""
    place = np.arange(process.grid.thresholds.size) if place is None else place
    return Spots(place, process.grid.thresholds[place], process.grid.thresholds[place])


class Points(NamedTuple):
    """Points of the process: C spots, each in one arm. Side 0 is the lower envelope.

    `side`, `gamma` and `lam` are [C], or [V, C] for V variants that share those spots.
    """

    arm: Array
    side: Array
    gamma: Array
    lam: Array
    spots: Spots

    def flat(self) -> "Points":
        xp, shape = namespace(self), self.side.shape
        return Points(*jax.tree.map(lambda part: xp.broadcast_to(part, shape).ravel(), tuple(self)))


def crossed(gamma: Array, lam: Array, spots: Spots) -> Points:
    """Both sides at P pairs, by both arms at J spots. `uncross` puts results in order."""
    xp, count, size = namespace(gamma, spots), gamma.size, spots.place.size
    variants = xp.repeat(xp.arange(2), count), xp.tile(gamma, 2), xp.tile(lam, 2)
    side, gamma, lam = (xp.broadcast_to(part[:, None], (2 * count, 2 * size)) for part in variants)
    return Points(
        xp.repeat(xp.arange(2), size), side, gamma, lam, spots.take(np.tile(np.arange(size), 2))
    )


def uncross(values: Array) -> Array:
    """[arm, side, P, J, ...] from the [V, C, ...] results of `crossed` points."""
    split = values.reshape(2, values.shape[0] // 2, 2, values.shape[1] // 2, *values.shape[2:])
    return namespace(values).moveaxis(split, 2, 0)


def _read(values: Array, first: tuple[Array, ...], spots: Spots, rows: slice) -> Array:
    """[points, rows] from [..., Y, n]. A CDF is 0 before the thresholds and 1 after."""
    if spots.blend is None:
        return values[(*first, spots.place, rows)]
    last, place = values.shape[-2] - 1, spots.place
    left, right = (values[(*first, (place - k).clip(0, last), rows)] for k in (1, 0))
    on_left, on_right = (1 - spots.blend) * (place > 0), spots.blend * (place <= last)
    found = on_left[:, None] * left
    found += on_right[:, None] * right
    found += (spots.blend - on_right)[:, None]
    return found


def _inputs(process: Process, arm: Array, spots: Spots, rows: slice, *shape: int) -> Any:
    """The CDF values, and for censored times the indicators, padded to `shape`."""
    found = (
        _read(process.cdf, (arm,), spots, rows),
        None if process.below is None else _read(process.below, (), spots, rows),
    )
    return jax.tree.map(lambda part: padded(part, *shape), found) if shape else found


def _terms(table: Array, inputs: Any, arm: Array, low: Array, high: Array) -> tuple[Terms, Array]:
    """The score's terms [points, rows] with bare residuals, and the weights on those."""
    rows, (p, below), treated = Table(*table), inputs, arm[:, None] == 1
    if below is None:
        # Over a stretch the indicator is averaged exactly, so no tail is cut short.
        room, width = high[:, None] - rows.outcome, (high - low)[:, None]
        below = jnp.where(
            room >= width, 1, jnp.maximum(room, 0) * (1 / jnp.where(width > 0, width, 1))
        )
    p = p.astype(table.dtype)
    terms = Terms(
        p,
        jnp.where(treated, rows.propensity_1, rows.propensity_0),
        rows.level,
        jnp.where(rows.arm == arm[:, None], below - p, 0),
        jnp.where(treated, rows.surprise_1, rows.surprise_0),
    )
    return terms, rows.weight


def _parts(table: Array, inputs: Any, points: Array, product: bool) -> tuple[Array, Array, Array]:
    arm, side, gamma, lam, low, high, factor = points
    terms, weight = _terms(table, inputs, arm, low, high)
    level, residual, surprise = side_parts(
        terms, side[:, None], gamma[:, None], lam[:, None], product
    )
    return (level + surprise) * factor[:, None], residual * factor[:, None], weight


@program()
def _sums(table: Array, inputs: Any, points: Array, *, product: bool) -> Array:
    rest, residual, weight = _parts(table, inputs, points, product)
    return row_sums(rest + residual * weight)


@program()
def _scores(table: Array, inputs: Any, points: Array, *, product: bool, run: int) -> Array:
    parts = (part.astype(jnp.float32) for part in _parts(table, inputs, points, product)[:2])
    # Adding slices vectorises, which XLA's own reduction on a CPU does not.
    return tuple(sum(jnp.unstack(part.reshape(-1, run, part.shape[1]), axis=1)) for part in parts)


def _block_shape(process: Process) -> tuple[int, int]:
    """Points and rows in one call."""
    return (
        (512, min(rung(process.sample.size, 4096), 1 << 17))
        if hardware.accelerated()
        else (128, 1024)
    )


def _over_blocks(process: Process, points: Points, factor: Array, function: Any, use: Any) -> Any:
    """For each block of rows, `use(rows, results)`, with results in the points' flat order.

    `function` gives a tree of arrays, with a row for each point or for each run of points.
    """
    xp, size, (width, height) = namespace(process.table), process.sample.size, _block_shape(process)
    function, count = partial(function, product=process.product), points.arm.size
    factor = xp.broadcast_to(factor, points.side.shape)
    # Variants share their inputs, unless so few spots would leave the blocks mostly empty.
    if xp is not np or -count % width > count // 3:
        points, factor, count = points.flat(), factor.ravel(), factor.size
    fields = xp.broadcast_arrays(*points[:4], points.spots.low, points.spots.high, factor)
    packed = xp.stack(fields, -2, dtype=float).reshape(-1, len(fields), count)
    if xp is not np:
        inputs = _inputs(process, points.arm, points.spots, slice(None))
        return [use(slice(0, size), function(process.table, inputs, packed[0]))]
    parts = [slice(start, start + width) for start in range(0, count, width)]
    variants = [
        [padded(one[:, part], len(fields), width, fill=1) for one in packed] for part in parts
    ]

    def join(*results: np.ndarray) -> np.ndarray:
        run, every = width // len(results[0]), len(packed)
        sizes = (min(width, count - part.start) // run for part in parts)
        cut = [
            [found[:kept] for found in results[k * every : (k + 1) * every]]
            for k, kept in enumerate(sizes)
        ]
        return np.concatenate([found for variant in zip(*cut, strict=True) for found in variant])

    def one(start: int) -> Any:
        rows, results = slice(start, min(start + height, size)), []
        table = padded(process.table[:, rows], len(Table._fields), height)
        for part, own in zip(parts, variants, strict=True):
            inputs = _inputs(
                process, points.arm[part], points.spots.take(part), rows, width, height
            )
            results += [function(table, inputs, variant) for variant in own]
        return use(rows, jax.tree.map(join, *results))

    return parallel(one, range(0, size, height), size * factor.size > _THREADED_VALUES)


def sums(process: Process, points: Points) -> Array:
    """The estimate at each point."""
    if not points.side.size:
        return np.zeros(points.side.shape)
    return sum(_over_blocks(process, points, 1.0, _sums, lambda _, found: found)).reshape(
        points.side.shape
    )


def influence(process: Process, points: Points, factor: Array = 1.0, length: int = 1) -> Array:
    """Each group's share in the estimate's error, [..., statistics, groups], in float32.

    A statistic is one point, or the sum over `length` spots (whole runs) times `factor`.
    """
    xp, errors = namespace(process.table), process.errors
    run, group = min(length, RUN), errors.design.group

    def reduce(rows: slice, found: tuple[Array, Array]) -> tuple[Any, Array, Array]:
        size = rows.stop - rows.start
        rest, residual = (part[:, :size] for part in found)
        if length > run:
            rest, residual = (
                part.reshape(-1, length // run, size).sum(1) for part in (rest, residual)
            )
        fitted = (
            matmul(residual, errors.of_residuals[:, rows].T),
            matmul(rest, errors.of_rest[:, rows].T),
        )
        total = rest + residual * errors.weight[rows]
        return *((rows, total) if group is None else _by_group(group[rows], total)), xp.concatenate(
            fitted, 1
        )

    blocks = _over_blocks(process, points, factor, partial(_scores, run=run), reduce)
    arm, groups = (
        xp.broadcast_to(points.arm, points.side.shape)[..., ::length],
        errors.loadings.shape[2],
    )
    if xp is np:
        # Groups that are scattered are added to faster when each is one stretch of memory.
        total, fitted = (
            np.zeros((arm.size, groups), np.float32, "C" if group is None else "F"),
            np.zeros(1),
        )
        for where, part, moments in blocks:
            total[:, where] += part
            fitted = fitted + moments
    else:
        ((_, total, fitted),) = blocks
    by_arm = xp.concatenate([fitted * (arm.reshape(-1, 1) == a) for a in (0, 1)], 1).astype(
        np.float32
    )
    found = errors.design.within_strata(total - matmul(by_arm, errors.loadings.reshape(-1, groups)))
    return found.reshape(*arm.shape, groups)


def _by_group(group: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups that these rows are in, and [statistics, those groups] sums."""
    from scipy.sparse import csc_array

    present, which = np.unique(group, return_inverse=True)
    marks = csc_array((np.ones(group.size, np.float32), which, np.arange(group.size + 1)))
    return present, (marks @ values.T).T


@program("scatter")
def _binned(
    table: Array, inputs: Any, lists: Array, grid: Any, steps: Array, *, step: int
) -> Array:
    """[lists, side, Γ, Λ] sums over the first `steps` × `step` rows."""
    summer = make_summer(*grid, False, "binned")

    def gather(number: Array) -> Any:
        cut = partial(
            jax.lax.dynamic_slice_in_dim, start_index=number * step, slice_size=step, axis=1
        )
        terms, weight = _terms(cut(table), jax.tree.map(cut, inputs), *lists)
        return summer.gather(terms._replace(residual=terms.residual * weight))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(gather, steps))
    return summer.finish(
        jax.lax.fori_loop(0, steps, lambda k, s: jax.tree.map(jnp.add, s, gather(k)), zero)
    )


def grid_sums(process: Process, arm: Array, spots: Spots, gammas: Array, lams: Array) -> Array:
    """[spots, side, Γ, Λ], for each spot in its own `arm`. It does not trace."""
    shape, size = (arm.size, 2, gammas.size, lams.size), process.sample.size
    if process.product or gammas.size * lams.size <= 2 * _GAMMAS * -(-gammas.size // _GAMMAS):
        side, g, k, _ = np.indices((*shape[1:], arm.size)).reshape(4, -1, arm.size)
        return sums(process, Points(arm, side, gammas[g], lams[k], spots)).T.reshape(shape)
    width, height, step = 16, 8192, 512
    if hardware.accelerated():
        width, height, step = 64, *[min(rung(size, 4096), 1 << 17)] * 2
    # An evenly spaced grid is quicker to bin, so the padding carries its steps on.
    spare = np.arange(1, rung(lams.size, _LEAST_LAMS) - lams.size + 1)
    every_lam = np.r_[lams, lams.max() + np.ptp(lams) / max(lams.size - 1, 1) * spare]
    some_gammas = np.pad(gammas, (0, -gammas.size % _GAMMAS), "edge").reshape(-1, _GAMMAS)

    def one(task: tuple[slice, slice]) -> np.ndarray:
        part, rows = task
        own, steps = spots.take(part), np.int32(-(-(min(rows.stop, size) - rows.start) // step))
        table = padded(process.table[:, rows], len(Table._fields), height)
        inputs = _inputs(process, arm[part], own, rows, width, height)
        lists = padded(np.stack([arm[part], own.low, own.high], dtype=float), 3, width)
        found = [
            _binned(table, inputs, lists, (g, every_lam), steps, step=step) for g in some_gammas
        ]
        return np.concatenate(found, 2)[: own.place.size, :, : gammas.size, : lams.size]

    tasks = [
        (slice(first, first + width), slice(start, start + height))
        for first in range(0, arm.size, width)
        for start in range(0, size, height)
    ]
    total = np.zeros(shape)
    for (part, _), found in zip(tasks, parallel(one, tasks), strict=True):
        total[part] += found
    return total
